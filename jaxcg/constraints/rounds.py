"""The method of multipliers (Hestenes, 1969; Powell, 1969): rounds of the one solver.

A round minimises the augmented Lagrangian, and then moves λ to λ + ρr. It raises ρ if the residual
r has not fallen enough. When even that does not help, the violation is minimised alone, which
leads either to a feasible point to start again from, or to the verdict that there is none.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints import lagrangian
from jaxcg.constraints.lagrangian import Augmented, Constraints, Parts
from jaxcg.constraints.multipliers import OuterState, Progress, Scales, Stage
from jaxcg.constraints.subproblem import EARLY, Goal, Subproblem, is_on_target
from jaxcg.drivers import compiled as drivers
from jaxcg.linalg import varying, vectors, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.solver import stopping
from jaxcg.solver.iteration import Solve
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import Phase, SolverState

_IDLE_ROUNDS = 4  # so many in a row have raised ρ by 1e7, so ρ is not what is missing
_FAR = 0.1  # of a constraint's slope: a record violation of this size has gone astray
_RETRIES = 8  # of each kind: one changes ρ by up to 1e2 or 1e4, and units may be 1e16 apart
_MOST_ROUNDS = 200  # a start needs at most 20, which leaves room for every retry
_NEAR_ROUNDING = 30  # a violation within so many roundings shows no lack of a feasible point
_LOOSEST = 1e-3  # whatever ctol allows, a constraint is met to this share of its size
_STALE = 0.5  # scales are measured again once a variable has moved by this share of its size
_ENDS_OF_A_ROUND = EARLY, Status.CONVERGED, Status.PRECISION_LIMIT, Status.SEARCH_FAILED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounds:
    """The outer loop of a `Solve` that has constraints."""

    constraints: Constraints
    ctol: Array

    def init(self, solve: Solve, x0: Vector, outputs: tuple[Any, Any]) -> SolverState:
        (f, aux), zeros = outputs, jnp.zeros_like(self.constraints.lower)
        state = solve.init(x0, (f, Parts(f, x0, aux, zeros, zeros, zeros)))
        parts = state.point.aux._replace(g=state.point.g)  # which is sharded as x is
        outer = OuterState.blank(state.point.x, zeros)
        return state._replace(point=state.point._replace(aux=parts), outer=outer)

    def warmed(self, state: SolverState, old: SolverState) -> SolverState:
        """A warm start, with the λ and ρ of an `old` solve unless that had lost its way."""
        sound = (old.status <= Status.ITERATION_LIMIT.value) & (
            old.outer.stage <= Stage.USUAL.value
        )
        kept = dict(multipliers=old.point.aux.multipliers, root_penalty=old.outer.root_penalty)
        warm = state._replace(outer=state.outer._replace(**kept))
        return xla.select(sound, warm, state._replace(phase=first_of(otherwise=Phase.START)))

    def run(self, solve: Solve, state: SolverState, pause: drivers.Pause | None) -> SolverState:
        def limit(state: SolverState) -> drivers.Pause | None:
            """A new round takes its first evaluation, so that x and f belong together."""
            spent = state.counts.nfev + state.counts.nhev
            least = jnp.where(state.phase < Phase.RESTART.value, spent + 1, 0)
            return pause and pause._replace(work=jnp.maximum(pause.work, least))

        def one_round(state: SolverState) -> SolverState:
            due = drivers.is_due(state, limit(state))
            state = drivers.run(self.subproblem(solve, state.outer), state, limit(state))
            over = due & (state.status != Status.RUNNING.value)
            return xla.select(over, self.after_round(solve, state, over), state)

        return varying.while_loop(
            lambda s: xla.any_lane(drivers.is_due(s, limit(s))), one_round, state
        )

    def subproblem(self, solve: Solve, outer: OuterState) -> Subproblem:
        weight = (outer.stage < Stage.RESTORING.value).astype(self.ctol.dtype)
        augmented = Augmented(
            objective=solve.objective,
            constraints=self.constraints,
            multipliers=outer.multipliers,
            root_penalty=outer.root_penalty,
            margin=self._margin(outer.scales),
            weight=weight,
        )
        return Subproblem.of(solve, augmented, self._goal(outer))

    def _margin(self, scales: Scales) -> Array:
        """Where ctol is finer than rounding, an inequality can still be met, from the inside."""
        room = (self.constraints.upper - self.constraints.lower) / 2
        return jnp.clip(scales.noise - self.ctol, 0, room)

    def _goal(self, outer: OuterState) -> Goal:
        """ctol alone would let a constraint in a small unit go unheeded."""
        scales, eps = outer.scales, self.constraints.eps
        share = jnp.clip(self.ctol, default_ctol(eps), _LOOSEST)
        unit = jnp.maximum(scales.level, eps * scales.size)  # the level vanishes if x does
        for limit in self.constraints.lower, self.constraints.upper:
            unit = jnp.minimum(unit, jnp.where(limit == 0, jnp.inf, jnp.abs(limit)))
        noise = jnp.where(outer.stage == Stage.LAST.value, self._most_noise(scales), scales.noise)
        return Goal(self.ctol, jnp.maximum(jnp.minimum(self.ctol, share * unit), noise))

    def _most_noise(self, scales: Scales) -> Array:
        """The terms of c may be much larger than its value and its slope show."""
        hidden = jnp.minimum(_NEAR_ROUNDING * self.constraints.eps * scales.size, self.ctol)
        return jnp.maximum(_NEAR_ROUNDING * scales.noise, hidden)

    def after_round(self, solve: Solve, state: SolverState, wanted: Array) -> SolverState:
        """The state that ends the solve, or begins the next round."""
        old, x, parts = state.outer, state.point.x, state.point.aux
        ended = solve.close(state).status
        opening, restoring = old.stage == Stage.OPENING.value, old.stage >= Stage.RESTORING.value
        usual, may_retry = ~opening & ~restoring, old.retries < _RETRIES
        paused = jnp.any(ended == jnp.array(_ENDS_OF_A_ROUND, jnp.int32))
        scales, force = self._survey(solve, state, wanted)
        outer = old._replace(scales=scales)
        goal, rounded = self._goal(outer), jnp.all(parts.violation <= self._most_noise(scales))
        met = goal.is_met(parts) & jnp.all(self._margin(old.scales) <= 2 * scales.noise)
        force, met, rounded, paused = xla.once((force, met, rounded, paused))

        # Too weak a penalty lets f fall away from the constraints, and too stiff a one hides f.
        record = jnp.maximum(old.record, _FAR * scales.slopes)
        gone = paused & ~met & stopping.is_far(vectors.largest(x)[0], parts.f, state.start_size)
        gone = (gone & usual) | (ended == Status.UNBOUNDED.value)
        astray = gone & ~jnp.all(parts.violation <= _LOOSEST * scales.slopes)
        astray = may_retry & (astray | (usual & paused & jnp.any(parts.violation > record)))
        relaxed = outer.relaxed(self.constraints, parts, force)
        stiff = usual & met & jnp.any(relaxed.root_penalty < old.root_penalty)
        # Beside a gradient that vanishes, every ρ is stiff.
        spent = old.relaxations >= _RETRIES
        stiff &= ~spent | (force > self.constraints.eps * old.first_force)
        gone, astray, stiff, restored = xla.once((gone, astray, stiff, restoring & may_retry & met))

        new = outer.updated(x, parts, goal.residual)
        stuck = new.idle_rounds >= _IDLE_ROUNDS
        new = new._replace(stage=first_of((stuck, Stage.LAST), otherwise=new.stage))
        new = xla.select(restoring | (stuck & ~rounded), outer.restoring(parts), new)
        new = xla.select(stiff, relaxed, new)
        new = xla.select(opening | restored, outer.opened(x, parts, force), new)
        new = xla.select(astray, old.stiffened(gone | old.is_way_off(parts)), new)
        new = new._replace(rounds=old.rounds + 1, retries=old.retries + (astray | restored))

        least = old.stage == Stage.LEAST.value
        given_up = (least & ~restored) | (stiff & spent) | (old.stage == Stage.LAST.value)
        status = first_of(
            (gone & ~astray, Status.UNBOUNDED),
            (~paused & ~astray, ended),
            (is_on_target(solve.criteria.ftarget, parts, self.ctol), Status.CONVERGED),
            (usual & met & ~stiff & (ended != EARLY), ended),
            (least & ~met & ~rounded, Status.INFEASIBLE),
            (given_up | (old.rounds >= _MOST_ROUNDS), Status.PRECISION_LIMIT),
            otherwise=solve.limit(state.counts),
        )
        status, new = xla.once((status, new))
        forget = astray | stiff | restoring | (new.stage >= Stage.RESTORING.value)
        forget |= opening & ~jnp.any(old.root_penalty > 0)
        begun = _begun(solve, state, new, xla.select(astray, old.anchor, x), forget)
        unmet = ~met & (status == Status.PRECISION_LIMIT.value)
        outer = outer._replace(stage=first_of((unmet, Stage.UNMET), otherwise=old.stage))
        state = xla.select(status == Status.RUNNING.value, begun, state._replace(outer=outer))
        return state._replace(status=status)

    def _survey(self, solve: Solve, state: SolverState, wanted: Array) -> tuple[Scales, Array]:
        """The scales of c and of f."""
        old, x, parts, limits = state.outer.scales, state.point.x, state.point.aux, self.constraints
        lengths = lagrangian.lengths(x)
        [moved] = vectors.largest(vectors.each(lambda x, x0, d: (x - x0) / d, x, old.x, lengths))
        wanted &= (moved > _STALE) | (state.outer.stage != Stage.USUAL.value)
        c, slopes = limits.slopes(x, lengths, solve.geometry, solve.packing, wanted)
        scales = xla.select(wanted, old.measured(x, c, slopes, parts, limits.eps), old)
        g = solve.geometry.tilted(state.point._replace(g=parts.g), parts.g)
        return scales, vectors.norm(vectors.multiply(lengths, g))


def _begun(
    solve: Solve, state: SolverState, outer: OuterState, x: Vector, forget: Array
) -> SolverState:
    """A round from x. The descent keeps its curvature unless it is to `forget`."""
    zero, f = jnp.zeros_like(outer.progress.decrease), state.point.f
    return state._replace(
        phase=first_of((forget, Phase.START), otherwise=Phase.WARM_START),
        point=state.point._replace(x=x),
        stall=stopping.StallDetector.blank(f, solve.packing.dtype),
        test=solve.test and solve.test.init(x, f)._replace(probe=state.test.probe),
        outer=outer._replace(progress=Progress(state.counts.nit, zero, zero)),
    )


def cause(state: SolverState, otherwise: Any) -> Array:
    """The likely reason for a `PRECISION_LIMIT`."""
    return first_of((state.outer.stage == Stage.UNMET.value, Cause.CTOL), otherwise=otherwise)


def default_ctol(eps: float) -> float:
    return 1e-8 if eps <= jnp.finfo(jnp.float64).eps else 1e-4
