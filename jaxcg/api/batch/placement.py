"""Where a batch's arrays lie: on which devices, spread over a mesh, or on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def bound_devices(tree: Any) -> set[Any]:
    """The devices that its arrays are bound to."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return {device for a in arrays if a.committed for device in a.sharding.device_set}


def devices_for(tree: Any) -> list[Any]:
    """Where a jitted function of these arrays would run."""
    return list(bound_devices(tree) or jax.device_put(np.False_).devices())


def spread(tree: Any, mesh: Any) -> Any:
    """`tree`, with its lanes spread over the mesh."""
    return tree if mesh is None else _place(tree, mesh, PartitionSpec(mesh.axis_names))


def replicated(tree: Any, mesh: Any) -> Any:
    """`tree`, with a full copy on every device of the mesh."""
    return tree if mesh is None else _place(tree, mesh, PartitionSpec())


def on_host(array: Any, mesh: Mesh | None) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    return np.asarray(
        array if getattr(array, "is_fully_addressable", True) else replicated(array, mesh)
    )


def _place(tree: Any, mesh: Any, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(mesh, spec)

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True):
            if not mesh.is_multi_process:
                return jax.device_put(leaf, sharding)
            # device_put would compare the processes' copies, which fails on a NaN or a float.
            array = jnp.asarray(leaf)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
        if mesh.are_all_axes_explicit:
            return jax.sharding.reshard(leaf, sharding)
        return lax.with_sharding_constraint(leaf, sharding)

    return jax.tree.map(place, tree)
