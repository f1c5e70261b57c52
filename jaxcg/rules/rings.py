"""A ring of m vectors: each block is an array whose first axis is the ring's.

A ring of one is that vector in a list. XLA can update it in place, and fuse its products.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.vectors import Vector

Ring = Vector | list[Vector]
# Accelerators round the inputs of a product to fewer bits unless they are told not to.
matmul = functools.partial(jnp.matmul, precision="highest")
_tensordot = functools.partial(jnp.tensordot, precision="highest")


def empty(like: Vector, m: int) -> Ring:
    zeros = vectors.filled(like, 0)
    return [zeros] if m == 1 else vectors.each(lambda v: lax.broadcast(v, (m,)), zeros)


def read(ring: Ring, slot: Array) -> Vector:
    if isinstance(ring, list):
        return ring[0]
    return vectors.each(lambda rows: lax.dynamic_index_in_dim(rows, slot, keepdims=False), ring)


def store(ring: Ring, v: Vector, slot: Array) -> Ring:
    if isinstance(ring, list):
        return [v]
    return vectors.each(lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, slot, 0), ring, v)


def project(ring: Ring, v: Vector) -> Array:
    """The inner product of v with each vector of the ring."""
    if isinstance(ring, list):
        return vectors.dot(ring[0], v)[None]

    def block(rows: Array, v: Array) -> Array:
        if any(jax.typeof(v).sharding.spec):  # explicit sharding refuses to contract such an axis
            return jnp.sum(rows * v[None], tuple(range(1, rows.ndim)))
        return _tensordot(rows, v, v.ndim)

    return functools.reduce(operator.add, vectors.each(block, ring, v))


def combine(weights: Array, ring: Ring) -> Vector:
    if isinstance(ring, list):
        return vectors.scaled(weights[0], ring[0])
    return vectors.each(lambda rows: _tensordot(weights, rows, 1), ring)
