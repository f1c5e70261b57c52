"""A `while_loop` whose many scalars are one array on a GPU, where each would take two kernels."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import varying, xla

T = TypeVar("T")
# A loop of known length does not wait for the host. It is off until a device shows that it pays.
_TRIPS = "JAXCG_TRIPS_PER_WAIT"


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T, lane: Any) -> T:
    """`lax.while_loop`, for as long as any lane `goes_on`. `lane(carry)` differs between lanes.

    In step, `body` must leave a lane that has ended as it is. The carry has the scalars in both
    forms, and XLA drops the one that nothing reads.
    """
    if xla.is_for_one_cpu() or varying.axes(start) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return varying.while_loop(lambda carry: xla.any_lane(goes_on(carry)), body, start)
    leaves, tree = jax.tree.flatten(start)
    groups: dict[Any, list[int]] = {}
    for index, leaf in enumerate(map(jax.typeof, leaves)):
        if not leaf.shape and leaf.dtype in ("bool", "int32", "float32", "float64"):
            groups.setdefault(jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype, []).append(
                index
            )

    def rows_of(leaves: dict[int, Array]) -> list[Array]:
        return [_row([leaves[i].astype(dtype) for i in group]) for dtype, group in groups.items()]

    def scalars_of(scalars: dict[int, Array], rows: list[Array], joined: Array) -> dict[int, Array]:
        entries = {
            i: lax.index_in_dim(row, place, keepdims=False).astype(scalars[i].dtype)
            for row, group in zip(rows, groups.values(), strict=True)
            for place, i in enumerate(group)
        }
        return {i: lax.select(joined, entry, scalars[i]) for i, entry in entries.items()}

    scalars = lambda leaves: {i: leaves[i] for group in groups.values() for i in group}
    blank = lambda _: [jnp.zeros(len(group), dtype) for dtype, group in groups.items()]
    join = jax.jit(lambda v: lax.platform_dependent(v, cpu=blank, default=rows_of))
    split = jax.jit(lambda *a: lax.platform_dependent(*a, cpu=lambda v, *_: v, default=scalars_of))

    def pack(carry: T) -> Any:
        leaves = jax.tree.leaves(carry)
        return leaves, join(scalars(leaves)), xla.any_lane(goes_on(carry))

    def unpack(packed: Any) -> T:
        leaves, rows, _ = packed
        new = split(scalars(leaves), rows, _is_alone(lane(jax.tree.unflatten(tree, leaves))))
        return jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    def trip(packed: Any) -> Any:
        return pack(body(unpack(packed)))

    def several_trips(packed: Any) -> Any:
        masked = xla.in_step(lane(jax.tree.unflatten(tree, packed[0])))
        return lax.fori_loop(0, jnp.where(masked, trips, 1), lambda _, p: trip(p), packed)

    trips = _trips_per_wait()
    return unpack(lax.while_loop(lambda p: p[2], several_trips if trips > 1 else trip, pack(start)))


def _trips_per_wait() -> int:
    text = os.environ.get(_TRIPS, "1")
    if not (text.isdecimal() and 1 <= int(text) <= 1000):
        raise ValueError(f"{_TRIPS} must be a whole number from 1 to 1000, not {text!r}.")
    return int(text)


def _row(scalars: list[Array]) -> Array:
    """As a chain of selects, it is one kernel with all that computes its entries."""
    places = lax.iota(jnp.int32, len(scalars))
    put = lambda row, i: lax.select(places == i, lax.broadcast(scalars[i], row.shape), row)
    return functools.reduce(put, range(1, len(scalars)), lax.broadcast(scalars[0], places.shape))


# Under vmap each scalar is an array already.
_is_alone = jax.custom_batching.custom_vmap(lambda lane: jnp.asarray(True))
_is_alone.def_vmap(lambda size, batched, lane: (jnp.asarray(False), False))
