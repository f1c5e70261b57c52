"""The option `fixed`. A wholly fixed array becomes data, and other entries get equal bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.api.limits import is_set, read_numbers
from jaxcg.tracing.variables import Variables


def masks(variables: Variables, name: str, given: Any) -> list[Any]:
    """A boolean entry for each array, which broadcasts against it. What is left out is False."""
    for leaf in jax.tree.leaves(given):
        if not isinstance(leaf, bool) and getattr(leaf, "dtype", None) != np.dtype(bool):
            raise TypeError(
                f"{name} must be a tree of booleans that is shaped like x0, as in "
                f"{{'width': True}}, but it holds {leaf!r}. The values themselves go in x0."
            )
    entries = read_numbers(variables, name, given, 0.0)
    return [(e if isinstance(e, jax.core.Tracer) else np.asarray(e)) != 0 for e in entries]


def without_fixed_arrays(variables: Variables, fixed: Any) -> Variables:
    """The variables, with the arrays that are wholly fixed moved to the `rest`."""
    is_whole = lambda mask: not isinstance(mask, jax.core.Tracer) and mask.all()
    pairs = [*zip(variables.arrays, map(is_whole, masks(variables, "fixed", fixed)), strict=True)]
    free = [array for array, is_fixed in pairs if not is_fixed]
    if not any(array.size for array in free):
        raise ValueError("fixed holds every variable, so nothing can vary. Leave one free.")
    as_data = lambda v: v if isinstance(v, jax.ShapeDtypeStruct) else jnp.asarray(v)
    moved = iter([as_data(array) if is_fixed else None for array, is_fixed in pairs])
    rest = [next(moved) if leaf is None else leaf for leaf in variables.rest]
    return Variables(free, rest, variables.tree)


def equal_bounds(variables: Variables, fixed: Any, bounds: Any, manifolds: Any) -> Any:
    """The lower and the upper bounds, with both at the starting value for each fixed entry."""
    count = len(variables.arrays)
    for index, mask in enumerate(masks(variables, "fixed", fixed)):
        if not is_set(mask, False):
            continue
        array = variables.arrays[index]
        if array.dtype.kind == "c" or (manifolds and manifolds[index]):
            raise ValueError(
                f"{variables.name(index)} is complex or on a manifold, so fixed can hold only all "
                "of it or none. Split it into a fixed array and a free one."
            )
        bounds = bounds or ([-np.inf] * count, [np.inf] * count)
        for side in bounds:
            if isinstance(array, jax.ShapeDtypeStruct):  # It stands for one lane of a batch.
                lanes: Any = array
                side[index] = type(lanes)(jnp.where(mask, lanes.array, side[index]))
            else:
                side[index] = jnp.where(mask, array, side[index])
    return bounds
