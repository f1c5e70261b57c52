"""The inverse of the Hessian at a minimum, over the variables that are free there."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.derivatives.resolved import ACCURACY, Product, resolve
from jaxcg.derivatives.tangents import guarded
from jaxcg.drivers.objective import Objective
from jaxcg.finish import krylov
from jaxcg.finish.measurement import NOISE_MARGIN
from jaxcg.finish.site import Site
from jaxcg.linalg import varying, vectors
from jaxcg.linalg.cg import LinearCG
from jaxcg.linalg.scalars import over_or, power_of_two
from jaxcg.linalg.vectors import Vector

Linear = Callable[[Vector], Vector]
_DENSE = 256  # variables; CG to full precision seldom takes fewer products than these columns
_CONSISTENT = 0.4  # b's share along a flat direction is rounding error up to eps to this power


def products(site: Site, objective: Objective, penalty: Any = None) -> Product:
    def product(step: Vector, v: Vector, scale: Vector) -> Vector:
        if site.problem.has_products:
            request = site.request(step, v)
            return site.product(request, objective.reply(request, penalty)[1])
        h = site.difference_step(v, scale, jnp.asarray(False))
        step = vectors.scaled(h, v)
        y = site.sample(step, objective.reply(site.request(step, v), penalty)).y
        return site.tangent(vectors.scaled(over_or(0, 1.0, h), y))

    return product


class Inverse:
    """`scale` is s, for which SHS has a diagonal of about 1."""

    site: Site
    scale: Vector

    @staticmethod
    def of(site: Site, objective: Objective, penalty: Any = None) -> "Inverse":
        site = dataclasses.replace(
            site, problem=dataclasses.replace(site.problem, has_products=True)
        )
        kind = _Dense if site.problem.packing.size <= _DENSE else _MatrixFree
        return kind(site, products(site, objective, penalty))

    def solve(self, b: Vector) -> tuple[Vector, Array]:
        """H⁺b, and the scaled length of what it leaves of b."""
        raise NotImplementedError

    def length(self, b: Vector) -> Array:
        return vectors.norm(vectors.multiply(self.scale, b))

    def checked(self, b: Vector) -> Vector:
        """H⁻¹b, or NaN if H is singular along b. What is not tangent passes as it is."""
        b = lax.optimization_barrier(b)  # a constant b would be folded, slowly
        free = self.site.tangent(b)
        u, left = self.solve(free)
        return vectors.add(self._if_solved(u, free, left), vectors.subtract(b, free))

    def root(self, hessian: Linear, residual: Callable[[Any], Vector]) -> Vector:
        """The u at which `residual(u)`, which is `residual(None)` − Hu, is zero."""
        solve = lambda _, b: self.checked(b)
        return lax.custom_linear_solve(hessian, residual(None), solve, symmetric=True)

    def _if_solved(self, u: Vector, b: Vector, left: Array) -> Vector:
        """Zeros stay, so that masking out a failed lane works."""
        length = self.length(b)
        sound = left <= self.site.eps**_CONSISTENT * length
        return vectors.each(lambda u: jnp.where(length == 0, 0, jnp.where(sound, u, jnp.nan)), u)


class _Dense(Inverse):
    def __init__(self, site: Site, product: Product) -> None:
        self.site, self._resolved = site, resolve(site, product)
        self.scale = vectors.unravel(self._resolved.spectrum.scale, site.point.x)

    def solve(self, b: Vector) -> tuple[Vector, Array]:
        resolved, spectrum, flat = self._resolved, self._resolved.spectrum, vectors.ravel(b)
        slopes = jnp.sum(spectrum.directions * flat[None], 1)
        u = jnp.sum((resolved.inverses * slopes)[:, None] * spectrum.directions, 0)
        unknown = resolved.flat | (resolved.errors > ACCURACY)
        shares = jnp.where(unknown, slopes * lax.rsqrt(spectrum.squares), 0)
        left = vectors.norm((shares, jnp.where(spectrum.curved, 0, spectrum.scale * flat)))
        return self.site.tangent(vectors.unravel(jnp.where(spectrum.curved, u, 0), b)), left

    def root(self, hessian: Linear, residual: Callable[[Any], Vector]) -> Vector:
        """By iterative refinement.

        A residual's terms cancel before they are summed, which those of `residual(None)` cannot.
        The corrections then show how far the solution can be trusted.
        """
        same = lambda b: b
        check = lambda b: self._if_solved(b, b, self.solve(self.site.tangent(b))[1])

        def invert(_: Any, b: Vector) -> Vector:
            free = self.site.tangent(b)
            u = self._if_solved(self.solve(free)[0], free, jnp.zeros((), b[0].dtype))
            return vectors.add(u, vectors.subtract(b, free))

        solve = lambda b: lax.custom_linear_solve(hessian, b, invert, symmetric=True)
        rough = solve(guarded(residual(None), check, same))
        better = vectors.add(rough, solve(residual(rough)))
        change = solve(residual(better))
        pair = vectors.each(lambda u, change: jnp.stack([u + change, change]), better, change)
        return guarded(tuple(both[0] for both in guarded(pair, self._trusted, same)), same, check)

    def _trusted(self, pair: Vector) -> Vector:
        """NaN for each entry that the last correction changed by much, unless both are tiny."""
        u, change = zip(*pair, strict=True)
        [tiny] = vectors.largest(vectors.scaled(self.site.eps**0.5, vectors.divide(u, self.scale)))
        # One correction is one sample of the noise, which may have been small by chance.
        lost = lambda u, change, s: (
            (NOISE_MARGIN * abs(change) > ACCURACY * abs(u)) & (abs(change) > tiny * s)
        )
        keep = lambda u, change, s: jnp.stack([jnp.where(lost(u, change, s), jnp.nan, u), change])
        return vectors.each(keep, u, change, self.scale)


class _MatrixFree(Inverse):
    def __init__(self, site: Site, product: Product) -> None:
        still = vectors.filled(site.point.x, 0)
        self.site, self._times = site, lambda v: product(still, v, still)

        def balance(count: Array, scale: Vector) -> Vector:
            hv = self._times(site.tangent(vectors.multiply(scale, vectors.scatter(scale, count))))
            return krylov.rescaled(scale, hv, count, site.flat_scale(scale))

        count = jnp.int32(2 * krylov.SCALE_PRODUCTS)
        scale = varying.fori_loop(jnp.int32(0), count, balance, site.first_scale())
        self.scale = krylov.evened(scale, *vectors.spread(scale))
        # Along a symmetry, such as a rotation, the leftover gradient fakes a curvature of ‖g‖/‖z‖.
        # A much larger ratio means that x is near 0, and so says nothing.
        z = vectors.norm(vectors.divide(site.extent, self.scale))
        faked = over_or(0, self.length(site.gradient), z)
        self._floor = 4 * site.eps + jnp.where(faked < site.eps**0.25, faked / 2, 0)

    def solve(self, b: Vector) -> tuple[Vector, Array]:
        site, scale, eps = self.site, self.scale, self.site.eps
        unit = power_of_two(self.length(b))
        b = vectors.scaled(1 / unit, b)
        b_b = self.length(b) ** 2
        most = min(20 * site.problem.packing.size + 200, 2**30)
        # Going on past eps settles the components that are small beside the rest.
        fine, finest = max(eps, 1e-14), max(eps**2, 1e-20)

        def iterate(carry: Any) -> Any:
            count, cg, lowest, _ = carry
            p = site.tangent(cg.direction(self._precondition(cg.r)))
            hp = self._times(p)
            terms = lambda p, hp, r, s: (p * hp, (p / s) ** 2, r * p)
            p_hp, p_p, r_p = vectors.totals(terms, p, hp, cg.r, scale)
            flat = jnp.abs(p_hp) <= self._floor * p_p
            cg = cg.step(p, hp, r_p, jnp.where(flat, 0, over_or(0, r_p, p_hp)))
            behind = lambda r, u, s: (jnp.abs(s * r) > fine**0.8 * jnp.abs(u / s)).astype(r.dtype)
            sums = lambda r, u, s: ((s * r) ** 2, behind(r, u, s))
            r_r, unsettled = vectors.totals(sums, cg.r, cg.u, scale)
            done = flat | (r_r <= finest**2 * b_b)
            done |= (r_r <= fine**2 * b_b) & (unsettled == 0)
            # On a singular H the residual falls to b's rounding error, and then grows.
            grown = (r_r > 100 * lowest) & (lowest <= (10 * fine) ** 2 * b_b)
            return count + 1, cg, jnp.minimum(lowest, r_r), done | grown | ~(r_r < b_b / eps**2)

        start = jnp.int32(0), LinearCG.start(b), b_b, b_b == 0
        _, cg, _, _ = varying.while_loop(lambda c: ~c[3] & (c[0] < most), iterate, start)
        u_u = vectors.total(lambda u, s: (u / s) ** 2, cg.u, scale)
        left = jnp.where(u_u * self._floor**2 <= b_b, self.length(cg.r), jnp.inf)
        return vectors.scaled(unit, cg.u), unit * left

    def _precondition(self, r: Vector) -> Vector:
        if (own := self.site.problem.preconditioner) is not None:
            return own(self.site.point.x, r)
        return vectors.each(lambda s, r: s * (s * r), self.scale, r)
