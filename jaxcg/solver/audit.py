"""Whether a stall is at a minimum, from gradients taken √eps away from it.

Nothing here depends on the units of f.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.products import over_or
from jaxcg.rules.vectors import Vector
from jaxcg.solver.bounds import Box
from jaxcg.solver.course import Point
from jaxcg.solver.space import Space
from jaxcg.solver.stopping import ENOUGH

_MAX_SHAKES = 8


class Shaken(NamedTuple):
    """How the gradient compares with its own change when x is shaken."""

    probes: Array  # evaluations
    change: Vector  # the largest seen, in each variable
    extent: Array
    each_within: Array  # no entry of g exceeds its change
    at_floor: Array  # g is about what rounding x alone would cause
    near_floor: Array  # g is within eps^0.7 of that scale


class Valley(NamedTuple):
    """Linear CG on the quadratic model at the stall, which x's rounding does not hinder."""

    probes: Array
    r: Vector  # the model's gradient
    p: Vector  # the next direction
    distance: Array  # gone so far, relative to x
    gain: Array  # the model's decrease
    misfit: Array  # the largest error of f against its slopes
    going: Array
    found: Array  # the model falls a long way, by more than f's rounding error


@dataclasses.dataclass(frozen=True)
class Audit:
    """Probes around `point`. `extent` is the scale for a variable near 0."""

    evaluate: Callable[[Vector], Point]
    point: Point
    extent: Array
    space: Space
    box: Box | None

    def shake(self, budget: Array) -> Shaken:
        """Measure whether the projected gradient is rounding error.

        Each entry must be no more than its own change, which catches a variable that has been
        left behind among larger ones, and their sum must be far less.
        """
        g, eps, info = self.gradient, max(self.space.epsilons), jnp.finfo(self.space.dtype)
        near, faint = eps**0.2, float(info.tiny / info.eps)
        tight = min(max(16 * eps, ENOUGH) / eps**0.5, near)

        def terms(g: Array, change: Array, y: Array, s: Array) -> list[Array]:
            return [(jnp.abs(g) > change).astype(g.dtype), change, *map(jnp.abs, (g, y, s))]

        def probe(state: Shaken) -> Shaken:
            reaches = enumerate(self._reach(state.extent))
            shift = (
                reach * _scatter(reach, state.probes + _MAX_SHAKES * i) for i, reach in reaches
            )
            s, y, _ = self._probe(tuple(shift))
            change = vectors.each(lambda old, y: jnp.maximum(old, jnp.abs(y)), state.change, y)
            behind, change_sum, g_sum, y_sum, s_sum = vectors.totals(terms, g, change, y, s)
            each_within = behind == 0
            # Near x = 0, a large f is a sign of large terms, whose rounding |x| does not show.
            flatness = over_or(jnp.inf, s_sum, y_sum)
            level = jnp.abs(self.point.f).astype(self.space.dtype) / float(vectors.size(g))
            natural = jnp.minimum(jnp.sqrt(level * jnp.minimum(flatness, 1e30)), 1)
            # At a flat minimum at 0, f underflows while x is still on its way there.
            underflown = (level < faint) & (g_sum * s_sum < faint * eps**0.5)
            natural = jnp.where(underflown, 1, natural)
            return Shaken(
                state.probes + 1,
                change,
                jnp.maximum(state.extent, natural),
                each_within,
                each_within & (g_sum <= tight * change_sum),
                each_within & (g_sum <= near * change_sum),
            )

        def undecided(state: Shaken) -> Array:
            settled = state.at_floor | (state.near_floor & (state.probes >= 2))
            return ~settled & (state.probes < jnp.minimum(budget, _MAX_SHAKES))

        no = jnp.asarray(False)
        start = Shaken(jnp.zeros((), jnp.int32), vectors.filled(g, 0), self.extent, no, no, no)
        return lax.while_loop(undecided, probe, start)

    def seek_valley(self, shaken: Shaken, budget: Array) -> Valley:
        """Look for a gentle slope along a valley, which the rounding error across it would hide."""
        g, reach, eps = self.gradient, self._reach(shaken.extent), max(self.space.epsilons)
        far = eps**0.25  # a flat minimum, such as that of x⁴, can be found no closer

        def sizes(g: Array, change: Array, reach: Array) -> list[Array]:
            return [jnp.abs(g) * reach, change * reach]

        rise, curving = vectors.totals(sizes, g, shaken.change, reach)
        level = jnp.abs(self.point.f).astype(self.space.dtype)
        rounding = 5 * (eps * (level + curving) + eps**0.5 * rise)
        enough = jnp.maximum(1e-3 * rise, 0.01 * eps**0.5 * curving)
        least = 1e-3 * curving / float(vectors.size(g))

        def downhill(r: Array, change: Array, reach: Array) -> Array:
            """−r over the curvature that the shake showed."""
            return -reach * over_or(0, r * reach, change * reach + least)

        def probe(state: Valley) -> Valley:
            [size] = vectors.largest(vectors.each(lambda p, a: over_or(0, p, a), state.p, reach))
            s, y, f = self._probe(vectors.scaled(over_or(0, jnp.ones_like(size), size), state.p))
            terms = lambda s, y, r, g: (s * r, s * y, s * g)
            slope, s_y, s_g = vectors.totals(terms, s, y, state.r, g)
            bounded = s_y > -slope * eps
            step = jnp.where(bounded, over_or(0, -slope, s_y), 1 / eps)
            # A probe moves some variable by √eps of itself.
            distance = state.distance + step * eps**0.5
            gain = state.gain - slope * jnp.minimum(step, far / eps**0.5) / 2
            change = (f - self.point.f).astype(self.space.dtype)
            misfit = jnp.maximum(state.misfit, jnp.abs(change - s_g - s_y / 2))
            found = (slope < 0) & (distance > far) & (gain > rounding + 2 * misfit)

            r = vectors.each(lambda r, y: r + jnp.where(bounded, step, 0) * y, state.r, y)
            z = vectors.each(downhill, r, shaken.change, reach)
            z_y, left = vectors.totals(lambda z, y, r, a: (z * y, jnp.abs(r) * a), z, y, r, reach)
            p = vectors.subtract(z, vectors.scaled(over_or(0, z_y, s_y), s))
            going = (slope < 0) & bounded & (left > enough) & ~found
            return Valley(state.probes + 1, r, p, distance, gain, misfit, going, found)

        p = vectors.each(downhill, g, shaken.change, reach)
        zero, count = jnp.zeros_like(rise), jnp.zeros((), jnp.int32)
        start = Valley(count, g, p, zero, zero, zero, rise > enough, jnp.asarray(False))
        return lax.while_loop(lambda state: state.going & (state.probes < budget), probe, start)

    @property
    def gradient(self) -> Vector:
        """The projected gradient at the point."""
        return self._freed(self.point.g)

    def _freed(self, v: Vector) -> Vector:
        free = None if self.box is None else self.box.free(self.point.x, self.point.g)
        return vectors.masked(free, v)

    def _reach(self, extent: Array) -> Vector:
        """How far a probe may move each variable."""
        reach = lambda x, eps: eps**0.5 * (jnp.abs(x) + eps**0.2 * extent)
        return vectors.each(reach, self.point.x, self.space.epsilons)

    def _probe(self, shift: Vector) -> tuple[Vector, Vector, Array]:
        """The step as it was taken, the change in the gradient, and f."""
        x = self.space.round(vectors.each(operator.add, self.point.x, self._freed(shift)))
        there = self.evaluate(
            lax.optimization_barrier(x if self.box is None else self.box.project(x))
        )
        y = vectors.each(lambda a, b: jnp.where(jnp.isfinite(a), a - b, 0), there.g, self.point.g)
        return vectors.subtract(there.x, self.point.x), self._freed(y), there.f


def _scatter(like: Array, seed: Array) -> Array:
    """Fixed numbers of either sign and of size 0.5 to 1, with no pattern to cancel out."""
    bits = jnp.zeros_like(like, jnp.uint32) + seed.astype(jnp.uint32)
    for axis in range(like.ndim):
        bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, like.shape, axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier) + jnp.uint32(0x9E3779B1)
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(like.dtype)
