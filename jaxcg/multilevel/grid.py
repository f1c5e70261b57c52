"""One array as a grid, with the splines of all its levels.

Whatever has an entry for each spline is a `Pyramid`: the array's own points, each `Halving`, and
the `Stack` of the rest. An array with no long axis has only the first.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.multilevel.transfers import COARSEST, Halving, Nodes, Stack, padded, places

Pyramid = Sequence[Array]

SHORTEST = 8  # points; a shorter axis holds channels, such as the six components of a stress
_STACKED = 2**16  # points times the longest axis: the work of a matrix product that is negligible


@dataclasses.dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that are coarsened, counted from the end."""
        long = tuple(a for a in range(-len(self.shape), 0) if self.shape[a] >= SHORTEST)
        return long if all(self.shape) else ()

    @functools.cached_property
    def _transfers(self) -> tuple[list[Halving], Stack]:
        nodes: Nodes = {axis: np.arange(self.shape[axis], dtype=float) for axis in self.axes}
        sums: Nodes = {axis: np.ones_like(p) for axis, p in nodes.items()}
        halvings = []
        while math.prod(counts := [*map(len, nodes.values())]) * max(counts) > _STACKED:
            if max(counts) <= COARSEST + 1:  # the stack needs a level
                break
            halvings.append(Halving(nodes, sums))
            nodes, sums = halvings[-1].nodes, halvings[-1].sums
        return halvings, Stack(nodes, sums)

    def sizes(self, like: Pyramid) -> Pyramid:
        """What `analyse` gives for a field of ones, in shapes that broadcast."""
        ones = jnp.ones((1,) * len(self.shape), like[0].dtype)
        if not self.axes:
            return [ones]
        halvings, stack = self._transfers
        halved = (t.sizes(v) for t, v in zip(halvings, like[1:-1], strict=True))
        return [ones, *halved, stack.sizes(like[-1])]

    def analyse(self, v: Array) -> Pyramid:
        """The product of v with each spline."""
        if not self.axes:
            return [v]
        (halvings, stack), levels = self._transfers, [v]
        for halving in halvings:
            v = halving.restrict(v)
            levels.append(halving.with_seams(v))
        return [*levels, stack.restrict(jnp.broadcast_to(v, (stack.depth, *v.shape)))]

    def synthesise(self, coarse: Pyramid) -> Array:
        """The transpose of `analyse`, for a pyramid that lacks its first level."""
        halvings, stack = self._transfers
        v = jnp.sum(stack.interpolate(coarse[-1]), 0)
        for halving, own in zip(halvings[::-1], coarse[-2::-1], strict=True):
            v = halving.interpolate(v + halving.onto_ends(own))
        return v

    def inherit(self, values: Pyramid) -> Pyramid:
        """For each coarse spline, the mean of the next finer level's values under it."""
        (halvings, stack), sizes, sums = self._transfers, self.sizes(values), []
        v, size = values[0], sizes[0]
        for level, halving in enumerate(halvings, 1):
            sums.append(halving.with_seams(halving.restrict(v * size)))
            v, size = map(halving.without_seams, (values[level], sizes[level]))
        last = values[-1]
        for axis in self.axes:
            last = jnp.where(places(last, axis) == last.shape[axis] - 1, 0, last)
        fields = jnp.concatenate([v[None], stack.interpolate(last)[:-1]])
        sums.append(stack.restrict(fields * size[None]))
        return [total / jnp.where(n > 0, n, 1) for total, n in zip(sums, sizes[1:], strict=True)]

    def smooth(self, level: int, v: Array) -> Array:
        """A mean over neighbours. The ends and the seam stay apart: they may be far stiffer."""
        for axis in self.axes:
            count: int | np.ndarray = v.shape[axis] - (level > 0)
            if v.ndim > len(self.shape):
                count = self._transfers[1].counts[axis].reshape(-1, *[1] * len(self.shape))
            gap = jnp.diff(v, axis=axis)
            at = places(gap, axis)
            flow = jnp.where((at > 0) & (at < np.int32(count - 2)), gap / 4, 0)
            v = v + padded(flow, axis, 0, 1) - padded(flow, axis, 1, 0)
        return v
