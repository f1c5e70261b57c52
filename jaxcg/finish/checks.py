"""Checks on a point where the Newton step is negligible, by values of f on a few lines through it.

The Hessian alone cannot tell a minimum from an inflection point such as that of x³, or from a
plateau on which f has only stopped changing because exp(−x) is lost to rounding. Each check is a
small machine that proposes the next multiple t of its direction and reads what f does there.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.accuracy import MARGIN
from jaxcg.linalg import xla
from jaxcg.linalg.scalars import first_of, over_or

_PROBE_RADIUS = 1e-2  # of the variables' sizes: x⁵ shows there, and other minima are rarely so near
_PROBES = 16  # on alternate sides, each pair 3 times nearer: the last is at 5e-6 of the sizes
_BISECTIONS = 24
_TAIL = 6  # e-folding lengths; so far back, an increase like tᵖ has ended for every p up to 6


class Phase(enum.IntEnum):
    """What the next trial point is for. The checks follow one another in this order."""

    NEWTON = 0
    LAST_STEP = 1  # the negligible Newton step
    SOFT = 2  # probes on both sides along the direction of least curvature
    FLAT = 3  # probes that move the variables without curvature in random directions
    BACK = 4  # bisection towards x0, along the directions without curvature, for where f changes
    TAIL = 5  # one trial short of that place, to see whether f fades into its level
    PASSED = 6
    PLATEAU = 7
    SADDLE = 8  # the curvature is negative, and yet no probe has found a lower point


class Trial(NamedTuple):
    """f at the end of a step. The slopes are derivatives along the whole step."""

    change: Array  # inf if f or its gradient is not finite
    first_slope: Array
    slope: Array


class Check(NamedTuple):
    phase: Array
    t: Array
    count: Array  # the trials of this phase so far
    memory: Array  # probes: 1 if f was a parabola on the other side; TAIL: the slope before it
    threshold: Array  # BACK: the least increase that is surely not rounding error

    @classmethod
    def start(cls, phase: Array, like: Array) -> "Check":
        # Variables without curvature may act only through their products, so they move further.
        radius = jnp.where(phase == Phase.FLAT.value, 3 * _PROBE_RADIUS**0.5, _PROBE_RADIUS)
        t = jnp.where(phase == Phase.BACK.value, 1, radius).astype(like.dtype)
        return cls(phase, t, jnp.int32(0), jnp.zeros_like(t), jnp.zeros_like(t))


def after(check: Check, trial: Trial, noise: Array, total_decrease: Array) -> tuple[Check, Array]:
    """The check after a trial that found no lower point, and whether its line is finished."""
    probed = _after_probe(check, trial, noise)
    bisected = _after_bisection(check, trial, noise, total_decrease)
    fades = over_or(0, trial.slope / check.t, check.memory) > jnp.exp(-3.0 * _TAIL)
    ended = check._replace(phase=first_of((fades, Phase.PLATEAU), otherwise=Phase.PASSED)), False
    later = xla.select(check.phase == Phase.BACK.value, bisected, ended)
    new, is_finished = xla.select(check.phase < Phase.BACK.value, probed, later)
    return new._replace(count=check.count + 1), is_finished


def _after_probe(check: Check, trial: Trial, noise: Array) -> tuple[Check, Array]:
    """Come nearer until f is a parabola on both sides, so that no dip can lie in between."""
    is_parabola = abs(trial.change - trial.slope / 2) <= abs(trial.slope) / 20 + noise
    is_second = check.count % 2 == 1
    is_finished = (is_second & is_parabola & (check.memory > 0)) | (check.count + 1 >= _PROBES)
    t = jnp.where(is_second, -check.t / 3, -check.t)
    return check._replace(t=t, memory=is_parabola.astype(t.dtype)), is_finished


def _after_bisection(
    check: Check, trial: Trial, noise: Array, total_decrease: Array
) -> tuple[Check, Array]:
    """Find where f has only just begun to increase, and go back from there by `_TAIL`.

    A symmetry, a higher-order minimum or a hinge increases like a power of the distance from some
    point, and has no slope before that point. On a plateau the slope decays but never vanishes.
    """
    is_first = check.count == 0
    # Where f is 0, only its range tells how large its terms are, and so their rounding error.
    span = jnp.minimum(abs(trial.change), total_decrease)
    threshold = jnp.where(is_first, 10 * MARGIN * noise + 1e-10 * span, check.threshold)
    has_changed = abs(trial.change) > threshold
    half = 2.0 ** -(check.count + 1).astype(check.t.dtype)
    is_located = has_changed & (abs(trial.change) < MARGIN * threshold)
    is_located |= has_changed & (check.count >= _BISECTIONS)
    tail = check.t * (1 - _TAIL * over_or(1, trial.change, trial.slope))
    has_tail = is_located & (tail > 0) & (tail < check.t)
    is_finished = (is_located & ~has_tail) | (is_first & ~has_changed)
    is_finished |= ~has_tail & (check.count >= 2 * _BISECTIONS)
    return Check(
        phase=first_of((has_tail, Phase.TAIL), otherwise=Phase.BACK),
        t=jnp.where(has_tail, tail, check.t + jnp.where(has_changed, -half, half)),
        count=check.count,
        memory=trial.slope / check.t,
        threshold=threshold,
    ), is_finished
