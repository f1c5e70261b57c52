"""Which points are allowed, and which gradient counts."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.state import Point


class PathPoint(NamedTuple):
    """A trial, on a path that may have bent along a wall."""

    slope: Array  # along the part of d that still moves
    bent: Any = False
    linear_change: Array | None = None  # in f, as the gradient at the path's start predicts it


class Geometry(Protocol):
    """Free space, unless a subclass says otherwise. `Point.g` is always the smooth gradient."""

    def is_valid(self) -> Any:
        return True

    def project(self, x: Vector, origin: Point | None = None) -> Vector:
        """The nearest allowed point, that one step from any `origin` may reach."""
        return x

    def value(self, x: Vector, f: Array) -> Array:
        """What is minimised, where the user's function is `f`."""
        return f

    def weighted(self, weight: Array) -> "Geometry":
        """The same, with what it adds to f multiplied by `weight`."""
        return self

    def free(self, point: Point, loosely: bool = False) -> Vector | None:
        """The variables that no wall holds, `loosely` with those that only rest on one."""
        return None

    def gradient(self, point: Point) -> Vector:
        """The gradient that counts, which is zero at a minimum."""
        return point.g

    def tilted(self, origin: Point, g: Vector) -> Vector:
        """The gradient of `value` within one step of `origin`, where the user's function has g."""
        return g

    def feasible(self, point: Point, d: Vector, slope: Array) -> tuple[Vector, Array]:
        """The part of d that a short step can follow, and its slope, which for d is `slope`."""
        return d, slope

    def along(self, origin: Point, d: Vector, point: Point) -> PathPoint:
        return PathPoint(vectors.dot(point.g, d))

    def bent_step(self, before: Point, point: Point, step: Array) -> tuple[Vector, Vector] | None:
        """The direction that a step took and its y, if they can differ from d and g − g0."""
        return None

    def follow(self, point: Point, tangent: Any) -> Vector:
        """How the held variables move when the geometry's own arrays move by `tangent`."""
        return vectors.filled(point.x, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeSpace(Geometry):
    """No limits on x."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Geometry):
    """Bounds, by projection and an active set. Their blocks broadcast against x's."""

    lower: Vector
    upper: Vector

    def is_valid(self) -> Any:
        crossed = lambda low, high: ~((low <= high) & (low < np.inf) & (high > -np.inf))
        return ~jnp.any(jnp.array([*map(jnp.any, vectors.each(crossed, self.lower, self.upper))]))

    def project(self, x: Vector, origin: Point | None = None) -> Vector:
        walls = (self.lower, self.upper) if origin is None else self._walls(origin)
        return vectors.each(jnp.clip, x, *walls)

    def free(self, point: Point, loosely: bool = False) -> Vector:
        def loose(x: Array, g: Array, low: Array, high: Array) -> Array:
            unheld = (((x > low) | (g < 0)) & ((x < high) | (g > 0))) | ~jnp.isfinite(g)
            return unheld | ((g == 0) & (low < high)) if loosely else unheld

        return vectors.each(loose, point.x, self.tilted(point, point.g), *self._walls(point))

    def gradient(self, point: Point) -> Vector:
        return vectors.masked(self.free(point), self.tilted(point, point.g))

    def feasible(self, point: Point, d: Vector, slope: Array) -> tuple[Vector, Array]:
        d = self._moving(point, point.x, d)
        return d, vectors.dot(self.tilted(point, point.g), d)

    def along(self, origin: Point, d: Vector, point: Point) -> PathPoint:
        g0, g = self.tilted(origin, origin.g), self.tilted(origin, point.g)
        moving, s = self._moving(origin, point.x, d), vectors.subtract(point.x, origin.x)
        terms = lambda g0, g, d, moving, s: (g * moving, jnp.abs(g0 * (d - moving)), g0 * s)
        slope, stopped, change = vectors.totals(terms, g0, g, d, moving, s)
        return PathPoint(slope, stopped > 0, change)

    def bent_step(self, before: Point, point: Point, step: Array) -> tuple[Vector, Vector]:
        s = vectors.subtract(point.x, before.x)
        involved = vectors.each(lambda free, s: free | (s != 0), self.free(point), s)
        y = vectors.masked(involved, vectors.subtract(point.g, before.g))
        return vectors.scaled(over_or(0, 1.0, step), s), y

    def follow(self, point: Point, tangent: Any) -> Vector:
        def block(free: Array, x: Array, g: Array, low: Array, high: Array, *dots: Array) -> Array:
            on_low = jnp.where(low == high, g >= 0, x <= low)
            held = jnp.where(on_low, dots[0], jnp.where(x >= high, dots[1], 0))
            return jnp.where(free, 0, held)

        sides = self.lower, self.upper, tangent.lower, tangent.upper
        return vectors.each(block, self.free(point), point.x, self.tilted(point, point.g), *sides)

    def _walls(self, origin: Point) -> tuple[Vector, Vector]:
        """The box that a step from `origin` stays in."""
        return self.lower, self.upper

    def _moving(self, origin: Point, x: Vector, d: Vector) -> Vector:
        inside = lambda x, d, low, high: ((x > low) | (d >= 0)) & ((x < high) | (d <= 0))
        return vectors.masked(vectors.each(inside, x, d, *self._walls(origin)), d)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orthants(Box):
    """A box, and the term Σ wᵢ|xᵢ|. After Andrew and Gao (2007), a step stays in one orthant.

    There the term is linear, and the orthant's faces are walls like any other. So zeros are exact,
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

    def _signs(self, origin: Point) -> Vector:
        """The side of zero that each variable is on, or that the smooth gradient pushes it to."""
        return vectors.each(lambda x, g: jnp.where(x == 0, g <= 0, x > 0), origin.x, origin.g)

    def _walls(self, origin: Point) -> tuple[Vector, Vector]:
        signs = self._signs(origin)
        floor = lambda low, w, up: jnp.where(up & (w > 0), jnp.maximum(low, 0), low)
        roof = lambda high, w, up: jnp.where(~up & (w > 0), jnp.minimum(high, 0), high)
        lower = vectors.each(floor, self.lower, self.weights, signs)
        return lower, vectors.each(roof, self.upper, self.weights, signs)

    def tilted(self, origin: Point, g: Vector) -> Vector:
        tilt = lambda g, w, up: jnp.where(up, g + w, g - w)
        return vectors.each(tilt, g, self.weights, self._signs(origin))
