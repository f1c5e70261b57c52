"""Arithmetic on vectors: tuples of real arrays of one dtype.

The arrays are never joined into one, so each keeps its sharding.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import reductions

Vector = tuple[Array, ...]


def each(function: Callable[..., Any], *vectors: Vector) -> Vector:
    return tuple(function(*blocks) for blocks in zip(*vectors, strict=True))


def totals(function: Callable[..., Sequence[Array]], *vectors: Vector) -> list[Array]:
    """The sums of an elementwise function's several results, in one pass."""
    by_block = (reductions.sums(function(*blocks)) for blocks in zip(*vectors, strict=True))
    return [functools.reduce(operator.add, parts) for parts in zip(*by_block, strict=True)]


def total(function: Callable[..., Array], *vectors: Vector) -> Array:
    """The sum of an elementwise function."""
    return totals(lambda *blocks: [function(*blocks)], *vectors)[0]


def dot(a: Vector, b: Vector) -> Array:
    return total(operator.mul, a, b)


def subtract(a: Vector, b: Vector) -> Vector:
    return each(operator.sub, a, b)


def scaled(factor: Array, v: Vector) -> Vector:
    return each(lambda block: factor * block, v)


def filled(like: Vector, value: Any) -> Vector:
    """A vector of one value. `full_like` would drop an explicit sharding outside `set_mesh`."""
    return each(lambda block: jnp.where(False, block, value), like)


def masked(keep: Vector | None, v: Vector) -> Vector:
    return v if keep is None else each(lambda flags, block: jnp.where(flags, block, 0), keep, v)


def largest(*vectors: Vector) -> list[Array]:
    """‖v‖∞ of each vector, in one pass."""
    by_block = (reductions.maxima([*map(jnp.abs, blocks)]) for blocks in zip(*vectors, strict=True))
    return [functools.reduce(jnp.maximum, parts) for parts in zip(*by_block, strict=True)]


def norm(v: Vector, order: float = 2) -> Array:
    """The p-norm, safe from overflow and underflow."""
    [top] = largest(v)
    if order == jnp.inf:
        return top
    unit = jnp.where((top > 0) & jnp.isfinite(top), power_of_two(top), 1)
    return unit * total(lambda block: jnp.abs(block / unit) ** order, v) ** (1 / order)


def size(v: Vector) -> int:
    return sum(block.size for block in v)


def power_of_two(value: Array) -> Array:
    """A power of two near `value`, whose reciprocal is also a normal number."""
    info = jnp.finfo(value.dtype)
    value = jnp.clip(value, 4 * float(info.tiny), 0.25 / float(info.tiny))
    return lax.reduce_precision(value, exponent_bits=info.nexp, mantissa_bits=0)


def safe_scale(length: Array) -> Array:
    """1 while `length` to the fourth is well in range, else the power of two that undoes it."""
    limit = 2.0 ** (jnp.finfo(length.dtype).maxexp * 5 // 32)
    return jnp.where((length < limit) & (length > 1 / limit), 1, 1 / power_of_two(length))
