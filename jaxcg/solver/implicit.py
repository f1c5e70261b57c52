"""Derivatives of the solution, by the implicit function theorem.

Where a solve has not converged, or a derivative needs a Hessian that is singular, it is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.linalg import vectors
from jaxcg.linalg.vectors import Vector
from jaxcg.solver import drivers, inverse
from jaxcg.solver.curvature import Curvature
from jaxcg.solver.iteration import Solve
from jaxcg.solver.objective import full_precision
from jaxcg.solver.result import Status
from jaxcg.solver.state import Point, SolverState


@jax.custom_jvp
def run(solve: Solve, state: SolverState) -> SolverState:
    return solve.close(drivers.run(solve, state))


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: tuple[Solve, Any], tangents: tuple[Solve, Any]) -> tuple[Any, Any]:
    state = run(*primals)
    with full_precision():
        converged = state.status == Status.CONVERGED.value
        point_dot = _point_tangent(primals[0], tangents[0], state.point, converged)
    return state, jax.tree.map(_zero, state)._replace(point=point_dot)


def _point_tangent(solve: Solve, solve_dot: Solve, point: Point, converged: Array) -> Point:
    parts = lambda s: (dataclasses.replace(s.objective, preconditioner=None), s.geometry)
    (leaves, tree), leaves_dot = jax.tree.flatten(parts(solve)), jax.tree.leaves(parts(solve_dot))
    moving = [i for i, dot in enumerate(leaves_dot) if not isinstance(dot, SymbolicZero)]

    def along(read: Callable[..., Any], x_dot: Vector) -> Any:
        """The tangent of read(objective, geometry, x), as those two and x move."""

        def function(values: list[Array], x: Vector) -> Any:
            new = dict(zip(moving, values, strict=True))
            return read(*tree.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves)), x)

        values, values_dot = ([source[i] for i in moving] for source in (leaves, leaves_dot))
        return jax.jvp(function, (values, point.x), (values_dot, x_dot))[1]

    free = solve.geometry.free(point)
    dense = lambda dot: jnp.zeros(dot.shape, dot.dtype) if isinstance(dot, SymbolicZero) else dot
    held_dot = solve.geometry.follow(point, jax.tree.map(dense, solve_dot.geometry))
    # At the minimum f does not feel the free variables move, so this needs no linear solve.
    f_dot = along(lambda objective, space, x: space.value(x, objective.value(x)), held_dot)
    whole = lambda objective, space, x: space.tilted(point, objective.evaluate(x).g)
    push = _only_if(converged, vectors.masked(free, along(whole, held_dot)))

    def hessian(v: Vector) -> Vector:
        product = vectors.masked(free, solve.objective.hessian(point.x, vectors.masked(free, v)))
        return vectors.add(product, vectors.masked(_held(free), v)) if free else product

    def invert(_: Any, b: Vector) -> Vector:
        objective, geometry, at = lax.stop_gradient((solve.objective, solve.geometry, point))
        objective = dataclasses.replace(objective, twice_differentiable=True)
        u = inverse.solve(Curvature(objective, geometry, solve.packing, at, loosely=False), b)
        return u if free is None else vectors.each(jnp.where, free, u, b)

    shift = lax.custom_linear_solve(hessian, push, invert, symmetric=True)
    x_dot = vectors.subtract(_only_if(converged, held_dot) if free else held_dot, shift)
    _, _, g_dot, aux_dot = along(lambda objective, _, x: objective.evaluate(x), x_dot)
    if free is None:
        g_dot = vectors.filled(point.g, 0)
    else:  # a free variable's whole gradient stays zero
        tilt_dot = along(lambda _, space, x: space.tilted(point, vectors.filled(x, 0)), held_dot)
        g_dot = vectors.each(lambda free, tilt, g: jnp.where(free, -tilt, g), free, tilt_dot, g_dot)
    return Point(x_dot, _only_if(converged, f_dot), g_dot, aux_dot)


def _held(free: Vector) -> Vector:
    return vectors.each(jnp.logical_not, free)


def _zero(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _only_if(sound: Array, tangent: Any) -> Any:
    """`tangent`, or NaN if not `sound`. Zeros stay, so that masking out a failed lane works."""
    spoil = lambda _, b: jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)
    return lax.custom_linear_solve(lambda b: b, tangent, spoil, symmetric=True)
