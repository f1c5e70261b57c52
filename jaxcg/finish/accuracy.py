"""What rounding error lets the finish see at a point.

Lengths are measured in scaled variables, in which the Hessian has a diagonal of about 1. So they
do not depend on the units of x, and a squared length is an amount of f.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature.hessian import ROUNDINGS
from jaxcg.curvature.scaling import typical_sizes
from jaxcg.linalg import float64, vectors
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.problem import Problem
from jaxcg.spaces.space import Point

NEGLIGIBLE = 1e-5  # A Newton step of this relative size leaves an error near its square.
SMALL = 1e-3  # Small beside 1, but far above any noise: a relative step, curvature or decrease.
MARGIN = 1e3  # Long sums and cancellation inside f can multiply a rounding error by this much.


class Accuracy(NamedTuple):
    scale: Vector
    sizes: Vector  # of the variables, here or at x0, whichever is larger; a start of 0 counts as 1
    typical: Vector  # the sizes by which a step is negligible
    is_flat: Vector  # the variables that could change by their size without a visible effect on f
    length: Array  # of x
    slope: Array  # the rounding error in the scaled gradient
    value: Array  # the rounding error in f
    cancelled: Array  # the most rounding error in f, if its terms are as large as x and cancel
    tolerance: Any  # the decrease that `ftol` lets the solve leave

    @classmethod
    def at(cls, problem: Problem, point: Point, scale: Vector, x0: Vector, f0: Array) -> "Accuracy":
        """The errors are those of a sum of squares whose terms are as large as the scaled x."""
        now, start = (problem.space.extent(point._replace(x=x)) for x in (point.x, x0))
        squares = vectors.totals(lambda a, b, s: ((a * s) ** 2, (b * s) ** 2), now, start, scale)
        length, start_length, root_f = map(jnp.sqrt, (*squares, abs(point.f)))
        # A variable that has shrunk by many decades has a scale that says nothing about x0.
        start_length = jnp.minimum(start_length, MARGIN * jnp.sqrt(abs(f0 - point.f)))
        error = ROUNDINGS * problem.rounding_error
        # The last term lets a minimum at 0 be reached, to within one rounding of the start.
        slope = error * (length + root_f) + float64.EPS * start_length
        # This is a little above underflow. A float32 trace can only write float64's as a power.
        tiny = jnp.full_like(slope, 1e-36) ** (8 if problem.rounding_error == float64.EPS else 1)
        sizes = vectors.each(lambda a, b: jnp.maximum(a, jnp.where(b == 0, 1, b)), now, start)
        ftol = problem.criteria.ftol
        return cls(
            scale=scale,
            sizes=sizes,
            typical=typical_sizes(now, sizes, scale, length + root_f),
            is_flat=vectors.each(lambda s, size: s * size <= slope / error**0.5, scale, sizes),
            length=length,
            slope=slope,
            value=slope * (root_f + slope) + tiny,
            cancelled=MARGIN * slope * length,
            tolerance=0.0 if ftol is None else ftol * abs(point.f),
        )
