"""The states of the optax transformations. Users save them, so their layout is a stored format.

A change to any field, or to the state of a restart or a preconditioner, needs a new `VERSION` and
a migration.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg.rules.vectors import Vector
from jaxcg.solver.course import Course

VERSION = 1


class Direction(NamedTuple):
    """The last direction, and the gradient that it came from, as real blocks."""

    d: Vector
    g: Vector
    f: Array
    scale: Array
    slope: Array
    g_g: Array
    d_d: Array
    since_restart: Array
    restart: Any
    preconditioner: Any

    @classmethod
    def of(cls, course: Course, g: Vector, f: Array) -> "Direction":
        c = course
        return cls(c.d, g, f, c.c, c.slope, c.g_g, c.d_d, c.since_restart, c.restart, c.learned)

    @property
    def course(self) -> Course:
        scalars = self.scale, self.slope, self.g_g, self.d_d, self.since_restart
        return Course(self.d, *scalars, self.restart, self.preconditioner)


class Evaluation(NamedTuple):
    """f and its gradient at the updated parameters, for `optax.value_and_grad_from_state`."""

    value: Array
    grad: Any


@jax.tree_util.register_pytree_with_keys_class
class ShieldedEvaluation(dict[str, Any]):
    """An `Evaluation` for parameters that are themselves named `value` or `grad`.

    optax looks for those names all through a state, and fails if it finds two. This dict answers
    to both, but its items hold the gradient as a bare list, so the search finds nothing inside.
    """

    def __init__(self, value: Array, grad: Any) -> None:
        leaves, self._tree = jax.tree.flatten(grad)
        super().__init__(f=value, g=leaves)

    value = property(lambda self: self["f"])
    grad = property(lambda self: self._tree.unflatten(self["g"]))

    def __contains__(self, key: object) -> bool:
        return key in Evaluation._fields or super().__contains__(key)

    def __missing__(self, key: str) -> Any:
        if key not in Evaluation._fields:
            raise KeyError(key)
        return getattr(self, key)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return [(jax.tree_util.DictKey(key), self[key]) for key in "fg"], self._tree

    @classmethod
    def tree_unflatten(cls, tree: Any, children: Any) -> "ShieldedEvaluation":
        self = cls.__new__(cls)
        self.update(zip("fg", children, strict=True))
        self._tree = tree
        return self


class NonlinearCGState(NamedTuple):
    """The state of `nonlinear_cg`.

    Attributes:
        version: The format's number.
        count: The updates so far.
        status: A `Status` for the last update. `RUNNING` is a normal step.
        nfev, njev: The last update's evaluations of `value_fn`, and those with a gradient.
        value, grad: f and its gradient after the last update. `value` is inf where it is unknown.
    """

    version: Array
    count: Array  # type: ignore[assignment]
    status: Array
    nfev: Array
    njev: Array
    evaluation: Any
    direction: Direction
    step: Array  # along the stored direction; 0 means that the next update starts afresh
    noise: Array
    ceiling: Array

    @property
    def value(self) -> Array:
        return self.evaluation.value

    @property
    def grad(self) -> Any:
        return self.evaluation.grad


class ScaleByCGState(NamedTuple):
    """The state of `scale_by_cg`. It holds the last parameters only if a rule needs α."""

    version: Array
    count: Array  # type: ignore[assignment]
    direction: Direction
    x: Vector
