"""A small dense quadratic programme, by the dual method of Goldfarb and Idnani (1983).

It minimises g·d + d·H⁻¹d/2 subject to lower ≤ Ad ≤ upper. With d = −H(g + Aᵀμ) that is a
complementarity problem in the matrix AHAᵀ, whose active rows are kept swept (Goodnight, 1979).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import varying
from jaxcg.linalg.scalars import over_or

_PIVOTS = 5  # for each row: most rows enter once or never


class ActiveSet(NamedTuple):
    """Multipliers, with the tableau whose active block is minus the inverse of the matrix's."""

    tableau: Array
    side: Array  # 1 at an upper limit, −1 at a lower one, and 0 for a row that is not active
    multipliers: Array

    def correction(self, misses: Array) -> Array:
        """The change in the multipliers that takes these misses out of the active rows."""
        active = self.side != 0
        return jnp.where(active, -jnp.sum(self.tableau * jnp.where(active, misses, 0), 1), 0)


def solve(matrix: Array, free: Array, lower: Array, upper: Array) -> ActiveSet:
    """The μ for which `free` − `matrix`·μ is within the limits, and at one wherever μ is not 0.

    The matrix is positive definite, with a diagonal near 1.
    """
    rows, eps = jnp.arange(free.size, dtype=jnp.int32), jnp.finfo(free.dtype).eps
    Carry = tuple[Array, ActiveSet, Array, Array]

    def violations(side: Array, values: Array) -> Array:
        beyond = jnp.maximum(values - upper, lower - values)
        return jnp.where((side == 0) & (beyond > eps * jnp.abs(free)), beyond, 0)

    def pivot(carry: Carry) -> Carry:
        """Pull the entering row to its limit, or until an active row's multiplier is 0."""
        count, (tableau, side, multipliers), values, entering = carry
        beyond = violations(side, values)
        p = jnp.where(entering < 0, jnp.argmax(beyond).astype(jnp.int32), entering)
        sign = jnp.where(values[p] > upper[p], 1, -1).astype(side.dtype)
        column = sign * tableau[p]
        whole = beyond[p] / jnp.maximum(tableau[p, p], eps)
        leaves = (side * column > 0) & (lower < upper)
        room = jnp.where(leaves, jnp.maximum(over_or(0, multipliers, column), 0), jnp.inf)
        enters = whole <= jnp.min(room)
        step, k = (
            jnp.minimum(whole, jnp.min(room)),
            jnp.where(enters, p, jnp.int32(jnp.argmin(room))),
        )
        multipliers += step * jnp.where(side != 0, -column, jnp.where(rows == p, sign, 0))
        values -= step * jnp.where(side != 0, 0, column)
        side = jnp.where(rows == k, jnp.where(enters, sign, 0), side)
        multipliers = jnp.where((rows == k) & ~enters, 0, multipliers)
        active = ActiveSet(_swept(tableau, k), side, multipliers)
        return count + 1, active, values, jnp.where(enters, -1, p)

    def goes_on(carry: Carry) -> Array:
        count, active, values, _ = carry
        return jnp.any(violations(active.side, values) > 0) & (count < _PIVOTS * free.size)

    zeros = jnp.zeros_like(free)
    start = jnp.int32(0), ActiveSet(matrix, zeros, zeros), free, jnp.int32(-1)
    return varying.while_loop(goes_on, pivot, start)[1]


def _swept(tableau: Array, k: Array) -> Array:
    """Row k taken into the active set, or out of it again."""
    row, on = tableau[k], jnp.arange(len(tableau), dtype=k.dtype) == k
    edge = jnp.where(on, -1 / row[k], row / jnp.abs(row[k]))
    rest = tableau - row[:, None] * (row / row[k])[None]
    return jnp.where(on[:, None], edge[None], jnp.where(on[None], edge[:, None], rest))
