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
    direction: Vector  # the last search direction, along which `curvature` was measured
    curvature: Array  # the Rayleigh quotient of the scaled A along that direction
    residual: Array  # the 2-norm of the scaled residual b − Au
    products: Array  # the number of products with A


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
    """Iterate until the residual is at most `target`, or a direction has too little curvature.

    Args:
        product: The product with a symmetric matrix A.
        b: The right-hand side.
        scale: Roughly the square roots of A's diagonal. Norms and curvatures are measured after
            dividing A's rows and columns by it, so they do not depend on the variables' units.
        target: The norm of the residual at which to stop.
        limit: The maximum number of products with A.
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

    def should_continue(carry: tuple[Solution, Vector, Array]) -> Array:
        last = carry[0]
        has_curvature = last.curvature > least_curvature
        return has_curvature & (last.residual > target) & (last.products < limit)

    zeros, residual = vectors.filled(b, 0), length(unscaled(b, scale))
    start = Solution(zeros, zeros, jnp.ones_like(residual), residual, jnp.int32(0))
    return varying.while_loop(should_continue, iterate, (start, b, jnp.zeros_like(residual)))[0]


def unscaled(v: Vector, scale: Vector) -> Vector:
    """Divide v by `scale`, and return 0 for a variable whose scale is 0."""
    return vectors.each(lambda v, s: over_or(0, v, s), v, scale)


def length(v: Vector) -> Array:
    """The 2-norm in one pass. Unlike `vectors.norm`, it does not guard against overflow."""
    return jnp.sqrt(vectors.dot(v, v))
