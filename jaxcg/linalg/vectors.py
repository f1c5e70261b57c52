"""Arithmetic on vectors: tuples of real arrays of one dtype.

Most vectors have one block. A sharded or very large leaf is a block of its own.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg.linalg import reductions, xla
from jaxcg.linalg.scalars import over_or, power_of_two

Vector = tuple[Array, ...]


def each(function: Callable[..., Any], *vectors: Vector) -> Vector:
    """Apply `function` to the corresponding blocks of the vectors."""
    return tuple(function(*blocks) for blocks in zip(*vectors, strict=True))


def totals(function: Callable[..., Sequence[Array]], *vectors: Vector) -> list[Array]:
    """Sum each of the results of an elementwise function, in one pass over the vectors."""
    by_block = (reductions.sums(function(*blocks)) for blocks in zip(*vectors, strict=True))
    return [functools.reduce(operator.add, parts) for parts in zip(*by_block, strict=True)]


def total(function: Callable[..., Array], *vectors: Vector) -> Array:
    """The sum of an elementwise function."""
    return totals(lambda *blocks: [function(*blocks)], *vectors)[0]


def dot(a: Vector, b: Vector) -> Array:
    return total(operator.mul, a, b)


def add(a: Vector, b: Vector) -> Vector:
    return each(operator.add, a, b)


def multiply(a: Vector, b: Vector) -> Vector:
    return each(operator.mul, a, b)


def subtract(a: Vector, b: Vector) -> Vector:
    return each(operator.sub, a, b)


def scaled(factor: Array, v: Vector) -> Vector:
    return each(lambda block: factor * block, v)


def filled(like: Vector, value: Any) -> Vector:
    """A constant vector. `full_like` would drop an explicit sharding outside `set_mesh`."""
    return each(lambda block: jnp.where(False, block, value), like)


def divide(a: Vector, b: Vector) -> Vector:
    return each(operator.truediv, a, b)


def masked(keep: Vector, v: Vector) -> Vector:
    return each(lambda flags, block: jnp.where(flags, block, 0), keep, v)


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


def ravel(v: Vector) -> Array:
    """Concatenate the blocks into one flat array, which is replicated on every device."""
    return jnp.concatenate([unsplit(block).reshape(-1) for block in v])


def unravel(flat: Array, like: Vector) -> Vector:
    """The inverse of `ravel`."""
    pieces = lax.split(flat, [block.size for block in like])
    # Adding these zeros gives each piece the sharding of its block.
    placed = lambda piece, v: piece.reshape(v.shape) + jnp.where(False, v, 0)
    return each(placed, tuple(pieces), like)


def scatter(like: Vector, seed: Array) -> Vector:
    """A reproducible pseudorandom vector, whose entries have random signs and sizes of 0.5 to 1."""

    def block(v: Array, index: int) -> Array:
        bits = jnp.zeros_like(v, jnp.uint32) + (seed + 64 * index).astype(jnp.uint32)
        for axis in range(v.ndim):
            bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, v.shape, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # These are the constants of MurmurHash3.
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier) + jnp.uint32(0x9E3779B1)
        uniform = (bits >> 8).astype(v.dtype) / 2**24 - 0.5
        return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)

    return tuple(map(block, like, range(len(like))))


def unsplit(array: Any) -> Any:
    """Replicate an explicitly sharded array, so that it can be indexed and reshaped."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def spread(v: Vector) -> tuple[Array, Array]:
    """Return the geometric mean of the nonzero magnitudes, and the spread of their logarithms.

    The spread is the standard deviation, or a sixth of the largest deviation if that is greater.
    """
    logs = xla.once(each(lambda v: jnp.log(jnp.where(v == 0, 1, jnp.abs(v))), v))
    count, logs_sum = totals(lambda v, log: ((v != 0).astype(log.dtype), log), v, logs)
    mean = over_or(0, logs_sum, count)
    gaps = each(lambda v, log: jnp.where(v == 0, 0, log - mean), v, logs)
    deviation = jnp.sqrt(over_or(0, dot(gaps, gaps), count))
    return jnp.exp(mean), jnp.maximum(deviation, largest(gaps)[0] / 6)
