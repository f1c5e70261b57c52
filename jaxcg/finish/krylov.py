"""The measurement for many variables, from products alone.

Random products find the scales. Linear CG, which is Lanczos's method, then runs twice: on the
gradient for the Newton step, and on a random vector for negative curvature.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.finish.measurement import (
    NEAR_NOISE,
    NEGATIVE_WEIGHT,
    NOISE_MARGIN,
    Levels,
    Measurement,
    Newton,
    Stage,
)
from jaxcg.finish.site import Site
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.cg import LinearCG
from jaxcg.linalg.scalars import in_range, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.spaces.space import Projection

SCALE_PRODUCTS = 6  # three close in on scales that are decades apart, and three average out luck
_LUCK = 0.45  # the `spread` that random products give to scales that are all alike
_SADDLE_PRODUCTS = 12  # find a negative curvature of about 1/12² of the largest positive one
_SIFTED = 40  # evaluations: a shorter descent may have set out on a saddle, so products fill in
_NEWTON_PRODUCTS = 30  # and, to certify a minimum, half the evaluations that the descent took
_REDUCTION = 1e-4  # of the residual: more is lost to rounding in float32
_VALLEY = 25  # eps·√f: the slope of a valley worth 1% of f, at a condition of 1e9 in float32
_DIGITS = 1e-10  # of √f: in float64 a valley with less slope is not worth the products
_SCALES_SHARE = 0.1  # of S² in the preconditioner, for variables that the descent has not learned


def rescaled(scale: Vector, hv: Vector, count: Array, fallback: Vector) -> Vector:
    """One step towards the s at which the rows of SHS have length 1, after Ruiz (2001).

    `hv` is H(s·z) for a random z, and the `count`th. An empty row takes the `fallback`.
    """
    weight = 1 / jnp.maximum(count - 1, 1).astype(scale[0].dtype)

    def block(s: Array, hv: Array, fallback: Array) -> Array:
        size = jnp.hypot(jnp.sqrt(1 - weight) / s, jnp.sqrt(weight) * hv)
        return jnp.where(hv == 0, fallback, in_range(jnp.sqrt(s) * lax.rsqrt(in_range(size))))

    return vectors.each(block, scale, hv, fallback)


def evened(scale: Vector, mean: Array, spread: Array) -> Vector:
    """One scale for all, if their `spread` is no more than the luck of their estimate."""
    return xla.select(spread < _LUCK, vectors.filled(scale, mean), scale)


class Lanczos(NamedTuple):
    scale: Vector
    curved: Vector
    cg: LinearCG  # its u is the Newton step, and then the direction to look along
    decrement: Array
    residual: Array  # the least ‖Sr‖² so far; along a symmetry, noise makes it grow again
    first: Array  # that at the start
    target: Array
    learned: Array  # whether the descent's preconditioner is in use
    negative: Array  # whether the last direction curves down


@dataclasses.dataclass(frozen=True)
class Krylov:
    site: Site
    learned: Projection | None  # the descent's inverse Hessian
    has_learned: Any = True

    @staticmethod
    def blank(like: Vector) -> Lanczos:
        cg, ones = LinearCG.start(vectors.filled(like, 0)), vectors.filled(like, 1)
        curved = vectors.each(lambda one: one > 0, ones)
        zero, no = cg.r_p, jnp.asarray(False)
        return Lanczos(ones, curved, cg, zero, zero, zero, zero, no, no)

    def scales(self, work: Lanczos) -> tuple[Vector, Vector]:
        return work.scale, work.curved

    def are_scaled(self, m: Measurement) -> Array:
        return (m.stage != Stage.SCALE.value) | (m.taken > 1)

    def begin(self, work: Lanczos, stage: Array, levels: Levels) -> tuple[Lanczos, Any]:
        site, newton = self.site, stage == Stage.NEWTON.value
        scale = xla.select(stage == Stage.SCALE.value, site.first_scale(), work.scale)
        chance = vectors.masked(work.curved, vectors.scatter(scale, jnp.int32(SCALE_PRODUCTS)))
        downhill = vectors.each(jnp.negative, site.gradient)
        b = xla.select(newton, downhill, site.tangent(vectors.divide(chance, scale)))
        first = vectors.total(lambda s, b: (s * b) ** 2, scale, b)
        target = jnp.where(newton, self._target(first, levels), _REDUCTION)
        cg, no = LinearCG.start(b), jnp.asarray(False)
        # Pairs from steps at the rounding floor could hide a saddle.
        learned = jnp.where(newton, self.has_learned, site.problem.preconditioner is not None)
        return Lanczos(scale, work.curved, cg, cg.r_p, first, first, target, learned, no), no

    def _target(self, first: Array, levels: Levels) -> Array:
        """The squared residual at which the Newton step is known, from its `first`.

        That is the rounding of x, or less if a valley could hide its slope in that. Where x is far
        larger than f would suggest, its terms cancel. It then lies in a valley of curvature
        f / ‖z‖², and the next one may be narrower by as much again.
        """
        eps, root_f, z = self.site.eps, self.site.root_f, jnp.sqrt(levels.size)
        slope = jnp.minimum(eps * z, over_or(0, root_f, z) ** 2 * root_f / 10)
        slope = jnp.clip(slope, NOISE_MARGIN * eps * root_f, _VALLEY * eps * root_f)
        # Where nothing else is left of f, there is no room for a valley.
        whole = _REDUCTION * jnp.minimum(over_or(1, first, root_f**2), 1)
        return jnp.maximum(jnp.maximum(slope, _DIGITS * root_f) ** 2, whole**2 * first)

    def direction(self, m: Measurement) -> Vector:
        scale, cg = m.work.scale, m.work.cg
        z = vectors.each(lambda s, r: s * (s * r), scale, cg.r)
        if self.learned is not None:
            share = _SCALES_SHARE * (self.site.problem.preconditioner is None)
            both = vectors.each(lambda p, z: p + share * z, self.learned(cg.r), z)
            z = xla.select(m.work.learned, both, z)
        chance = vectors.multiply(scale, vectors.scatter(scale, m.taken))
        return xla.select(m.stage == Stage.SCALE.value, chance, cg.direction(z))

    def record(
        self, m: Measurement, v: Vector, hv: Vector, jitter: Vector, y: Vector, nfev: Array
    ) -> tuple[Lanczos, Array]:
        work, scaling = m.work, m.stage == Stage.SCALE.value

        def scale() -> tuple[Vector, Vector]:
            new = rescaled(work.scale, hv, m.taken, self.site.flat_scale(work.scale))
            return new, vectors.each(lambda hv: hv != 0, hv)

        scale, curved = xla.when(scaling, scale, (work.scale, work.curved))
        m = m._replace(work=work._replace(scale=scale, curved=curved))
        new, done = self._stepped(m, v, hv, jitter, y, nfev)
        return new, jnp.where(scaling, m.taken + 1 >= SCALE_PRODUCTS, done)

    def conclude(self, m: Measurement, wanted: Array) -> tuple[Lanczos, Any]:
        return m.work, jnp.asarray(False)

    def newton(self, work: Lanczos, levels: Levels) -> Newton:
        """What the residual holds is reckoned at the mean curvature of what was solved."""
        rest = work.residual * jnp.maximum(over_or(1, work.decrement, work.first), 1)
        return Newton(work.cg.u, work.decrement + rest, work.residual)

    def across(self, work: Lanczos, levels: Levels) -> tuple[Vector, Any]:
        """H⁻¹ of a random vector, which the softest directions dominate, with a curvature of 1."""
        terms = lambda u, s, g: ((u / s) ** 2, g * u)
        u_u, slope = vectors.totals(terms, work.cg.u, work.scale, self.site.gradient)
        curvature = jnp.maximum(work.decrement, levels.least_curvature * u_u)
        length = jnp.where(work.negative, 1, over_or(0, 1.0, jnp.sqrt(curvature)))
        # Downhill, so that it does not cancel the Newton step.
        return vectors.scaled(jnp.where(slope > 0, -length, length), work.cg.u), work.negative

    def _stepped(
        self, m: Measurement, p: Vector, hp: Vector, jitter: Vector, y: Vector, nfev: Array
    ) -> tuple[Lanczos, Array]:
        site, work, newton = self.site, m.work, m.stage == Stage.NEWTON.value
        terms = lambda p, hp, r, d, y, s: (p * hp, (p / s) ** 2, r * p, y * p - d * hp)
        p_hp, p_p, r_p, error = vectors.totals(terms, p, hp, work.cg.r, jitter, y, work.scale)
        value, length = over_or(1, p_hp, p_p), jnp.sqrt(p_p)  # a Rayleigh quotient of SHS
        radius = m.levels.radius(site.root_f)
        bounded = jnp.where(value > site.eps, 0, over_or(0, jnp.abs(r_p) * length, radius))
        bounded = jnp.where(newton, bounded, site.eps * p_p)
        alpha = over_or(0, r_p, jnp.maximum(jnp.abs(p_hp), bounded))
        # Where the curvature may not hold, the slope may hold as far as the trust radius.
        furthest = over_or(0, jnp.abs(r_p) * radius, length)
        # Along a symmetry, the noise in g would predict much and lead far. Conjugate steps are
        # independent, so the Newton step can leave such a one out, while CG looks for others.
        noise = NOISE_MARGIN * (jnp.abs(error) + site.eps * site.root_f * length)
        unreal = newton & (value < site.eps**0.5) & (jnp.abs(r_p) <= noise)
        holds = ~newton | unreal | (abs(value) > m.levels.faked(site.eps))
        reduction = jnp.maximum(alpha * r_p, jnp.where(holds, 0, furthest))
        stops = newton & (bounded > jnp.abs(p_hp)) | unreal & (
            reduction > m.levels.noise / NOISE_MARGIN
        )
        reduction = jnp.where(unreal, 0, reduction)

        negative = value < -(site.eps**0.5)
        down = jnp.where(negative & ~newton, over_or(0, NEGATIVE_WEIGHT, jnp.sqrt(abs(p_hp))), 0)
        alpha, down = xla.once((jnp.where(m.stage == Stage.SCALE.value, 0, alpha), down))
        cg = work.cg.step(p, hp, r_p, alpha)
        u = xla.select(unreal, work.cg.u, cg.u)
        cg = cg._replace(u=xla.select(down > 0, vectors.scaled(down, p), u))
        residual = vectors.total(lambda s, r: (s * r) ** 2, work.scale, cg.r)
        decrement = work.decrement + reduction

        certifies = jnp.where(decrement <= NEAR_NOISE * m.levels.noise, nfev // 2, 0)
        searches = _SADDLE_PRODUCTS + jnp.maximum(_SIFTED - nfev, 0)
        most = jnp.where(newton, _NEWTON_PRODUCTS + certifies, searches)
        # A learned preconditioner may magnify a soft direction's noise, so the scales get a turn.
        switches = newton & work.learned & (stops | (2 * m.taken >= most))
        switches &= (~stops | (decrement <= m.levels.noise)) & (site.problem.preconditioner is None)
        done = (m.taken + 1 >= most) | ~(residual > work.target) | negative | (stops & ~switches)
        afresh = switches & stops  # r is then mostly that noise
        start = LinearCG.start(vectors.each(jnp.negative, site.gradient))
        cg = xla.select(afresh, start._replace(p=cg.p), cg)  # with r_p = 0, p counts for nothing
        decrement = jnp.where(afresh, 0, decrement)
        return work._replace(
            cg=cg._replace(r_p=jnp.where(switches, 0, r_p)),
            decrement=decrement,
            residual=jnp.where(afresh, work.first, jnp.minimum(residual, work.residual)),
            learned=work.learned & ~switches,
            negative=negative,
        ), done
