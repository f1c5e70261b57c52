"""The user's functions, as the solver calls them: on vectors, and with their data bound."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg.linalg.precision import full_precision
from jaxcg.linalg.vectors import Vector
from jaxcg.spaces.space import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A pytree whose leaves are everything that the objective depends on, other than x.

    Attributes:
        fun: x -> (f, aux), or None where the user's function always returns its gradient too.
        both: x -> (f, g, aux).
        constraints: x -> c, or None.
        residuals: x -> the `Weighted` residuals of a `Squares`, or None.
        penalty: The `Penalty` that turns f into an augmented Lagrangian, or None.
    """

    fun: Callable[[Vector], tuple[Array, Any]] | None
    both: Callable[[Vector], tuple[Array, Vector, Any]]
    constraints: Any = None
    residuals: Any = None
    penalty: Any = None

    def with_penalty(self, penalty: Any) -> "Objective":
        return dataclasses.replace(self, penalty=penalty)

    def value(self, x: Vector) -> Array:
        f = self.both(x)[0] if self.fun is None else self.fun(x)[0]
        return f if self.penalty is None else self.penalty.value(f, self.constraints(x))

    def evaluate(self, x: Vector) -> Point:
        """The value and the gradient."""
        point = Point(x, *self.both(x))
        if self.penalty is None:
            return point
        with full_precision():
            c, transposed = self.linearized(x)
            return self.penalty.point(point, c, *transposed(self.penalty.multipliers_at(c)))

    def hessian_product(self, x: Vector, v: Vector) -> Vector:
        with full_precision():
            return jax.jvp(lambda x: self.evaluate(x).g, (x,), (v,))[1]

    def constraint_gradient(self, x: Vector, weights: Array) -> Vector:
        """The gradient of the weighted sum of the constraints."""
        with full_precision():
            return self.linearized(x)[1](weights)[0]

    def linearized(self, x: Vector) -> tuple[Array, Callable[[Array], tuple[Vector]]]:
        """The constraints' values, and the product with their Jacobian's transpose."""
        return jax.vjp(self.constraints, x)
