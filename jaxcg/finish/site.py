"""The point at which the curvature is measured: how to ask for a product, and read the reply.

Lengths are in z = x / s, where the scales s make each variable's curvature about 1. So nothing
depends on the units of x, and a length in z is the root of an amount of f.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import in_range, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.problem import Problem
from jaxcg.solver.state import Kind, Request
from jaxcg.spaces.space import Point, Projection

JITTER = 8  # roundings of x: enough to change how the sums in f round, and too few to change H


class Sample(NamedTuple):
    """f and g at the end of a step d from the site."""

    d: Vector
    y: Vector  # the change in the gradient
    rise: Array
    slope: Array  # along d, at its end
    misfit: Array  # of `rise` to the two slopes: on a quadratic, only noise


@dataclasses.dataclass(frozen=True)
class Site:
    problem: Problem
    point: Point
    weak: bool = True  # whether a variable that only rests on a wall counts as free
    midway: Any = False  # x is far from a minimum, so its slopes show its units better than it does

    def __post_init__(self) -> None:
        # Found here, these stay outside any loop over products.
        self.tangent, self.gradient, self.root_f, self.extent  # noqa: B018

    @property
    def eps(self) -> float:
        """The relative rounding error of an operation in f."""
        return max(*self.problem.packing.epsilons, float(jnp.finfo(self.point.f.dtype).eps))

    @functools.cached_property
    def tangent(self) -> Projection:
        return self.problem.space.tangent(self.point, self.weak)

    @functools.cached_property
    def gradient(self) -> Vector:
        return self.problem.space.gradient(self.point)

    @functools.cached_property
    def extent(self) -> Vector:
        return self.problem.space.extent(self.point)

    @functools.cached_property
    def root_f(self) -> Array:
        return jnp.sqrt(jnp.abs(self.problem.wide(self.point.f))).astype(self.problem.packing.dtype)

    def first_scale(self) -> Vector:
        """A length in each variable's own unit, which keeps the first products in range."""

        def length(size: Array, g: Array) -> Array:
            linear = jnp.where(self.root_f > 0, self.root_f * over_or(1, self.root_f, abs(g)), 1)
            sized = (size > 0) & ((g == 0) | jnp.logical_not(self.midway))
            return in_range(jnp.where(sized, size, jnp.where(g == 0, 1, linear)))

        return vectors.each(length, self.extent, self.gradient)

    def flat_scale(self, otherwise: Vector) -> Vector:
        """The s at which the step −s²g would change a variable, or f, by its whole size."""

        def length(size: Array, g: Array, otherwise: Array) -> Array:
            root = jnp.maximum(jnp.sqrt(size) * jnp.sqrt(jnp.abs(g)), self.root_f)
            s = in_range(over_or(1, jnp.where(root > 0, root, 1), jnp.abs(g)))
            return jnp.where(g == 0, otherwise, s)

        return vectors.each(length, self.extent, self.gradient, otherwise)

    def jitter(self, seed: Array) -> Vector:
        """A step of a few roundings. Each product is taken after one, and so samples the noise."""
        shake = lambda size, chance, eps: JITTER * eps * size * chance
        chance = vectors.scatter(self.point.x, seed)
        return self.tangent(vectors.each(shake, self.extent, chance, self.problem.packing.epsilons))

    def difference_step(self, v: Vector, scale: Vector, scaled: Array) -> Array:
        """The h at which no variable moves by more than √eps of its reach along hv.

        Until the variables are `scaled`, `scale` is only their `first_scale`.
        """
        z = vectors.norm(vectors.divide(self.extent, scale))
        # A variable near 0 has to move far enough to stand out from the others' rounding.
        typical = (z + self.root_f) / self.problem.packing.size**0.5
        typical = jnp.where(scaled & (typical > 0), typical, 1)
        reach = lambda size, s: size + s * typical
        [fastest] = vectors.largest(vectors.divide(v, vectors.each(reach, self.extent, scale)))
        return over_or(0, self.eps**0.5, fastest)

    def request(self, step: Vector, v: Vector, note: Any = None) -> Request:
        """f and g after this step, and Hv too where the gradient has a derivative."""
        problem, inside = self.problem, self.problem.space.short_of_walls(self.point, True)
        x = xla.once(problem.packing.round(inside.retract(self.point, step)))
        if not problem.has_products:
            return Request(Kind.GRADIENT, x, note=note)
        return Request(Kind.PRODUCT, x, xla.once(problem.space.lift(self.point, v)), note)

    def product(self, request: Request, hv: Vector) -> Vector:
        """The Hessian's product in the space, with 0 where there is no second derivative."""
        assert request.v is not None
        return xla.once(self.tangent(finite(self.problem.space.hessian(self.point, request.v, hv))))

    def sample(self, step: Vector, point: Point) -> Sample:
        space, dtype = self.problem.space, self.problem.packing.dtype
        d, y, _ = space.transport(self.point, point, jnp.ones((), dtype), step)
        y = finite(y)
        g0_d, d_y = vectors.totals(lambda g, d, y: (g * d, d * y), self.gradient, d, y)
        f = self.problem.wide(space.value(point.x, point.f))
        rise = (f - self.problem.wide(self.point.f)).astype(dtype)
        return Sample(d, y, rise, g0_d + d_y, jnp.abs(rise - g0_d - d_y / 2))


def finite(v: Vector) -> Vector:
    return vectors.each(lambda v: jnp.where(jnp.isfinite(v), v, 0), v)
