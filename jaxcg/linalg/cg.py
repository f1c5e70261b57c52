"""Preconditioned linear conjugate gradients (Nocedal and Wright, algorithms 5.3 and 7.1)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import varying, vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector

Operator = Callable[[Vector], Vector]


class Solution(NamedTuple):
    """An approximate solution u of Au = b."""

    u: Vector
    direction: Vector  # the last direction tried; if `curvature` is negative, A is so along it
    curvature: Array  # the Rayleigh quotient of the scaled A along that direction
    residual: Array  # the length of the scaled b − Au
    products: Array


def linear_cg(
    product: Operator,
    b: Vector,
    scale: Vector,
    *,
    target: Array,
    limit: Any,
    least_curvature: Any,
    least_slope: Any = jnp.inf,
    precondition: Operator | None = None,
) -> Solution:
    """Iterate until the residual is at most `target`, or A is not positive along a direction.

    Args:
        product: The product with a symmetric matrix A.
        b: The right-hand side.
        scale: Roughly the roots of A's diagonal. Lengths and curvatures are measured after
            dividing A's rows and columns by it, so they do not depend on the variables' units.
        target: The length of the residual to stop at.
        limit: The most products to take.
        least_curvature: Below this curvature A counts as singular, and the iteration ends.
        least_slope: The last step then uses the absolute value of the curvature, or is left out
            if the residual along its direction is at most this.
        precondition: An approximate inverse of A. The default is the inverse of its diagonal.
    """
    if precondition is None:
        precondition = lambda r: unscaled(unscaled(r, scale), scale)

    def iterate(carry: tuple[Solution, Vector, Array]) -> tuple[Solution, Vector, Array]:
        last, r, last_r_z = carry
        z = precondition(r)
        r_z = vectors.dot(r, z)
        p = vectors.add(z, vectors.scaled(over_or(0, r_z, last_r_z), last.direction))
        ap = product(p)
        p_ap, p_p = vectors.totals(lambda p, ap, s: (p * ap, (s * p) ** 2), p, ap, scale)
        curvature = over_or(0, p_ap, p_p)
        is_skipped = (curvature <= least_curvature) & (r_z <= least_slope * jnp.sqrt(p_p))
        alpha = over_or(0, r_z, jnp.maximum(abs(p_ap), least_curvature * p_p))
        alpha = jnp.where(is_skipped, 0, alpha)
        u = vectors.add(last.u, vectors.scaled(alpha, p))
        r = vectors.subtract(r, vectors.scaled(alpha, ap))
        return Solution(u, p, curvature, length(unscaled(r, scale)), last.products + 1), r, r_z

    def goes_on(carry: tuple[Solution, Vector, Array]) -> Array:
        last = carry[0]
        is_positive = last.curvature > least_curvature
        return is_positive & (last.residual > target) & (last.products < limit)

    zeros, residual = vectors.filled(b, 0), length(unscaled(b, scale))
    start = Solution(zeros, zeros, jnp.ones_like(residual), residual, jnp.int32(0))
    return varying.while_loop(goes_on, iterate, (start, b, jnp.zeros_like(residual)))[0]


def unscaled(v: Vector, scale: Vector) -> Vector:
    """v / scale, with 0 for a variable whose scale is 0."""
    return vectors.each(lambda v, s: over_or(0, v, s), v, scale)


def length(v: Vector) -> Array:
    """The 2-norm in one pass, for vectors whose squares are in range."""
    return jnp.sqrt(vectors.dot(v, v))
