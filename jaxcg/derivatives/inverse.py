"""The inverse of the scaled Hessian at a minimum, for derivatives and error bars."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import symmetric, varying, vectors
from jaxcg.linalg.scalars import over_or, power_of_two
from jaxcg.linalg.symmetric import LinearCG
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.curvature import DENSE, Curvature

_CONSISTENT = 0.4  # b's share along a flat direction is rounding error up to eps to this power


class Spectrum(NamedTuple):
    """SHS = V·diag(values)·Vᵀ over the free variables. The held ones get an identity."""

    matrix: Array
    scale: Array
    values: Array
    vectors: Array
    flat: Array  # the values that cannot be told from zero


def spectrum(at: Curvature) -> Spectrum:
    x, first, n = at.point.x, at.first_scale, at.packing.size
    places, lengths = jnp.arange(n, dtype=jnp.int32), vectors.ravel(first)
    row = lambda j: vectors.ravel(
        at.product(vectors.unravel(jnp.where(places == j, lengths, 0), x))
    )
    rows = lax.map(row, places)
    matrix, scale = symmetric.unit_diagonal(rows, lengths, vectors.ravel(at.flat_scale(first)))
    if at.free is not None:
        free = vectors.ravel(at.free)
        matrix = jnp.where(free[:, None] & free[None], matrix, jnp.eye(n, dtype=matrix.dtype))
    values, basis = jnp.linalg.eigh(matrix, symmetrize_input=False)
    floor = at.product_noise * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    floor += _faked(at, vectors.unravel(scale, x))
    return Spectrum(matrix, scale, values, basis, jnp.abs(values) <= floor)


def solve(at: Curvature, b: Vector) -> Vector:
    """H⁻¹b over the free variables, or NaN if H is singular along b."""
    b = vectors.masked(at.free, lax.optimization_barrier(b))  # a constant b would be folded, slowly
    u, sound = (_dense if at.packing.size <= DENSE else _matrix_free)(at, b)
    # Zeros stay, so that masking out a failed lane works.
    [size] = vectors.largest(b)
    return vectors.each(lambda u: jnp.where(size == 0, 0, jnp.where(sound, u, jnp.nan)), u)


def _faked(at: Curvature, scale: Vector) -> Array:
    """Along a symmetry, such as a rotation, the leftover gradient fakes a curvature of ‖g‖/‖z‖."""
    g = vectors.norm(vectors.multiply(at.gradient, scale))
    z = vectors.norm(vectors.each(jnp.divide, at.point.x, scale))
    # A much larger ratio means that x is near 0, and so says nothing.
    ratio = over_or(0, g, z)
    return jnp.where(ratio < at.eps**0.25, ratio / 2, 0)


def _dense(at: Curvature, b: Vector) -> tuple[Vector, Array]:
    matrix, scale, values, basis, flat = spectrum(at)
    times = lambda matrix, v: jnp.sum(matrix * v[None], 1)
    inverses = jnp.where(flat, 0, over_or(0, 1.0, values))
    apply = lambda r: times(basis, inverses * times(basis.T, r))
    scaled = scale * vectors.ravel(b)
    u = apply(scaled)
    for _ in range(2):  # refinement makes small components as exact as large ones
        u += apply(scaled - times(matrix, u))
    along_flat = jnp.where(flat, times(basis.T, scaled), 0)
    sound = jnp.max(jnp.abs(along_flat)) <= at.eps**_CONSISTENT * jnp.max(jnp.abs(scaled))
    return vectors.unravel(scale * u, b), sound


def _matrix_free(at: Curvature, b: Vector) -> tuple[Vector, Array]:
    def balance(count: Array, scale: Vector) -> Vector:
        product = at.product(vectors.multiply(scale, vectors.scatter(scale, count)))
        return symmetric.equilibrate(scale, product, count, at.flat_scale(scale))

    count = jnp.int32(symmetric.SCALING_PRODUCTS)
    scale = varying.fori_loop(jnp.int32(0), count, balance, at.first_scale)
    scale = symmetric.evened(scale, *symmetric.spread(scale))
    b = vectors.multiply(scale, b)
    unit = power_of_two(*vectors.largest(b))
    b = vectors.scaled(1 / unit, b)
    b_b, floor = vectors.dot(b, b), at.floor + _faked(at, scale)
    most = min(20 * at.packing.size + 200, 2**30)
    # Going on past eps settles the components that are small beside the rest.
    fine, finest = max(at.eps, 1e-14), max(at.eps**2, 1e-20)

    def iterate(carry: Any) -> Any:
        count, cg, lowest, _ = carry
        cg = cg.turn(lambda r: at.precondition(scale, r), count == 0)
        bp = vectors.multiply(scale, at.product(vectors.multiply(scale, cg.p), scale))
        bp = vectors.masked(at.free, bp)
        p_bp, p_p = vectors.totals(lambda p, bp: (p * bp, p * p), cg.p, bp)
        flat = jnp.abs(p_bp) <= floor * p_p
        cg = cg.step(jnp.where(flat, 0, over_or(0, cg.r_z, p_bp)), bp)
        unsettled = lambda r, u: (jnp.abs(r) > fine**0.8 * jnp.abs(u)).astype(r.dtype)
        r_r, behind = vectors.totals(lambda r, u: (r * r, unsettled(r, u)), cg.r, cg.u)
        done = flat | (r_r <= finest**2 * b_b) | ((r_r <= fine**2 * b_b) & (behind == 0))
        # On a singular H the residual falls to b's rounding error along the flat, and then grows.
        grown = (r_r > 100 * lowest) & (lowest <= (10 * fine) ** 2 * b_b)
        return count + 1, cg, jnp.minimum(lowest, r_r), done | grown | ~(r_r < b_b / at.eps**2)

    zeros = vectors.filled(b, 0)
    start = jnp.int32(0), LinearCG(zeros, b, zeros, b_b), b_b, b_b == 0
    _, cg, _, _ = varying.while_loop(lambda carry: ~carry[3] & (carry[0] < most), iterate, start)
    r_r, u_u = vectors.totals(lambda r, u: (r * r, u * u), cg.r, cg.u)
    sound = (r_r <= at.eps ** (2 * _CONSISTENT) * b_b) & (u_u * floor**2 < b_b)
    return vectors.multiply(scale, vectors.scaled(unit, cg.u)), sound
