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

from jaxcg.constraints.lagrangian import Constraints, lengths
from jaxcg.derivatives import inverse, kkt
from jaxcg.drivers import compiled as drivers
from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.curvature import Curvature
from jaxcg.solver.iteration import Solve
from jaxcg.solver.objective import Objective, full_precision
from jaxcg.solver.result import Status
from jaxcg.solver.state import Point, SolverState


@jax.custom_jvp
def run(solve: Solve, state: SolverState) -> SolverState:
    return drivers.run_whole(solve, state)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: tuple[Solve, Any], tangents: tuple[Solve, Any]) -> tuple[Any, Any]:
    state = run(*primals)
    with full_precision():
        converged = state.status == Status.CONVERGED.value
        if state.outer is None:
            point_dot = _point_tangent(primals[0], tangents[0], state.point, converged)
        else:
            point_dot = _constrained_tangent(primals[0], tangents[0], state, converged)
    return state, jax.tree.map(_zero, state)._replace(point=point_dot)


def _tangents(solve: Solve, solve_dot: Solve, point: Point) -> tuple[Callable[..., Any], Vector]:
    """A function that differentiates at `point`, and how the variables that walls hold move."""

    def parts(s: Solve) -> tuple[Any, ...]:
        own = dataclasses.replace(s.objective, preconditioner=None), s.geometry
        return own if s.outer is None else (*own, s.outer.constraints)

    tree: Any
    (leaves, tree), leaves_dot = jax.tree.flatten(parts(solve)), jax.tree.leaves(parts(solve_dot))
    moving = [i for i, dot in enumerate(leaves_dot) if not isinstance(dot, SymbolicZero)]

    def along(read: Callable[..., Any], x_dot: Vector) -> Any:
        """The tangent of read(objective, geometry, any constraints, x), as all of those move."""

        def function(values: list[Array], x: Vector) -> Any:
            new = dict(zip(moving, values, strict=True))
            return read(*tree.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves)), x)

        values, values_dot = ([source[i] for i in moving] for source in (leaves, leaves_dot))
        return jax.jvp(function, (values, point.x), (values_dot, x_dot))[1]

    dense = lambda dot: jnp.zeros(dot.shape, dot.dtype) if isinstance(dot, SymbolicZero) else dot
    return along, solve.geometry.follow(point, jax.tree.map(dense, solve_dot.geometry))


def _point_tangent(solve: Solve, solve_dot: Solve, point: Point, converged: Array) -> Point:
    free, (along, held_dot) = solve.geometry.free(point), _tangents(solve, solve_dot, point)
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


def _constrained_tangent(
    solve: Solve, solve_dot: Solve, state: SolverState, converged: Array
) -> Point:
    """The Lagrangian stays stationary, and the constraints that bind stay at their limits."""
    point, parts, constraints = state.point, state.point.aux, solve.outer.constraints
    free, (along, held_dot) = solve.geometry.free(point), _tangents(solve, solve_dot, point)
    fixed, end = lax.stop_gradient((solve, state))
    weak, root = _weak(constraints, end), end.outer.root_penalty
    binds, determined = constraints.binds(parts.multipliers) | weak, converged & ~jnp.any(weak)
    rows = kkt.Jacobian(constraints.fun, point.x, free, jnp.where(binds, root, 0))
    redundant = _redundant(fixed.outer.constraints, end, free, binds)

    def gradient(objective: Objective, constraints: Constraints, x: Vector) -> Vector:
        pull = jax.vjp(constraints.fun, x)[1]
        return vectors.add(objective.evaluate(x).g, *pull(parts.multipliers))

    def gap(_: Any, __: Any, constraints: Constraints, x: Vector) -> Array:
        c = constraints.fun(x)
        over, under = c - constraints.upper, c - constraints.lower
        above = jnp.where(weak, abs(over) < abs(under), parts.multipliers > 0)
        return jnp.where(binds, jnp.where(above, over, under), 0)

    # Redundant constraints may part when they move, and their multipliers are not unique.
    gap_dot = _only_if(~redundant, along(gap, held_dot))
    f_dot = along(lambda objective, space, _, x: space.value(x, objective.value(x)), held_dot)
    f_dot += jnp.sum(parts.multipliers * gap_dot).astype(f_dot.dtype)
    whole = lambda objective, space, c, x: space.tilted(point, gradient(objective, c, x))
    push = vectors.masked(free, along(whole, held_dot)), root * gap_dot

    def matrix(unknowns: tuple[Vector, Array]) -> tuple[Vector, Array]:
        u, v = unknowns
        at = functools.partial(gradient, solve.objective, constraints)
        top = vectors.add(
            jax.jvp(at, (point.x,), (vectors.masked(free, u),))[1], rows.transposed(v)
        )
        top = top if free is None else vectors.each(jnp.where, free, top, u)
        return top, jnp.where(binds, rows.times(u), v)

    def invert(_: Any, sides: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (b, e), last = sides, fixed.outer.subproblem(fixed, end.outer)
        objective = dataclasses.replace(last.objective, twice_differentiable=True)
        at = Curvature(objective, fixed.geometry, solve.packing, end.point, loosely=False)
        still = dataclasses.replace(rows, fun=fixed.outer.constraints.fun, x=end.point.x)
        u, v = kkt.solve(at, still, vectors.masked(free, b), jnp.where(binds, e, 0))
        return u if free is None else vectors.each(jnp.where, free, u, b), jnp.where(binds, v, e)

    solution = lax.custom_linear_solve(matrix, _only_if(determined, push), invert, symmetric=True)
    shift, v = _only_if(determined, solution)
    x_dot = vectors.subtract(_only_if(converged, held_dot) if free else held_dot, shift)
    _, _, g_dot, aux_dot = along(lambda objective, _, __, x: objective.evaluate(x), x_dot)
    multipliers_dot = _only_if(~redundant, jnp.where(binds, -root * v, 0))
    zeros = jax.tree.map(_zero, point)
    dots = dict(f=_only_if(converged, f_dot), g=g_dot, aux=aux_dot, multipliers=multipliers_dot)
    return zeros._replace(x=x_dot, aux=zeros.aux._replace(**dots))


def _weak(constraints: Constraints, state: SolverState) -> Array:
    """The inequalities that touch a limit with no force, where x has only one-sided derivatives."""
    parts, root, noise = state.point.aux, state.outer.root_penalty, state.outer.scales.noise
    touches = (abs(parts.excess) <= noise) & (constraints.lower < constraints.upper)
    return touches & (abs(parts.multipliers) <= root * noise * root)


def _redundant(constraints: Constraints, state: SolverState, free: Any, binds: Array) -> Array:
    x, weights = state.point.x, jnp.where(binds, over_or(1, 1.0, state.outer.scales.slopes), 0)
    return kkt.redundant(
        kkt.Jacobian(constraints.fun, x, free, weights), lengths(x), constraints.eps
    )


def _held(free: Vector) -> Vector:
    return vectors.each(jnp.logical_not, free)


def _zero(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _only_if(sound: Array, tangent: Any) -> Any:
    """`tangent`, or NaN if not `sound`. Zeros stay, so that masking out a failed lane works."""
    spoil = lambda _, b: jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)
    return lax.custom_linear_solve(lambda b: b, tangent, spoil, symmetric=True)
