"""The dense Broyden family."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import broyden, rings, vectors, xla
from jaxcg.linalg.scalars import is_normal, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.preconditioners.protocol import Given, Preconditioner, Secant
from jaxcg.rules.settings import settings, static

MOST_VARIABLES = 30_000  # the matrix then takes 7.2 GB in float64


class Matrix(NamedTuple):
    """H = weight·P + updates, where P is the user's preconditioner or the diagonal."""

    updates: Array
    diagonal: Vector
    weight: Array
    empty: Array  # whether `updates` counts as zero, which saves a pass to clear it
    product: Array  # `updates` times the last gradient


@settings
class Dense(Preconditioner):
    """H ← (H − Hy(Hy)ᵀ / y·Hy + φ(y·Hy)vvᵀ) / τ + ssᵀ / s·y, with v = s / s·y − Hy / y·Hy.

    BFGS has τ = φ = 1, but for the first update, whose τ = y·Hy / s·y gives H its scale (Shanno
    and Phua, 1978). With `self_scaled`, they are those of Al-Baali (1998), as Urbán, Stefanou and
    Pons (2025) use them. An iteration passes over the matrix once for Hg, and once to update it.
    """

    self_scaled: bool = static(True)

    def init(self, like: Vector, scale: Array, given: Given) -> Matrix:
        if (n := vectors.size(like)) > MOST_VARIABLES:
            raise ValueError(
                f"A dense method holds an n × n matrix, so it takes at most {MOST_VARIABLES:,} "
                f'variables, not {n:,}. Use method="auto".'
            )
        diagonal = () if given else vectors.filled(like, scale)
        one, zeros = jnp.ones_like(scale), jnp.zeros(n, scale.dtype)
        return Matrix(jnp.zeros((n, n), scale.dtype), diagonal, one, jnp.asarray(True), zeros)

    def reset(self, state: Matrix, when: Array, diagonal: Vector, given: Given) -> Matrix:
        diagonal = () if given else xla.select(when, diagonal, state.diagonal)
        weight = jnp.where(when, 1, state.weight)
        return state._replace(diagonal=diagonal, weight=weight, empty=state.empty | when)

    def apply(self, state: Matrix, v: Vector, given: Given) -> Vector:
        [learned] = rings.products(state.updates, [vectors.ravel(v)])
        return vectors.unravel(self._first(state, given, v) + jnp.where(state.empty, 0, learned), v)

    def update(self, state: Matrix, secant: Secant, given: Given) -> Matrix:
        never = jnp.asarray(False)
        return self.advance(state, secant, never, state.diagonal, secant.y, given)[0]

    def advance(
        self, state: Any, secant: Secant, forget: Array, diagonal: Vector, g: Vector, given: Given
    ) -> tuple[Matrix, Vector]:
        state = self.reset(state, forget, diagonal, given)
        s, y, flat_g = map(vectors.ravel, (secant.s, secant.y, g))
        if secant.straight:
            [learned_g] = rings.products(state.updates, [flat_g])
            learned_y = learned_g - state.product
        else:
            learned_y, learned_g = rings.products(state.updates, [y, flat_g])
        learned_y, learned_g = (jnp.where(state.empty, 0, v) for v in (learned_y, learned_g))
        hy = self._first(state, given, secant.y) + learned_y
        terms = lambda s, y, hy, g: (y * hy, s * g, hy * g)
        y_hy, s_g, hy_g = vectors.totals(terms, (s,), (y,), (hy,), (flat_g,))
        usable = is_normal(secant.s_y) & is_normal(y_hy)
        s_y, y_hy, s_bs = (jnp.where(usable, v, 1) for v in (secant.s_y, y_hy, secant.s_bs))
        tau, phi = self._tau_and_phi(y_hy / s_y, s_bs / s_y, s.size, state.empty)

        update = broyden.update(s, hy, s_y, y_hy, usable, tau, phi)
        updates = jnp.where(state.empty, 0, update.keep * state.updates) + update.correction()
        added = jnp.where(usable, update.correction_times(s_g, hy_g), 0)
        learned_g, weight = update.keep * learned_g + added, update.keep * state.weight
        product = xla.select(secant.wanted, learned_g, state.product)
        state = Matrix(updates, state.diagonal, weight, state.empty & ~usable, product)
        return state, vectors.unravel(self._first(state, given, g) + learned_g, g)

    def _first(self, state: Matrix, given: Given, v: Vector) -> Array:
        """The first term of Hv, flat."""
        return state.weight * vectors.ravel(
            given(v) if given else vectors.multiply(state.diagonal, v)
        )

    def _tau_and_phi(self, h: Array, b: Array, n: int, first: Array) -> tuple[Array, Array]:
        """From h = y·Hy / s·y and b = s·H⁻¹s / s·y."""
        one = jnp.ones_like(h)
        if not self.self_scaled or n == 1:
            return jnp.where(first, h, one), one
        # bh ≥ 1 by Cauchy and Schwarz. Closer than this, θ would be rounding error.
        least = float(jnp.finfo(h.dtype).eps) ** 0.5
        b = jnp.maximum(b, (1 + least) / h)
        a = jnp.maximum(b * h - 1, least)
        rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a) * jnp.sqrt(1 + a)))  # h(1 − √(a / (1 + a)))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        sigma = xla.once(jnp.maximum(1 + theta * a, rho))
        p, r = sigma ** (1 / (1 - n)), jnp.minimum(1, 1 / b)
        tau = jnp.where(
            theta <= 0, jnp.minimum(r * p, sigma), r * jnp.minimum(p, over_or(1, 1, theta))
        )
        sound = is_normal(tau) & ~first
        return jnp.where(sound, tau, h), jnp.where(sound, (1 - theta) / sigma, one)
