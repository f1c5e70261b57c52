"""Bounds, by projection and an active set."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.spaces.space import PathPoint, Point, Projection, Space, Transported

# If f is not finite on a bound, a step leaves this fraction of the distance to that bound, as in an
# interior-point method.
_FRACTION_LEFT = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Space):
    """lower ≤ x ≤ upper. Their blocks broadcast against x's."""

    lower: Vector
    upper: Vector

    def is_valid(self) -> Any:
        crossed = lambda low, high: ~((low <= high) & (low < np.inf) & (high > -np.inf))
        return ~jnp.any(jnp.array([*map(jnp.any, vectors.each(crossed, self.lower, self.upper))]))

    @property
    def box(self) -> "Box":
        return self

    def nearest(self, x: Vector) -> Vector:
        return vectors.each(jnp.clip, x, self.lower, self.upper)

    def retract(self, origin: Point, v: Vector) -> Vector:
        return vectors.each(jnp.clip, vectors.add(origin.x, v), *self._step_bounds(origin))

    def short_of_bounds(self, origin: Point, wanted: Any) -> "Box":
        def nearer(bound: Array, x: Array) -> Array:
            near = bound + _FRACTION_LEFT * (x - bound)
            return jnp.where(wanted & jnp.isfinite(bound), jnp.where(near == bound, x, near), bound)

        lower, upper = (vectors.each(nearer, side, origin.x) for side in (self.lower, self.upper))
        return dataclasses.replace(self, lower=lower, upper=upper)

    def tangent(self, point: Point, weak: bool = False) -> Projection:
        return functools.partial(vectors.masked, self._free(point, weak))

    def transport(self, before: Point, point: Point, step: Array, d: Vector) -> Transported:
        s = vectors.subtract(point.x, before.x)
        involved = vectors.each(lambda free, s: free | (s != 0), self._free(point), s)
        y = vectors.masked(involved, vectors.subtract(point.g, before.g))
        d = vectors.scaled(over_or(0, 1.0, step), s)
        return Transported(d, y, vectors.dot(self.gradient(before), d))

    def feasible(self, point: Point, d: Vector, slope: Array) -> tuple[Vector, Array]:
        d = self._moving(point, point.x, d)
        return d, vectors.dot(self.gradient_near(point, point.x, point.g), d)

    def along(self, origin: Point, d: Vector, step: Array, point: Point) -> PathPoint:
        g0, g = (self.gradient_near(origin, at.x, at.g) for at in (origin, point))
        moving, s = self._moving(origin, point.x, d), vectors.subtract(point.x, origin.x)
        terms = lambda g0, g, d, moving, s: (g * moving, jnp.abs(g0 * (d - moving)), g0 * s)
        slope, stopped, change = vectors.totals(terms, g0, g, d, moving, s)
        return PathPoint(slope, stopped > 0, change)

    def follow(self, point: Point, moved: Any) -> Vector:
        def block(free: Array, x: Array, g: Array, low: Array, high: Array, *dots: Array) -> Array:
            on_low = jnp.where(low == high, g >= 0, x <= low)
            held = jnp.where(on_low, dots[0], jnp.where(x >= high, dots[1], 0))
            return jnp.where(free, 0, held)

        g = self.gradient_near(point, point.x, point.g)
        sides = self.lower, self.upper, moved.lower, moved.upper
        return vectors.each(block, self._free(point), point.x, g, *sides)

    def _free(self, point: Point, weak: bool = False) -> Vector:
        def block(x: Array, g: Array, low: Array, high: Array) -> Array:
            unheld = (((x > low) | (g < 0)) & ((x < high) | (g > 0))) | ~jnp.isfinite(g)
            return unheld | ((g == 0) & (low < high)) if weak else unheld

        g = self.gradient_near(point, point.x, point.g)
        return vectors.each(block, point.x, g, *self._step_bounds(point))

    def _step_bounds(self, origin: Point) -> tuple[Vector, Vector]:
        """The box that a step from `origin` stays in."""
        return self.lower, self.upper

    def _moving(self, origin: Point, x: Vector, d: Vector) -> Vector:
        inside = lambda x, d, low, high: ((x > low) | (d >= 0)) & ((x < high) | (d <= 0))
        return vectors.masked(vectors.each(inside, x, d, *self._step_bounds(origin)), d)
