"""Noticing that progress has stopped. `audit` judges whether that is at a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.rules import vectors
from jaxcg.rules.vectors import Vector
from jaxcg.solver.space import Space

# In float64, digits of x beyond the twelfth are not worth their evaluations.
ENOUGH = 1e-12
_PATIENCE = 8


class Watch(NamedTuple):
    """The signs of a stall, since the last fresh start."""

    lowest_f: Array
    lowest_g: Array
    idle: Array  # iterations in a row that lowered neither
    tiny: Array  # iterations in a row that moved no variable
    stumbles: Array  # recent failed searches, each of which counts 4 and fades by 1 an iteration
    extent: Array  # the largest mean |x| so far, at most 1: the scale for a variable near 0

    @classmethod
    def start(cls, f: Array, g_sum: Array, extent: Array) -> "Watch":
        zero = jnp.zeros((), jnp.int32)
        return cls(f, g_sum, zero, zero, zero, extent)

    def after_values(self, f: Array, g_sum: Array) -> "Watch":
        lower = (f < self.lowest_f) | (g_sum < self.lowest_g)
        return self._replace(
            lowest_f=jnp.minimum(f, self.lowest_f),
            lowest_g=jnp.minimum(g_sum, self.lowest_g),
            idle=jnp.where(lower, 0, self.idle + 1),
        )

    def after_search(self, failed: Array) -> tuple["Watch", Array]:
        """The watch, and whether this is a failure that the round may yet get over."""
        stumbles = jnp.where(failed, self.stumbles + 4, jnp.maximum(self.stumbles - 1, 0))
        return self._replace(stumbles=stumbles), failed & (stumbles <= _PATIENCE)

    def after_move(self, space: Space, x0: Vector, x: Vector) -> "Watch":
        def terms(x0: Array, x: Array, eps: float) -> tuple[Array, Array]:
            least = max(2 * eps, ENOUGH) * jnp.abs(x) + eps * self.extent
            return (jnp.abs(x - x0) > least).astype(x.dtype), jnp.abs(x)

        moved, x_sum = vectors.totals(terms, x0, x, space.epsilons)
        extent = jnp.maximum(self.extent, jnp.minimum(x_sum / float(vectors.size(x)), 1))
        return self._replace(tiny=jnp.where(moved == 0, self.tiny + 1, 0), extent=extent)
