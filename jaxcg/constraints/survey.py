"""How much each constraint changes when the variables move by their own size.

Differences serve, since a user's function may have no forward derivative.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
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


def lengths(x: Vector) -> Vector:
    """A length in each variable's unit: their mean size, unless their sizes lie far apart."""
    middle, spread = vectors.spread(x)
    mean = vectors.total(jnp.abs, x) / vectors.size(x)
    shared = jnp.where(spread < _ONE_UNIT, jnp.maximum(mean, middle), middle)
    return vectors.each(lambda x: jnp.where((spread < _ONE_UNIT) | (x == 0), shared, abs(x)), x)
