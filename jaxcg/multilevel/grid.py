"""The hierarchy of grids for one array, and the spline basis functions of all its levels.

A `Pyramid` holds one number for each basis function. It is a list with an array for the finest
grid, one for each `Halving`, and one for the `Stack` of all the remaining levels. If the array has
no axis that is long enough to coarsen, the list has only its first element.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.multilevel.transfers import COARSEST_POINTS, Halving, Nodes, Stack, indices_along, padded

Pyramid = Sequence[Array]

MIN_AXIS_POINTS = 8  # A shorter axis holds channels, such as the six components of a stress.
# A dense transfer costs about the number of points times the longest axis. Up to this, that cost is
# negligible, so the remaining levels form a `Stack`.
_MAX_STACKED_WORK = 2**16


@dataclasses.dataclass(frozen=True)
class Grid:
    """The grid of an array of this shape, with its coarser levels."""

    shape: tuple[int, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that are coarsened, counted from the end."""
        long = tuple(a for a in range(-len(self.shape), 0) if self.shape[a] >= MIN_AXIS_POINTS)
        return long if all(self.shape) else ()

    @functools.cached_property
    def _transfers(self) -> tuple[list[Halving], Stack]:
        nodes: Nodes = {axis: np.arange(self.shape[axis], dtype=float) for axis in self.axes}
        sums: Nodes = {axis: np.ones_like(p) for axis, p in nodes.items()}
        halvings = []
        while math.prod(counts := [*map(len, nodes.values())]) * max(counts) > _MAX_STACKED_WORK:
            if max(counts) <= COARSEST_POINTS + 1:  # Leave at least one level for the stack.
                break
            halvings.append(Halving(nodes, sums))
            nodes, sums = halvings[-1].nodes, halvings[-1].sums
        return halvings, Stack(nodes, sums)

    def sizes(self, like: Pyramid) -> Pyramid:
        """Return each spline's sum over the finest grid, shaped to broadcast against `like`."""
        ones = jnp.ones((1,) * len(self.shape), like[0].dtype)
        if not self.axes:
            return [ones]
        halvings, stack = self._transfers
        halved = (t.sizes(v) for t, v in zip(halvings, like[1:-1], strict=True))
        return [ones, *halved, stack.sizes(like[-1])]

    def analyse(self, v: Array) -> Pyramid:
        """Return the inner product of the field v with each spline of each level."""
        if not self.axes:
            return [v]
        (halvings, stack), levels = self._transfers, [v]
        for halving in halvings:
            v = halving.restrict(v)
            levels.append(halving.with_seams(v))
        return [*levels, stack.restrict(jnp.broadcast_to(v, (stack.depth, *v.shape)))]

    def synthesise(self, coarse: Pyramid) -> Array:
        """Sum the coarse splines with these coefficients. `coarse` omits the finest level."""
        halvings, stack = self._transfers
        v = jnp.sum(stack.interpolate(coarse[-1]), 0)
        for halving, coefficients in zip(halvings[::-1], coarse[-2::-1], strict=True):
            v = halving.interpolate(v + halving.add_seams_to_ends(coefficients))
        return v

    def finer_means(self, values: Pyramid) -> Pyramid:
        """For each coarse spline, average the next finer level's values over its support."""
        (halvings, stack), sizes, sums = self._transfers, self.sizes(values), []
        v, size = values[0], sizes[0]
        for level, halving in enumerate(halvings, 1):
            sums.append(halving.with_seams(halving.restrict(v * size)))
            v, size = map(halving.without_seams, (values[level], sizes[level]))
        last = values[-1]  # The seams of the stacked levels are left out, as above.
        for axis in self.axes:
            last = jnp.where(indices_along(last, axis) == last.shape[axis] - 1, 0, last)
        fields = jnp.concatenate([v[None], stack.interpolate(last)[:-1]])
        sums.append(stack.restrict(fields * size[None]))
        return [total / jnp.where(n > 0, n, 1) for total, n in zip(sums, sizes[1:], strict=True)]

    def smooth(self, level: int, v: Array) -> Array:
        """Average each of a level's values with its neighbours, using the weights ¼, ½ and ¼.

        The end points and the seam are left out, because f may be far stiffer at a boundary.
        """
        for axis in self.axes:
            count: int | np.ndarray = v.shape[axis] - (level > 0)
            is_stack = v.ndim > len(self.shape)
            if is_stack:
                count = self._transfers[1].counts[axis].reshape(-1, *[1] * len(self.shape))
            difference = jnp.diff(v, axis=axis)
            index = indices_along(difference, axis)
            flux = jnp.where((index > 0) & (index < np.int32(count - 2)), difference / 4, 0)
            v = v + padded(flux, axis, 0, 1) - padded(flux, axis, 1, 0)
        return v
