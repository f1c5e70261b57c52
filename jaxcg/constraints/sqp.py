"""Sequential quadratic programming, as the first rounds of a small constrained solve.

A round is then one search along the step of a quadratic `Model`. Its merit function is the
augmented Lagrangian at the model's multipliers. Once the steps have settled, an ordinary round
takes over and tests the point. If they lose their way, ordinary rounds begin again from x0.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints import slopes as measure
from jaxcg.constraints.model import Model
from jaxcg.constraints.multipliers import OuterState, Scales, Stage
from jaxcg.constraints.outer import ENDS_OF_A_ROUND, OuterIteration, begun
from jaxcg.constraints.slopes import Slopes
from jaxcg.constraints.subproblem import EARLY, Subproblem, handed_over, is_on_target
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Outcome, redirected
from jaxcg.solver.objective import Objective
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import Noise, SolverState, Turn
from jaxcg.spaces.box import Box

# A step takes (n + m)² operations for each active row, and up to m products.
MOST_VARIABLES, MOST_CONSTRAINTS = 256, 64
_FIRST_STEP = 0.3  # of x's size, where f's slope alone has to set it
_FARTHEST = 1e3  # times x's size: how far off the constraints may seem to be, for that step
_TRIALS, _DOUBTFUL_TRIALS = 12, 4  # of a search, the second where a wrong row may be the trouble
_STEPS, _STEPS_PER_VARIABLE = 50, 5  # BFGS needs about one for each variable
_IDLE_STEPS = 5  # that f cannot show: each gains a digit of c, if rounding has left any
_SHORTEST_STEP = 1e-12  # of x's size: the finish gains any further digits more cheaply
_NEAR = 1e-3  # of a constraint's slope: from here the method of multipliers is quick
_LAST_PENALTY = 100  # times the model's own, so that a round gains two digits of c


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SingleSearch(Subproblem):
    """A round that may be a single step of SQP."""

    def budget(self, state: SolverState) -> Any:
        own, whole = state.outer, self.iteration.budget(state.counts)
        most = jnp.where(jnp.all(own.model.exact), _TRIALS, _DOUBTFUL_TRIALS)
        steps = own.stage == Stage.SQP.value
        return jnp.where(steps, jnp.minimum(whole, most), super().budget(state))

    def _notice(self, old: SolverState, new: SolverState, outcome: Outcome) -> SolverState:
        stage, usual = old.outer.stage, super()._notice(old, new, outcome)
        status = first_of((new.status == Status.RUNNING.value, EARLY), otherwise=new.status)
        return xla.select(stage == Stage.SQP.value, handed_over(new._replace(status=status)), usual)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sequential(OuterIteration):
    kind: ClassVar[type[Subproblem]] = SingleSearch

    def init(self, solve: Solve, state: SolverState) -> SolverState:
        state, x = super().init(solve, state), vectors.ravel(state.point.x)
        model = Model.blank(x, state.point.aux.c, isinstance(solve.problem.space, Box))
        own = state.outer._replace(stage=first_of(otherwise=Stage.SQP), model=model)
        return state.with_descent(allowance=jnp.zeros((), x.dtype))._replace(outer=own)

    def warmed(self, state: SolverState, old: SolverState) -> SolverState:
        """Where SQP has served the `old` solve, its curvature is kept too."""
        state, model = super().warmed(state, old), old.outer.model
        kept = state.outer.model._replace(inverse=model.inverse, updates=model.updates)
        kept = xla.select(model.updates > 0, kept, state.outer.model)
        return state._replace(outer=state.outer._replace(model=kept))

    def update(
        self, solve: Solve, objective: Objective, state: SolverState, wanted: Array
    ) -> SolverState:
        own, x = state.outer, state.point.x
        lengths, is_sqp = measure.lengths(x), own.stage == Stage.SQP.value
        wanted &= self._scales_are_stale(state, lengths)
        is_measured = wanted & (~is_sqp | self._stale_rows(state))
        left = solve.problem.criteria.evaluations_left(state.counts)
        rows, count = measure.jacobian_rows(objective, x, own.model.jacobian, is_measured, left)
        state = state._replace(counts=state.counts._replace(nhev=state.counts.nhev + count))

        def next_subproblem() -> SolverState:
            measured = Slopes(measure.of_rows(rows, lengths), lengths, wanted)
            return self._next_subproblem(solve, state, measured)

        next_step = lambda: self._next_step(solve, state, lengths, rows, is_measured)
        return xla.either(is_sqp, next_step, next_subproblem)

    def _stale_rows(self, state: SolverState) -> Array:
        """The rows of the model's Jacobian that a secant update would not serve."""
        own, parts = state.outer, state.point.aux
        model, x = own.model, vectors.ravel(state.point.x)
        s, d = x - model.x, model.step.d
        cut = ~(jnp.sum(s * model.step.push) > jnp.sum(d * model.step.push) / 2)
        doubtful = cut & ~model.exact & (self.limits.binds(parts.multipliers) | jnp.all(s == 0))
        return (own.rounds == 0) | model.stale(x, parts.c, parts.excess) | doubtful

    def _next_step(
        self, solve: Solve, state: SolverState, sizes: Vector, rows: Array, is_measured: Array
    ) -> SolverState:
        """The state that ends the solve, searches along the next step, or leaves SQP."""
        problem, old, point, parts = solve.problem, state.outer, state.point, state.point.aux
        x, g, merit_g, lengths = map(vectors.ravel, (point.x, parts.g, point.g, sizes))
        pull = parts.multipliers, merit_g - g
        model = old.model.moved(x, g, parts.c, pull, rows, is_measured)
        slopes = measure.of_rows(model.jacobian, sizes)
        scales = old.scales.measured(point.x, slopes, parts, self.limits.eps)
        force = vectors.norm(vectors.multiply(sizes, parts.g))
        model = _with_a_scale(model, lengths, parts, slopes).proposing(
            *self._limits(problem, point.x)
        )
        model = xla.once(model)
        own = old._replace(
            multipliers=model.step.multipliers[: parts.c.size],
            root_penalty=over_or(0, 1.0, model.step.norms),
            scales=scales,
            rounds=old.rounds + 1,
            model=model,
            first_force=jnp.where(old.rounds == 0, force, old.first_force),
        )
        goal = self.goal(own)
        own = own.having_seen(parts, goal.ctol)

        # The point, as the next merit function sees it. Its gradient is as good as the Jacobian.
        penalty = self.subproblem(solve, own).penalty
        more = penalty.multipliers_at(parts.c) - parts.multipliers
        pulled = vectors.unravel(pull[1] + jnp.sum(more[:, None] * model.jacobian, 0), point.x)
        origin = penalty.point(point._replace(f=parts.f, g=parts.g, aux=parts.aux), parts.c, pulled)
        d = vectors.unravel(model.step.d, point.x)
        slope = vectors.dot(origin.g, d)
        noise = problem.epsilon(parts.f) * jnp.abs(origin.f).astype(x.dtype)
        noise += jnp.sum(jnp.abs(own.multipliers) * scales.noise)

        still = jnp.all(jnp.abs(model.step.d) <= max(_SHORTEST_STEP, self.limits.eps) * lengths)
        idle = still | ~(-slope > noise)
        own = own._replace(idle_rounds=jnp.where(idle, old.idle_rounds + 1, 0))
        stuck = jnp.all(x == old.model.x) & jnp.all(old.model.exact) & (old.rounds > 0)
        lost = (old.ending == Status.UNBOUNDED.value) | ~jnp.isfinite(slope)
        settled = idle & goal.is_met(origin.aux) & problem.criteria.needs_hessian
        leaves = settled | lost | stuck | (own.idle_rounds >= _IDLE_STEPS) | ~(slope < 0)
        leaves |= old.rounds >= _STEPS + _STEPS_PER_VARIABLE * x.size
        near = ~lost & jnp.all(parts.violation <= jnp.maximum(_NEAR * slopes, goal.ctol))
        leaves, near, idle = xla.once((leaves, near, idle))

        searching = redirected(state._replace(point=origin, outer=own), d, slope, 4 * noise)
        ceiling = problem.ceiling(origin.f) + 4 * noise
        searching = searching.with_descent(noise=Noise(noise, ceiling))
        # No search guards this last step, so it tries no new wall.
        last = problem.packing.round(problem.space.short_of_bounds(point, True).retract(point, d))
        start = xla.select(near, xla.select(idle & (old.rounds > 0), last, point.x), old.anchor)
        following = xla.select(near, self._settled(own, state, lengths, force), _afresh(own))
        new = xla.select(leaves, begun(solve, state, following, start, True), searching)

        converged = (old.ending == Status.CONVERGED.value) & goal.is_met(parts)
        converged |= is_on_target(problem.criteria.ftarget, parts, goal.ctol)
        goes_on = among(old.ending, (*ENDS_OF_A_ROUND, Status.UNBOUNDED))
        goes_on |= (old.ending == Status.NOT_FINITE.value) & (old.rounds > 0)
        status = first_of(
            (~goes_on, old.ending),
            (converged, Status.CONVERGED),
            otherwise=problem.limit(state.counts),
        )
        final = state._replace(outer=own._replace(root_penalty=following.root_penalty))
        state = xla.select(status == Status.RUNNING.value, new, final)
        return state._replace(status=status, turn=first_of(otherwise=Turn.DESCENT))

    def _limits(self, problem: Problem, x: Vector) -> tuple[Array, Array]:
        """Those of c, and then of any bounded x."""
        sides = self.limits.lower, self.limits.upper
        if not isinstance(box := problem.space, Box):
            return sides
        like = vectors.filled(x, 0)
        flat = [vectors.ravel(vectors.add(like, side)) for side in (box.lower, box.upper)]
        return jnp.concatenate([sides[0], flat[0]]), jnp.concatenate([sides[1], flat[1]])

    def _settled(
        self, own: OuterState, state: SolverState, lengths: Array, force: Array
    ) -> OuterState:
        """A round that keeps the multipliers, with a ρ that makes the test's Hessian definite."""
        parts, reach = state.point.aux, jnp.diagonal(own.model.inverse) / lengths / lengths
        opened = own.opened(state.point.x, parts, force)
        root = jnp.maximum(opened.root_penalty, _LAST_PENALTY**0.5 * own.root_penalty)
        least = jnp.minimum(over_or(0, 1.0, jnp.max(reach)), own.first_force)
        opened = opened._replace(least_force=least)
        most = opened.stiffest(self.limits, own.multipliers, force, parts.f) / 2
        return opened._replace(
            root_penalty=jnp.where(most > 0, jnp.minimum(root, most), root),
            stage=first_of(otherwise=Stage.SETTLED),
            rounds=jnp.int32(1),
            first_force=own.first_force,
        )


def _with_a_scale(model: Model, lengths: Array, parts: Any, slopes: Array) -> Model:
    """A first inverse Hessian, whose step is a share of x or of the way to the constraints."""
    force = jnp.max(jnp.abs(lengths * model.g))
    size = jnp.abs(parts.f).astype(force.dtype)
    force = jnp.where(force > 0, force, jnp.where(size > 0, size, 1))
    far = jnp.clip(jnp.max(over_or(0, parts.violation, slopes)), 1, _FARTHEST)
    first = jnp.diag(_FIRST_STEP * far * lengths * (lengths / force))
    inverse = jnp.where(model.updates < 0, first, model.inverse)
    return model._replace(inverse=inverse, updates=jnp.maximum(model.updates, 0))


def _afresh(own: OuterState) -> OuterState:
    """The opening round from x0, which trusts nothing that SQP has found."""
    zeros = jnp.zeros_like(own.multipliers)
    return own._replace(
        multipliers=zeros,
        root_penalty=zeros,
        scales=Scales(own.anchor, zeros, zeros, zeros, zeros),
        stage=first_of(otherwise=Stage.OPENING),
        rounds=jnp.int32(0),
        model=own.model._replace(updates=jnp.int32(-1)),
    )
