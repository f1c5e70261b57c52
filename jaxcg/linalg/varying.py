"""Control flow under `shard_map`, whose checks type each value by the mesh axes that it varies on.

A carry that starts as a constant, or a branch that returns one, would not match its other side. So
these cast everything to the axes of the whole. Outside `shard_map` they are JAX's own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def is_manual() -> bool:
    """Whether this code runs once for each device, as under `shard_map` and `pmap`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes(tree: Any) -> frozenset[Any]:
    """The mesh axes along which any of its arrays may differ."""
    if not is_manual():
        return frozenset()
    kinds = jax.Array | jax.ShapeDtypeStruct
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, kinds))
    return frozenset().union(*(aval.manual_axis_type.varying for aval in types))


def cast(tree: T, wanted: frozenset[Any]) -> T:
    """The same values, typed as varying along these axes too."""

    def one(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(one, tree) if wanted else tree


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    wanted = axes(carry)
    return lax.while_loop(goes_on, lambda carry: cast(body(carry), wanted), cast(carry, wanted))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], carry: T) -> T:
    wanted = axes((carry, upper))
    return lax.fori_loop(lower, upper, lambda *at: cast(body(*at), wanted), cast(carry, wanted))


def cond(first: Any, a: Callable[[], T], b: Callable[[], T]) -> T:
    wanted = axes(first)
    return lax.cond(first, lambda: cast(a(), wanted), lambda: cast(b(), wanted))
