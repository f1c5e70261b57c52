"""Measure the multilevel scales: at the start, and again whenever the Hessian has changed."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature import hessian
from jaxcg.curvature.hessian import evaluations_per_product
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.cg import Operator
from jaxcg.linalg.scalars import among, first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.multilevel import scales
from jaxcg.multilevel.grid import MIN_AXIS_POINTS
from jaxcg.multilevel.preconditioner import Fields, Multilevel
from jaxcg.multilevel.scales import Scales
from jaxcg.rules.preconditioners import Dense
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.objective import Objective
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import STARTS, Move, SolverState, Turn
from jaxcg.spaces.space import Point

# A measurement averages this many Hessian-vector products once the scales have the right magnitude.
# More products would cost more than the iterations that they save.
_SAMPLES = 3
# The most products in one measurement. Each halves the logarithm of the error in a scale.
_MAX_PRODUCTS = 10
# The scales are measured again once the Hessian has changed by this relative amount.
_MAX_DRIFT = 0.3
# The fewest iterations between measurements, so that products stay the smaller part of the work.
_MIN_STEPS = 6


class MultilevelState(NamedTuple):
    """The scales and their age. Checkpoints store these fields by name."""

    scales: list[Scales]
    steps: Array  # The iterations since the last measurement.
    drift: Array  # The Hessian's relative change since then, or inf before the first measurement.


class _Sampling(NamedTuple):
    """A measurement in progress."""

    scales: list[Scales]
    products: Array  # The Hessian-vector products so far.
    samples: Array  # How many of them were taken with scales of the right magnitude.


def added_to(problem: Problem, tied: Sequence[bool]) -> Problem:
    """Return the problem with the multilevel preconditioner. See `Measurement` for `tied`."""
    fields = Fields(problem.packing)
    if not any(grid.axes for grid in fields.grids):
        shapes = ", ".join(map(str, problem.packing.shapes))
        raise ValueError(
            f'preconditioner="multilevel" needs a grid: an array with an axis of at least '
            f"{MIN_AXIS_POINTS} points. The shapes in x0 are {shapes}. "
            "Give a field the shape of its grid, or leave the preconditioner out."
        )
    measurement = Measurement(fields, tuple(tied))
    return dataclasses.replace(problem, preconditioner=Multilevel(fields), multilevel=measurement)


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Keeps the scales up to date, by interrupting the descent to measure them.

    Attributes:
        fields: The grids of the arrays of x.
        tied: For each array, whether its channels share one scale. They must on a manifold, where
            a step rotates the channels into each other.
    """

    fields: Fields
    tied: tuple[bool, ...]

    def init(self, x: Vector) -> MultilevelState:
        guess = [*map(scales.initial_guess, self.fields.grids, self.fields.split(x))]
        count = jnp.zeros((), jnp.int32)
        return MultilevelState(guess, count, jnp.full((), jnp.inf, x[0].dtype))

    def applied_to(self, problem: Problem, state: SolverState) -> Problem:
        """Return the problem with a preconditioner that uses the latest scales."""
        own = state.multilevel
        preconditioner = Multilevel.of(self.fields, own.scales, is_guess=own.drift == jnp.inf)
        return dataclasses.replace(problem, preconditioner=preconditioner)

    def notice(self, problem: Problem, state: SolverState, outcome: Outcome) -> SolverState:
        """Update the drift after an iteration, and schedule a measurement if one is due.

        This runs after the other stages have seen the iteration and have set `state.turn`.
        """
        old, moved = state.multilevel, outcome.step.step != 0
        drift = old.drift + jnp.where(moved, _hessian_change(problem, outcome), 0)
        # A warm start inherits its scales from another problem, so they count as out of date.
        drift += jnp.where(outcome.move == Move.WARM_START.value, _MAX_DRIFT, 0)
        steps = old.steps + jnp.int32(moved)

        will_search = (state.turn == Turn.DESCENT.value) & (state.descent.move == Move.SEARCH.value)
        is_out_of_date = will_search & (drift >= _MAX_DRIFT) & (steps >= _MIN_STEPS)
        is_cold_start = outcome.move == Move.START.value
        starts_unmeasured = among(outcome.move, STARTS) & (drift == jnp.inf)
        is_running = state.status == Status.RUNNING.value
        can_interrupt = is_running & (state.turn != Turn.CONSTRAINTS.value)
        is_due = (is_out_of_date | (is_cold_start | starts_unmeasured)) & can_interrupt
        turn = first_of((is_due, Turn.MULTILEVEL), otherwise=state.turn)
        return state._replace(turn=turn, multilevel=old._replace(steps=steps, drift=drift))

    def measure(
        self, problem: Problem, objective: Objective, state: SolverState, wanted: Array
    ) -> SolverState:
        """Refine the scales with a few Hessian-vector products, and hand back to the descent.

        If `wanted` is false, as it may be for some solves of a batch, the state is unchanged.
        """
        product, cost = _hessian(problem, objective, state.point), evaluations_per_product(problem)
        # One evaluation is left for the descent, which then reports the limit.
        affordable = (problem.criteria.evaluations_left(state.counts) - 1) // cost
        max_products = jnp.clip(affordable, 1, _MAX_PRODUCTS)

        def is_incomplete(carry: _Sampling) -> Array:
            return wanted & (carry.samples < _SAMPLES) & (carry.products < max_products)

        def refine(carry: _Sampling) -> _Sampling:
            seed = state.counts.nhev + carry.products
            return self._refined(problem, state.point, product, carry, seed)

        zero = jnp.int32(0)
        end = xla.repeat(is_incomplete, refine, _Sampling(state.multilevel.scales, zero, zero))
        # L-BFGS pairs stay valid under a new preconditioner. A dense matrix is positive definite
        # only with the preconditioner that it was built on, so it must restart.
        move = Move.RESTART if isinstance(problem.method.preconditioner, Dense) else Move.RESUME
        steps, drift = state.multilevel.steps, state.multilevel.drift
        return state.with_descent(
            move=first_of((wanted, move), otherwise=state.descent.move)
        )._replace(
            turn=first_of((wanted, Turn.DESCENT), otherwise=state.turn),
            counts=state.counts._replace(nhev=state.counts.nhev + cost * end.products),
            multilevel=MultilevelState(
                end.scales, jnp.where(wanted, 0, steps), jnp.where(wanted, 0, drift)
            ),
        )

    def _refined(
        self, problem: Problem, point: Point, product: Operator, old: _Sampling, seed: Array
    ) -> _Sampling:
        """Update the scales from one more product of the Hessian with a random vector."""
        space, fields = problem.space, self.fields
        tangent = space.tangent(point, weak=True)
        probes = [*map(functools.partial(scales.probe, seed=seed), fields.grids, old.scales)]
        operator = hessian.within(space, point, tangent, lambda v: product(xla.once(v)))
        hv = xla.once(operator(fields.join(probes, point.x)))

        free = tangent(vectors.filled(hv, 1))
        # A free variable with no gradient and no curvature is one that f ignores.
        may_affect_f = lambda hv, g, free: (hv != 0) | (g != 0) | (free == 0)
        moves = fields.split(vectors.each(may_affect_f, hv, space.gradient(point), free))
        weight = 1 / (old.samples + 1).astype(point.x[0].dtype)
        arrays = zip(fields.grids, old.scales, fields.split(hv), self.tied, strict=True)
        updates = [scales.equilibrate(grid, s, v, weight, tied) for grid, s, v, tied in arrays]
        levels, had_right_magnitude = zip(*updates, strict=True)
        samples = old.samples + jnp.int32(jnp.all(jnp.array(had_right_magnitude)))
        return _Sampling([*map(Scales, levels, moves)], old.products + 1, samples)


def _hessian(problem: Problem, objective: Objective, point: Point) -> Operator:
    """Return the Hessian-vector product at the point, in the user's dtype."""
    if problem.has_products:
        return functools.partial(objective.hessian_product, point.x)
    # The values in one field share a unit, so the largest sets the difference step for all.
    size = lambda x: jnp.where(jnp.any(x != 0), jnp.max(abs(x), initial=0), 1)
    sizes, error = vectors.each(size, point.x), problem.epsilon(point.f)
    return hessian.by_differences(problem.space, objective.evaluate, point, sizes, error)


def _hessian_change(problem: Problem, outcome: Outcome) -> Array:
    """Estimate the relative change over a step of the Hessian in the free variables."""
    return _curvature_change(outcome) + _active_set_change(problem, outcome)


def _curvature_change(outcome: Outcome) -> Array:
    """Return the relative change of the curvature along the step, up to 1.

    It comes from the cubic that interpolates f and its slope at both ends of the step. It is 0 if
    f is quadratic along the step to within rounding error.
    """
    step = outcome.step
    decrease = (step.before.f - step.point.f).astype(step.step.dtype)
    cubic_term = jnp.abs(2 * decrease + step.step * (outcome.slope + step.g_d))
    s_y = jnp.abs(step.step * (step.g_d - outcome.slope))
    return jnp.where(cubic_term > step.noise, jnp.minimum(over_or(1, 6 * cubic_term, s_y), 1), 0)


def _active_set_change(problem: Problem, outcome: Outcome) -> Array:
    """Return the number of variables that reached or left a bound, divided by √n."""
    free_at = lambda point: problem.space.tangent(point)(vectors.filled(point.x, 1))
    differs = lambda a, b: ((a == 0) != (b == 0)).astype(a.dtype)
    changed = vectors.total(differs, free_at(outcome.step.before), free_at(outcome.step.point))
    return changed / problem.packing.size**0.5
