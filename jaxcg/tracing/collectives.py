"""Objectives under a named axis: of `shard_map`, `pmap` or `vmap`.

Devices that meet in a collective must take the same steps, or one waits for another that has ended.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxcg.linalg import varying
from jaxcg.linalg.vectors import Vector
from jaxcg.tracing.variables import Variables

Both = Callable[..., tuple[Array, Vector, Any]]  # (..., x) -> (f, g, aux)
_PREFIXES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter", "ragged_all_to_all")


def per_device(variables: Variables, fun: Any, args: Any, settings: Any) -> Variables:
    """The variables, typed as each device's own where f's value or a setting differs by device."""
    if not varying.is_manual() or not callable(fun):
        return variables
    arrays = [*map(jnp.asarray, variables.arrays)]
    value = lambda: jax.tree.leaves(fun(variables.join(arrays), *args))[:1]
    wanted = varying.axes((arrays, settings, jax.make_jaxpr(value, return_shape=True)()[1]))
    return variables._replace(arrays=varying.cast(arrays, wanted)) if wanted else variables


def agreed(both: Both, jaxpr: Any, reverse: bool) -> Both:
    """`both`, made safe for the collectives in f's `jaxpr`. `reverse` says that g is jax.grad's."""
    found = dict.fromkeys(_collectives(jaxpr, reverse))
    if not found:
        return both
    manual = jax.sharding.get_abstract_mesh().manual_axes
    devices = tuple({axis: None for axis, _ in found if axis in manual})
    lanes = tuple(axis for axis, transposed in found if transposed and axis not in manual)

    def checked(*arguments: Any) -> tuple[Array, Vector, Any]:
        x = arguments[-1]
        if apart := varying.axes(x).intersection(devices):
            raise ValueError(
                f"f holds a collective over {sorted(apart)}, but x or f differs along that axis, "
                "so a device would wait for one that has ended. For one solve, give x0 the spec "
                "P() and put all of f's varying terms in its pmean. For separate solves, take the "
                "collective out of f. To split x, shard it under jax.jit, with no shard_map."
            )
        unchecked = tuple(axis for axis in devices if not varying.axes(lax.axis_index(axis)))
        if any((axis, True) in found for axis in unchecked):
            raise ValueError(
                f"f holds a collective over {list(unchecked)}, and under pmap or check_vma=False "
                "its jax.grad differs from device to device. Use jax.shard_map with its default "
                "checks, and give x0 the spec P()."
            )
        f, g, aux = both(*arguments)
        if unchecked:
            f, g = _nan_unless_alike(x, (f, g), unchecked)
        return f, _shared((x, f), g, lax.pmean(g, lanes)) if lanes else g, aux

    return checked


def _collectives(jaxpr: Any, transposed: bool) -> Iterator[tuple[Any, bool]]:
    """The axis of each that reaches out of f, and whether JAX's own rule will transpose it."""
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name.startswith(_PREFIXES):
            named = params.get("axes", params.get("axis_name", ()))
            named = named if isinstance(named, tuple) else (named,)
            yield from ((axis, transposed) for axis in named if not isinstance(axis, int))
        for inner in jaxprs_in_params(params):
            found = _collectives(inner, transposed and not name.startswith("custom_vjp"))
            manual = jax.sharding.get_abstract_mesh().manual_axes
            yield from (pair for pair in found if name != "shard_map" or pair[0] in manual)


def _nan_unless_alike(x: Vector, values: Any, axes: tuple[Any, ...]) -> Any:
    """Where types cannot show that the devices agree, their sums must. Or else all fail at once."""
    sums = [jnp.sum(leaf).astype(x[0].dtype) for leaf in jax.tree.leaves((x, values))]
    marks = jnp.nan_to_num(lax.stop_gradient(jnp.stack(sums)), nan=jnp.inf)
    alike = jnp.all(lax.pmax(marks, axes) == lax.pmin(marks, axes))
    return jax.tree.map(lambda leaf: jnp.where(alike, leaf, jnp.nan), values)


@jax.custom_batching.custom_vmap
def _shared(point: Any, own: Vector, mean: Vector) -> Vector:
    """Under `vmap`, jax.grad gives each lane its own share. If x and f are one, g is the mean."""
    return own


@_shared.def_vmap
def _shared_for_lanes(size: int, batched: Any, point: Any, own: Vector, mean: Vector) -> Any:
    if any(batched[2]):  # the lanes of another vmap than the collective's
        spread = lambda v, flag: v if flag else jnp.broadcast_to(v, (size, *v.shape))
        sides = jax.tree.map(spread, (own, mean), tuple(batched[1:]))
        return _shared(point, *sides), tuple(True for _ in own)
    return (own, batched[1]) if any(jax.tree.leaves(batched[0])) else (mean, batched[2])
