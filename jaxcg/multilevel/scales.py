"""The scales s of one array's splines φ, and the preconditioner that they give.

It is P = Σ wφφᵀ (Bramble, Pasciak and Xu, 1990; Zhang, 1992), with w about s², and s² about
1 / φᵀHφ. Every w is positive, so P is positive definite whatever H is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.multilevel.grid import Grid, Pyramid

_LUCK = 2  # the factor by which a level's mean response may miss 1 by chance
_OVERLAP = 0.7  # of the finer level's gain is taken off; all of it would leave the scales' noise
_LEAST_SHARE = 0.02  # of its own weight that a level keeps, so that P stays definite with room


class Scales(NamedTuple):
    levels: Pyramid
    moves: Array  # False where f ignores a variable: no spline may drag that along


def guessed(grid: Grid, like: Array) -> Scales:
    """Those of the Laplacian."""
    zeros = [jnp.zeros(v.shape, v.dtype) for v in jax.eval_shape(grid.analyse, like)]
    power = 1 / max(len(grid.axes), 1) - 0.5
    levels = [z + jnp.maximum(n, 1) ** power for z, n in zip(zeros, grid.sizes(zeros), strict=True)]
    return Scales(levels, jnp.ones(like.shape, bool))


def probe(grid: Grid, scales: Scales, seed: Array) -> Array:
    """Σ ±sφ, over all the levels at once."""
    chance = vectors.scatter(tuple(scales.levels), seed)
    terms = [jnp.where(z < 0, -s, s) for z, s in zip(chance, scales.levels, strict=True)]
    return _field(grid, terms, scales.moves)


def balanced(
    grid: Grid, scales: Scales, hv: Array, weight: Array, tied: bool
) -> tuple[Pyramid, Array]:
    """A step towards the s at which s|φᵀHv| is 1 in the mean, after Ruiz (2001).

    `hv` is the product with a `probe`, and has this `weight` beside the earlier ones. `tied`
    channels share one scale. It also returns whether the old scales were of the right size.
    """
    responses, covers = grid.analyse(hv), grid.analyse((hv != 0).astype(hv.dtype))
    channels = tuple(a for a in range(-hv.ndim, 0) if tied and a not in grid.axes)
    new, means = [], []
    each = zip(scales.levels, responses, covers, grid.sizes(responses), strict=True)
    for level, (s, response, cover, size) in enumerate(each):
        response, cover = (jnp.sum(v, channels, keepdims=True) for v in (s * abs(response), cover))
        # A spline that lies mostly over held variables would otherwise get a huge scale.
        response, seen = over_or(0, response, cover) * size, cover > 0
        total, count = (jnp.sum(v, grid.axes, hv.dtype, keepdims=True) for v in (response, seen))
        mean = jnp.where(total > 0, over_or(1, total, count), 1)
        miss = mean / jnp.clip(mean, 1 / _LUCK, _LUCK)
        local = grid.smooth(level, jnp.where(seen, response, mean) / miss)
        new.append(_in_range(s * jax.lax.rsqrt(miss * (1 - weight + weight * local))))
        means.append(miss)
    return new, jnp.all(means[0] == 1) | (not grid.axes)


def coarse_weights(grid: Grid, scales: Scales) -> Pyramid:
    """s², less what the next finer level already does for a smooth field.

    Where a term without derivatives rules the energy, every level would otherwise take the whole
    step. The sum then telescopes, after Bramble, Pasciak and Vassilevski (2000).
    """
    if not grid.axes:
        return []
    sizes = grid.sizes(scales.levels)
    gains = [s * s * size for s, size in zip(scales.levels, sizes, strict=True)]
    each = zip(scales.levels[1:], gains[1:], grid.inherit(gains), strict=True)
    share = lambda own, finer: jnp.maximum(1 - _OVERLAP * over_or(0, finer, own), _LEAST_SHARE)
    return [s * s * share(own, finer) for s, own, finer in each]


def precondition(grid: Grid, scales: Scales, weights: Pyramid, v: Array) -> Array:
    fine, (_, *sums) = scales.levels[0], grid.analyse(jnp.where(scales.moves, v, 0))
    terms = [fine * (fine * v), *(w * total for w, total in zip(weights, sums, strict=True))]
    return _field(grid, terms, scales.moves)


def _field(grid: Grid, terms: Pyramid, moves: Array) -> Array:
    return terms[0] + jnp.where(moves, grid.synthesise(terms[1:]), 0) if grid.axes else terms[0]


def _in_range(s: Array) -> Array:
    """So that s² times a spline's size is in range too."""
    most = float(jnp.finfo(s.dtype).max) ** 0.4
    return jnp.where(jnp.isnan(s), 1 / most, jnp.clip(s, 1 / most, most))
