"""A fit's site within the constraints that x touches, where the Hessian is the Lagrangian's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints.lagrangian import Limits, Penalty
from jaxcg.constraints.survey import lengths
from jaxcg.derivatives.kkt import Jacobian
from jaxcg.drivers.objective import Objective
from jaxcg.finish.site import Site
from jaxcg.linalg import vectors
from jaxcg.linalg.precision import full
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState
from jaxcg.spaces.space import Point, Projection, Space

_TOUCH = 4  # tolerances: the solve knew a constraint's size only within such a factor
_LEAST_SHARE = 0.01  # of some row: a variable near 0 has no size to be weighed by


@dataclasses.dataclass(frozen=True)
class Restricted(Space):
    """The `whole` space, in which a tangent v moves x along Pv, and P keeps the constraints."""

    whole: Space
    free: Projection
    projector: Array

    def tangent(self, point: Point, weak: bool = False) -> Projection:
        return self.free

    def extent(self, point: Point) -> Vector:
        return self.whole.extent(point)

    def retract(self, origin: Point, v: Vector) -> Vector:
        return self.whole.retract(origin, _times(self.projector, v))

    def lift(self, point: Point, v: Vector) -> Vector:
        return self.whole.lift(point, _times(self.projector, v))

    def gradient_near(self, origin: Point, x: Vector, g: Vector) -> Vector:
        return _times(self.projector.T, self.whole.gradient_near(origin, x, g))


def restricted(solve: Solve, objective: Objective, state: SolverState) -> tuple[Site, Penalty]:
    """The site, which is invalid if x is not feasible; and the terms λc to add to f."""
    problem, limits, x = solve.problem, solve.rounds.limits, state.point.x
    point, c, space = objective.evaluate(x), objective.constraints(x), problem.space
    # A variable on a wall is held by a force of one sign or the other.
    up, down = (space.tangent(point._replace(g=vectors.filled(x, sign))) for sign in (1, -1))
    free = lambda v: up(down(v))
    jacobian = Jacobian(objective.constraints, space, point, free, jnp.ones_like(c))
    row = lambda unit: vectors.ravel(jacobian.transposed(unit))
    rows, sizes = jax.vmap(row)(jnp.eye(c.size, dtype=c.dtype)), vectors.ravel(lengths(x))

    slopes, excess = _norms(rows * sizes), jnp.maximum(c - limits.upper, limits.lower - c)
    parts = state.point.aux._replace(c=c, excess=excess)
    scales = state.rounds.scales.measured(x, slopes, parts, limits.eps)
    goal = solve.rounds.goal(state.rounds._replace(scales=scales))
    touches = (excess >= -_TOUCH * goal.residual) | (limits.lower == limits.upper)
    weights = jnp.where(touches, over_or(0, 1.0, slopes), 0)
    shares = jnp.max(jnp.abs(weights[:, None] * rows), 0)
    sizes = jnp.maximum(sizes, over_or(0, _LEAST_SHARE, shares))
    scaled = weights[:, None] * rows * sizes

    inverse = jnp.linalg.pinv(scaled, rtol=limits.eps**0.75)
    g = sizes * vectors.ravel(free(space.gradient_near(point, x, point.g)))
    multipliers = -weights * full(jnp.matmul, g, inverse)
    projector = jnp.eye(sizes.size, dtype=c.dtype) - full(jnp.matmul, inverse, scaled)
    # A variable that the constraints fix has no error, and not one of rounding.
    moves = _norms(projector) > limits.eps**0.5
    projector = jnp.where(moves[:, None] & moves[None], sizes[:, None] * projector / sizes, 0)

    zeros = jnp.zeros_like(c)
    penalty = Penalty(Limits(c, c, limits.eps), multipliers, zeros, zeros, jnp.ones((), c.dtype))
    within: Any = Restricted(space, free, projector)
    feasible = jnp.all(excess <= _TOUCH * jnp.maximum(goal.ctol, goal.residual))
    problem = dataclasses.replace(problem, space=within, valid=problem.valid & feasible)
    return Site(problem, objective.evaluate(x, penalty)), penalty


def _norms(matrix: Array) -> Array:
    return jax.vmap(lambda row: vectors.norm((row,)))(matrix)


def _times(matrix: Array, v: Vector) -> Vector:
    return vectors.unravel(full(jnp.matmul, matrix, vectors.ravel(v)), v)
