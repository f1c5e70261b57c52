"""The method of multipliers (Hestenes, 1969; Powell, 1969): rounds of the one solver.

A round minimises the augmented Lagrangian, and then moves λ to λ + ρr. It raises ρ if the residual
r has not fallen enough. When even that does not help, the violation is minimised alone, which
leads either to a feasible point to start again from, or to the verdict that there is none.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of, in_range, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver import drivers, lagrangian
from jaxcg.solver.iteration import Solve
from jaxcg.solver.lagrangian import Augmented, Constraints, Parts
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import Phase, SolverState
from jaxcg.solver.stopping import StallDetector
from jaxcg.solver.subproblem import EARLY, Goal, Stage, Subproblem

_FIRST_PENALTY = 10.0  # times f's slope over c's squared: the first round ends a tenth off
_WANTED_FALL = 0.25  # of r in a round (Powell, 1969)
_STRETCH = 2.0  # the longest step of λ, in ρr, that cannot diverge on a convex problem
_GROWTH = 10.0  # of ρ, after too small a fall
_NO_FALL = 0.9  # r has as good as stood still, and ρ grows by the square of that
_IDLE_ROUNDS = 4  # of those in a row have raised ρ by 1e8, so ρ is not what is missing
_FAR = 0.1  # of a constraint's slope: a new record violation of this size has gone astray
_STIFF = 1e-3  # the share of the forces that rounding error in ρr may be, before it hides f
_RETRIES = 8  # each lowers ρ by 1e4 or more, so together they span float32's range
_MOST_ROUNDS = 200  # three times what a fall of `_WANTED_FALL_LONG` and every retry need
_ROUNDINGS = 4  # in c, from its own terms and from x
_NEAR_ROUNDING = 30  # a violation within so many times that shows no lack of a feasible point
_LOOSEST = 1e-3  # whatever ctol allows, a constraint is met to this share of its size


class OuterState(NamedTuple):
    """What one round hands to the next. Arrays have an entry for each constraint."""

    multipliers: Array
    root_penalty: Array
    slopes: Array  # the change in c when x moves by its own size
    size: Array  # the largest slope or violation so far: the unit of c
    noise: Array  # the rounding error of c
    residual: Array  # |r| after the last round
    step: Array
    anchor: Vector  # where the last round that helped ended
    stage: Array
    rounds: Array
    idle_rounds: Array
    retries: Array
    first_nit: Array  # of this round
    decrease: Array  # in it
    recent_decrease: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounds:
    """The outer loop of a `Solve` that has constraints."""

    constraints: Constraints
    ctol: Array

    def init(self, solve: Solve, x0: Vector, outputs: tuple[Any, Any]) -> SolverState:
        """With ρ = 0, the first evaluation shows f and c, from which ρ is chosen."""
        zeros, count = jnp.zeros_like(self.constraints.lower), jnp.zeros((), jnp.int32)
        state = solve.init(x0, (outputs[0], Parts(outputs[0], x0, outputs[1], *[zeros] * 3)))
        counts = first_of(otherwise=Stage.OPENING), *[count] * 4
        outer = OuterState(*[zeros] * 7, state.point.x, *counts, *[jnp.zeros_like(self.ctol)] * 2)
        return state._replace(outer=outer)

    def warmed(self, state: SolverState, old: SolverState) -> SolverState:
        """A start with the λ and ρ of an `old` solve, unless that has lost its way."""
        sound = (old.status <= Status.ITERATION_LIMIT.value) & (old.outer.idle_rounds == 0)
        kept = dict(multipliers=old.point.aux.multipliers, root_penalty=old.outer.root_penalty)
        warm = state._replace(outer=state.outer._replace(**kept))
        return xla.select(sound, warm, state._replace(phase=first_of(otherwise=Phase.START)))

    def run(self, solve: Solve, state: SolverState, pause: drivers.Pause | None) -> SolverState:
        def limit(state: SolverState) -> drivers.Pause | None:
            """A round that has begun takes its first evaluation, so that x and f belong together."""
            spent = state.counts.nfev + state.counts.nhev
            least = jnp.where(state.phase < Phase.RESTART.value, spent + 1, 0)
            return pause and pause._replace(work=jnp.maximum(pause.work, least))

        def one_round(state: SolverState) -> SolverState:
            due = drivers.is_due(state, limit(state))
            state = drivers.run(self.subproblem(solve, state.outer), state, limit(state))
            over = due & (state.status != Status.RUNNING.value)
            return xla.select(over, self._next(solve, state, over), state)

        return lax.while_loop(lambda s: xla.any_lane(drivers.is_due(s, limit(s))), one_round, state)

    def subproblem(self, solve: Solve, outer: OuterState) -> Subproblem:
        # Where ctol is finer than rounding, an inequality can still be met, from the inside.
        room = (self.constraints.upper - self.constraints.lower) / 2
        margin = jnp.clip(outer.noise - self.ctol, 0, room)
        weight = (outer.stage < Stage.RESTORING.value).astype(margin.dtype)
        terms = outer.multipliers, outer.root_penalty, margin, weight
        augmented = Augmented(solve.objective, self.constraints, *terms)
        return Subproblem.of(solve, augmented, self._goal(outer))

    def _goal(self, outer: OuterState) -> Goal:
        """ctol alone would let a constraint in a small unit go unheeded."""
        share = jnp.clip(self.ctol, default_ctol(self.constraints.eps), _LOOSEST)
        residual = jnp.maximum(jnp.minimum(self.ctol, share * outer.size), outer.noise)
        return Goal(self.ctol, residual)

    def _next(self, solve: Solve, state: SolverState, wanted: Array) -> SolverState:
        """The state that ends the solve, or begins the next round."""
        old, x, parts = state.outer, state.point.x, state.point.aux
        opening, usual = old.stage == Stage.OPENING.value, old.stage == Stage.USUAL.value
        restoring, ended = old.stage >= Stage.RESTORING.value, solve.close(state).status
        kinds = EARLY, Status.CONVERGED, Status.PRECISION_LIMIT, Status.SEARCH_FAILED
        paused = jnp.any(ended == jnp.array(kinds, jnp.int32))
        lengths = lagrangian.lengths(x)
        outer, gap = self._surveyed(solve, state, lengths, wanted)
        met = self._goal(outer).is_met(parts)
        g = solve.geometry.tilted(state.point._replace(g=parts.g), parts.g)
        force = vectors.norm(vectors.multiply(lengths, g))

        # A penalty that is too weak lets f fall for ever, away from the constraints.
        far = ended == Status.UNBOUNDED.value
        astray = far & ~jnp.all(parts.violation <= _LOOSEST * outer.slopes)
        may_retry = old.retries < _RETRIES
        worst = jnp.maximum(jnp.maximum(old.size, jnp.abs(old.residual)), _FAR * outer.slopes)
        astray |= usual & may_retry & paused & jnp.any(parts.violation > worst)
        limp = self._relaxed(outer._replace(multipliers=parts.multipliers), force)
        stiff = usual & met & may_retry & jnp.any(limp.root_penalty < outer.root_penalty)
        fresh = opening | (restoring & met & may_retry)
        rounded = jnp.all(parts.violation <= jnp.maximum(_NEAR_ROUNDING * outer.noise, self.ctol))

        new = self._updated(outer, state)
        stuck = new.idle_rounds >= _IDLE_ROUNDS
        new = xla.select(restoring | (stuck & ~rounded), self._restoring(outer, parts), new)
        new = new._replace(
            stage=first_of((usual & stuck & rounded, Stage.LAST), otherwise=new.stage)
        )
        new = xla.select(stiff, limp, new)
        new = xla.select(fresh, self._opened(outer, state, force, gap), new)
        new = xla.select(astray, old._replace(root_penalty=old.root_penalty * jnp.where(far, _GROWTH, _GROWTH**0.5)), new)
        new = new._replace(
            rounds=old.rounds + 1,
            retries=old.retries + (stiff | astray | (fresh & restoring)),
            first_nit=state.counts.nit,
            decrease=jnp.zeros_like(old.decrease),
            recent_decrease=jnp.zeros_like(old.recent_decrease),
        )

        given_up = (old.stage == Stage.LAST.value) | (old.stage == Stage.LEAST.value)
        status = first_of(
            (~paused & ~astray, ended),
            (Subproblem.is_on_target(solve.criteria.ftarget, parts, self.ctol), Status.CONVERGED),
            (~opening & ~restoring & met & ~stiff & (ended != EARLY), ended),
            (given_up & restoring & ~rounded, Status.INFEASIBLE),
            ((given_up & ~fresh) | (old.rounds >= _MOST_ROUNDS), Status.PRECISION_LIMIT),
            otherwise=solve.limit(state.counts),
        )
        forget = astray | stiff | (new.stage >= Stage.RESTORING.value) | restoring
        forget |= opening & ~jnp.any(old.root_penalty > 0)
        begun = state._replace(
            phase=first_of((forget, Phase.START), otherwise=Phase.WARM_START),
            point=state.point._replace(x=xla.select(astray, old.anchor, x)),
            noise=state.noise._replace(seen=jnp.zeros_like(state.noise.seen)),
            stall=StallDetector.blank(state.point.f, solve.packing.dtype),
            test=solve.test and solve.test.init(x, state.point.f)._replace(probe=state.test.probe),
            outer=new,
        )
        stage = first_of(
            (~met & paused & (status == Status.PRECISION_LIMIT.value), Stage.UNMET),
            otherwise=old.stage,
        )
        last = state._replace(
            outer=old._replace(slopes=outer.slopes, noise=outer.noise, stage=stage)
        )
        return xla.select(status == Status.RUNNING.value, begun, last)._replace(status=status)

    def _surveyed(
        self, solve: Solve, state: SolverState, lengths: Vector, wanted: Array
    ) -> tuple[OuterState, Array]:
        """The sizes of the constraints, measured again if x has moved, and the gap to each limit."""
        outer, x, constraints = state.outer, state.point.x, self.constraints
        moves = vectors.each(lambda x, x0, d: (x - x0) / d, x, outer.anchor, lengths)
        moved, extent = vectors.largest(moves, x)
        wanted &= (moved > 0.5) | (outer.stage != Stage.USUAL.value)
        c, slopes = constraints.slopes(x, lengths, solve.geometry, solve.packing, wanted)
        known = jnp.where(extent > 0, slopes, 0)  # x = 0 has no size
        noise = _ROUNDINGS * constraints.eps * (known + jnp.abs(c))
        size = jnp.maximum(outer.size, jnp.maximum(known, state.point.aux.violation))
        gap = jnp.minimum(jnp.abs(c - constraints.lower), jnp.abs(c - constraints.upper))
        return xla.select(wanted, outer._replace(slopes=slopes, size=size, noise=noise), outer), gap

    def _opened(
        self, outer: OuterState, state: SolverState, force: Array, gap: Array
    ) -> OuterState:
        """A first ρ, from the scales of f and c. Where they are in doubt it errs on the low side."""
        parts, positive = state.point.aux, lambda v, otherwise: jnp.where(v > 0, v, otherwise)
        force = positive(force, positive(jnp.abs(parts.f).astype(force.dtype), 1))
        unit = in_range(positive(jnp.maximum(outer.slopes, gap), 1))
        kept = (outer.stage == Stage.OPENING.value) & (outer.root_penalty > 0)
        root = jnp.where(kept, outer.root_penalty, jnp.sqrt(_FIRST_PENALTY * force) / unit)
        new = outer._replace(root_penalty=root, residual=unit, anchor=state.point.x)
        return new._replace(stage=first_of(otherwise=Stage.USUAL), idle_rounds=jnp.int32(0))

    def _updated(self, outer: OuterState, state: SolverState) -> OuterState:
        """The next λ, and a larger ρ for the constraints that lag."""
        parts = state.point.aux
        residual = jnp.abs(parts.residual)
        unit = in_range(jnp.maximum(outer.size, residual))
        open_ = jnp.where(residual > self._goal(outer).residual, residual / unit, 0)
        fall = over_or(1, *vectors.largest((residual / unit,), (outer.residual / unit,)))
        long = state.counts.nit - outer.first_nit > _LONG
        slow = fall > jnp.where(long, _WANTED_FALL_LONG, _WANTED_FALL)
        idle = (fall > _NO_FALL) | ~jnp.any(open_ > 0)
        raised = slow & (open_ > _LAGGING * jnp.max(open_))
        growth = jnp.where(idle & (outer.idle_rounds > 0), _GROWTH, _GROWTH**0.5)
        # The dual's gradient is r, so two rounds show how far a step of ρr falls short.
        root = outer.root_penalty
        last, now = root * outer.step, root * parts.residual
        secant = over_or(1, jnp.sum(last * last), jnp.sum(last * (root * outer.residual - now)))
        stretch = jnp.where(jnp.any(raised) | ~(secant > 1), 1, jnp.minimum(secant, _STRETCH))
        further = parts.multipliers + (stretch - 1) * root * now
        multipliers = jnp.where(further * parts.multipliers > 0, further, parts.multipliers)
        return outer._replace(
            multipliers=multipliers,
            step=jnp.where(jnp.any(raised), 0, stretch * parts.residual),
            root_penalty=jnp.where(raised, growth * outer.root_penalty, outer.root_penalty),
            residual=parts.residual,
            anchor=xla.select(fall < 1, state.point.x, outer.anchor),
            idle_rounds=jnp.where(idle, outer.idle_rounds + 1, 0),
        )

    def _relaxed(self, outer: OuterState, force: Array) -> OuterState:
        """A lower ρ where its rounding error may have hidden a slope of f along the constraints."""
        forces = force + jnp.sum(jnp.abs(outer.multipliers) * outer.slopes)
        most = jnp.sqrt(forces) * (_STIFF / self.constraints.eps) ** 0.5
        binds = self.constraints.binds(outer.multipliers)
        excess = jnp.where(
            binds & (force > 0), over_or(0, outer.root_penalty * outer.slopes, most), 0
        )
        root = outer.root_penalty / jnp.where(excess > 1, excess * _GROWTH**0.5, 1)
        return outer._replace(root_penalty=root, residual=outer.size, idle_rounds=jnp.int32(0))

    def _restoring(self, outer: OuterState, parts: Parts) -> OuterState:
        """The violation alone: first with each constraint in its own unit, then as users see it."""
        last = outer.stage >= Stage.RESTORING.value
        unit = jnp.where(last | (outer.size == 0), jnp.max(parts.violation), outer.size)
        return outer._replace(
            multipliers=jnp.zeros_like(outer.multipliers),
            root_penalty=1 / in_range(jnp.where(unit > 0, unit, 1)),
            stage=first_of((last, Stage.LEAST), otherwise=Stage.RESTORING),
            idle_rounds=jnp.int32(_IDLE_ROUNDS),
        )


def cause(state: SolverState, otherwise: Any) -> Array:
    """The likely reason for a `PRECISION_LIMIT`."""
    return first_of((state.outer.stage == Stage.UNMET.value, Cause.CTOL), otherwise=otherwise)


def default_ctol(eps: float) -> float:
    return 1e-8 if eps < 1e-10 else 1e-4
