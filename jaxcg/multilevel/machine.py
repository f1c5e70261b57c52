"""The machine that measures the multilevel scales: at the start, and once H has changed."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature import hessian
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.multilevel import scales
from jaxcg.multilevel.grid import SHORTEST
from jaxcg.multilevel.preconditioner import Fields, Multilevel
from jaxcg.multilevel.scales import Scales
from jaxcg.rules.preconditioners import Dense
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import STARTS, Kind, Move, Request, SolverState, Turn

_SAMPLES = 3  # products at scales of the right size; more save fewer steps than they cost
_MOST_PRODUCTS = 10  # each halves the logarithm of a scale's error
_STALE = 0.3  # a relative change of the Hessian that is worth new scales
_LEAST_STEPS = 6  # between two measurements, so that products stay the smaller part of the work


class MultilevelState(NamedTuple):
    scales: list[Scales]
    taken: Array  # products of this measurement
    samples: Array  # those of them that came at scales of the right size
    steps: Array  # iterations since the last measurement
    drift: Array  # how much the Hessian has changed in those, relatively


def added_to(problem: Problem, tied: Sequence[bool]) -> Problem:
    fields = Fields(problem.packing)
    if not any(grid.axes for grid in fields.grids):
        shapes = ", ".join(map(str, problem.packing.shapes))
        raise ValueError(
            f'preconditioner="multilevel" needs a grid: an array with an axis of at least '
            f"{SHORTEST} points. The shapes in x0 are {shapes}. "
            "Give a field the shape of its grid, or leave the preconditioner out."
        )
    machine = Machine(fields, tuple(tied))
    return dataclasses.replace(problem, preconditioner=Multilevel(fields), multilevel=machine)


@dataclasses.dataclass(frozen=True)
class Machine:
    fields: Fields
    tied: tuple[bool, ...]  # the arrays whose channels turn into each other, as on a manifold

    def init(self, x: Vector) -> MultilevelState:
        guess = [*map(scales.guessed, self.fields.grids, self.fields.split(x))]
        count = jnp.zeros((), jnp.int32)
        return MultilevelState(guess, count, count, count, jnp.full((), jnp.inf, x[0].dtype))

    def measured(self, problem: Problem, state: SolverState) -> Problem:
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

    def ask(self, problem: Problem, state: SolverState) -> Request:
        """A product with a random vector or, without second derivatives, a nearby gradient."""
        space, point = problem.space, state.point
        probe = functools.partial(scales.probe, seed=state.counts.nhev)
        fields = [*map(probe, self.fields.grids, state.multilevel.scales)]
        v = space.tangent(point, weak=True)(self.fields.join(fields, point.x))
        velocity = xla.once(space.lift(point, v))
        if problem.has_products:
            return Request(Kind.PRODUCT, point.x, velocity)
        # The values in one field share a unit, so the largest gives the size of all.
        size = lambda x: jnp.where(jnp.any(x != 0), jnp.max(abs(x), initial=0), 1)
        h = hessian.difference_step(velocity, vectors.each(size, point.x), problem.epsilon(point.f))
        x = space.short_of_walls(point, True).retract(point, vectors.scaled(h, v))
        return Request(Kind.GRADIENT, problem.packing.round(x), velocity, note=h)

    def tell(
        self, problem: Problem, state: SolverState, request: Request, reply: Any
    ) -> SolverState:
        own, space, point = state.multilevel, problem.space, state.point
        if problem.has_products:
            hv = reply[1]
        else:
            hv = vectors.scaled(over_or(0, 1.0, request.note), vectors.subtract(reply.g, point.g))
        assert request.v is not None
        tangent = space.tangent(point, weak=True)
        hv = xla.once(tangent(hessian.finite(space.hessian(point, request.v, hv))))
        free = tangent(vectors.filled(hv, 1))
        matters = lambda hv, g, free: (hv != 0) | (g != 0) | (free == 0)
        moves = self.fields.split(vectors.each(matters, hv, space.gradient(point), free))
        weight = 1 / (own.samples + 1).astype(own.drift.dtype)
        each = zip(self.fields.grids, own.scales, self.fields.split(hv), self.tied, strict=True)
        levels, sized = zip(
            *(scales.balanced(grid, s, v, weight, tied) for grid, s, v, tied in each), strict=True
        )
        taken, samples = own.taken + 1, own.samples + jnp.int32(jnp.all(jnp.array(sized)))
        counts = state.counts._replace(nhev=state.counts.nhev + 1)
        # The last evaluation is the descent's, which then reports the limit.
        done = (samples >= _SAMPLES) | (taken >= _MOST_PRODUCTS)
        done |= problem.criteria.evaluations_left(counts) < 2
        zero = jnp.zeros_like(taken)
        taken, samples = xla.select(done, (zero, zero), (taken, samples))
        new = MultilevelState(
            [*map(Scales, levels, moves)], taken, samples, zero, jnp.zeros_like(own.drift)
        )
        # Pairs hold for any preconditioner. A dense matrix is positive definite only with its own.
        move = Move.RESTART if isinstance(problem.method.preconditioner, Dense) else Move.RESUME
        return state.with_descent(move=first_of(otherwise=move))._replace(
            turn=first_of((done, Turn.DESCENT), otherwise=state.turn), counts=counts, multilevel=new
        )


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
