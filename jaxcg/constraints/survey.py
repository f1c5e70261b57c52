"""How much each constraint changes when the variables move by their own size.

A few differences serve for any number of them. SQP takes the Jacobian's rows instead.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.problem import Problem
from jaxcg.solver.state import Kind, Request
from jaxcg.spaces.space import Point

_PROBES, _LUCK = 8, 3  # so many random directions give a gradient's length within this factor
_ONE_UNIT = 2.0  # a `spread` of x within which its entries seem to share a unit: about a decade


class Differences(NamedTuple):
    taken: Array  # values of c; the first is at x itself
    c: Array
    slopes: Array

    @classmethod
    def blank(cls, zeros: Array) -> "Differences":
        return cls(jnp.int32(0), zeros, zeros)

    def cleared(self) -> "Differences":
        return self.blank(jnp.zeros_like(self.c))


@dataclasses.dataclass(frozen=True)
class Survey:
    problem: Problem
    point: Point
    lengths: Vector
    eps: float
    wanted: Array

    def goes_on(self, so_far: Differences) -> Array:
        return self.wanted & (so_far.taken <= min(self.problem.packing.size, _PROBES))

    def ask(self, so_far: Differences) -> Request:
        x, k, (space, packing) = (
            self.point.x,
            so_far.taken,
            (self.problem.space, self.problem.packing),
        )
        if packing.size <= _PROBES:
            axis = jnp.arange(packing.size, dtype=k.dtype) == k - 1
            z = vectors.unravel(axis.astype(packing.dtype), x)
        else:
            z = vectors.scaled((12 / 7 / _PROBES) ** 0.5, vectors.scatter(x, k))  # E[z²] is 7/12
        step = lambda z, length: jnp.where(k == 0, 0, self.eps**0.5 * z * length)
        move = vectors.each(step, z, self.lengths)
        ahead = vectors.add(x, move)
        inward = lambda x, move, a, b: jnp.where(a == b, a, x - move)
        near = vectors.each(inward, x, move, ahead, space.nearest(ahead))
        return Request(Kind.CONSTRAINTS, xla.once(space.nearest(packing.round(near))))

    def tell(self, so_far: Differences, there: Array) -> Differences:
        c = jnp.where(so_far.taken == 0, there, so_far.c)
        slope = jnp.where(jnp.isfinite(there - c), (there - c) / self.eps**0.5, 0)
        return Differences(so_far.taken + 1, c, jnp.hypot(so_far.slopes, slope))

    def slopes(self, done: Differences) -> Array:
        if self.problem.packing.size <= _PROBES:
            return done.slopes
        # Like constraints should get one ρ, so what the probes' luck can explain is evened out.
        return jnp.clip(vectors.spread((done.slopes,))[0], done.slopes / _LUCK, done.slopes * _LUCK)


class Rows(NamedTuple):
    taken: Array
    rows: Array

    @classmethod
    def blank(cls, zeros: Array) -> "Rows":
        return cls(jnp.int32(0), zeros)

    def cleared(self) -> "Rows":
        return self._replace(taken=jnp.int32(0))


@dataclasses.dataclass(frozen=True)
class RowSurvey:
    """The `wanted` rows of the Jacobian, at one product each, while any are `left`."""

    x: Vector
    lengths: Vector
    wanted: Array
    left: Array

    def goes_on(self, so_far: Rows) -> Array:
        return so_far.taken < jnp.minimum(jnp.sum(self.wanted, dtype=jnp.int32), self.left)

    def ask(self, so_far: Rows) -> Request:
        return Request(Kind.PULL, self.x, (self._next(so_far).astype(so_far.rows.dtype),))

    def tell(self, so_far: Rows, row: Vector) -> Rows:
        rows = jnp.where(self._next(so_far)[:, None], vectors.ravel(row), so_far.rows)
        return Rows(so_far.taken + 1, rows)

    def slopes(self, done: Rows) -> Array:
        changes = done.rows * vectors.ravel(self.lengths)
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        top = jnp.max(jnp.abs(changes), 1)
        return top * jnp.sqrt(jnp.sum(over_or(0, changes, top[:, None]) ** 2, 1))

    def _next(self, so_far: Rows) -> Array:
        return self.wanted & (jnp.cumsum(self.wanted, dtype=jnp.int32) == so_far.taken + 1)


def lengths(x: Vector) -> Vector:
    """A length in each variable's unit: their mean size, unless their sizes lie far apart."""
    middle, spread = vectors.spread(x)
    mean = vectors.total(jnp.abs, x) / vectors.size(x)
    shared = jnp.where(spread < _ONE_UNIT, jnp.maximum(mean, middle), middle)
    return vectors.each(lambda x: jnp.where((spread < _ONE_UNIT) | (x == 0), shared, abs(x)), x)
