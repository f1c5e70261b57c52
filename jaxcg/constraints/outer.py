"""The method of multipliers (Hestenes, 1969; Powell, 1969): rounds of the one solver.

A round minimises the augmented Lagrangian, and then moves λ to λ + ρr. It raises ρ if the residual
r has not fallen enough. When even that does not help, the violation is minimised alone, which
leads either to a feasible point to start again from, or to the verdict that there is none.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints import slopes
from jaxcg.constraints.lagrangian import Limits, Parts, Penalty
from jaxcg.constraints.multipliers import OuterState, Progress, Scales, Stage
from jaxcg.constraints.slopes import Slopes
from jaxcg.constraints.subproblem import EARLY, Goal, Subproblem, is_on_target
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.settings import static
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.stall import is_far
from jaxcg.solver.state import Move, SolverState, Turn

_IDLE_ROUNDS = 4  # so many in a row have raised ρ by 1e7, so ρ is not what is missing
_FAR = 0.1  # of a constraint's slope: a record violation of this size has gone astray
_RETRIES = 8  # of each kind: one changes ρ by up to 1e2 or 1e4, and units may be 1e16 apart
_MOST_ROUNDS = 200  # a start needs at most 20, which leaves room for every retry
_NEAR_ROUNDING = 30  # a violation within so many roundings shows no lack of a feasible point
_LOOSEST = 1e-3  # whatever ctol allows, a constraint is met to this share of its size
_LARGE = 10.0  # from this size of a constraint on, the default ctol grows with it
_STALE = 0.5  # scales are measured again once a variable has moved by this share of its size
ENDS_OF_A_ROUND = (
    EARLY,
    Status.CONVERGED,
    Status.PRECISION_LIMIT,
    Status.SEARCH_FAILED,
    Status.NO_MINIMUM,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OuterIteration:
    """The machine of the constraints: it decides the multipliers and the penalty."""

    limits: Limits
    ctol: Array
    relative: bool = static(False)  # whether ctol grows with a constraint's size
    kind: ClassVar[type[Subproblem]] = Subproblem

    def init(self, solve: Solve, state: SolverState) -> SolverState:
        """A state that has not begun, with what constraints add to it."""
        point, zeros = state.point, jnp.zeros_like(self.limits.lower)
        parts = Parts(point.f, point.g, point.aux, zeros, zeros, zeros, zeros)
        return state._replace(
            point=point._replace(aux=parts), outer=OuterState.blank(point.x, zeros)
        )

    def warmed(self, state: SolverState, old: SolverState) -> SolverState:
        """A warm start, with the λ and ρ of an `old` solve unless that had lost its way."""
        sound = among(old.status, (Status.RUNNING, Status.CONVERGED, Status.ITERATION_LIMIT))
        sound &= among(old.outer.stage, (Stage.OPENING, Stage.USUAL, Stage.SQP))
        kept = dict(multipliers=old.point.aux.multipliers, root_penalty=old.outer.root_penalty)
        warm = state._replace(outer=state.outer._replace(**kept))
        return xla.select(sound, warm, state.with_descent(move=first_of(otherwise=Move.START)))

    def subproblem(self, solve: Solve, own: OuterState) -> Subproblem:
        weight, margin = (~own.restores).astype(self.ctol.dtype), self._margin(own.scales)
        penalty = Penalty(self.limits, own.multipliers, own.root_penalty, margin, weight)
        return self.kind.of(solve, penalty, self.goal(own))

    def is_valid(self) -> Array:
        return self.limits.is_valid() & (self.ctol >= 0)

    def update(
        self, solve: Solve, objective: Objective, state: SolverState, wanted: Array
    ) -> SolverState:
        """End the solve, or begin the next subproblem. Only a `wanted` lane evaluates anything."""
        lengths = slopes.lengths(state.point.x)
        wanted &= self._scales_are_stale(state, lengths)
        values = slopes.by_differences(
            solve.problem, objective, state.point, lengths, self.limits.eps, wanted
        )
        return self._next_subproblem(solve, state, Slopes(values, lengths, wanted))

    def _scales_are_stale(self, state: SolverState, lengths: Vector) -> Array:
        moves = vectors.subtract(state.point.x, state.outer.scales.x)
        [moved] = vectors.largest(vectors.divide(moves, lengths))
        return (moved > _STALE) | (state.outer.stage != Stage.USUAL.value)

    def _ctol(self, scales: Scales) -> Array:
        if not self.relative:
            return self.ctol
        return jnp.maximum(self.ctol * jnp.maximum(scales.level / _LARGE, 1), scales.noise)

    def _margin(self, scales: Scales) -> Array:
        """Where ctol is finer than rounding, an inequality can still be met, from the inside."""
        room = (self.limits.upper - self.limits.lower) / 2
        return jnp.clip(scales.noise - self._ctol(scales), 0, room)

    def goal(self, outer: OuterState) -> Goal:
        """ctol alone would let a constraint in a small unit go unheeded."""
        scales, eps = outer.scales, self.limits.eps
        share = jnp.clip(self.ctol, default_ctol(eps), _LOOSEST)
        unit = jnp.maximum(scales.level, eps * scales.size)  # the level vanishes if x does
        for limit in self.limits.lower, self.limits.upper:
            unit = jnp.minimum(unit, jnp.where(limit == 0, jnp.inf, jnp.abs(limit)))
        noise = jnp.where(outer.stage == Stage.LAST.value, self._most_noise(scales), scales.noise)
        residual = jnp.maximum(jnp.minimum(self._ctol(scales), share * unit), noise)
        return Goal(residual if self.relative else self.ctol, residual)

    def _most_noise(self, scales: Scales) -> Array:
        """The terms of c may be much larger than its value and its slope show."""
        hidden = jnp.minimum(_NEAR_ROUNDING * self.limits.eps * scales.size, self.ctol)
        return jnp.maximum(_NEAR_ROUNDING * scales.noise, hidden)

    def _next_subproblem(self, solve: Solve, state: SolverState, measured: Slopes) -> SolverState:
        """The state that ends the solve, or begins the next round."""
        old, x, parts = state.outer, state.point.x, state.point.aux
        ended = solve.finish.closed(state, old.ending)
        opening, restoring = old.stage == Stage.OPENING.value, old.restores
        usual, may_retry = ~opening & ~restoring, old.retries < _RETRIES
        paused = among(ended, ENDS_OF_A_ROUND)
        scales = old.scales.measured(x, measured.values, parts, self.limits.eps)
        scales = xla.select(measured.is_new, scales, old.scales)
        g = solve.problem.space.force(state.point._replace(g=parts.g))
        force = vectors.norm(vectors.multiply(measured.lengths, g))
        outer = old._replace(scales=scales)
        goal, rounded = self.goal(outer), jnp.all(parts.violation <= self._most_noise(scales))
        outer = outer.having_seen(parts, goal.ctol)
        met = goal.is_met(parts) & jnp.all(self._margin(old.scales) <= 2 * scales.noise)
        force, met, rounded, paused = xla.once((force, met, rounded, paused))

        # Too weak a penalty lets f fall away from the constraints, and too stiff a one hides f.
        record = jnp.maximum(old.record, _FAR * scales.slopes)
        gone = paused & ~met & is_far(state, parts.f)
        gone = (gone & usual) | (ended == Status.UNBOUNDED.value)
        astray = gone & ~jnp.all(parts.violation <= _LOOSEST * scales.slopes)
        astray = may_retry & (astray | (usual & paused & jnp.any(parts.violation > record)))
        relaxed = outer.relaxed(self.limits, parts, force)
        stiff = usual & met & jnp.any(relaxed.root_penalty < old.root_penalty)
        # Beside a gradient that vanishes, every ρ is stiff.
        spent = old.relaxations >= _RETRIES
        stiff &= ~spent | (force > self.limits.eps * old.first_force)
        gone, astray, stiff, restored = xla.once((gone, astray, stiff, restoring & may_retry & met))

        new = outer.updated(x, parts, goal.residual).balanced(parts)
        stuck = new.idle_rounds >= _IDLE_ROUNDS
        new = new._replace(stage=first_of((stuck, Stage.LAST), otherwise=new.stage))
        new = xla.select(restoring | (stuck & ~rounded), outer.restoring(parts), new)
        new = xla.select(stiff, relaxed, new)
        new = xla.select(opening | restored, outer.opened(x, parts, force), new)
        new = xla.select(astray, old.stiffened(gone | old.is_way_off(parts)), new)
        new = new._replace(
            rounds=old.rounds + 1, retries=old.retries + jnp.int32(astray | restored)
        )

        least = old.stage == Stage.LEAST.value
        given_up = (least & ~restored) | (stiff & spent) | (old.stage == Stage.LAST.value)
        status = first_of(
            (gone & ~astray, Status.UNBOUNDED),
            (~paused & ~astray, ended),
            (is_on_target(solve.problem.criteria.ftarget, parts, goal.ctol), Status.CONVERGED),
            (usual & met & ~stiff & (ended != EARLY), ended),
            (least & ~met & ~rounded & ~outer.was_feasible, Status.INFEASIBLE),
            (given_up | (old.rounds >= _MOST_ROUNDS), Status.PRECISION_LIMIT),
            otherwise=solve.problem.limit(state.counts),
        )
        status, new = xla.once((status, new))
        forget = astray | stiff | restoring | new.restores
        forget |= opening & ~jnp.any(old.root_penalty > 0)
        following = begun(solve, state, new, xla.select(astray, old.anchor, x), forget)
        outer = outer._replace(unmet=~met & (status == Status.PRECISION_LIMIT.value))
        state = xla.select(status == Status.RUNNING.value, following, state._replace(outer=outer))
        return state._replace(status=status, turn=first_of(otherwise=Turn.DESCENT))


def begun(solve: Solve, state: SolverState, own: OuterState, x: Vector, forget: Any) -> SolverState:
    """A round from x. The descent keeps its curvature unless it is to `forget`."""
    zero = jnp.zeros_like(own.progress.decrease)
    move = first_of((forget, Move.START), otherwise=Move.WARM_START)
    return state.with_descent(move=move)._replace(
        point=state.point._replace(x=x),
        finish=solve.finish.renewed(state),
        outer=own._replace(progress=Progress(state.counts.nit, zero, zero)),
    )


def cause(state: SolverState, otherwise: Any) -> Array:
    """The likely reason for a `PRECISION_LIMIT`."""
    return first_of((state.outer.unmet, Cause.CTOL), otherwise=otherwise)


def default_ctol(eps: float) -> float:
    return 1e-8 if eps <= jnp.finfo(jnp.float64).eps else 1e-4
