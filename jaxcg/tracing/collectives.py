"""Support objectives that run under a named axis of `shard_map`, `pmap` or `vmap`.

If f contains a collective such as `psum`, all devices must take the same steps. Otherwise one
device would wait forever for another that has already finished its solve.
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

ValueAndGradient = Callable[..., tuple[Array, Vector, Any]]  # (..., x) -> (f, g, aux)
_COLLECTIVE_PREFIXES = (
    "psum",
    "pmax",
    "pmin",
    "ppermute",
    "all_",
    "reduce_scatter",
    "ragged_all_to_all",
)


def per_device(variables: Variables, fun: Any, args: Any, settings: Any) -> Variables:
    """Mark x0 as varying over each mesh axis along which f or a setting varies.

    Under `shard_map`, the carry of a loop must have the same type at its start as after an
    iteration, and the iterates will differ between the devices along those axes.
    """
    if not varying.is_manual() or not callable(fun):
        return variables
    arrays = [*map(jnp.asarray, variables.arrays)]
    value = lambda: jax.tree.leaves(fun(variables.join(arrays), *args))[:1]
    wanted = varying.axes((arrays, settings, jax.make_jaxpr(value, return_shape=True)()[1]))
    return variables._replace(arrays=varying.cast(arrays, wanted)) if wanted else variables


def agreed(both: ValueAndGradient, jaxpr: Any, reverse: bool) -> ValueAndGradient:
    """Wrap a value-and-gradient function so that the collectives in f cannot cause a deadlock.

    Args:
        both: Returns f, its gradient and aux. Its last argument is x.
        jaxpr: The trace of f, which is searched for collectives.
        reverse: Whether the gradient comes from `jax.grad`, which transposes the collectives.
    """
    found = dict.fromkeys(_collectives(jaxpr, reverse))
    if not found:
        return both
    manual = jax.sharding.get_abstract_mesh().manual_axes
    device_axes = tuple({axis: None for axis, _ in found if axis in manual})
    vmap_axes = tuple(axis for axis, transposed in found if transposed and axis not in manual)

    def checked(*arguments: Any) -> tuple[Array, Vector, Any]:
        x = arguments[-1]
        _require_replicated(x, device_axes)
        # Under `pmap` or `check_vma=False`, types do not record which values vary by device.
        unchecked = tuple(axis for axis in device_axes if not varying.axes(lax.axis_index(axis)))
        if any((axis, True) in found for axis in unchecked):
            raise ValueError(
                f"f holds a collective over {list(unchecked)}, and under pmap or check_vma=False "
                "its jax.grad differs from device to device. Use jax.shard_map with its default "
                "checks, and give x0 the spec P()."
            )
        f, g, aux = both(*arguments)
        if unchecked:
            f, g = _nan_unless_devices_agree(x, (f, g), unchecked)
        if vmap_axes:
            g = _gradient_of_lane((x, f), g, lax.pmean(g, vmap_axes))
        return f, g, aux

    return checked


def _require_replicated(x: Vector, device_axes: tuple[Any, ...]) -> None:
    if differing := varying.axes(x).intersection(device_axes):
        raise ValueError(
            f"f holds a collective over {sorted(differing)}, but x or f differs along that axis, "
            "so a device would wait for one that has ended. For one solve, give x0 the spec "
            "P() and put all of f's varying terms in its pmean. For separate solves, take the "
            "collective out of f. To split x, shard it under jax.jit, with no shard_map."
        )


def _collectives(jaxpr: Any, transposed: bool) -> Iterator[tuple[Any, bool]]:
    """Yield the axis of each collective, and whether JAX's own rule will transpose it.

    Collectives over the axes of a `shard_map` inside f are skipped, since f handles those itself.
    """
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name.startswith(_COLLECTIVE_PREFIXES):
            named = params.get("axes", params.get("axis_name", ()))
            named = named if isinstance(named, tuple) else (named,)
            yield from ((axis, transposed) for axis in named if not isinstance(axis, int))
        for inner in jaxprs_in_params(params):
            found = _collectives(inner, transposed and not name.startswith("custom_vjp"))
            manual = jax.sharding.get_abstract_mesh().manual_axes
            yield from (pair for pair in found if name != "shard_map" or pair[0] in manual)


def _nan_unless_devices_agree(x: Vector, values: Any, axes: tuple[Any, ...]) -> Any:
    """Compare checksums across the devices, and return NaN on all of them if any differ.

    Every device then stops at the same iteration, and none is left waiting.
    """
    sums = [jnp.sum(leaf).astype(x[0].dtype) for leaf in jax.tree.leaves((x, values))]
    checksums = jnp.nan_to_num(lax.stop_gradient(jnp.stack(sums)), nan=jnp.inf)
    agree = jnp.all(lax.pmax(checksums, axes) == lax.pmin(checksums, axes))
    return jax.tree.map(lambda leaf: jnp.where(agree, leaf, jnp.nan), values)


@jax.custom_batching.custom_vmap
def _gradient_of_lane(point: Any, own: Vector, mean: Vector) -> Vector:
    """Choose the gradient of an objective that has a collective over a `vmap` axis.

    There `jax.grad` gives each lane only its `own` share. If all lanes have the same x and f, they
    are solving one problem, whose gradient is the `mean`. Only the batching rule can tell.
    """
    return own


@_gradient_of_lane.def_vmap
def _gradient_of_lanes(size: int, batched: Any, point: Any, own: Vector, mean: Vector) -> Any:
    if any(batched[2]):  # The mean is batched, so this is not the collective's vmap.
        broadcast = lambda v, flag: v if flag else jnp.broadcast_to(v, (size, *v.shape))
        sides = jax.tree.map(broadcast, (own, mean), tuple(batched[1:]))
        return _gradient_of_lane(point, *sides), tuple(True for _ in own)
    return (own, batched[1]) if any(jax.tree.leaves(batched[0])) else (mean, batched[2])
