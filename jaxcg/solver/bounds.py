"""Box constraints, by projection and an active set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.rules import vectors
from jaxcg.rules.vectors import Vector
from jaxcg.solver.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """lower ≤ x ≤ upper.

    Each is None, a scalar, or shaped like x0, where a scalar or None may stand for any subtree.
    Equal bounds fix a variable.
    """

    lower: Any = None
    upper: Any = None


class Box(NamedTuple):
    """Bounds as vectors. A block is a scalar or has its variable's shape."""

    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, lower: list[Any], upper: list[Any], space: Space) -> "Box":
        """The bounds, each rounded to its variable's dtype."""
        store = lambda bound, dtype: jnp.asarray(bound).astype(dtype)
        return cls(*(space.vector([*map(store, side, space.dtypes)]) for side in (lower, upper)))

    def is_valid(self) -> Array:
        crossed = lambda low, high: ~((low <= high) & (low < np.inf) & (high > -np.inf))
        return ~jnp.any(jnp.array([*map(jnp.any, vectors.each(crossed, self.lower, self.upper))]))

    def project(self, x: Vector) -> Vector:
        return vectors.each(jnp.clip, x, self.lower, self.upper)

    def allows(self, x: Vector, d: Vector) -> Vector:
        """Where a short move from x along d stays in the box."""
        inside = lambda x, d, low, high: ((x > low) | (d >= 0)) & ((x < high) | (d <= 0))
        return vectors.each(inside, x, d, self.lower, self.upper)

    def free(self, x: Vector, g: Vector) -> Vector:
        """Where no bound holds the variable against its gradient."""

        def loose(x: Array, g: Array, low: Array, high: Array) -> Array:
            return (((x > low) | (g < 0)) & ((x < high) | (g > 0))) | ~jnp.isfinite(g)

        return vectors.each(loose, x, g, self.lower, self.upper)
