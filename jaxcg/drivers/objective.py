"""The user's functions on vectors, and their replies to a solve's requests."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg.linalg.precision import full_precision
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.state import Kind, Request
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
    """

    fun: Callable[[Vector], tuple[Array, Any]] | None
    both: Callable[[Vector], tuple[Array, Vector, Any]]
    constraints: Any = None
    residuals: Any = None

    def reply(self, request: Request, penalty: Any = None) -> Any:
        """What was asked for: of f, or with a `Penalty` of the augmented Lagrangian."""
        match request.kind:
            case Kind.VALUE:
                return self.value(request.x, penalty)
            case Kind.GRADIENT:
                return self.evaluate(request.x, penalty)
            case Kind.PRODUCT:
                return self.product(request.x, request.v, penalty)
            case Kind.PULL:
                with full_precision():
                    return self.linearized(request.x)[1](*request.v or ())[0]
        return self.constraints(request.x)

    def value(self, x: Vector, penalty: Any = None) -> Array:
        f = self.both(x)[0] if self.fun is None else self.fun(x)[0]
        return f if penalty is None else penalty.value(f, self.constraints(x))

    def evaluate(self, x: Vector, penalty: Any = None) -> Point:
        point = Point(x, *self.both(x))
        if penalty is None:
            return point
        with full_precision():
            c, pull = self.linearized(x)
            return penalty.point(point, c, *pull(penalty.multipliers_at(c)))

    def product(self, x: Vector, v: Any, penalty: Any = None) -> tuple[Point, Vector]:
        """The f and g that are found on the way, and Hv."""

        def gradient(x: Vector) -> tuple[Vector, Array]:
            point = self.evaluate(x, penalty)
            return point.g, point.f

        with full_precision():
            g, hv, f = jax.jvp(gradient, (x,), (v,), has_aux=True)
        return Point(x, f, g), hv

    def linearized(self, x: Vector) -> tuple[Array, Callable[[Array], tuple[Vector]]]:
        """c, and the product with its Jacobian's transpose."""
        return jax.vjp(self.constraints, x)
