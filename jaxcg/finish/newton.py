"""What a measurement means at its point: the noise level, the evidence, and how to go on."""

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.look import Look
from jaxcg.finish.measurement import NOISE_MARGIN, Levels, Measurement, Newton
from jaxcg.finish.site import JITTER, Site
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import in_range, over_or
from jaxcg.linalg.vectors import Vector

ENOUGH = 1e-12  # in float64, digits of x beyond the twelfth are not worth their evaluations
_ON_THE_WAY = 0.9  # a Newton step takes xᵖ to (1 − 1/(p − 1))·x, so this serves up to p = 10


def underflow(dtype: jnp.dtype) -> float:
    """The amount of f whose rounding error is the least normal number."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def levels(site: Site, scale: Vector, curved: Vector, f_noise: Array) -> Levels:
    """The noise level is what was measured, and at least what rounding f and x would cause."""

    def terms(size: Array, s: Array, g: Array, curved: Array, eps: float) -> list[Array]:
        z = jnp.where(curved, jnp.minimum(size / s, float(jnp.finfo(s.dtype).max) ** 0.4), 0)
        return [z * z, (max(NOISE_MARGIN * eps, ENOUGH) * z) ** 2, (s * g) ** 2]

    epsilons = site.problem.packing.epsilons
    size, of_x, steepest = vectors.totals(
        terms, site.extent, scale, site.gradient, curved, epsilons
    )
    of_f = jnp.maximum(NOISE_MARGIN * site.eps * site.root_f**2, f_noise)
    return Levels(NOISE_MARGIN * of_f + of_x + float(jnp.finfo(size.dtype).tiny), size, steepest)


def relative_step(site: Site, m: Measurement, scale: Vector, newton: Newton) -> Array:
    """The root mean square of each variable's step over what is small for it.

    After a step of eps^⅓, Newton's method leaves an error of eps^⅔. A variable near 0 is compared
    with those that it is coupled to, whose jitter its gradient has felt.
    """
    small, n = site.eps ** (1 / 3), site.problem.packing.size

    def term(d: Array, x: Array, size: Array, s: Array, noise: Array) -> Array:
        coupled = jnp.minimum(s * noise / (JITTER * site.eps), jnp.sqrt(m.levels.size))
        slack = s * (small * coupled + jnp.sqrt(newton.residual / n))
        # A step to 0 is never small beside x, but it is done once it lands there.
        lands = jnp.abs(x + d) <= site.eps**0.5 * size + slack
        ratio = over_or(1, abs(d), small * size + slack)
        return jnp.where(lands & (abs(d) > small * size), 0, jnp.minimum(ratio, 1 / site.eps) ** 2)

    ratios = vectors.total(term, newton.step, site.point.x, site.extent, scale, m.g_noise)
    return jnp.sqrt(ratios / n)


def direction(site: Site, step: Vector, scale: Vector, fall: Array) -> tuple[Vector, Array]:
    """The Newton step as a search direction, and its slope. f has had this `fall` from its start.

    A minimum at 0 has no scale but the start's, so no step would ever be small beside x. So a
    variable that is on its way there, and all but there by that scale, tries 0 itself.
    """
    problem, x = site.problem, site.point.x
    near = site.eps**0.75 * jnp.sqrt(fall)
    snaps = lambda x, d, s: (abs(x) < near * s) & (abs(x + d) < _ON_THE_WAY * abs(x))
    step = vectors.each(lambda x, d, s: jnp.where(snaps(x, d, s), -x, d), x, step, scale)
    moved = problem.packing.round(vectors.add(x, step))
    d = xla.once(site.tangent(vectors.masked(vectors.each(jnp.not_equal, moved, x), step)))
    return problem.space.feasible(site.point, d, vectors.dot(site.gradient, d))


def look(
    site: Site,
    m: Measurement,
    scale: Vector,
    across: Vector,
    negative: Array,
    d: Vector,
    slope: Array,
    start: Array,
) -> Look:
    """The look along `across`, and along the Newton step d, which shows what slowed the descent."""
    problem = site.problem
    size = jnp.maximum(vectors.largest(site.extent)[0], start)
    size = jnp.where(size > 0, size, 1) / 2
    d_d = vectors.total(lambda d, s: (d / s) ** 2, d, scale)
    curvature = jnp.maximum(jnp.abs(slope), m.levels.least_curvature * d_d)
    root, per_d = jnp.sqrt(m.levels.look), over_or(0, 1.0, jnp.sqrt(curvature))
    most = jnp.where(negative, jnp.inf, size)
    w = vectors.each(lambda a, d: jnp.clip(root * (a + per_d * d), -most, most), across, d)
    step = jnp.ones_like(size)
    if problem.max_change is not None:
        [fastest] = vectors.largest(vectors.divide(w, problem.max_change))
        step = jnp.minimum(step, over_or(1, 0.5, fastest))
    return Look.along(w, size, step)


def diagonal(site: Site, scale: Vector) -> Vector:
    """The inverse Hessian for the descent to go on with, within a trust radius for each variable."""
    return vectors.each(
        lambda s, most: in_range(jnp.minimum(s, most) ** 2), scale, site.flat_scale(scale)
    )
