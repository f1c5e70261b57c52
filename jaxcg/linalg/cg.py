"""Preconditioned linear CG (Hestenes and Stiefel, 1952), cut around its product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector


class LinearCG(NamedTuple):
    """On Au = b, with the residual r = b − Au. The caller chooses each α, usually r·p / p·Ap."""

    u: Vector
    r: Vector
    p: Vector
    r_p: Array  # of the last step, or 0 before the first

    @classmethod
    def start(cls, b: Vector) -> "LinearCG":
        zeros = vectors.filled(b, 0)
        return cls(zeros, b, zeros, jnp.zeros((), b[0].dtype))

    def direction(self, z: Vector) -> Vector:
        """The next p, where z is the preconditioned residual."""
        beta = over_or(0, vectors.dot(self.r, z), self.r_p)
        return vectors.add(z, vectors.scaled(beta, self.p))

    def step(self, p: Vector, ap: Vector, r_p: Array, alpha: Array) -> "LinearCG":
        u = vectors.add(self.u, vectors.scaled(alpha, p))
        return LinearCG(u, vectors.subtract(self.r, vectors.scaled(alpha, ap)), p, r_p)
