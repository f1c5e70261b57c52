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
from jaxcg.multilevel.grid import SHORTEST
from jaxcg.multilevel.preconditioner import Fields, Multilevel
from jaxcg.multilevel.scales import Scales
from jaxcg.rules.preconditioners import Dense
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.objective import Objective
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import STARTS, Move, SolverState, Turn
from jaxcg.spaces.space import Point

_SAMPLES = 3  # products at scales of the right size; more save fewer steps than they cost
_MOST_PRODUCTS = 10  # each halves the logarithm of a scale's error
_STALE = 0.3  # a relative change of the Hessian that is worth new scales
_LEAST_STEPS = 6  # between two measurements, so that products stay the smaller part of the work


class MultilevelState(NamedTuple):
    scales: list[Scales]
    steps: Array  # iterations since the last measurement
    drift: Array  # how much the Hessian has changed in those, relatively


class _Sampling(NamedTuple):
    """A measurement in progress."""

    scales: list[Scales]
    products: Array
    samples: Array  # the products that were taken with scales of the right size


def added_to(problem: Problem, tied: Sequence[bool]) -> Problem:
    fields = Fields(problem.packing)
    if not any(grid.axes for grid in fields.grids):
        shapes = ", ".join(map(str, problem.packing.shapes))
        raise ValueError(
            f'preconditioner="multilevel" needs a grid: an array with an axis of at least '
            f"{SHORTEST} points. The shapes in x0 are {shapes}. "
            "Give a field the shape of its grid, or leave the preconditioner out."
        )
    measurement = Measurement(fields, tuple(tied))
    return dataclasses.replace(problem, preconditioner=Multilevel(fields), multilevel=measurement)


@dataclasses.dataclass(frozen=True)
class Measurement:
    fields: Fields
    tied: tuple[bool, ...]  # the arrays whose channels turn into each other, as on a manifold

    def init(self, x: Vector) -> MultilevelState:
        guess = [*map(scales.guessed, self.fields.grids, self.fields.split(x))]
        count = jnp.zeros((), jnp.int32)
        return MultilevelState(guess, count, jnp.full((), jnp.inf, x[0].dtype))

    def applied_to(self, problem: Problem, state: SolverState) -> Problem:
        """The problem whose preconditioner has the latest scales."""
        own = state.multilevel
        preconditioner = Multilevel.of(self.fields, own.scales, is_guess=own.drift == jnp.inf)
        return dataclasses.replace(problem, preconditioner=preconditioner)

    def notice(self, problem: Problem, state: SolverState, outcome: Outcome) -> SolverState:
        """The state after an iteration, which the other machines have seen."""
        own, moved = state.multilevel, outcome.step.step != 0
        drift = own.drift + jnp.where(moved, _change(problem, outcome), 0)
        drift += jnp.where(outcome.move == Move.WARM_START.value, _STALE, 0)
        steps = own.steps + jnp.int32(moved)
        descends = (state.turn == Turn.DESCENT.value) & (state.descent.move == Move.SEARCH.value)
        due = descends & (drift >= _STALE) & (steps >= _LEAST_STEPS)
        due |= (outcome.move == Move.START.value) | (
            among(outcome.move, STARTS) & (drift == jnp.inf)
        )
        due &= (state.status == Status.RUNNING.value) & (state.turn != Turn.CONSTRAINTS.value)
        turn = first_of((due, Turn.MULTILEVEL), otherwise=state.turn)
        return state._replace(turn=turn, multilevel=own._replace(steps=steps, drift=drift))

    def measure(
        self, problem: Problem, objective: Objective, state: SolverState, wanted: Array
    ) -> SolverState:
        """Refine the scales with a few Hessian-vector products, in the lanes where `wanted`."""
        product, cost = _hessian(problem, objective, state.point), evaluations_per_product(problem)
        # One evaluation is left for the descent, which then reports the limit.
        affordable = (problem.criteria.evaluations_left(state.counts) - 1) // cost
        most = jnp.clip(affordable, 1, _MOST_PRODUCTS)

        def is_incomplete(carry: _Sampling) -> Array:
            return wanted & (carry.samples < _SAMPLES) & (carry.products < most)

        def refine(carry: _Sampling) -> _Sampling:
            seed = state.counts.nhev + carry.products
            return self._refined(problem, state.point, product, carry, seed)

        zero = jnp.int32(0)
        end = xla.repeat(is_incomplete, refine, _Sampling(state.multilevel.scales, zero, zero))
        # Pairs hold for any preconditioner. A dense matrix is positive definite only with its own.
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
        """The scales after one more product with a random vector."""
        space, fields = problem.space, self.fields
        tangent = space.tangent(point, weak=True)
        probes = [*map(functools.partial(scales.probe, seed=seed), fields.grids, old.scales)]
        operator = hessian.within(space, point, tangent, lambda v: product(xla.once(v)))
        hv = xla.once(operator(fields.join(probes, point.x)))

        free = tangent(vectors.filled(hv, 1))
        affects_f = lambda hv, g, free: (hv != 0) | (g != 0) | (free == 0)
        moves = fields.split(vectors.each(affects_f, hv, space.gradient(point), free))
        weight = 1 / (old.samples + 1).astype(point.x[0].dtype)
        arrays = zip(fields.grids, old.scales, fields.split(hv), self.tied, strict=True)
        balanced = [scales.balanced(grid, s, v, weight, tied) for grid, s, v, tied in arrays]
        levels, had_right_size = zip(*balanced, strict=True)
        samples = old.samples + jnp.int32(jnp.all(jnp.array(had_right_size)))
        return _Sampling([*map(Scales, levels, moves)], old.products + 1, samples)


def _hessian(problem: Problem, objective: Objective, point: Point) -> Operator:
    """The product with f's Hessian at the point, in the user's dtype."""
    if problem.has_products:
        return functools.partial(objective.hessian_product, point.x)
    # The values in one field share a unit, so the largest gives the size of all.
    size = lambda x: jnp.where(jnp.any(x != 0), jnp.max(abs(x), initial=0), 1)
    sizes, error = vectors.each(size, point.x), problem.epsilon(point.f)
    return hessian.by_differences(problem.space, objective.evaluate, point, sizes, error)


def _change(problem: Problem, outcome: Outcome) -> Array:
    """The relative change of the Hessian over a step: along it, and in the variables that are held.

    The first is from the cubic through both values and both slopes, and is 0 on a quadratic.
    """
    move, space = outcome.step, problem.space
    drop = (move.before.f - move.point.f).astype(move.step.dtype)
    misfit = jnp.abs(2 * drop + move.step * (outcome.slope + move.g_d))
    s_y = jnp.abs(move.step * (move.g_d - outcome.slope))
    bend = jnp.where(misfit > move.noise, jnp.minimum(over_or(1, 6 * misfit, s_y), 1), 0)
    before, now = (space.tangent(at)(vectors.filled(at.x, 1)) for at in (move.before, move.point))
    flips = vectors.total(lambda a, b: ((a == 0) != (b == 0)).astype(a.dtype), before, now)
    return bend + flips / problem.packing.size**0.5
