"""Preconditioners that are learned from the steps s and the gradient changes y of the solve.

Where the user gives a preconditioner too, it arrives as `given` and replaces the diagonal.
"""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.settings import settings, static
from jaxcg.rules.vectors import Vector

Given = Callable[[Vector], Vector] | None


@runtime_checkable
class Preconditioner(Protocol):
    """A positive definite estimate P of the inverse Hessian."""

    def init(self, like: Vector, scale: Array, given: Given) -> Any:
        """The state in which P is `given`, or else `scale` times the identity."""

    def update(self, state: Any, s: Vector, y: Vector, s_y: Array, given: Given) -> Any:
        """Learn from one step. One with s·y ≤ 0 shows no curvature, and is ignored."""

    def apply(self, state: Any, v: Vector, given: Given) -> Vector:
        """Pv."""


@settings
class Diagonal:
    """The diagonal of the BFGS update, rescaled at each step (Gilbert and Lemaréchal, 1989).

    With B = 1/P elementwise: B ← (y·Py / s·y) B, then B ← B + y²/s·y − (Bs)²/s·Bs.
    """

    def init(self, like: Vector, scale: Array, given: Given) -> Vector:
        return () if given else vectors.each(lambda v: jnp.zeros_like(v) + 1 / scale, like)

    def update(self, state: Vector, s: Vector, y: Vector, s_y: Array, given: Given) -> Vector:
        if given:
            return state
        y_py, s_bs = vectors.totals(lambda s, y, b: (y * (y / b), s * (s * b)), s, y, state)
        usable = _normal(s_y) & _normal(y_py) & _normal(s_bs)
        over_s_y, over_s_bs = (1 / jnp.where(usable, v, 1) for v in (s_y, s_bs))
        info = jnp.finfo(s_y.dtype)

        def learn(b: Array, s: Array, y: Array) -> Array:
            kept = jnp.maximum(1 - (s * b) * (s * over_s_bs), info.eps)
            new = (y_py * over_s_y) * b * kept + y * (y * over_s_y)
            return jnp.where(usable, jnp.clip(new, info.tiny, 1 / info.tiny), b)

        return vectors.each(learn, state, s, y)

    def apply(self, state: Vector, v: Vector, given: Given) -> Vector:
        return given(v) if given else vectors.each(operator.truediv, v, state)


class Pairs(NamedTuple):
    """The last m steps, in a ring. R is the triangle of sᵢ·yⱼ with i no newer than j."""

    s: Vector
    y: Vector
    s_y: Array
    r_inverse: Array
    slot: Array
    base: Any  # the diagonal, or the factor on the user's preconditioner


@settings
class LimitedMemory:
    """The L-BFGS matrix of the last `memory` steps, built on the learned `Diagonal`.

    It holds 2·memory + 1 vectors. It is applied in the compact form of Byrd, Nocedal and Schnabel
    (1994), which takes four matrix-vector products and no loop. Since Py = s, the β of `DK` is
    zero, and that method is then L-BFGS.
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
        ring = vectors.each(lambda v: lax.broadcast(jnp.zeros_like(v), (m,)), like)
        base = jnp.ones_like(scale) if given else Diagonal().init(like, scale, None)
        zeros = functools.partial(jnp.zeros, dtype=scale.dtype)
        return Pairs(ring, ring, zeros(m), zeros((m, m)), jnp.zeros((), jnp.int32), base)

    def update(self, state: Pairs, s: Vector, y: Vector, s_y: Array, given: Given) -> Pairs:
        usable = _normal(s_y)
        if given:
            y_py = vectors.dot(y, given(y))
            base = jnp.where(usable & _normal(y_py), s_y / jnp.where(y_py > 0, y_py, 1), state.base)
        else:
            base = Diagonal().update(state.base, s, y, s_y, None)

        def store(ring: Array, v: Array) -> Array:
            return lax.dynamic_update_index_in_dim(ring, v, state.slot, 0)

        ring_s, ring_y = vectors.each(store, state.s, s), vectors.each(store, state.y, y)
        # The oldest pair leaves R⁻¹ with its row, and the new one adds a column. A pair with no
        # curvature gets a column of zeros, which keeps it out of every product.
        here = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        kept = jnp.where(here[:, None] | here[None, :], 0, state.r_inverse)
        over_s_y = jnp.where(usable, 1 / jnp.where(usable, s_y, 1), 0)
        column = jnp.where(here, 1, -_matmul(kept, _project(ring_s, y))) * over_s_y
        return Pairs(
            s=ring_s,
            y=ring_y,
            s_y=jnp.where(here, s_y, state.s_y),
            r_inverse=jnp.where(here[None, :], column[:, None], kept),
            slot=jnp.where(usable, lax.rem(state.slot + 1, jnp.int32(self.memory)), state.slot),
            base=base,
        )

    def apply(self, state: Pairs, v: Vector, given: Given) -> Vector:
        a = _matmul(state.r_inverse, _project(state.s, v))
        q = vectors.subtract(v, _combine(a, state.y))
        r = vectors.scaled(state.base, given(q)) if given else Diagonal().apply(state.base, q, None)
        b = _matmul(state.s_y * a - _project(state.y, r), state.r_inverse)
        return vectors.each(operator.add, r, _combine(b, state.s))


@settings
class BySize:
    """The default: as much memory as pays at the problem's size."""

    def pick(self, n: int) -> Preconditioner:
        return Diagonal() if n > 50_000 else LimitedMemory(10 if n > 100 else min(30, 2 * n + 4))


def _normal(value: Array) -> Array:
    """Whether `value` is positive, and it and its reciprocal are both in range."""
    tiny = jnp.finfo(value.dtype).tiny
    return (value > tiny) & (value < 1 / tiny)


# Accelerators round the inputs of a product to fewer bits unless they are told not to.
_matmul = functools.partial(jnp.matmul, precision="highest")


def _project(ring: Vector, v: Vector) -> Array:
    """The inner product of v with each vector of the ring."""

    def block(rows: Array, v: Array) -> Array:
        axes = tuple(range(1, rows.ndim))
        if any(jax.typeof(v).sharding.spec):  # explicit sharding refuses to contract such an axis
            return jnp.sum(rows * v[None], axes)
        return jnp.tensordot(rows, v, v.ndim, precision="highest")

    return functools.reduce(operator.add, vectors.each(block, ring, v))


def _combine(weights: Array, ring: Vector) -> Vector:
    return vectors.each(lambda rows: jnp.tensordot(weights, rows, 1, precision="highest"), ring)
