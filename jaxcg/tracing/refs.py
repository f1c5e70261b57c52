"""Replace operations on `jax.Ref` by operations on plain arrays.

A solve has a custom derivative, and JAX cannot lower a ref inside one. So a ref that f creates
becomes a `Cell`. A ref from outside f may only be read, so it becomes the array that it holds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class Cell:
    """The current value of a ref that f created."""

    value: Any


def is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def read(tree: T) -> T:
    """Return `tree` with each ref replaced by its current value."""
    return jax.tree.map(lambda leaf: leaf[...] if is_ref(leaf) else leaf, tree)


def are_in(equation: Any) -> bool:
    """Whether an equation takes or makes a ref."""
    variables = *equation.invars, *equation.outvars
    return any(isinstance(v.aval, jax.ref.AbstractRef) for v in variables)


def run(equation: Any, operands: list[Any]) -> list[Any]:
    """Evaluate an equation that operates on a ref, and return its outputs."""
    name = equation.primitive.name
    if name == "new_ref":
        return [Cell(operands[0])]
    if name == "empty_ref":
        aval = equation.outvars[0].aval
        return [Cell(jnp.zeros(aval.shape, aval.dtype))]
    if name == "free_ref":
        return []
    ref, *rest = operands
    whole = ref.value if isinstance(ref, Cell) else ref
    if name == "freeze":
        return [whole]
    if name == "get":
        return [_indexed(whole, equation.params["tree"].unflatten(rest))[0]]
    if name not in ("swap", "addupdate"):
        raise TypeError(f"f hands a ref to {name}, which jaxcg cannot follow. Hand it ref[...].")
    if not isinstance(ref, Cell):
        raise TypeError(
            "f writes to a ref from outside it, but it must be pure: the solver evaluates it at "
            "trial points, and differentiates it. Return the value with has_aux=True. Result.nfev "
            "counts the evaluations."
        )
    old, with_new_part = _indexed(
        whole, equation.params["tree"].unflatten(rest[1:]), name == "addupdate"
    )
    ref.value = with_new_part(rest[0])
    return [old] if name == "swap" else []


def _indexed(whole: Any, indexers: Any, add: bool = False) -> tuple[Any, Callable[[Any], Any]]:
    """Apply a chain of indexers, as in `ref[i][j]`.

    Return the selected part, and a function from a new part to the updated whole. With `add`, that
    function adds to the part instead of replacing it.
    """
    if not indexers:
        return whole, lambda new: whole + new if add else new
    index, shifts = [], {}
    for axis, entry in enumerate(indexers[0].indices):
        if hasattr(entry, "stride"):  # This entry is a slice.
            start = entry.start
            # NumPy indexing needs a static start, so roll a traced start to position 0.
            if not isinstance(start, int):
                start, shifts[axis] = 0, start
            entry = slice(start, start + entry.size * entry.stride, entry.stride)
        index.append(entry)

    def rolled(array: Any, sign: int) -> Any:
        for axis, shift in shifts.items():
            array = jnp.roll(array, sign * shift, axis)
        return array

    view = rolled(jnp.asarray(whole), -1)
    place = view.at[tuple(index)]
    if not indexers[1:]:
        return place.get(), lambda new: rolled(place.add(new) if add else place.set(new), 1)
    part, with_new_part = _indexed(place.get(), indexers[1:], add)
    return part, lambda new: rolled(place.set(with_new_part(new)), 1)
