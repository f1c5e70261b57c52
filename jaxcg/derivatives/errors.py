"""The covariance of a fit, from its Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.derivatives.inverse import products
from jaxcg.derivatives.resolved import ACCURACY, resolve
from jaxcg.drivers.objective import Objective
from jaxcg.finish.site import Site
from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import over_or

_TILT = 40  # eps: rounding tilts a flat direction towards each other one by this over their gap
_MOST_TILT = 0.1  # of 1/√n, each variable's share of a flat direction that moves them all alike


def covariance(site: Site, objective: Objective, penalty: Any = None) -> tuple[Array, Array]:
    """The matrix and the standard errors, flat."""
    resolved, n = resolve(site, products(site, objective, penalty)), site.problem.packing.size
    spectrum, flat = resolved.spectrum, resolved.flat
    # The spectrum is of tangents. From here on, scales and directions are those of x itself.
    axes = _velocities(site, jnp.diag(spectrum.scale))
    scale = jax.vmap(lambda column: vectors.norm((column,)), 1)(axes)
    units = over_or(0, _velocities(site, resolved.units * spectrum.scale[None]), scale[None])
    loose = jnp.where(spectrum.curved[:, None], 0, over_or(0, axes, scale[None]))
    weighted = (resolved.inverses * spectrum.squares)[:, None] * units
    scaled = jnp.matmul(weighted.T, units, precision=lax.Precision.HIGHEST)
    variances = jnp.abs(jnp.diagonal(scaled))

    noise = site.eps if site.problem.has_products else site.eps**0.5
    tilt = _TILT * noise * jnp.sqrt(jnp.sum(weighted**2, 0))
    share = jnp.sqrt(jnp.sum(jnp.where(flat[:, None], units**2, 0) + loose**2, 0))
    undetermined = share > jnp.clip(tilt, site.eps**0.5, _MOST_TILT / n**0.5)
    doubt = jnp.sum(
        jnp.where(flat[:, None], 0, resolved.errors[:, None] * abs(weighted * units)), 0
    )
    unresolved = ~undetermined & (doubt > ACCURACY * variances)
    free = scale != 0
    saddle = jnp.any(~flat & (spectrum.curvatures < 0) & (resolved.errors < 1))
    sound = ~saddle & jnp.isfinite(site.point.f) & site.problem.valid

    stderr = jnp.where(undetermined, jnp.inf, scale * jnp.sqrt(variances))
    stderr = jnp.where(sound, jnp.where(free, jnp.where(unresolved, jnp.nan, stderr), 0), jnp.nan)
    unknown = jnp.where(jnp.eye(n, dtype=bool) & undetermined[None], jnp.inf, jnp.nan)
    known = ~undetermined & ~unresolved
    matrix = scale[:, None] * scaled * scale[None]
    matrix = jnp.where(known[:, None] & known[None], matrix, unknown)
    return jnp.where(sound, jnp.where(free[:, None] & free[None], matrix, 0), jnp.nan), stderr


def _velocities(site: Site, rows: Array) -> Array:
    """How x moves along the tangent part of each row."""
    tangent = lambda row: site.tangent(vectors.unravel(row, site.point.x))
    lifted = lambda row: vectors.ravel(site.problem.space.lift(site.point, tangent(row)))
    return jax.vmap(lifted)(rows)
