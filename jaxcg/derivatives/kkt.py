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

from jaxcg.derivatives import inverse
from jaxcg.linalg import varying, vectors
from jaxcg.linalg.scalars import over_or, power_of_two
from jaxcg.linalg.symmetric import LinearCG
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.curvature import Curvature

_CONSISTENT = 0.4  # a residual of eps to this power is rounding error, as in `inverse`
_SETTLED = 0.9  # and one of eps to this power cannot be lowered


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """The derivative of `fun` at x in the `free` variables, with each row times its weight."""

    fun: Callable[[Vector], Array]
    x: Vector
    free: Vector | None
    weights: Array

    def times(self, u: Vector) -> Array:
        # The value of a `vjp` has a forward derivative even where `fun` has only a reverse rule.
        value = lambda x: jax.vjp(self.fun, x)[0]
        return self.weights * jax.jvp(value, (self.x,), (vectors.masked(self.free, u),))[1]

    def transposed(self, v: Array) -> Vector:
        return vectors.masked(self.free, *jax.vjp(self.fun, self.x)[1](self.weights * v))


def redundant(rows: Jacobian, lengths: Vector, eps: float) -> Array:
    """The rows that are combinations of others, where they have length 1 in x / `lengths`.

    Least squares takes the range of J out of a random vector, and only such rows keep a part.
    """
    [start] = vectors.scatter((rows.weights,), jnp.int32(0))
    start = jnp.where(rows.weights != 0, start, 0)
    pull = lambda r: vectors.multiply(lengths, rows.transposed(r))

    def iterate(carry: Any) -> Any:
        count, r, p, last, _ = carry
        s = pull(r)
        s_s, r_r = vectors.dot(s, s), jnp.sum(r * r)
        done = ~(s_s > (16 * eps) ** 2 * r_r) | (r_r < eps)
        p = vectors.add(s, vectors.scaled(over_or(0, s_s, last), p))
        q = rows.times(vectors.multiply(lengths, p))
        return count + 1, r - jnp.where(done, 0, over_or(0, s_s, jnp.sum(q * q))) * q, p, s_s, done

    carry = jnp.int32(0), start, vectors.filled(lengths, 0), jnp.zeros((), start.dtype), False
    _, r, *_ = varying.while_loop(lambda c: ~c[4] & (c[0] < _most(start)), iterate, carry)
    return jnp.abs(r) > 4 * eps**0.5


def solve(at: Curvature, rows: Jacobian, b: Vector, e: Array) -> tuple[Vector, Array]:
    """u and v, or NaN. `at` has the augmented Hessian A = H + JᵀJ, which is positive definite.

    Then u = A⁻¹(b + Jᵀe − Jᵀv). CG finds v in a few steps, since JA⁻¹Jᵀ is near the identity.
    Its step 0 solves for v = 0, so that A⁻¹ stands in the program once.
    """
    b = vectors.add(b, rows.transposed(e))

    def iterate(carry: Any) -> Any:
        count, u, cg, unit, _ = carry
        first, cg = count == 0, cg.turn(lambda r: r, count <= 1)
        pulled = rows.transposed(*cg.p)
        w = inverse.solve(at, vectors.each(lambda b, p: jnp.where(first, b, p), b, pulled))
        image = rows.times(w)
        # |Jw| alone could be rounding error, so w·Aw gives the scale.
        energy = jnp.sqrt(vectors.total(lambda w, b: jnp.abs(w * b), w, b))
        unit = jnp.where(first, power_of_two(jnp.maximum(energy, vectors.norm((e,)))), unit)
        curvature = vectors.dot(cg.p, (image,))
        flat = ~first & ~(curvature > at.floor * vectors.dot(cg.p, cg.p))
        alpha = jnp.where(first | flat, 0, over_or(0, cg.r_z, curvature))
        cg = cg.step(alpha, (image,))
        cg = cg._replace(r=(jnp.where(first, (image - e) / unit, *cg.r),))
        u = vectors.add(u, vectors.scaled(jnp.where(first, 1, -alpha * unit), w))
        return count + 1, u, cg, unit, flat | ~(vectors.norm(cg.r) > at.eps**_SETTLED)

    zeros, zero = (jnp.zeros_like(e),), jnp.zeros((), e.dtype)
    carry = jnp.int32(0), vectors.filled(b, 0), LinearCG(zeros, zeros, zeros, zero), zero, False
    _, u, cg, unit, _ = varying.while_loop(lambda c: ~c[4] & (c[0] < _most(e)), iterate, carry)
    sound = (vectors.norm(cg.r) <= at.eps**_CONSISTENT) & jnp.isfinite(*vectors.largest(u))
    return jax.tree.map(lambda a: jnp.where(sound, a, jnp.nan), (u, unit * cg.u[0]))


def _most(rows: Array) -> int:
    """CG needs as many steps as there are rows, and several times that with rounding."""
    return min(20 * rows.size + 50, 2**30)
