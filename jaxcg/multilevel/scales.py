"""Estimate a scale s for each spline φ of one array, and apply the preconditioner that they define.

The preconditioner is the additive multilevel one, P = Σ wφφᵀ (Bramble, Pasciak and Xu, 1990; Zhang,
1992). The weight w is about s², and s² estimates 1 / φᵀHφ for the Hessian H. Every weight is
positive, so P is positive definite whatever H is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.multilevel.grid import Grid, Pyramid

# A level's mean response to a random probe can differ from 1 by this factor through sampling noise.
_SAMPLING_FACTOR = 2
# This fraction of the finer level's contribution is subtracted from a level's weight. Subtracting
# all of it would leave little but the noise in the scales.
_OVERLAP = 0.7
# A level keeps at least this fraction of its weight, so that P stays safely positive definite.
_MIN_SHARE = 0.02


class Scales(NamedTuple):
    """The scales of one array. Checkpoints store these fields by name."""

    levels: Pyramid
    moves: Array  # False for a variable that f ignores, which the coarse splines must not change.


def initial_guess(grid: Grid, like: Array) -> Scales:
    """Return the scales that would suit a Laplacian on this grid."""
    zeros = [jnp.zeros(v.shape, v.dtype) for v in jax.eval_shape(grid.analyse, like)]
    power = 1 / max(len(grid.axes), 1) - 0.5
    levels = [z + jnp.maximum(n, 1) ** power for z, n in zip(zeros, grid.sizes(zeros), strict=True)]
    return Scales(levels, jnp.ones(like.shape, bool))


def probe(grid: Grid, scales: Scales, seed: Array) -> Array:
    """Return the random field Σ ±sφ, summed over all levels, by which to multiply the Hessian."""
    signs = vectors.scatter(tuple(scales.levels), seed)
    terms = [jnp.where(z < 0, -s, s) for z, s in zip(signs, scales.levels, strict=True)]
    return _sum_of_splines(grid, terms, scales.moves)


def equilibrate(
    grid: Grid, scales: Scales, hv: Array, weight: Array, tied: bool
) -> tuple[Pyramid, Array]:
    """Take one step of the equilibration of Ruiz (2001), towards a mean response s|φᵀHv| of 1.

    Args:
        grid, scales: The array's grid, and the scales from which the probe v was made.
        hv: The product of the Hessian with that probe.
        weight: The weight of this sample in the running mean over samples.
        tied: Whether the channels at a grid point must share one scale.

    Returns:
        The new scales, and whether the old ones had the right magnitude on the finest level.
    """
    responses, coverages = grid.analyse(hv), grid.analyse((hv != 0).astype(hv.dtype))
    channels = tuple(a for a in range(-hv.ndim, 0) if tied and a not in grid.axes)
    new_scales, level_errors = [], []
    levels = zip(scales.levels, responses, coverages, grid.sizes(responses), strict=True)
    for level, (s, response, coverage, size) in enumerate(levels):
        response = jnp.sum(s * abs(response), channels, keepdims=True)
        coverage = jnp.sum(coverage, channels, keepdims=True)
        # Extrapolate from the part of the spline that covers free variables. A spline that lies
        # mostly over fixed ones would otherwise get a huge scale.
        response, is_measured = over_or(0, response, coverage) * size, coverage > 0
        mean = _mean_response(grid, response, is_measured)
        # An error that the whole level shares is not noise, so it is corrected with full weight.
        level_error = mean / jnp.clip(mean, 1 / _SAMPLING_FACTOR, _SAMPLING_FACTOR)
        local_error = grid.smooth(level, jnp.where(is_measured, response, mean) / level_error)
        correction = jax.lax.rsqrt(level_error * (1 - weight + weight * local_error))
        new_scales.append(_in_range(s * correction))
        level_errors.append(level_error)
    return new_scales, jnp.all(level_errors[0] == 1) | (not grid.axes)


def _mean_response(grid: Grid, response: Array, is_measured: Array) -> Array:
    """Average the measured responses of one level, or return 1 if all are zero."""
    total = jnp.sum(response, grid.axes, response.dtype, keepdims=True)
    count = jnp.sum(is_measured, grid.axes, response.dtype, keepdims=True)
    return jnp.where(total > 0, over_or(1, total, count), 1)


def coarse_weights(grid: Grid, scales: Scales) -> Pyramid:
    """Return the weights of the coarse splines: s², less what the next finer level contributes.

    If a term without derivatives dominates the energy, every level would otherwise take the whole
    step for a smooth field. The subtraction makes the sum over the levels telescope, as in Bramble,
    Pasciak and Vassilevski (2000).
    """
    if not grid.axes:
        return []
    sizes = grid.sizes(scales.levels)
    gains = [s * s * size for s, size in zip(scales.levels, sizes, strict=True)]
    each = zip(scales.levels[1:], gains[1:], grid.finer_means(gains), strict=True)
    share = lambda own, finer: jnp.maximum(1 - _OVERLAP * over_or(0, finer, own), _MIN_SHARE)
    return [s * s * share(own, finer) for s, own, finer in each]


def precondition(grid: Grid, scales: Scales, weights: Pyramid, v: Array) -> Array:
    """Return Pv."""
    fine, (_, *sums) = scales.levels[0], grid.analyse(jnp.where(scales.moves, v, 0))
    terms = [fine * (fine * v), *(w * total for w, total in zip(weights, sums, strict=True))]
    return _sum_of_splines(grid, terms, scales.moves)


def _sum_of_splines(grid: Grid, terms: Pyramid, moves: Array) -> Array:
    """Sum the splines of all levels with these coefficients, masking the coarse ones by `moves`."""
    return terms[0] + jnp.where(moves, grid.synthesise(terms[1:]), 0) if grid.axes else terms[0]


def _in_range(s: Array) -> Array:
    """Clip the scales, so that s² times the sum of a spline cannot overflow or underflow."""
    most = float(jnp.finfo(s.dtype).max) ** 0.4
    return jnp.where(jnp.isnan(s), 1 / most, jnp.clip(s, 1 / most, most))
