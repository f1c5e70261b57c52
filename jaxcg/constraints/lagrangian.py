"""The augmented Lagrangian (Rockafellar, 1974), from the values of f and c.

For lower ≤ c(x) ≤ upper it is f + Σ (λr + ρr²/2), where the residual r is c less the limit that
c + λ/ρ lies beyond, or else −λ/ρ. Its gradient is the Lagrangian's at the multipliers λ + ρr.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.settings import static
from jaxcg.spaces.space import Point


class Parts(NamedTuple):
    """What an evaluation of the augmented Lagrangian was made of. It stands in `Point.aux`."""

    f: Array
    g: Vector
    aux: Any
    c: Array
    multipliers: Array  # λ + ρr
    residual: Array
    excess: Array  # how far c is beyond its nearer limit, which is negative inside them

    @property
    def violation(self) -> Array:
        return jnp.maximum(self.excess, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """lower ≤ c(x) ≤ upper, as one flat array each. `eps` is the rounding error of c."""

    lower: Array
    upper: Array
    eps: float = static()

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def binds(self, multipliers: Array) -> Array:
        return (multipliers != 0) | (self.lower == self.upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """What one round adds to f. It holds √ρ, since ρ has the unit of c squared.

    Its methods are jitted for the driver on the host.
    """

    limits: Limits
    multipliers: Array
    root_penalty: Array
    margin: Array  # how far inside its limits an inequality aims
    weight: Array  # of f: 1, or 0 to lower the violation alone

    @jax.jit
    def value(self, f: Array, c: Array) -> Array:
        return self.weight.astype(f.dtype) * f + self._terms(c)[0].astype(f.dtype)

    @jax.jit
    def multipliers_at(self, c: Array) -> Array:
        return self._terms(c)[1]

    @jax.jit
    def point(self, point: Point, c: Array, pulled: Vector) -> Point:
        """The evaluation of the whole. `pulled` is Jᵀ times the `multipliers_at` c."""
        excess = jnp.maximum(c - self.limits.upper, self.limits.lower - c)
        parts = Parts(point.f, point.g, point.aux, c, *self._terms(c)[1:], excess)
        g = vectors.add(vectors.scaled(self.weight, point.g), pulled)
        return Point(point.x, self.value(point.f, c), g, parts)

    def _terms(self, c: Array) -> tuple[Array, Array, Array]:
        """Σ (λr + ρr²/2), λ + ρr and r."""
        lower, upper, root = self.limits.lower, self.limits.upper, self.root_penalty
        over, under = c - upper + self.margin, c - lower - self.margin
        slack = -over_or(0, over_or(0, self.multipliers, root), root)
        idle = (over <= slack) & (under >= slack) & (lower < upper)  # never where c is NaN
        r = jnp.where(idle, slack, jnp.where(over > slack, over, under))
        term = jnp.sum(self.multipliers * r + (root * r) ** 2 / 2)
        return term, jnp.where(idle, 0, self.multipliers + root * (root * r)), r
