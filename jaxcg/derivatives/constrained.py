"""Derivatives of a constrained solution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.constraints.lagrangian import Limits
from jaxcg.constraints.survey import lengths
from jaxcg.derivatives import kkt
from jaxcg.derivatives.inverse import Inverse
from jaxcg.derivatives.tangents import Moving, only_if, zero
from jaxcg.drivers.objective import Objective
from jaxcg.finish.site import Site
from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState
from jaxcg.spaces.space import Point, Space


def point_tangent(
    solve: Solve, objective: Objective, state: SolverState, moving: Moving, converged: Array
) -> Point:
    """The Lagrangian stays stationary, and the constraints that bind stay at their limits."""
    point, parts, limits, space = (
        state.point,
        state.point.aux,
        solve.rounds.limits,
        solve.problem.space,
    )
    tangent, held = space.tangent(point), moving.held()
    fixed, still, end = lax.stop_gradient((solve, objective, state))
    weak, root = _weak(limits, end), end.rounds.root_penalty
    binds, determined = limits.binds(parts.multipliers) | weak, converged & ~jnp.any(weak)
    rows = kkt.Jacobian(objective.constraints, space, point, tangent, jnp.where(binds, root, 0))
    last = fixed.current(end)
    site = Site(last.problem, end.point, weak=False)
    weighted = functools.partial(
        kkt.Jacobian, still.constraints, fixed.problem.space, end.point, site.tangent
    )
    per_slope = jnp.where(binds, over_or(1, 1.0, end.rounds.scales.slopes), 0)
    redundant = kkt.redundant(weighted(per_slope), lengths(end.point.x), limits.eps)

    def gradient(objective: Objective, space: Space, _: Any, x: Vector) -> Vector:
        pull = objective.linearized(x)[1]
        g = vectors.add(objective.evaluate(x).g, *pull(parts.multipliers))
        return space.gradient_near(point, x, g)

    def gap(objective: Objective, _: Any, limits: Limits, x: Vector) -> Array:
        c = objective.constraints(x)
        over, under = c - limits.upper, c - limits.lower
        above = jnp.where(weak, abs(over) < abs(under), parts.multipliers > 0)
        return jnp.where(binds, jnp.where(above, over, under), 0)

    # Redundant constraints may part when they move, and their multipliers are not unique.
    gap_dot = only_if(~redundant, moving.along(gap, held))
    f_dot = moving.along(lambda objective, space, _, x: space.value(x, objective.value(x)), held)
    f_dot += jnp.sum(parts.multipliers * gap_dot).astype(f_dot.dtype)
    push = tangent(moving.along(gradient, held)), root * gap_dot
    normal = lambda u: vectors.subtract(u, tangent(u))

    def matrix(unknowns: tuple[Vector, Array]) -> tuple[Vector, Array]:
        u, v = unknowns
        at = functools.partial(gradient, objective, space, None)
        top = tangent(jax.jvp(at, (point.x,), (space.lift(point, tangent(u)),))[1])
        top = vectors.add(vectors.add(top, rows.transposed(v)), normal(u))
        return top, jnp.where(binds, rows.times(u), v)

    inverse = Inverse.of(site, still, last.penalty)

    def invert(_: Any, sides: tuple[Vector, Array]) -> tuple[Vector, Array]:
        b, e = sides
        u, v = kkt.solve(inverse, weighted(rows.weights), site.tangent(b), jnp.where(binds, e, 0))
        return vectors.add(site.tangent(u), vectors.subtract(b, site.tangent(b))), jnp.where(
            binds, v, e
        )

    solution = lax.custom_linear_solve(matrix, only_if(determined, push), invert, symmetric=True)
    shift, v = only_if(determined, solution)
    x_dot = vectors.subtract(only_if(converged, held), space.lift(point, shift))
    _, _, g_dot, aux_dot = moving.along(lambda objective, _, __, x: objective.evaluate(x), x_dot)
    multipliers_dot = only_if(~redundant, jnp.where(binds, -root * v, 0))
    zeros = jax.tree.map(zero, point)
    dots = dict(f=only_if(converged, f_dot), g=g_dot, aux=aux_dot, multipliers=multipliers_dot)
    return zeros._replace(x=x_dot, aux=zeros.aux._replace(**dots))


def _weak(limits: Limits, state: SolverState) -> Array:
    """The inequalities that touch a limit with no force, where x has only one-sided derivatives."""
    parts, root, noise = state.point.aux, state.rounds.root_penalty, state.rounds.scales.noise
    touches = (abs(parts.excess) <= noise) & (limits.lower < limits.upper)
    return touches & (abs(parts.multipliers) <= root * noise * root)
