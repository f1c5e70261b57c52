"""Restriction to coarser grids, and interpolation from them.

Along an axis, a coarser grid keeps both end points and takes the midpoint of each pair of points
between them. Repeated linear interpolation from it is the corner cutting of Chaikin (1974). So the
basis function of a coarse point is a quadratic B-spline, which is smooth enough for an energy of
fourth order. Only the first spline is nonzero at the boundary, and only the first two have a slope
there. So for any boundary condition, a subset of the splines spans the fields that satisfy it.

With periodic boundaries, the spline at either end has a jump, and therefore a high energy. So each
coarse level has one extra entry at the end of each axis. This entry is called the seam, and its
basis function is the sum of the two end splines, which has no jump.

Axes are counted from the end, so that arrays may have extra leading axes.
"""

import functools
import itertools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.linalg import precision

# For each axis of a grid, the positions of its points in the coordinates of the finest grid.
Nodes = Mapping[int, np.ndarray]

COARSEST_POINTS = 3  # One interior point remains free even if both ends are fixed.
_EDGE_ENTRIES = 8  # A table of weights is constant except for this many entries at each end.
_MAX_TABLE_ENTRIES = 2**11  # A longer table is built by broadcasting, to keep the program small.


def coarser(nodes: Nodes) -> Nodes:
    """Return the points of the next coarser grid."""

    def along(p: np.ndarray) -> np.ndarray:
        inner = np.pad(p[1:-1], (0, len(p) % 2), "edge")
        return np.r_[p[0], inner.reshape(-1, 2).mean(1), p[-1]]

    return {axis: along(p) if len(p) > COARSEST_POINTS else p for axis, p in nodes.items()}


class Halving:
    """The transfer between a grid and the next coarser one, computed with stencils.

    `sums` holds, for each axis, the sum over the finest grid of each spline of the `fine` grid. The
    attributes `nodes` and `sums` describe the coarser grid in the same way.
    """

    def __init__(self, fine: Nodes, sums: Nodes) -> None:
        self.nodes, self._counts = coarser(fine), {axis: len(p) for axis, p in fine.items()}
        halved = [axis for axis, p in fine.items() if len(p) > COARSEST_POINTS]
        self._fractions = {axis: _fractions(fine[axis], self.nodes[axis]) for axis in halved}
        self.sums = {
            **sums,
            **{a: _restricted_sums(t, sums[a]) for a, t in self._fractions.items()},
        }

    def sizes(self, like: Array) -> Array:
        """Return the sum of each coarse spline over the finest grid, including the seams."""
        tables = (_table_along(np.r_[s, s[0] + s[-1]], axis, like) for axis, s in self.sums.items())
        return functools.reduce(jnp.multiply, tables)

    def restrict(self, v: Array) -> Array:
        """Apply the transpose of `interpolate`. Each coarse point gathers four fine ones."""
        for axis, t in self._fractions.items():
            (even, odd), span = t.T, 2 * len(t) + 1
            taps = np.r_[0, even], np.r_[0, odd], np.r_[1 - even, 0], np.r_[1 - odd, 0]
            extended = padded(v, axis, 2, 2 + v.shape[axis] % 2)
            terms = (
                _table_along(tap, axis, v) * lax.slice_in_dim(extended, k, k + span, 2, axis)
                for k, tap in enumerate(taps)
            )
            v = _materialised(functools.reduce(jnp.add, terms))
        return v

    def interpolate(self, v: Array) -> Array:
        """Interpolate linearly from the coarse grid to the fine one, one axis at a time."""
        for axis, t in reversed(self._fractions.items()):
            v, first = _materialised(v), v.ndim + axis
            left = jnp.expand_dims(lax.slice_in_dim(v, 0, -1, 1, axis), axis)
            right = jnp.expand_dims(lax.slice_in_dim(v, 1, None, 1, axis), axis)
            pairs = (
                _table_along(1 - t, axis - 1, left) * left + _table_along(t, axis - 1, left) * right
            )
            v = lax.slice_in_dim(
                lax.collapse(pairs, first, first + 2), 0, self._counts[axis], 1, axis
            )
        return v

    def with_seams(self, v: Array) -> Array:
        """Append the seam, which is the sum of the two end entries, to each axis."""
        for axis in self.nodes:
            seam = lax.slice_in_dim(v, 0, 1, 1, axis) + lax.slice_in_dim(v, -1, None, 1, axis)
            v = jnp.concatenate([v, seam], axis)
        return v

    def add_seams_to_ends(self, v: Array) -> Array:
        """Apply the transpose of `with_seams`."""
        for axis in self.nodes:
            v, seam = lax.slice_in_dim(v, 0, -1, 1, axis), lax.slice_in_dim(v, -1, None, 1, axis)
            at = indices_along(v, axis)
            v = v + jnp.where((at == 0) | (at == v.shape[axis] - 1), seam, 0)
        return v

    def without_seams(self, v: Array) -> Array:
        return functools.reduce(lambda v, a: lax.slice_in_dim(v, 0, -1, 1, a), self.nodes, v)


class Stack:
    """The transfers between a small grid and all its coarser levels at once.

    The levels are stacked along a new first axis, each padded to the size of the largest. One
    matrix product for each axis then serves them all, where stencils would need dozens of kernels.
    """

    def __init__(self, fine: Nodes, sums: Nodes) -> None:
        levels = [fine]
        while any(len(p) > COARSEST_POINTS for p in levels[-1].values()):
            levels.append(coarser(levels[-1]))
        self.counts = {axis: np.array([len(at[axis]) for at in levels[1:]]) for axis in fine}
        self._splines = {axis: _splines([at[axis] for at in levels]) for axis in fine}
        self._sums = {axis: splines @ sums[axis] for axis, splines in self._splines.items()}
        self.depth = len(levels) - 1

    def sizes(self, like: Array) -> Array:
        """Each spline's sum over the finest grid, and 0 for the padding."""
        others = lambda axis: tuple(a for a in range(1 - like.ndim, 0) if a != axis)
        tables = (np.expand_dims(sums, others(axis)) for axis, sums in self._sums.items())
        return jnp.asarray(functools.reduce(np.multiply, tables), like.dtype)

    def restrict(self, fields: Array) -> Array:
        """For each k, restrict the fine field `fields[k]` to the k-th coarser level."""
        for axis, splines in self._splines.items():
            fields = _multiply_along(splines, fields, axis)
        return fields

    def interpolate(self, v: Array) -> Array:
        """Interpolate each level's coefficients to a field of its own on the fine grid."""
        for axis, splines in reversed(self._splines.items()):
            v = _multiply_along(splines.swapaxes(1, 2), v, axis)
        return v


def padded(v: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(-v.ndim, 0)]
    return lax.pad(v, np.zeros((), v.dtype), widths)


def indices_along(v: Array, axis: int) -> Array:
    return lax.broadcasted_iota(jnp.int32, v.shape, v.ndim + axis)


def _fractions(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return where fine points 2j and 2j + 1 lie between coarse points j and j + 1, from 0 to 1."""
    pairs = np.pad(fine, (0, len(fine) % 2), "edge").reshape(-1, 2)
    return (pairs - coarse[:-1, None]) / np.diff(coarse)[:, None]


def _restricted_sums(fractions: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return the sums of the coarse splines along one axis, given those of the fine splines."""
    pairs = np.pad(fine, (0, len(fine) % 2)).reshape(-1, 2)
    return np.r_[((1 - fractions) * pairs).sum(1), 0] + np.r_[0, (fractions * pairs).sum(1)]


def _splines(nodes: list[np.ndarray]) -> np.ndarray:
    """Return the values of the coarser grids' splines on the first grid.

    The result is indexed by level, spline and point. The last spline of each level is the seam.
    """
    rows = np.eye(len(nodes[0]))
    stack = np.zeros((len(nodes) - 1, len(nodes[1]) + 1, len(rows)))
    for level, (fine, coarse) in enumerate(itertools.pairwise(nodes)):
        rows = np.array([np.interp(fine, coarse, hat) for hat in np.eye(len(coarse))]) @ rows
        stack[level, : len(rows)], stack[level, -1] = rows, rows[0] + rows[-1]
    return stack


def _multiply_along(matrices: np.ndarray, v: Array, axis: int) -> Array:
    """Multiply each level of v by that level's matrix, along one axis."""
    product = functools.partial(jnp.einsum, "l...j,lij->l...i")
    moved = precision.full(product, jnp.moveaxis(v, axis, -1), jnp.asarray(matrices, v.dtype))
    return jnp.moveaxis(moved, -1, axis)


def _table_along(table: np.ndarray, axis: int, like: Array) -> Array:
    """Return a table of weights as a JAX array that broadcasts against `like` from `axis` on."""
    shape = (1,) * (like.ndim + axis) + table.shape + (1,) * (-axis - table.ndim)
    table = table.astype(like.dtype)
    if len(table) <= _MAX_TABLE_ENTRIES:
        return jnp.asarray(table.reshape(shape))
    head, middle, tail = np.split(table, [_EDGE_ENTRIES, -_EDGE_ENTRIES])
    return jnp.concatenate([head, jnp.broadcast_to(middle[:1], middle.shape), tail]).reshape(shape)


def _materialised(v: Array) -> Array:
    """Make XLA store v. Otherwise it would compute each entry again for each of its consumers."""
    return lax.optimization_barrier(v)
