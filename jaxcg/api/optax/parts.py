"""What the two optax transformations share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import methods
from jaxcg.api.optax_state import Direction
from jaxcg.finish.stall import GradientFinish
from jaxcg.linalg import varying, vectors
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules import settings
from jaxcg.solver.criteria import Criteria
from jaxcg.solver.problem import Problem
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import MOST
from jaxcg.spaces.space import Space
from jaxcg.tracing import cache
from jaxcg.tracing.variables import Variables


class Tree:
    """Parameters, and trees shaped like them, as vectors."""

    def __init__(self, params: Any) -> None:
        self.variables = Variables.of(jax.tree.map(_as_array, params))
        self.packing = Packing.of(self.variables.arrays)
        self.x = self.packing.vector(self.variables.arrays)

    @functools.cached_property
    def zeros(self) -> Vector:
        return vectors.filled(self.x, 0)

    def vector(self, tree: Any, *, gradient: bool = False) -> Vector:
        # By position, since libraries wrap the leaves of parameters and gradients differently.
        leaves, rest = jax.tree.leaves(tree), self.variables.rest
        if len(leaves) == len(rest):
            leaves = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
        shapes = [[jnp.shape(leaf) for leaf in side] for side in (leaves, self.variables.arrays)]
        if shapes[0] != shapes[1]:
            raise ValueError("The gradient has shapes {}, but params have {}.".format(*shapes))
        return self.packing.vector(leaves, gradient=gradient)

    def params_at(self, x: Vector) -> Any:
        return self.variables.join(self.packing.arrays(x))

    def like(self, v: Vector, *, gradient: bool = False) -> Any:
        """`v` as a tree, with zeros for the arrays that are not variables."""
        blank = lambda leaf: jnp.zeros_like(leaf) if hasattr(leaf, "shape") else leaf
        variables = self.variables._replace(rest=list(map(blank, self.variables.rest)))
        return variables.join(self.packing.arrays(v, gradient=gradient))

    def solve(self, method: Method, valid: Any = True) -> Solve:
        """A solve that only a zero gradient ends: stopping is the job of the user's loop."""
        method = methods.fitted(method, self.packing.size, self.packing.dtype)
        valid &= settings.all_valid(method)
        if method.step.needs.operator:
            q = method.step.q
            on_vectors = lambda x, v: self.vector(q(self.params_at(x), self.like(v)))
            method = settings.replace(method, step=settings.replace(method.step, q=on_vectors))
        criteria = Criteria(jnp.int32(MOST), gtol=self.zero)
        return Solve(Problem(method, Space(), criteria, self.packing, valid), GradientFinish)

    @property
    def zero(self) -> Array:
        return jnp.zeros((), self.packing.dtype)

    def blank_direction(self, method: Method) -> Direction:
        descent = self.solve(method).problem.descent.init(self.x)
        if method.step.needs.nonmonotone:
            descent = descent._replace(restart=(descent.restart, self.zero, self.zero))
        return Direction.of(descent, self.zeros, self.zero, self.packing)

    def first_state(self, state: Any) -> Any:
        """Typed as the later ones, and with a buffer for each leaf, so that it may be donated."""
        return varying.cast(jax.tree.map(jnp.copy, state), varying.axes(self.x))


def masked_out(tree: Any) -> list[bool]:
    """For each leaf, whether `optax.masked` or `optax.partition` has kept it from us."""
    is_masked = lambda node: isinstance(node, optax.MaskedNode)
    return [*map(is_masked, jax.tree.leaves(tree, is_leaf=is_masked))]


def unless_all_masked(inner: Any) -> optax.GradientTransformationExtraArgs:
    """The transformation, which does nothing where a mask has chosen no leaf."""
    nothing = lambda tree: any(flags := masked_out(tree)) and all(flags)

    @functools.wraps(inner.update)
    def update(updates: Any, state: Any, *args: Any, **kwargs: Any) -> Any:
        return (
            (updates, state) if nothing(updates) else inner.update(updates, state, *args, **kwargs)
        )

    init = lambda params: optax.EmptyState() if nothing(params) else inner.init(params)
    return type(inner)(init, update)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros_like(leaf)
    return jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`. Outside `jit`, compile it once rather than its loop at every call."""
    flat = cache.Flat(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in flat.data) or flat.identity() is None:
        return function(*arguments)

    def build() -> tuple[Any, Any]:
        program, constants = cache.trace(lambda data: function(*flat.rebuild(data)), flat.data)
        return jax.jit(program), constants

    run, constants = cache.remembered(flat, function, build)
    return run(constants, flat.data)
