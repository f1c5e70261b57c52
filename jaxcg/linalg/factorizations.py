"""Eigenvalue and singular value decompositions that are safe in a batch.

cuSOLVER may abort a whole batch if one of its matrices is not finite. These functions give it zeros
in place of such a matrix, and return NaN for that matrix's values.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import varying

_MOST_ROTATED = 6  # With more rows than this, LAPACK is quicker than Jacobi's method.


def eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Hermitian part of each matrix."""
    a, is_finite = _finite_or_zero((a + jnp.conj(a).mT) / 2)
    values, axes = jnp.linalg.eigh(a, symmetrize_input=False)
    return jnp.where(is_finite, values, jnp.nan), axes


def eigh_in_loop(a: Array) -> tuple[Array, Array]:
    """`eigh` of one real matrix whose entries are at most 1, for use inside a loop.

    On a CPU, XLA compiles a small loop as one kernel, which is several times faster, but only if
    the loop makes no call to LAPACK.
    """
    if len(a) > _MOST_ROTATED:
        return eigh(a)
    return lax.platform_dependent(a, cpu=_jacobi, default=eigh)


def _jacobi(a: Array) -> tuple[Array, Array]:
    """Jacobi's classical method (Golub and Van Loan, section 8.5), with eigenvalues ascending."""
    index = jnp.arange(len(a), dtype=jnp.int32)
    is_upper, identity = index[:, None] < index[None], jnp.eye(len(a), dtype=a.dtype)
    off_diagonal = lambda a: jnp.where(is_upper, abs(a), 0)
    times = lambda a, b: jnp.sum(a[:, :, None] * b[None], 1)

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, a, axes = carry
        p, q = jnp.divmod(lax.argmax(off_diagonal(a).ravel(), 0, jnp.int32), len(a))
        gap, coupling = a[q, q] - a[p, p], 2 * a[p, q]
        tangent = jnp.where(gap < 0, -coupling, coupling) / (abs(gap) + jnp.hypot(gap, coupling))
        cosine = lax.rsqrt(1 + tangent**2)
        is_entry = (index == p)[:, None] & (index == q)[None]
        rotation = identity * jnp.where((index == p) | (index == q), cosine, 1)[None]
        rotation += cosine * tangent * (is_entry.astype(a.dtype) - is_entry.T.astype(a.dtype))
        a = jnp.where(is_entry | is_entry.T, 0, times(rotation.T, times(a, rotation)))
        return count + 1, (a + a.T) / 2, times(axes, rotation)

    # The convergence is quadratic, and takes about three rotations for each entry.
    continues = lambda carry: (jnp.max(off_diagonal(carry[1])) > 1e-17) & (carry[0] < 10 * a.size)
    _, a, axes = varying.while_loop(continues, rotate, (jnp.int32(0), (a + a.T) / 2, identity))
    values = jnp.sum(a * identity, 0)
    precedes = (values[:, None] < values[None]) | ((values[:, None] == values[None]) & is_upper)
    order = (jnp.sum(precedes, 0, dtype=jnp.int32)[:, None] == index[None]).astype(a.dtype)
    return times(values[None], order)[0], times(axes, order)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition of each matrix."""
    a, is_finite = _finite_or_zero(a)
    u, values, vh = jnp.linalg.svd(a, full_matrices=False)
    return u, jnp.where(is_finite, values, jnp.nan), vh


def _finite_or_zero(a: Array) -> tuple[Array, Array]:
    is_finite = jnp.all(jnp.isfinite(a), (-2, -1))[..., None]
    return jnp.where(is_finite[..., None], a, 0), is_finite
