"""The measurement for a few variables: the whole Hessian, as a `Spectrum`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.finish.measurement import (
    NEGATIVE_WEIGHT,
    NOISE_MARGIN,
    Levels,
    Measurement,
    Newton,
    Stage,
)
from jaxcg.finish.site import Site
from jaxcg.linalg import rings, vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.spectrum import Spectrum
from jaxcg.linalg.vectors import Vector

MOST_VARIABLES = 64  # up to here, every column costs about as much as the matrix-free way
_MARGIN, _REPEAT = 30, 4.0  # Newton's method converges with curvatures that are this rough
_PASSES = 3  # one to find the soft directions, one to measure them, and one to see that repeat


class Columns(NamedTuple):
    spectrum: Spectrum
    shaken: Array  # row j is the change in g at the jittered point of product j


@dataclasses.dataclass(frozen=True)
class Dense:
    site: Site

    @staticmethod
    def blank(like: Vector) -> Columns:
        spectrum = Spectrum.axes(jnp.ones(vectors.size(like), like[0].dtype))
        return Columns(spectrum, spectrum.images)

    def scales(self, work: Columns) -> tuple[Vector, Vector]:
        """s, and which variables have any curvature."""
        return self._shaped(work.spectrum.scale), vectors.each(
            lambda v: v > 0, self._shaped(work.spectrum.curved.astype(work.shaken.dtype))
        )

    def are_scaled(self, m: Measurement) -> Array:
        return m.work.spectrum.passes > 0

    def begin(self, work: Columns, stage: Array, levels: Levels) -> tuple[Columns, Array]:
        """The work at the start of a stage, and whether it needs no product."""
        axes = Spectrum.axes(vectors.ravel(self.site.first_scale()))
        spectrum = xla.select(stage == Stage.SCALE.value, axes, work.spectrum)
        return work._replace(spectrum=spectrum), spectrum.wanted == 0

    def direction(self, m: Measurement) -> Vector:
        return self._shaped(rings.take(m.work.spectrum.directions, m.taken))

    def record(
        self, m: Measurement, v: Vector, hv: Vector, jitter: Vector, y: Vector, nfev: Array
    ) -> tuple[Columns, Array]:
        """The work with one more product, and whether that was the stage's last."""
        spectrum = m.work.spectrum.measured(m.taken, vectors.ravel(hv))
        shaken = rings.put(m.work.shaken, vectors.ravel(y), m.taken)
        return Columns(spectrum, shaken), m.taken + 1 >= spectrum.wanted

    def conclude(self, m: Measurement, wanted: Array) -> tuple[Columns, Array]:
        """The work after a stage's products, and whether it must measure again."""
        old, site = m.work.spectrum, self.site

        def refine() -> Spectrum:
            fallback = vectors.ravel(site.flat_scale(self._shaped(old.scale)))
            new = old.refined(fallback, site.eps, _MARGIN, _REPEAT)
            return new._replace(wanted=jnp.where(new.passes < _PASSES, new.wanted, 0))

        spectrum = xla.when(wanted & (old.wanted > 0), refine, old)
        return m.work._replace(spectrum=spectrum), spectrum.wanted > 0

    def newton(self, work: Columns, levels: Levels) -> Newton:
        site, spectrum = self.site, work.spectrum
        v, curvatures, lengths = (
            spectrum.directions,
            spectrum.curvatures,
            jnp.sqrt(spectrum.squares),
        )
        slopes = jnp.sum(v * vectors.ravel(site.gradient)[None], 1)
        shaken = jnp.matmul(v, work.shaken.T, precision=lax.Precision.HIGHEST)
        noise = jnp.max(jnp.abs(shaken), 1) + site.eps * site.root_f * lengths
        # Along a symmetry, the noise in g would predict much and lead far.
        soft = jnp.abs(curvatures) < spectrum.soft * lengths**2
        slopes = jnp.where(soft & (jnp.abs(slopes) <= NOISE_MARGIN * noise), 0, slopes)
        radius = levels.radius(site.root_f)
        trusted = (curvatures > 0) & spectrum.repeats(_REPEAT)
        bounded = jnp.maximum(jnp.abs(curvatures), over_or(0, jnp.abs(slopes) * lengths, radius))
        amounts = xla.once(over_or(0, slopes, jnp.where(trusted, curvatures, bounded)))
        step = self._shaped(-jnp.sum(amounts[:, None] * v, 0))
        # Where the curvature may not hold, the slope may hold as far as the trust radius.
        # One that is negative and holds is left to the look.
        holds = spectrum.repeats(_REPEAT) & (abs(curvatures) > levels.faked(site.eps) * lengths**2)
        furthest = jnp.where(holds, 0, jnp.abs(slopes) * radius / lengths)
        decrement = jnp.sum(jnp.maximum(amounts * slopes, furthest))
        return Newton(step, decrement, jnp.zeros_like(decrement), jnp.any(soft & ~holds))

    def across(self, work: Columns, levels: Levels) -> tuple[Vector, Any]:
        """A share of every direction, with a curvature of about 1; and whether one curves down."""
        spectrum = work.spectrum
        values, n = spectrum.values, len(spectrum.scale)
        per_length = lax.rsqrt(spectrum.squares)
        shares = per_length * lax.rsqrt(n * jnp.maximum(jnp.abs(values), levels.least_curvature))
        negative = values <= jnp.minimum(jnp.min(values), -(self.site.eps**0.5))
        down = NEGATIVE_WEIGHT * per_length * lax.rsqrt(jnp.where(negative, -values, 1))
        # Downhill, so that no share cancels that of the Newton step.
        slopes = jnp.sum(spectrum.directions * vectors.ravel(self.site.gradient)[None], 1)
        shares = xla.once(jnp.where(slopes > 0, -1, 1) * jnp.where(negative, down, shares))
        return self._shaped(jnp.sum(shares[:, None] * spectrum.directions, 0)), jnp.any(negative)

    def _shaped(self, flat: Array) -> Vector:
        return vectors.unravel(flat, self.site.point.x)
