"""What rounding error lets the finish see at a point.

Lengths are measured in scaled variables, in which the Hessian has a diagonal of about 1. So they
do not depend on the units of x, and a squared length is an amount of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import float64, vectors
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.problem import Problem
from jaxcg.spaces.space import Point

ROUNDINGS = 16  # the relative error of a short computation, in units of the machine epsilon
MARGIN = 1e3  # long sums and cancellation inside f can multiply that error by about this much


class Accuracy(NamedTuple):
    length: Array  # of x
    slope: Array  # the rounding error in the scaled gradient
    value: Array  # the rounding error in f
    null_slope: Array  # a smaller slope along a direction with no curvature is not worth following

    @classmethod
    def at(cls, problem: Problem, point: Point, scale: Vector, start: Vector) -> "Accuracy":
        """Estimates that are right for a sum of squares whose terms are as large as the scaled x."""
        extents = (problem.space.extent(point._replace(x=x)) for x in (point.x, start))
        terms = lambda x, x0, s: ((x * s) ** 2, (x0 * s) ** 2)
        length, first_length = map(jnp.sqrt, vectors.totals(terms, *extents, scale))
        root_f = jnp.sqrt(abs(point.f))
        error = ROUNDINGS * problem.rounding_error
        # The last term lets a minimum at 0 be reached, to within one rounding of the start.
        slope = error * (length + root_f) + float64.EPS * first_length
        value = slope * (root_f + slope) + _smallest(problem, root_f)
        # Columns that are dependent until they are rounded to the user's dtype leave such a slope.
        data_error = max(stored_error(problem), MARGIN * problem.rounding_error)
        return cls(length, slope, value, slope + data_error * root_f)


def stored_error(problem: Problem) -> float:
    """The relative rounding error of the dtype that the descent works in."""
    return float(jnp.finfo(problem.packing.dtype).eps)


def _smallest(problem: Problem, like: Array) -> Array:
    """A number a little above underflow. A float32 trace can only hold float64's as a power."""
    return jnp.full_like(like, 1e-36) ** (8 if problem.rounding_error == float64.EPS else 1)
