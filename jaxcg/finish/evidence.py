"""From a measurement to the plain numbers that the verdict takes."""

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.measurement import (
    ENOUGH,
    NEAR_NOISE,
    NOISE_MARGIN,
    Levels,
    Measurement,
    Newton,
    underflow,
)
from jaxcg.finish.site import JITTER, Site
from jaxcg.finish.stall import is_far
from jaxcg.finish.state import Reason
from jaxcg.finish.verdict import Evidence
from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.state import SolverState


def levels(site: Site, scale: Vector, curved: Vector, f_noise: Array) -> Levels:
    """The noise level is what was measured, and at least what rounding f and x would cause."""
    info = jnp.finfo(f_noise.dtype)

    def terms(size: Array, s: Array, g: Array, curved: Array, eps: float) -> list[Array]:
        z = jnp.where(curved, jnp.minimum(size / s, float(info.max) ** 0.4), 0)
        return [z * z, (max(eps, ENOUGH) * z) ** 2, (s * g) ** 2]

    entries = site.extent, scale, site.gradient, curved, site.problem.packing.epsilons
    size, of_x, steepest = vectors.totals(terms, *entries)
    of_f = jnp.maximum(NOISE_MARGIN * site.eps * site.root_f**2, f_noise)
    return Levels(NOISE_MARGIN * of_f + of_x + float(info.tiny), size, steepest)


def evidence(
    site: Site, state: SolverState, m: Measurement, scale: Vector, newton: Newton
) -> Evidence:
    own, ftol, (noise, size, steepest) = state.finish, site.problem.criteria.ftol, m.levels
    small = site.eps ** (1 / 3)  # after a step of this size, Newton's method leaves its square
    f, fall = state.point.f.astype(noise.dtype), total_fall(site, state)
    noise += NOISE_MARGIN * own.unseen
    slight = NEAR_NOISE * (m.f_noise + own.unseen) + site.eps**2 * fall
    # Nothing at x tells a symmetry from a valley that has levelled out. The way there does.
    slight += jnp.where(newton.level, site.eps**0.5 * jnp.minimum(abs(f), fall), 0)
    grown = vectors.largest(state.point.x)[0] > 2 * own.start_size
    # Far out on a slope that never ends, g and H both underflow.
    gone = is_far(state, state.point.f) | (grown & (newton.decrement > noise))
    gone &= size + newton.decrement <= site.eps**2 * fall
    return Evidence(
        decrement=newton.decrement,
        noise=noise,
        underflow=underflow(noise.dtype),
        tolerance=0 if ftol is None else ftol * site.root_f**2,
        step=_relative_step(site, m, scale, newton, small),
        fall=(own.lowest_f - site.problem.wide(state.point.f)).astype(noise.dtype),
        steepest=steepest,
        search_noise=state.descent.noise.seen,
        running_off=(grown & (own.growth.f_before - f <= slight)) | gone,
        spent=(abs(f) <= noise + underflow(noise.dtype)) | gone | newton.level,
        blocked=own.reason == Reason.BLOCKED.value,
    )


def total_fall(site: Site, state: SolverState) -> Array:
    """Of f, since the start."""
    fall = state.descent.noise.ceiling - site.problem.wide(state.point.f)
    return jnp.maximum(fall, 0).astype(site.problem.packing.dtype)


def _relative_step(
    site: Site, m: Measurement, scale: Vector, newton: Newton, small: float
) -> Array:
    """The root mean square of each variable's step, over the `small` share of its size.

    A variable near 0 is compared with those that it is coupled to, whose jitter its gradient felt.
    """
    n = site.problem.packing.size

    def term(d: Array, x: Array, size: Array, s: Array, noise: Array) -> Array:
        coupled = jnp.minimum(s * noise / (JITTER * site.eps), jnp.sqrt(m.levels.size))
        slack = s * (small * coupled + jnp.sqrt(newton.residual / n))
        # A step to 0 is never small beside x, but it is done once it lands there.
        lands = (jnp.abs(x + d) <= site.eps**0.5 * size + slack) & (abs(d) > small * size)
        ratio = jnp.where(d == 0, 0, over_or(1 / site.eps, abs(d), small * size + slack))
        return jnp.where(lands, 0, jnp.minimum(ratio, 1 / site.eps) ** 2)

    ratios = vectors.total(term, newton.step, site.point.x, site.extent, scale, m.g_noise)
    return jnp.sqrt(ratios / n)
