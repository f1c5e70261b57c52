"""A user's constraints: checked, and joined into one function with flat limits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxcg.tracing import signatures
from jaxcg.tracing.variables import as_entry, require_ordered


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper, entry by entry. Equal limits make an equality.

    `fun` returns a real number or an array, and each limit is a scalar or broadcasts to its shape.
    """

    fun: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = math.inf


class Layout(NamedTuple):
    """How the flat constraints came about."""

    shapes: tuple[tuple[int, ...], ...]
    single: bool  # one `Constraint`, and not a list
    eps: float  # of the narrowest dtype among them

    def split(self, flat: Array) -> Any:
        pieces = jax.lax.split(flat, [math.prod(shape) for shape in self.shapes])
        arrays = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return arrays[0] if self.single else arrays


def checked(constraints: Any) -> Constraint | list[Constraint] | None:
    """The `constraints` option with SciPy's converted, or None if there are none."""
    if isinstance(constraints, list | tuple):
        return [*map(_checked, constraints)] or None
    return None if constraints is None else _checked(constraints)


def as_list(constraints: Constraint | list[Constraint]) -> list[Constraint]:
    return constraints if isinstance(constraints, list) else [constraints]


def values(constraints: Any, x: Any, args: tuple[Any, ...]) -> list[Array]:
    """What each constraint's function returns, checked against its limits."""
    return [_value(c, _called(c, x, args), index) for index, c in enumerate(as_list(constraints))]


def _called(constraint: Constraint, x: Any, args: tuple[Any, ...]) -> Any:
    """A function of JAX's own, such as `jnp.sum`, would take an argument for its axis."""
    fun = constraint.fun
    is_jaxs = getattr(fun, "__module__", None) in ("jax.numpy", "jax.numpy.linalg")
    if args and (is_jaxs or (signatures.takes(fun, ()) and not signatures.takes(fun, args))):
        raise TypeError(
            f"A Constraint's fun is called as fun(x, *args), but {fun!r} takes no such args. "
            "Write lambda x, *args: fun(x)."
        )
    return fun(x, *args)


def limits(constraints: Any, layout: Layout, dtype: Any) -> tuple[Array, Array]:
    pairs = list(zip(as_list(constraints), layout.shapes, strict=True))
    side = lambda name: joined([jnp.broadcast_to(getattr(c, name), s) for c, s in pairs], dtype)
    return side("lower"), side("upper")


def joined(arrays: list[Array], dtype: Any) -> Array:
    if not any(array.size for array in arrays):
        raise ValueError("The constraints return no numbers. For no constraints, pass ().")
    return jnp.concatenate([array.astype(dtype).reshape(-1) for array in arrays])


def check_limits(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The two as floats or arrays."""
    try:
        lower, upper = as_entry("", lower, -math.inf), as_entry("", upper, math.inf)
        np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError:
        raise ValueError(
            "A Constraint's lower and upper must be numbers, or arrays shaped like what its fun "
            f"returns, not {lower!r} and {upper!r}."
        ) from None
    require_ordered("A Constraint", lower, upper, "For no limit, use -inf below or inf above.")
    return lower, upper


def _checked(given: Any) -> Constraint:
    if hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        given = _from_scipy(given)
    if not isinstance(given, Constraint):
        raise TypeError(
            "constraints must be jaxcg.Constraint(fun, lower, upper), SciPy's LinearConstraint or "
            f"NonlinearConstraint, or a list of them, not {given!r}. For SciPy's dicts, write "
            'Constraint(fun, 0, 0) for "eq" and Constraint(fun, lower=0) for "ineq".'
        )
    if not callable(given.fun):
        raise TypeError(f"A Constraint's fun must be a function (x, *args), not {given.fun!r}.")
    return Constraint(given.fun, *check_limits(given.lower, given.upper))


def refuse_keep_feasible(given: Any) -> None:
    """As in SciPy, it means nothing for an equality."""
    keeps = getattr(given, "keep_feasible", False)
    if np.any(keeps) and np.any(keeps & (np.asarray(given.lb) != np.asarray(given.ub))):
        raise ValueError(
            "keep_feasible cannot be honoured: the iterates reach the constraints only at the end. "
            "Leave it out, and use bounds for limits that must always hold."
        )


def _from_scipy(given: Any) -> Constraint:
    """SciPy's functions take no `args`. A matrix is data, so a new one is no new trace."""
    refuse_keep_feasible(given)
    if not hasattr(given, "A"):
        fun = Partial(_without_args, given.fun)
    elif hasattr(given.A, "tocoo"):
        matrix = given.A.tocoo()
        fun = Partial(_sparse, matrix.shape, matrix.row, matrix.col, matrix.data)
    else:
        fun = Partial(_dense, np.asarray(given.A))
    return Constraint(fun, given.lb, given.ub)


def _without_args(fun: Any, x: Any, *args: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(fun(x)))


def _dense(matrix: Array, x: Any, *args: Any) -> Array:
    return matrix @ _column(x, matrix.shape[1])


def _sparse(shape: Any, rows: Array, columns: Array, entries: Array, x: Any, *args: Any) -> Array:
    return jax.ops.segment_sum(entries * _column(x, shape[1])[columns], rows, shape[0])


def _column(x: Any, size: int) -> Array:
    flat = ravel_pytree(x)[0]
    if flat.size != size:
        raise ValueError(f"A LinearConstraint has {size} columns, but x0 has {flat.size} entries.")
    return flat


def _value(constraint: Constraint, output: Any, index: int) -> Array:
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"Constraint {index} must return a number or an array, but it returned {output!r}. "
            "Use one Constraint for each array."
        ) from None
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"Constraint {index} must return real floats, but it returned {value.dtype}. Return "
            "the quantity itself, and give its limits as lower= and upper=."
        )
    check_shape(constraint, value.shape, index)
    return value


def check_shape(constraint: Any, shape: tuple[int, ...], index: int) -> None:
    for limit in (constraint.lower, constraint.upper):
        sizes = zip(np.shape(limit)[::-1], shape[::-1], strict=False)
        if np.ndim(limit) > len(shape) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"Constraint {index} returns shape {shape}, but has a limit of shape "
                f"{np.shape(limit)}. A limit must be a scalar or have the same shape."
            )
