"""Control flow that works under `shard_map`.

There, the type of a value includes the mesh axes along which it varies. A loop carry that starts as
a constant, or a branch that returns one, would then fail JAX's type check. These functions cast all
such values to the same axes. Outside `shard_map`, they behave like those of `jax.lax`.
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
    """The mesh axes along which any array in the tree may vary."""
    if not is_manual():
        return frozenset()
    kinds = jax.Array | jax.ShapeDtypeStruct
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, kinds))
    return frozenset().union(*(aval.manual_axis_type.varying for aval in types))


def cast(tree: T, wanted: frozenset[Any]) -> T:
    """Mark every array in the tree as varying along the `wanted` axes too."""

    def cast_leaf(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast_leaf, tree) if wanted else tree


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    wanted = axes(carry)
    return lax.while_loop(condition, lambda carry: cast(body(carry), wanted), cast(carry, wanted))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], carry: T) -> T:
    wanted = axes((carry, upper))
    return lax.fori_loop(lower, upper, lambda *at: cast(body(*at), wanted), cast(carry, wanted))


def cond(predicate: Any, a: Callable[[], T], b: Callable[[], T]) -> T:
    wanted = axes(predicate)
    return lax.cond(predicate, lambda: cast(a(), wanted), lambda: cast(b(), wanted))
