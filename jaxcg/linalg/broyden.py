"""The update of a dense inverse Hessian in the Broyden family, of which BFGS is one member."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import xla


class Update(NamedTuple):
    """H⁺ = keep·H + p·cpᵀ + q·cqᵀ, where p = per_s·s and q = per_hy·Hy."""

    keep: Array
    per_s: Array
    per_hy: Array
    p: Array
    q: Array
    cp: Array
    cq: Array

    def correction(self) -> Array:
        """The matrix of rank two that is added to keep·H."""
        return self.p[:, None] * self.cp[None] + self.q[:, None] * self.cq[None]

    def correction_times(self, s_v: Array, hy_v: Array) -> Array:
        """The product of that matrix with a vector v, from s·v and Hy·v."""
        return self.cp * (self.per_s * s_v) + self.cq * (self.per_hy * hy_v)


def update(
    s: Array, hy: Array, s_y: Array, y_hy: Array, usable: Array, tau: Array, phi: Array
) -> Update:
    """H⁺ = (H − Hy(Hy)ᵀ / y·Hy + φ(y·Hy)vvᵀ) / τ + ssᵀ / s·y, with v = s / s·y − Hy / y·Hy.

    BFGS has τ = φ = 1. If the pair (s, y) is not `usable`, H stays as it is. The caller then passes
    1 for s·y and y·Hy, which must always be positive.
    """
    # Both s and Hy are scaled to the size of H's square root, so that no product overflows.
    per_s, per_hy = (jnp.where(usable, 1 / jnp.sqrt(v), 0) for v in (s_y, y_hy))
    root = jnp.sqrt(y_hy / s_y)
    c_ss, c_sy, c_yy = 1 + phi * root**2 / tau, -phi * root / tau, (phi - 1) / tau
    keep = jnp.where(usable, 1 / tau, 1)
    keep, per_s, per_hy, c_ss, c_sy, c_yy = xla.once((keep, per_s, per_hy, c_ss, c_sy, c_yy))
    p, q = jnp.where(usable, per_s * s, 0), jnp.where(usable, per_hy * hy, 0)
    p, q, cp, cq = xla.once((p, q, c_ss * p + c_sy * q, c_sy * p + c_yy * q))
    return Update(keep, per_s, per_hy, p, q, cp, cq)
