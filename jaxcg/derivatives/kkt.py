"""The linearised optimality conditions of a constrained minimum, from products alone.

With H the Lagrangian's Hessian over the free variables, and J the Jacobian of the constraints that
bind, they are Hu + Jᵀv = b and Ju = e. Here each row of J is scaled by its √ρ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.derivatives.inverse import Inverse
from jaxcg.linalg import varying, vectors
from jaxcg.linalg.cg import LinearCG
from jaxcg.linalg.scalars import over_or, power_of_two
from jaxcg.linalg.vectors import Vector
from jaxcg.spaces.space import Point, Projection, Space

_CONSISTENT = 0.4  # a residual of eps to this power is rounding error, as in `inverse`
_SETTLED = 0.9  # and one of eps to this power cannot be lowered


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """The derivative of `fun` along the space's tangents, with each row times its weight."""

    fun: Callable[[Vector], Array]
    space: Space
    point: Point
    tangent: Projection
    weights: Array

    def times(self, u: Vector) -> Array:
        # The value of a `vjp` has a forward derivative even where `fun` has only a reverse rule.
        value = lambda x: jax.vjp(self.fun, x)[0]
        velocity = self.space.lift(self.point, self.tangent(u))
        return self.weights * jax.jvp(value, (self.point.x,), (velocity,))[1]

    def transposed(self, v: Array) -> Vector:
        near = lambda u: self.fun(vectors.add(self.point.x, self.space.lift(self.point, u)))
        return self.tangent(*jax.vjp(near, vectors.filled(self.point.x, 0))[1](self.weights * v))


def redundant(rows: Jacobian, lengths: Vector, eps: float) -> Array:
    """The rows that are combinations of others, where they have length 1 in x / `lengths`.

    Least squares takes the range of J out of a random vector, and only such rows keep a part.
    """
    [start] = vectors.scatter((rows.weights,), jnp.int32(0))
    start = jnp.where(rows.weights != 0, start, 0)
    pull = lambda r: vectors.multiply(lengths, rows.transposed(r))

    def iterate(carry: Any) -> Any:
        count, cg, r, _ = carry
        cg = cg._replace(r=pull(r))  # on the normal equations, by the stabler recurrence
        s_s, r_r = vectors.dot(cg.r, cg.r), jnp.sum(r * r)
        done = ~(s_s > (16 * eps) ** 2 * r_r) | (r_r < eps)
        p = cg.direction(cg.r)
        q = rows.times(vectors.multiply(lengths, p))
        alpha = jnp.where(done, 0, over_or(0, s_s, jnp.sum(q * q)))
        return count + 1, cg._replace(p=p, r_p=s_s), r - alpha * q, done

    carry = jnp.int32(0), LinearCG.start(lengths), start, False
    _, _, r, _ = varying.while_loop(lambda c: ~c[3] & (c[0] < _most(start)), iterate, carry)
    return jnp.abs(r) > 4 * eps**0.5


def solve(inverse: Inverse, rows: Jacobian, b: Vector, e: Array) -> tuple[Vector, Array]:
    """u and v, or NaN. `inverse` is that of A = H + JᵀJ, which is positive definite.

    Then u = A⁻¹(b + Jᵀe − Jᵀv). CG finds v in a few steps, since JA⁻¹Jᵀ is near the identity.
    Its step 0 solves for v = 0, so that A⁻¹ stands in the program once.
    """
    b, eps = vectors.add(b, rows.transposed(e)), inverse.site.eps

    def iterate(carry: Any) -> Any:
        count, u, cg, unit, _ = carry
        first, p = count == 0, cg.direction(cg.r)
        pulled, r_p = rows.transposed(*p), vectors.dot(cg.r, p)
        w = inverse.checked(vectors.each(lambda b, p: jnp.where(first, b, p), b, pulled))
        image = rows.times(w)
        # |Jw| alone could be rounding error, so w·Aw gives the scale.
        energy = jnp.sqrt(vectors.total(lambda w, b: jnp.abs(w * b), w, b))
        unit = jnp.where(first, power_of_two(jnp.maximum(energy, vectors.norm((e,)))), unit)
        curvature = vectors.dot(p, (image,))
        flat = ~first & ~(curvature > 4 * eps * vectors.dot(p, p))
        alpha = jnp.where(first | flat, 0, over_or(0, r_p, curvature))
        cg = cg.step(p, (image,), r_p, alpha)
        cg = cg._replace(r=(jnp.where(first, (image - e) / unit, *cg.r),))
        u = vectors.add(u, vectors.scaled(jnp.where(first, 1, -alpha * unit), w))
        return count + 1, u, cg, unit, flat | ~(vectors.norm(cg.r) > eps**_SETTLED)

    zeros, zero = (jnp.zeros_like(e),), jnp.zeros((), e.dtype)
    carry = jnp.int32(0), vectors.filled(b, 0), LinearCG.start(zeros), zero, False
    _, u, cg, unit, _ = varying.while_loop(lambda c: ~c[4] & (c[0] < _most(e)), iterate, carry)
    sound = (vectors.norm(cg.r) <= eps**_CONSISTENT) & jnp.isfinite(*vectors.largest(u))
    return jax.tree.map(lambda a: jnp.where(sound, a, jnp.nan), (u, unit * cg.u[0]))


def _most(rows: Array) -> int:
    """CG needs as many steps as there are rows, and several times that with rounding."""
    return min(20 * rows.size + 50, 2**30)
