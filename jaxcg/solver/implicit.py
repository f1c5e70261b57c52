"""Derivatives of the solution, by the implicit function theorem.

Where a solve has not converged, or a derivative needs a Hessian that is singular, it is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.rules import vectors
from jaxcg.rules.products import over_or
from jaxcg.rules.vectors import Vector
from jaxcg.solver import loop
from jaxcg.solver.course import Point
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve, Tally

Linear = Callable[[Vector], Vector]


@jax.custom_jvp
def run(solve: Solve, x0: Vector) -> tuple[Point, Tally]:
    return loop.run(solve, x0)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: tuple[Solve, Vector], tangents: tuple[Solve, Vector]) -> tuple[Any, Any]:
    solve, solve_dot = primals[0], tangents[0]
    point, tally = run(*primals)
    converged = tally.status == Status.CONVERGED.value
    objective = dataclasses.replace(solve.objective, preconditioner=None)
    leaves, tree = jax.tree.flatten(objective)
    leaves_dot = jax.tree.leaves(dataclasses.replace(solve_dot.objective, preconditioner=None))
    moving = [i for i, dot in enumerate(leaves_dot) if not isinstance(dot, SymbolicZero)]

    def along(read: Callable[[Any, Vector], Any], x_dot: Vector) -> Any:
        """The tangent of read(objective, x), as the objective's leaves and x move."""

        def function(values: list[Array], x: Vector) -> Any:
            new = dict(zip(moving, values, strict=True))
            moved = [new.get(i, leaf) for i, leaf in enumerate(leaves)]
            return read(jax.tree.unflatten(tree, moved), x)

        values, values_dot = ([source[i] for i in moving] for source in (leaves, leaves_dot))
        return jax.jvp(function, (values, point.x), (values_dot, x_dot))[1]

    free = solve.pilot.free(point)
    held_dot = _held_tangent(solve, solve_dot, point)
    # At the minimum f does not feel the free variables move, so this needs no linear solve.
    f_dot = along(lambda objective, x: objective.value(x), held_dot)
    push = vectors.masked(free, along(lambda objective, x: objective.evaluate(x).g, held_dot))
    push = _only_if(converged, push)

    def hessian(v: Vector) -> Vector:
        product = vectors.masked(free, objective.hessian(point.x, vectors.masked(free, v)))
        return vectors.each(jnp.add, product, vectors.masked(_held(free), v)) if free else product

    fixed = lax.stop_gradient((solve, point))
    inverse = functools.partial(_conjugate_gradients, *fixed, free)
    shift = lax.custom_linear_solve(hessian, push, inverse, symmetric=True)
    x_dot = vectors.subtract(_only_if(converged, held_dot) if free else held_dot, shift)

    _, _, g_dot, aux_dot = along(lambda objective, x: objective.evaluate(x), x_dot)
    g_dot = vectors.masked(_held(free), g_dot) if free else vectors.filled(point.g, 0)
    point_dot = Point(x_dot, _only_if(converged, f_dot), g_dot, aux_dot)
    return (point, tally), (point_dot, jax.tree.map(_zero, tally))


def _held(free: Vector) -> Vector:
    return vectors.each(jnp.logical_not, free)


def _held_tangent(solve: Solve, solve_dot: Solve, point: Point) -> Vector:
    """A variable that a bound holds moves with that bound."""
    if solve.box is None or solve_dot.box is None:
        return vectors.filled(point.x, 0)

    def follow(free: Array, x: Array, g: Array, low: Array, high: Array, *dots: Any) -> Array:
        low_dot, high_dot = (jnp.zeros_like(x) if isinstance(d, SymbolicZero) else d for d in dots)
        on_low = jnp.where(low == high, g >= 0, x <= low)
        return jnp.where(free, 0, jnp.where(on_low, low_dot, high_dot))

    free = solve.box.free(point.x, point.g)
    return vectors.each(follow, free, point.x, point.g, *solve.box, *solve_dot.box)


def _zero(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def _only_if(sound: Array, tangent: Any) -> Any:
    """`tangent`, or NaN if not `sound`. Zeros stay, so that masking out a failed lane works."""
    spoil = lambda _, b: jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)
    return lax.custom_linear_solve(lambda b: b, tangent, spoil, symmetric=True)


def _conjugate_gradients(
    solve: Solve, point: Point, free: Vector | None, hessian: Linear, b: Vector
) -> Vector:
    """H⁻¹b by preconditioned linear CG, or NaN if that fails or H is singular along it."""
    eps = max(solve.space.epsilons)
    given = b = lax.optimization_barrier(b)  # a constant b would be folded, slowly
    unit = vectors.power_of_two(*vectors.largest(b))
    b = vectors.masked(free, vectors.scaled(1 / unit, b))
    b_b = vectors.dot(b, b)
    most = min(20 * vectors.size(b) + 200, 2**30)

    def precondition(r: Vector) -> Vector:
        own = solve.objective.preconditioner
        return r if own is None else vectors.masked(free, own(point.x, r))

    def unfinished(state: Any) -> Array:
        k, r_r = state[0], state[1]
        return (r_r > max(eps, 1e-14) ** 2 * b_b) & (r_r < b_b / eps**1.5) & (k < most)

    def iterate(state: Any) -> Any:
        k, _, u, r, p, r_z = state
        hp = hessian(p)
        alpha = r_z / vectors.dot(p, hp)
        u = vectors.each(lambda u, p: u + alpha * p, u, p)
        r = vectors.each(lambda r, hp: r - alpha * hp, r, hp)
        z = precondition(r)
        new_r_z = vectors.dot(r, z)
        p = vectors.each(lambda z, p: z + over_or(0, new_r_z, r_z) * p, z, p)
        return k + 1, vectors.dot(r, r), u, r, p, new_r_z

    z = precondition(b)
    start = (0, b_b, vectors.filled(b, 0), b, z, vectors.dot(b, z))
    u = lax.while_loop(unfinished, iterate, start)[2]

    hu = hessian(u)
    solved = vectors.norm(vectors.subtract(b, hu)) <= eps**0.3 * jnp.sqrt(b_b)
    # Along a symmetry, such as a rotation, the leftover gradient fakes a curvature of |g|/|x|.
    leftover = vectors.total(lambda g, u: jnp.abs(g * u), vectors.masked(free, point.g), u)
    u_top, x_top = vectors.largest(u, point.x)
    faked = leftover * (u_top / jnp.maximum(x_top, 1))
    sound = solved & (jnp.abs(vectors.dot(u, hu)) >= 2 * faked)
    u = vectors.scaled(jnp.where(sound, unit, jnp.nan), u)
    return u if free is None else vectors.each(jnp.where, free, u, given)
