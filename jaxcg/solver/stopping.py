"""Noticing that progress has stopped, and judging whether that is at a minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.products import over_or
from jaxcg.rules.vectors import Vector
from jaxcg.solver.bounds import Box
from jaxcg.solver.course import Point
from jaxcg.solver.space import Space

# In float64, digits of x beyond the twelfth are not worth their evaluations.
_ENOUGH = 1e-12
_MAX_PROBES = 8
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
            least = max(2 * eps, _ENOUGH) * jnp.abs(x) + eps * self.extent
            return (jnp.abs(x - x0) > least).astype(x.dtype), jnp.abs(x)

        moved, x_sum = vectors.totals(terms, x0, x, _epsilons(space))
        extent = jnp.maximum(self.extent, jnp.minimum(x_sum / float(vectors.size(x)), 1))
        return self._replace(tiny=jnp.where(moved == 0, self.tiny + 1, 0), extent=extent)


def _epsilons(space: Space) -> tuple[Any, ...]:
    return tuple(float(info.eps) for info in space.formats)


class Audit(NamedTuple):
    """How the gradient compares with its own change when x is shaken by √eps of itself."""

    probes: Array  # evaluations
    change: Vector  # the largest seen, in each variable
    extent: Array
    each_within: Array  # no entry of g exceeds its change
    at_floor: Array  # g is about what rounding x alone would cause
    near_floor: Array  # g is within eps^0.7 of that scale


def audit(
    evaluate: Callable[[Vector], Point],
    point: Point,
    g: Vector,
    extent: Array,
    space: Space,
    box: Box | None,
    budget: Array,
) -> Audit:
    """Measure whether `g`, the projected gradient at `point`, is rounding error.

    Each entry must be no more than its own change, which catches a variable that has been left
    behind among larger ones, and their sum must be far less. Neither depends on the units of f.
    """
    epsilons = _epsilons(space)
    eps = max(epsilons)
    near, faint = eps**0.2, float(jnp.finfo(space.dtype).tiny / jnp.finfo(space.dtype).eps)
    tight = min(max(16 * eps, _ENOUGH) / eps**0.5, near)

    def probe(state: Audit) -> Audit:
        def shake(index: int, x: Array, eps: float) -> Array:
            reach = eps**0.5 * (jnp.abs(x) + eps**0.2 * state.extent)
            return reach * _scatter(x, state.probes + _MAX_PROBES * index)

        shift = tuple(map(shake, range(len(g)), point.x, epsilons))
        if box is not None:
            shift = vectors.masked(box.free(point.x, point.g), shift)
        x = space.round(vectors.each(jnp.add, point.x, shift))
        x = x if box is None else box.project(x)
        shaken = evaluate(x)
        y = vectors.each(lambda a, b: jnp.where(jnp.isfinite(a), a - b, 0), shaken.g, point.g)
        y = vectors.masked(None if box is None else box.free(point.x, point.g), y)
        change = vectors.each(lambda old, y: jnp.maximum(old, jnp.abs(y)), state.change, y)

        def terms(g: Array, change: Array, y: Array, x: Array, x0: Array) -> list[Array]:
            exceeds = (jnp.abs(g) > change).astype(g.dtype)
            return [exceeds, change, *map(jnp.abs, (g, y, x - x0))]

        behind, change_sum, g_sum, y_sum, s_sum = vectors.totals(terms, g, change, y, x, point.x)
        each_within = behind == 0
        # Near x = 0, a large f is a sign of large terms, whose rounding |x| does not show.
        flatness = over_or(jnp.inf, s_sum, y_sum)
        level = jnp.abs(point.f).astype(space.dtype) / float(vectors.size(g))
        natural = jnp.minimum(jnp.sqrt(level * jnp.minimum(flatness, 1e30)), 1)
        # At a flat minimum at 0, f underflows while x is still on its way there.
        underflown = (level < faint) & (g_sum * s_sum < faint * eps**0.5)
        natural = jnp.where(underflown, 1, natural)
        return Audit(
            state.probes + 1,
            change,
            jnp.maximum(state.extent, natural),
            each_within,
            each_within & (g_sum <= tight * change_sum),
            each_within & (g_sum <= near * change_sum),
        )

    def undecided(state: Audit) -> Array:
        settled = state.at_floor | (state.near_floor & (state.probes >= 2))
        return ~settled & (state.probes < jnp.minimum(budget, _MAX_PROBES))

    no = jnp.asarray(False)
    start = Audit(jnp.zeros((), jnp.int32), vectors.filled(g, 0), extent, no, no, no)
    return lax.while_loop(undecided, probe, start)


def _scatter(like: Array, seed: Array) -> Array:
    """Fixed numbers of either sign and of size 0.5 to 1, with no pattern to cancel out."""
    bits = jnp.zeros_like(like, jnp.uint32) + seed.astype(jnp.uint32)
    for axis in range(like.ndim):
        bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, like.shape, axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier) + jnp.uint32(0x9E3779B1)
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(like.dtype)
