"""Eigenvalue and singular value decompositions that are safe in a batch.

cuSOLVER may abort a whole batch if one of its matrices is not finite. These functions give it zeros
in place of such a matrix, and return NaN for that matrix's values.
"""

import jax.numpy as jnp
from jax import Array


def eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Hermitian part of each matrix."""
    a, is_finite = _finite_or_zero((a + jnp.conj(a).mT) / 2)
    values, axes = jnp.linalg.eigh(a, symmetrize_input=False)
    return jnp.where(is_finite, values, jnp.nan), axes


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition of each matrix."""
    a, is_finite = _finite_or_zero(a)
    u, values, vh = jnp.linalg.svd(a, full_matrices=False)
    return u, jnp.where(is_finite, values, jnp.nan), vh


def _finite_or_zero(a: Array) -> tuple[Array, Array]:
    is_finite = jnp.all(jnp.isfinite(a), (-2, -1))[..., None]
    return jnp.where(is_finite[..., None], a, 0), is_finite
