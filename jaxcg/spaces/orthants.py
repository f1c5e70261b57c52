"""An L1 term, which is handled by placing bounds at zero."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.vectors import Vector
from jaxcg.spaces.box import Box
from jaxcg.spaces.space import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orthants(Box):
    """A box, and the term Σ wᵢ|xᵢ|. After Andrew and Gao (2007), a step stays in one orthant.

    There the term is linear, and the orthant's faces are bounds like any other. So zeros are exact,
    and the gradient that counts is the least subgradient.
    """

    weights: Vector

    def is_valid(self) -> Any:
        sound = [jnp.all((w >= 0) & (w < np.inf)) for w in self.weights]
        return super().is_valid() & jnp.all(jnp.array(sound))

    def value(self, x: Vector, f: Array) -> Array:
        return f + vectors.total(lambda x, w: w * jnp.abs(x), x, self.weights).astype(f.dtype)

    def weighted(self, weight: Array) -> "Orthants":
        return dataclasses.replace(self, weights=vectors.scaled(weight, self.weights))

    def gradient_near(self, origin: Point, x: Vector, g: Vector) -> Vector:
        tilt = lambda g, w, up: jnp.where(up, g + w, g - w)
        return vectors.each(tilt, g, self.weights, self._signs(origin))

    def _signs(self, origin: Point) -> Vector:
        """The side of zero that each variable is on, or that the smooth gradient pushes it to."""
        return vectors.each(lambda x, g: jnp.where(x == 0, g <= 0, x > 0), origin.x, origin.g)

    def _step_bounds(self, origin: Point) -> tuple[Vector, Vector]:
        signs = self._signs(origin)
        floor = lambda low, w, up: jnp.where(up & (w > 0), jnp.maximum(low, 0), low)
        roof = lambda high, w, up: jnp.where(~up & (w > 0), jnp.minimum(high, 0), high)
        lower = vectors.each(floor, self.lower, self.weights, signs)
        return lower, vectors.each(roof, self.upper, self.weights, signs)
