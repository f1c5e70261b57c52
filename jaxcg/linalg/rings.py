"""A ring buffer of m vectors, such as the pairs of L-BFGS.

Each block of the buffer is an array with one row for each vector. The rows are flat, because XLA
would otherwise copy the buffer to flatten it for a product. Rows that may be sharded keep their
shape.

A buffer of one vector is a list that holds it, which XLA can update in place. Very small products
are written as sums, so that XLA can fuse them with the operations around them.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import precision, vectors
from jaxcg.linalg.reductions import SMALL, may_be_split
from jaxcg.linalg.vectors import Vector

Ring = Vector | list[Vector]


def empty(like: Vector, m: int) -> Ring:
    """A buffer of m zero vectors that are shaped `like` this one."""
    zeros = vectors.filled(like, 0)
    rows = lambda v: lax.broadcast(v if may_be_split() else v.reshape(-1), (m,))
    return [zeros] if m == 1 else vectors.each(rows, zeros)


def take(rows: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def put(rows: Array, new: Array, slot: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(rows, new, slot, axis, allow_negative_indices=False)


def read(ring: Ring, slot: Array, like: Vector) -> Vector:
    row = lambda rows, like: take(rows, slot).reshape(like.shape)
    return ring[0] if isinstance(ring, list) else vectors.each(row, ring, like)


def store(ring: Ring, v: Vector, slot: Array) -> Ring:
    if isinstance(ring, list):
        return [v]
    return vectors.each(lambda rows, new: put(rows, new.reshape(rows.shape[1:]), slot), ring, v)


def project(ring: Ring, v: Vector) -> Array:
    """The inner product of v with each vector in the buffer."""
    if isinstance(ring, list):
        return vectors.dot(ring[0], v)[None]

    def block(rows: Array, v: Array) -> Array:
        v = v.reshape(rows.shape[1:])
        # Explicit sharding refuses to contract a sharded axis.
        if rows.size <= SMALL or any(jax.typeof(v).sharding.spec):
            return jnp.sum(rows * v[None], tuple(range(1, rows.ndim)))
        return _tensordot(rows, v, v.ndim)

    return functools.reduce(operator.add, vectors.each(block, ring, v))


def combine(weights: Array, ring: Ring, like: Vector) -> Vector:
    """The linear combination of the buffer's vectors with these weights."""
    if isinstance(ring, list):
        return vectors.scaled(weights[0], ring[0])

    def block(rows: Array) -> Array:
        if rows.size <= SMALL:
            return jnp.sum(lax.broadcast_in_dim(weights, rows.shape, (0,)) * rows, 0)
        return _tensordot(weights, rows, 1)

    return vectors.each(lambda rows, like: block(rows).reshape(like.shape), ring, like)


def products(matrix: Array, vs: list[Array]) -> list[Array]:
    """Multiply a symmetric matrix by several flat vectors, in one pass over the matrix."""
    if matrix.size <= SMALL:
        return [jnp.sum(matrix * v[None], 1) for v in vs]
    if len(vs) == 1:
        return [_tensordot(matrix, vs[0], 1)]
    return list(_tensordot(jnp.stack(vs), matrix, 1))


@functools.partial(jax.jit, static_argnums=2)
def _tensordot(a: Array, b: Array, axes: int) -> Array:
    # Accelerators round the inputs of a product to fewer bits unless they are told not to.
    return precision.full(functools.partial(jnp.tensordot, axes=axes), a, b)
