"""Measure how much each constraint changes when the variables move by their own size.

A few finite differences serve for any number of constraints. SQP uses the Jacobian's rows instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.objective import Objective
from jaxcg.solver.problem import Problem
from jaxcg.spaces.space import Point

# This many random directions estimate the norm of a gradient to within this factor. Its square has
# about a χ² distribution with 8 degrees of freedom, which misses by more once in 1,000 times.
_PROBES, _SAMPLING_ERROR = 8, 3
# The entries of x seem to share one unit if their `vectors.spread` is below this, about a decade.
_SPREAD_OF_ONE_UNIT = 2.0


class Slopes(NamedTuple):
    """The result of one measurement."""

    values: Array  # for each constraint
    lengths: Vector  # the move of each variable that the values refer to
    is_new: Array  # whether they were measured; if not, the values mean nothing


def by_differences(
    problem: Problem, objective: Objective, point: Point, lengths: Vector, eps: float, wanted: Array
) -> Array:
    """The slopes along each axis or, with many variables, along a few random directions."""
    x, count, zeros = point.x, min(problem.packing.size, _PROBES), jnp.zeros_like(point.aux.c)

    def add_probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, at_x, slopes = carry
        there = objective.constraints(_probe_point(problem, x, lengths, eps, k))
        at_x = jnp.where(k == 0, there, at_x)
        slope = jnp.where(jnp.isfinite(there - at_x), (there - at_x) / eps**0.5, 0)
        return k + 1, at_x, jnp.hypot(slopes, slope)

    start = jnp.int32(0), zeros, zeros
    *_, slopes = xla.repeat(lambda carry: wanted & (carry[0] <= count), add_probe, start)
    if problem.packing.size <= _PROBES:
        return slopes
    # Similar constraints should get the same penalty, so remove what sampling error can explain.
    typical, _ = vectors.spread((slopes,))
    return jnp.clip(typical, slopes / _SAMPLING_ERROR, slopes * _SAMPLING_ERROR)


def jacobian_rows(
    objective: Objective, x: Vector, rows: Array, wanted: Array, most: Any
) -> tuple[Array, Array]:
    """Replace the `wanted` rows, up to `most` of them, by the Jacobian's. Also return how many."""
    count = jnp.minimum(jnp.sum(wanted, dtype=jnp.int32), most)

    def add_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rows = carry
        is_next = wanted & (jnp.cumsum(wanted, dtype=jnp.int32) == k + 1)
        row = objective.constraint_gradient(x, is_next.astype(rows.dtype))
        return k + 1, jnp.where(is_next[:, None], vectors.ravel(row), rows)

    count, rows = xla.repeat(lambda carry: carry[0] < count, add_row, (jnp.int32(0), rows))
    return rows, count


def of_rows(rows: Array, lengths: Vector) -> Array:
    """The slopes from a Jacobian: the norms of its scaled rows, computed without overflow."""
    changes = rows * vectors.ravel(lengths)
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    largest = jnp.max(jnp.abs(changes), 1)
    return largest * jnp.sqrt(jnp.sum(over_or(0, changes, largest[:, None]) ** 2, 1))


def lengths(x: Vector) -> Vector:
    """The size of each variable: the mean of all, or its own if they lie far apart."""
    geometric_mean, spread = vectors.spread(x)
    mean = vectors.total(jnp.abs, x) / vectors.size(x)
    has_one_unit = spread < _SPREAD_OF_ONE_UNIT
    shared = jnp.where(has_one_unit, jnp.maximum(mean, geometric_mean), geometric_mean)
    return vectors.each(lambda x: jnp.where(has_one_unit | (x == 0), shared, abs(x)), x)


def _probe_point(problem: Problem, x: Vector, lengths: Vector, eps: float, k: Array) -> Vector:
    """Probe 0 is x itself. A variable that would leave its bounds moves the other way."""
    space, packing = problem.space, problem.packing
    if packing.size <= _PROBES:
        axis = jnp.arange(packing.size, dtype=k.dtype) == k - 1
        z = vectors.unravel(axis.astype(packing.dtype), x)
    else:  # The entries of `scatter` have a mean square of 7/12.
        z = vectors.scaled((12 / 7 / _PROBES) ** 0.5, vectors.scatter(x, k))
    move = vectors.each(lambda z, length: jnp.where(k == 0, 0, eps**0.5 * z * length), z, lengths)
    ahead = vectors.add(x, move)
    inward = lambda x, move, ahead, allowed: jnp.where(ahead == allowed, ahead, x - move)
    near = vectors.each(inward, x, move, ahead, space.nearest(ahead))
    return xla.once(space.nearest(packing.round(near)))
