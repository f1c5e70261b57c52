"""From a grid to coarser ones, and back. Axes count from the end, so that any may lead.

Along an axis, a coarser grid keeps both ends and takes the middle of each pair of points between.
Linear interpolation from it is then the corner cutting of Chaikin (1974), so a coarse point stands
for a quadratic B-spline, which is smooth enough for an energy of fourth order. The first spline
alone has a value at the edge, and only it and the second have a slope there. So whatever holds the
edge, some of the splines span the fields that it allows.

A periodic energy would charge the spline at either end for its jump. So a level has one more entry
at the end of each axis, the seam, which stands for the sum of those two.
"""

import functools
import itertools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.linalg import precision

Nodes = Mapping[int, np.ndarray]  # for each axis of a grid, its points' places on the finest one

COARSEST = 3  # points: two ends and one between, which is all that a held edge leaves
_EDGE = 8  # entries at each end of an axis's table; those between are all alike
_LONG = 2**11  # entries; a longer table is not worth its memory as a constant


def coarser(nodes: Nodes) -> Nodes:
    def along(p: np.ndarray) -> np.ndarray:
        inner = np.pad(p[1:-1], (0, len(p) % 2), "edge")
        return np.r_[p[0], inner.reshape(-1, 2).mean(1), p[-1]]

    return {axis: along(p) if len(p) > COARSEST else p for axis, p in nodes.items()}


class Halving:
    """One level, by stencils. `sums` are those of the `fine` grid's splines, along each axis."""

    def __init__(self, fine: Nodes, sums: Nodes) -> None:
        self.nodes, self._counts = coarser(fine), {axis: len(p) for axis, p in fine.items()}
        halved = [axis for axis, p in fine.items() if len(p) > COARSEST]
        self._fractions = {axis: _fractions(fine[axis], self.nodes[axis]) for axis in halved}
        self.sums = {**sums, **{a: _summed(t, sums[a]) for a, t in self._fractions.items()}}

    def sizes(self, like: Array) -> Array:
        """Each spline's sum over the finest grid."""
        tables = (_along(np.r_[s, s[0] + s[-1]], axis, like) for axis, s in self.sums.items())
        return functools.reduce(jnp.multiply, tables)

    def restrict(self, v: Array) -> Array:
        for axis, t in self._fractions.items():
            (even, odd), span = t.T, 2 * len(t) + 1
            taps = np.r_[0, even], np.r_[0, odd], np.r_[1 - even, 0], np.r_[1 - odd, 0]
            wide = padded(v, axis, 2, 2 + v.shape[axis] % 2)
            terms = (
                _along(tap, axis, v) * lax.slice_in_dim(wide, k, k + span, 2, axis)
                for k, tap in enumerate(taps)
            )
            v = _kept(functools.reduce(jnp.add, terms))
        return v

    def interpolate(self, v: Array) -> Array:
        for axis, t in reversed(self._fractions.items()):
            v, first = _kept(v), v.ndim + axis
            left = jnp.expand_dims(lax.slice_in_dim(v, 0, -1, 1, axis), axis)
            right = jnp.expand_dims(lax.slice_in_dim(v, 1, None, 1, axis), axis)
            pairs = _along(1 - t, axis - 1, left) * left + _along(t, axis - 1, left) * right
            v = lax.slice_in_dim(
                lax.collapse(pairs, first, first + 2), 0, self._counts[axis], 1, axis
            )
        return v

    def with_seams(self, v: Array) -> Array:
        for axis in self.nodes:
            seam = lax.slice_in_dim(v, 0, 1, 1, axis) + lax.slice_in_dim(v, -1, None, 1, axis)
            v = jnp.concatenate([v, seam], axis)
        return v

    def onto_ends(self, v: Array) -> Array:
        """The transpose of `with_seams`."""
        for axis in self.nodes:
            v, seam = lax.slice_in_dim(v, 0, -1, 1, axis), lax.slice_in_dim(v, -1, None, 1, axis)
            at = places(v, axis)
            v = v + jnp.where((at == 0) | (at == v.shape[axis] - 1), seam, 0)
        return v

    def without_seams(self, v: Array) -> Array:
        return functools.reduce(lambda v, a: lax.slice_in_dim(v, 0, -1, 1, a), self.nodes, v)


class Stack:
    """All the levels under a small grid, on a new first axis, each padded to the size of the first.

    One matrix product for each axis serves them all, where stencils would take dozens of kernels.
    """

    def __init__(self, fine: Nodes, sums: Nodes) -> None:
        levels = [fine]
        while any(len(p) > COARSEST for p in levels[-1].values()):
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
        """Each level's coefficients, from a field of its own."""
        for axis, splines in self._splines.items():
            fields = _times(splines, fields, axis)
        return fields

    def interpolate(self, v: Array) -> Array:
        """Each level's field."""
        for axis, splines in reversed(self._splines.items()):
            v = _times(splines.swapaxes(1, 2), v, axis)
        return v


def padded(v: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(-v.ndim, 0)]
    return lax.pad(v, np.zeros((), v.dtype), widths)


def places(v: Array, axis: int) -> Array:
    return lax.broadcasted_iota(jnp.int32, v.shape, v.ndim + axis)


def _fractions(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """How far the fine points 2j and 2j + 1 lie from the coarse point j towards j + 1."""
    pairs = np.pad(fine, (0, len(fine) % 2), "edge").reshape(-1, 2)
    return (pairs - coarse[:-1, None]) / np.diff(coarse)[:, None]


def _summed(fractions: np.ndarray, fine: np.ndarray) -> np.ndarray:
    pairs = np.pad(fine, (0, len(fine) % 2)).reshape(-1, 2)
    return np.r_[((1 - fractions) * pairs).sum(1), 0] + np.r_[0, (fractions * pairs).sum(1)]


def _splines(nodes: list[np.ndarray]) -> np.ndarray:
    """By level, spline and point: the values on the first of these grids of the others' splines."""
    rows = np.eye(len(nodes[0]))
    stack = np.zeros((len(nodes) - 1, len(nodes[1]) + 1, len(rows)))
    for level, (fine, coarse) in enumerate(itertools.pairwise(nodes)):
        rows = np.array([np.interp(fine, coarse, hat) for hat in np.eye(len(coarse))]) @ rows
        stack[level, : len(rows)], stack[level, -1] = rows, rows[0] + rows[-1]
    return stack


def _times(matrices: np.ndarray, v: Array, axis: int) -> Array:
    product = functools.partial(jnp.einsum, "l...j,lij->l...i")
    moved = precision.full(product, jnp.moveaxis(v, axis, -1), jnp.asarray(matrices, v.dtype))
    return jnp.moveaxis(moved, -1, axis)


def _along(table: np.ndarray, axis: int, like: Array) -> Array:
    """The table, shaped to broadcast against `like` from this axis on."""
    shape = (1,) * (like.ndim + axis) + table.shape + (1,) * (-axis - table.ndim)
    table = table.astype(like.dtype)
    if len(table) <= _LONG:
        return jnp.asarray(table.reshape(shape))
    head, middle, tail = np.split(table, [_EDGE, -_EDGE])
    return jnp.concatenate([head, jnp.broadcast_to(middle[:1], middle.shape), tail]).reshape(shape)


def _kept(v: Array) -> Array:
    """Each entry has several readers, and XLA would compute it again for every one."""
    return lax.optimization_barrier(v)
