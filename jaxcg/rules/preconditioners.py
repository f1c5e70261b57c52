"""Preconditioners that are learned from the steps s and the gradient changes y of the solve.

Where the user gives a preconditioner too, it arrives as `given` and replaces the diagonal.
"""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import rings, vectors
from jaxcg.rules.products import once
from jaxcg.rules.settings import settings, static
from jaxcg.rules.vectors import Vector

Given = Callable[[Vector], Vector] | None


class Secant(NamedTuple):
    """One step, and what it showed."""

    s: Vector
    y: Vector
    s_y: Array
    # 2(f0 − f) + s·(g0 + g): zero on a quadratic, and set to zero where it could be noise.
    misfit: Array


@runtime_checkable
class Preconditioner(Protocol):
    """A positive definite estimate P of the inverse Hessian."""

    def init(self, like: Vector, scale: Array, given: Given) -> Any:
        """The state in which P is `given`, or else `scale` times the identity."""

    def update(self, state: Any, secant: Secant, given: Given) -> Any:
        """Learn from one step. One with s·y ≤ 0 shows no curvature, and is ignored."""

    def apply(self, state: Any, v: Vector, given: Given) -> Vector:
        """Pv."""


@settings
class Diagonal:
    """The diagonal of the BFGS update, rescaled at each step (Gilbert and Lemaréchal, 1989).

    With B = 1/P elementwise: B ← τ(B − (Bs)²/s·Bs) + ωy²/s·y, where τ = y·Py / s·y. Their ω is 1.
    Here ω⁴ = (y·Py)(s·Bs)/(s·y)², which is 1 where B fits the step, and speeds learning elsewhere.
    """

    def init(self, like: Vector, scale: Array, given: Given) -> Vector:
        return () if given else vectors.filled(like, scale)

    def update(self, state: Vector, secant: Secant, given: Given) -> Vector:
        if given:
            return state
        s, y, s_y, _ = secant
        bs = vectors.each(operator.truediv, s, state)
        y_py, s_bs = vectors.totals(lambda s, y, p, bs: (y * (y * p), s * bs), s, y, state, bs)
        usable = _normal(s_y) & _normal(y_py) & _normal(s_bs)
        over_s_y, over_s_bs = (1 / jnp.where(usable, v, 1) for v in (s_y, s_bs))
        tau, info = y_py * over_s_y, jnp.finfo(s_y.dtype)
        weight = jnp.sqrt(jnp.sqrt(tau) * jnp.sqrt(s_bs * over_s_y)) * over_s_y
        usable, tau, weight, over_s_bs = once(usable, tau, weight, over_s_bs)

        def learn(p: Array, s: Array, y: Array, bs: Array) -> Array:
            kept = jnp.maximum(1 - bs * (s * over_s_bs), info.eps)
            new = p / (tau * kept + y * weight * p * y)
            return jnp.where(usable, jnp.clip(new, info.tiny, 1 / info.tiny), p)

        return vectors.each(learn, state, s, y, bs)

    def apply(self, state: Vector, v: Vector, given: Given) -> Vector:
        return given(v) if given else vectors.each(operator.mul, v, state)


class Pairs(NamedTuple):
    """The last m steps, in a ring. R is the triangle of sᵢ·yⱼ with i no newer than j."""

    s: rings.Ring
    y: rings.Ring
    s_y: Array
    r_inverse: Array
    slot: Array
    steady: Array  # steps in a row that one quadratic could explain
    base: Any  # the diagonal, or the factor on the user's preconditioner


@settings
class LimitedMemory:
    """The L-BFGS matrix of the last `memory` steps, built on the learned `Diagonal`.

    It holds 2·memory + 1 vectors. It is applied in the compact form of Byrd, Nocedal and Schnabel
    (1994), which takes four matrix-vector products and no loop. Each pair is improved first:

    - y is stretched to match the curvature that f's values show at the step's end (after Zhang,
      Deng and Chen, 1999);
    - the pair is made conjugate to the last one where both fit one Hessian (after Vlček and
      Lukšan, 2013), so that unit steps on a quadratic do as well as exact ones.

    For plain L-BFGS pairs Py = s, which makes the β of `DK` zero. So `DK` is taken as zero here,
    and that method is L-BFGS. Its restarts, and no other rule's, empty the memory.
    """

    memory: int = static(10)

    def __post_init__(self) -> None:
        if not isinstance(self.memory, numbers.Integral) or self.memory < 1:
            raise ValueError(
                f"memory must be a Python int of at least 1, not {self.memory!r}: it fixes the "
                "shapes of arrays. For no memory, use Diagonal()."
            )

    def init(self, like: Vector, scale: Array, given: Given) -> Pairs:
        m = self.memory
        ring = rings.empty(like, m)
        base = jnp.ones_like(scale) if given else Diagonal().init(like, scale, None)
        zeros = functools.partial(jnp.zeros, dtype=scale.dtype)
        count = jnp.zeros((), jnp.int32)
        return Pairs(ring, ring, zeros(m), zeros((m, m)), count, count, base)

    def update(self, state: Pairs, secant: Secant, given: Given) -> Pairs:
        usable = _normal(secant.s_y)
        over_s_y = 1 / jnp.where(usable, secant.s_y, 1)
        [stretch] = once(jnp.clip(1 + 3 * secant.misfit * over_s_y, 0.2, 5))
        secant = secant._replace(y=vectors.scaled(stretch, secant.y), s_y=stretch * secant.s_y)
        s, y, s_y, quadratic = self._conjugated(state, secant)
        base = self._base(state, Secant(s, y, s_y, secant.misfit), given)
        ring_s, ring_y = rings.store(state.s, s, state.slot), rings.store(state.y, y, state.slot)
        # The oldest pair leaves R⁻¹ with its row, and the new one adds a column. A pair with no
        # curvature gets a column of zeros, which keeps it out of every product.
        here = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        over_s_y = jnp.where(usable, 1 / jnp.where(usable, s_y, 1), 0)
        column = jnp.where(here, over_s_y, 0)
        r_inverse = jnp.where(False, s_y, state.r_inverse)  # takes on any explicit mesh
        r_inverse = rings.put(r_inverse, column, state.slot, axis=0)
        if self.memory > 1:
            older_s_y = jnp.where(here, 0, rings.project(ring_s, y))
            older = -over_s_y * rings.project((state.r_inverse,), (older_s_y,))
            r_inverse = rings.put(r_inverse, jnp.where(here, column, older), state.slot, axis=1)
        following = jnp.where(state.slot == self.memory - 1, 0, state.slot + 1)
        return Pairs(
            s=ring_s,
            y=ring_y,
            s_y=jnp.where(here, s_y, state.s_y),
            r_inverse=r_inverse,
            slot=jnp.where(usable, following, state.slot),
            steady=jnp.where(quadratic, state.steady + 1, 0),
            base=base,
        )

    def _base(self, state: Pairs, pair: Secant, given: Given) -> Any:
        """The diagonal, or the factor on the user's preconditioner, after the new pair."""
        if given:
            y_py = vectors.dot(pair.y, given(pair.y))
            fit = pair.s_y / jnp.where(y_py > 0, y_py, 1)
            return jnp.where(_normal(pair.s_y) & _normal(y_py), fit, state.base)
        # With a fixed diagonal, CG ends on a quadratic in about n steps. That is the better bet
        # only once learning has had a long time.
        learns = state.steady < max(2000, vectors.size(pair.s) // 5)
        return Diagonal().update(
            state.base, pair._replace(s_y=jnp.where(learns, pair.s_y, 0)), None
        )

    def step_back(self, state: Pairs, condition: Array) -> Pairs:
        """If `condition` holds, make the next update replace the newest pair, not the oldest."""
        return state._replace(slot=jnp.where(condition, self._newest(state), state.slot))

    def _newest(self, state: Pairs) -> Array:
        return jnp.where(state.slot == 0, self.memory, state.slot) - 1

    def _conjugated(self, state: Pairs, secant: Secant) -> tuple[Vector, Vector, Array, Array]:
        """s, y and s·y less their part along the last pair, and whether f acted as a quadratic."""
        slot = self._newest(state)
        s0, y0 = rings.read(state.s, slot), rings.read(state.y, slot)
        s0_y0 = rings.take(state.s_y, slot)
        s, y, s_y, _ = secant
        s_y0, s0_y = vectors.totals(lambda s, y, s0, y0: (s * y0, s0 * y), s, y, s0, y0)
        per_last = jnp.where(_normal(s0_y0), 1 / jnp.where(_normal(s0_y0), s0_y0, 1), 0)
        a, b = s_y0 * per_last, s0_y * per_last
        rest, asymmetry = s_y - a * s0_y, (a - b) * (s_y0 - s0_y)
        eps = float(jnp.finfo(s_y.dtype).eps)
        fits = (a * b > 0) & (rest > max(1e-6, 1e3 * eps) * s_y) & (asymmetry < 0.01 * rest)
        [fits] = once(fits & _normal(rest))
        a, b = once(jnp.where(fits, a, 0), jnp.where(fits, b, 0))
        s_y, quadratic = once(jnp.where(fits, rest, s_y), asymmetry < max(1e-12, eps) * s_y)
        s = vectors.each(lambda s, s0: s - a * s0, s, s0)
        y = vectors.each(lambda y, y0: y - b * y0, y, y0)
        # Fused with their store into the ring, these reads of it would make XLA copy the ring.
        s, y = lax.optimization_barrier((s, y))
        return s, y, s_y, quadratic

    def apply(self, state: Pairs, v: Vector, given: Given) -> Vector:
        a = rings.project((state.r_inverse,), (rings.project(state.s, v),))
        q = vectors.subtract(v, rings.combine(a, state.y))
        r = vectors.scaled(state.base, given(q)) if given else Diagonal().apply(state.base, q, None)
        [b] = rings.combine(state.s_y * a - rings.project(state.y, r), (state.r_inverse,))
        return vectors.each(operator.add, r, rings.combine(b, state.s))


@settings
class BySize:
    """The default: as much memory as pays at the problem's size."""

    def pick(self, n: int) -> Preconditioner:
        if n <= 64:
            return LimitedMemory(min(n + 1, 32))
        return LimitedMemory(8 if n <= 256 else 3 if n <= 50_000 else 1)


def _normal(value: Array) -> Array:
    """Whether `value` is positive, and it and its reciprocal are both in range."""
    tiny = jnp.finfo(value.dtype).tiny
    return (value > tiny) & (value < 1 / tiny)
