"""What the derivative rules share: a solve's inputs as functions of those that move."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.drivers.objective import Objective
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.solve import Solve
from jaxcg.spaces.space import Point


@dataclasses.dataclass(frozen=True)
class Moving:
    """The leaves of (objective, space, limits), and the tangents of those that have one."""

    point: Point
    leaves: list[Array]
    tree: Any
    places: list[int]
    dots: list[Array]

    @classmethod
    def of(cls, point: Point, primals: tuple[Solve, Objective], tangents: Any) -> "Moving":
        parts = lambda s, objective: (objective, s.problem.space, s.rounds and s.rounds.limits)
        (leaves, tree), dots = jax.tree.flatten(parts(*primals)), jax.tree.leaves(parts(*tangents))
        moves = lambda dot: not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
        places = [i for i, dot in enumerate(dots) if moves(dot)]
        return cls(point, leaves, tree, places, [dots[i] for i in places])

    def along(self, read: Callable[..., Any], x_dot: Vector) -> Any:
        """The tangent of read(objective, space, limits, x), as all of those move."""
        function = lambda values, x: read(*self._with(values), x)
        return jax.jvp(function, (self._values, self.point.x), (self.dots, x_dot))[1]

    def held(self) -> Vector:
        """How the variables that walls hold move."""
        space, moved = jax.jvp(lambda values: self._with(values)[1], (self._values,), (self.dots,))
        return space.follow(self.point, moved)

    @property
    def _values(self) -> list[Array]:
        return [self.leaves[i] for i in self.places]

    def _with(self, values: list[Array]) -> Any:
        new = dict(zip(self.places, values, strict=True))
        return self.tree.unflatten(new.get(i, leaf) for i, leaf in enumerate(self.leaves))


def zero(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def only_if(sound: Array, tangent: Any) -> Any:
    """`tangent`, or NaN if not `sound`. Zeros stay, so that masking out a failed lane works."""
    spoil = lambda b: jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)
    return guarded(tangent, spoil, spoil)


def guarded(tangent: Any, forward: Callable[[Any], Any], reverse: Callable[[Any], Any]) -> Any:
    """The identity, as a linear map that may spoil a tangent, or in `reverse` a cotangent."""
    return lax.custom_linear_solve(
        lambda b: b, tangent, lambda _, b: forward(b), lambda _, b: reverse(b)
    )
