"""The user's functions as the solver calls them: on vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.rules.vectors import Vector
from jaxcg.solver.course import Operator, Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A pytree whose leaves are everything that the objective depends on, other than x.

    Attributes:
        fun: x -> (f, aux), or None where the user's function always returns its gradient too.
        both: x -> (f, g, aux), or None where JAX finds the gradient.
        preconditioner: The user's, or None.
        forward: Whether JAX finds the gradient in forward mode.
    """

    fun: Callable[[Vector], tuple[Array, Any]] | None
    both: Callable[[Vector], tuple[Array, Vector, Any]] | None = None
    preconditioner: Operator | None = None
    forward: bool = dataclasses.field(default=False, metadata={"static": True})

    def value(self, x: Vector) -> Array:
        return self.evaluate(x).f if self.fun is None else self.fun(x)[0]

    def evaluate(self, x: Vector) -> Point:
        if self.both is not None:
            return Point(x, *self.both(x))
        fun = self.fun
        assert fun is not None
        if self.forward:

            def twice(x: Vector) -> tuple[Array, tuple[Array, Any]]:
                f, aux = fun(x)
                return f, (f, aux)

            g, (f, aux) = jax.jacfwd(twice, has_aux=True)(x)
            return Point(x, f, tuple(block.astype(x[0].dtype) for block in g), aux)
        (f, aux), g = jax.value_and_grad(fun, has_aux=True)(x)
        return Point(x, f, g, aux)

    def hessian(self, x: Vector, v: Vector) -> Vector:
        return jax.jvp(lambda x: self.evaluate(x).g, (x,), (v,))[1]


def as_value(output: Any) -> Array:
    """What the user's function returned as f, checked."""
    if isinstance(output, tuple | list | dict):
        raise TypeError(
            f"fun must return one real number, but it returned a {type(output).__name__}. For "
            "(value, aux) pass has_aux=True; for (value, gradient) pass jac=True."
        )
    if output is None:
        raise TypeError("fun must return one real number, but it returned None.")
    f = jnp.asarray(output)
    if f.size != 1:
        raise TypeError(
            f"fun must return one real number, but it returned an array of shape {f.shape}. "
            "Reduce it, as with jnp.sum(residuals**2)."
        )
    if jnp.iscomplexobj(f):
        raise TypeError(
            "fun must return a real number, but it returned a complex one. Take jnp.real or "
            "jnp.abs of it."
        )
    if not jnp.issubdtype(f.dtype, jnp.floating):
        raise TypeError(f"fun must return a float, but it returned {f.dtype}, with no gradient.")
    return f.reshape(()).astype(f.dtype)
