"""The tangents that the derivative rule receives and returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.linalg.vectors import Vector
from jaxcg.solver.objective import Objective
from jaxcg.solver.solve import Solve
from jaxcg.spaces.space import Point


@dataclasses.dataclass(frozen=True)
class Moving:
    """A solve and its objective, with the tangents of those of their leaves that have one."""

    primals: tuple[Solve, Objective]
    dots: dict[int, Array]  # by the index of the leaf

    @classmethod
    def of(cls, primals: tuple[Solve, Objective], tangents: Any) -> "Moving":
        moves = lambda dot: not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
        return cls(
            primals, {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if moves(dot)}
        )

    def along(self, read: Callable[..., Any], x: Vector, x_dot: Vector) -> Any:
        """The tangent of `read(solve, objective, x)`, as all three move."""
        function = lambda values, x: read(*self._with(values), x)
        return jax.jvp(function, (self._values, x), (self.dots, x_dot))[1]

    def held(self, point: Point) -> Vector:
        """How the variables that bounds hold move."""
        space = lambda values: self._with(values)[0].problem.space
        now, moved = jax.jvp(space, (self._values,), (self.dots,))
        return now.follow(point, moved)

    @property
    def _values(self) -> dict[int, Array]:
        leaves = jax.tree.leaves(self.primals)
        return {i: leaves[i] for i in self.dots}

    def _with(self, values: dict[int, Array]) -> Any:
        leaves, tree = jax.tree.flatten(self.primals)
        return jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def zero(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def only_if(sound: Array, tangent: Any) -> Any:
    """`tangent`, or NaN if not `sound`. Zeros stay, so that masking out a failed lane works."""
    spoil = lambda _, b: jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)
    # As a linear solve with the identity, it spoils a cotangent in reverse mode in the same way.
    return symmetric_solve(lambda b: b, tangent, spoil)


def symmetric_solve(matrix: Callable[[Any], Any], sides: Any, invert: Callable[..., Any]) -> Any:
    """`lax.custom_linear_solve`, also where only some of the sides have a tangent.

    JAX before 0.12.2 cannot differentiate that. Tying the solution too covers reverse mode.
    """
    return _tied(lax.custom_linear_solve(matrix, _tied(sides), invert, symmetric=True))


def _tied(tree: Any) -> Any:
    """The same tree, in which each leaf formally depends on all of them."""
    nothing = sum(jnp.sum(jnp.where(False, leaf, 0)) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing, leaf.dtype), tree)
