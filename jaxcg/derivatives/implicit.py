"""Derivatives of the solution, by the implicit function theorem.

Where a solve has not converged, or a derivative needs a Hessian that is singular or too rough for
the dtype, it is NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.derivatives import constrained
from jaxcg.derivatives.inverse import CONSISTENT, Inverse
from jaxcg.derivatives.resolved import ACCURACY
from jaxcg.derivatives.tangents import Moving, only_if, zero
from jaxcg.drivers import compiled
from jaxcg.drivers.objective import Objective
from jaxcg.finish.site import Site
from jaxcg.linalg import varying, vectors, xla
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.objective import full_precision
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState
from jaxcg.spaces.space import Point


@jax.custom_jvp
def run(solve: Solve, objective: Objective, state: SolverState) -> SolverState:
    return compiled.run_whole(solve, objective, state)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    state = run(*primals)
    moving = Moving.of(state.point, primals[:2], tangents[:2])
    rule = _point_tangent if state.rounds is None else constrained.point_tangent
    with full_precision():
        point_dot = rule(*primals[:2], state, moving, state.status == Status.CONVERGED.value)
    return state, jax.tree.map(zero, state)._replace(point=point_dot)


def _point_tangent(
    solve: Solve, objective: Objective, state: SolverState, moving: Moving, converged: Array
) -> Point:
    """The gradient stays zero along the free directions."""
    point, space = state.point, solve.problem.space
    tangent, held = space.tangent(point), moving.held()
    # At the minimum f does not feel the free variables move, so this needs no linear solve.
    f_dot = moving.along(lambda objective, space, _, x: space.value(x, objective.value(x)), held)
    gradient = lambda objective, space, _, x: space.gradient_near(point, x, objective.evaluate(x).g)

    def conditions(unknowns: tuple[Vector, Any]) -> tuple[Vector, Any]:
        """The inputs' tangents are unknowns too, so that one pass gives a whole residual."""
        u, dots = unknowns
        x_dot = vectors.add(space.lift(point, tangent(u)), moving.held(dots))
        g_dot = tangent(moving.along(gradient, x_dot, dots))
        return vectors.add(g_dot, vectors.subtract(u, tangent(u))), dots

    problem, fixed, at = lax.stop_gradient((solve.problem, objective, point))
    refined = functools.partial(_refined, Inverse.of(Site(problem, at, weak=False), fixed))
    sides = vectors.filled(point.x, 0), moving.dots
    u, _ = lax.custom_linear_solve(conditions, sides, refined, refined)
    x_dot = only_if(converged, vectors.add(space.lift(point, u), held))
    _, _, g_dot, aux_dot = moving.along(lambda objective, _, __, x: objective.evaluate(x), x_dot)
    return Point(x_dot, only_if(converged, f_dot), g_dot, aux_dot)


def _refined(inverse: Inverse, conditions: Any, sides: tuple[Vector, Any]) -> tuple[Vector, Any]:
    """Iterative refinement of a system whose diagonal blocks are H and I, or of its transpose.

    Terms cancel within the residual before they are summed, which the right-hand side alone could
    not offer. The corrections then show how far the solution can be trusted.
    """
    site, eps = inverse.site, inverse.site.eps

    def refine(count: Array, carry: Any) -> Any:
        (u, dots), doubt, first, sound = carry
        r, rest = jax.tree.map(jnp.subtract, sides, conditions((u, dots)))
        free, opening = site.tangent(r), count == 0
        first = jnp.where(opening, inverse.length(free), first)
        change, left = inverse.solve(free, jnp.where(opening, 0, 16 * eps * first))
        change = xla.select(first == 0, vectors.filled(u, 0), change)
        sound &= ~opening | (first == 0) | (left <= eps**CONSISTENT * first)
        doubt = vectors.each(
            lambda old, new: jnp.where(opening, 0, jnp.maximum(old, abs(new))), doubt, change
        )
        u = vectors.add(u, vectors.add(change, vectors.subtract(r, free)))
        return (u, jax.tree.map(jnp.add, dots, rest)), doubt, first, sound

    zeros = vectors.filled(sides[0], 0)
    start = (zeros, sides[1]), zeros, jnp.zeros((), zeros[0].dtype), jnp.asarray(True)
    rounds = jnp.int32(1 + inverse.refinements)
    (u, dots), doubt, _, sound = varying.fori_loop(jnp.int32(0), rounds, refine, start)
    [largest] = vectors.largest(vectors.divide(u, inverse.scale))
    unsure = lambda u, doubt, s: (doubt > ACCURACY / 2 * abs(u)) & (doubt > eps**0.5 * largest * s)
    lost = vectors.each(unsure, u, doubt, inverse.scale)
    u = vectors.each(lambda u, lost: jnp.where(sound & ~lost, u, jnp.nan), u, lost)
    # Transposed, the answer is in `dots`, where every entry of u has a share.
    sound &= (
        vectors.largest(vectors.masked(lost, vectors.divide(doubt, inverse.scale)))[0]
        <= ACCURACY / 2 * largest
    )
    return u, jax.tree.map(lambda dot: jnp.where(sound, dot, jnp.nan), dots)
