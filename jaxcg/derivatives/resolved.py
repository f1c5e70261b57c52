"""The whole Hessian at a minimum, measured until each direction is known or known not to be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.finish.site import Site
from jaxcg.linalg import rings, varying, vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.spectrum import Spectrum
from jaxcg.linalg.vectors import Vector

Product = Callable[[Vector, Vector, Vector], Vector]  # (a step from the site, v, s) -> Hv there
ACCURACY = 0.02  # of a variance or a derivative; what is less sure than this is NaN
_MARGIN, _AGREEMENT = 1e3, 1e-3  # one pass is enough where noise is a thousandth of the curvature
_PASSES = 5  # a symmetry's curvature takes two to fall to its noise, and two more show that noise
_UNREPEATED = 0.25


class Resolved(NamedTuple):
    spectrum: Spectrum
    errors: Array  # of each curvature, relatively
    flat: Array  # the curvatures that cannot be told from zero

    @property
    def inverses(self) -> Array:
        return jnp.where(self.flat, 0, over_or(0, 1.0, self.spectrum.curvatures))

    @property
    def units(self) -> Array:
        """The directions in x / s, each of length 1."""
        spectrum = self.spectrum
        return spectrum.directions / spectrum.scale[None] * lax.rsqrt(spectrum.squares)[:, None]


def resolve(site: Site, product: Product) -> Resolved:
    x, eps, first = site.point.x, site.eps, site.first_scale()
    fallback = vectors.ravel(site.flat_scale(first))

    def one_pass(carry: Any) -> Any:
        old, errors, sizes = carry
        later, scale = old.passes > 0, vectors.unravel(old.scale, x)
        shift = vectors.unravel(_stiff_step(site, old), x)

        def measure(j: Array, spectrum: Spectrum) -> Spectrum:
            step = vectors.add(shift, site.jitter(old.passes * len(old.scale) + j))
            step = xla.select(later, step, vectors.filled(x, 0))
            v = site.tangent(vectors.unravel(rings.take(old.directions, j), x))
            return spectrum.measured(j, vectors.ravel(product(step, v, scale)))

        new = varying.fori_loop(jnp.int32(0), old.wanted, measure, old)
        new = new.refined(fallback, eps, _MARGIN, 1 + _AGREEMENT)
        # One pass may agree roughly by chance, so the last two count.
        error, size = jnp.abs(new.ratios - 1), jnp.abs(new.values)
        worse = lambda last, now: jnp.stack(
            [now, jnp.where(error < _AGREEMENT, now, jnp.maximum(last[0], now))]
        )
        return new, worse(errors, error), worse(sizes, size)

    zeros = jnp.zeros((2, len(fallback)), fallback.dtype)
    start = Spectrum.axes(vectors.ravel(first)), zeros, zeros
    goes_on = lambda carry: (carry[0].wanted > 0) & (carry[0].passes < _PASSES)
    spectrum, (_, errors), (_, sizes) = varying.while_loop(goes_on, one_pass, start)

    # A sum of squares keeps half of a soft curvature's digits, down to a few eps². In other terms
    # a symmetry's curvature is noise of about eps, which does not repeat.
    values, exact = jnp.abs(spectrum.values), site.problem.has_products
    flat = values < (32 * eps**2 if exact else 4 * eps**0.5)
    flat |= (errors > _UNREPEATED) & (sizes > eps**1.25)
    return Resolved(spectrum, errors + eps * lax.rsqrt(jnp.maximum(values, eps**2)), flat)


def _stiff_step(site: Site, spectrum: Spectrum) -> Array:
    """The Newton step along the stiff directions, if it is short.

    Beside a curved symmetry, such as a rotation, the leftover gradient fakes a curvature.
    """
    slopes = jnp.sum(spectrum.directions * vectors.ravel(site.gradient)[None], 1)
    stiff = spectrum.values > jnp.maximum(spectrum.soft, site.eps**0.25)
    amounts = jnp.where(stiff, over_or(0, slopes, spectrum.curvatures), 0)
    size = jnp.sum(jnp.where(spectrum.curved, vectors.ravel(site.extent) / spectrum.scale, 0) ** 2)
    short = jnp.sum(amounts * slopes) < site.eps**0.5 * size
    return jnp.where(short, -jnp.sum(amounts[:, None] * spectrum.directions, 0), 0)
