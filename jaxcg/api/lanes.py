"""Running many lanes of one solve: in chunks, on every core, over a mesh."""

import concurrent.futures
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcg.api import options
from jaxcg.api.minimize import compiled
from jaxcg.api.progress import progress_bar
from jaxcg.rules.settings import choose
from jaxcg.solver.result import Result
from jaxcg.tracing import cache
from jaxcg.tracing.program import Call

_CHUNK_BYTES = 2**29  # of work arrays, on each device
_CHUNKS_PER_CORE = 8  # enough for the cores to end together when lanes differ


class Lanes(jax.ShapeDtypeStruct):
    """An array with the lanes' axis first. It poses as one lane while the solve is traced."""

    def __init__(self, array: Any) -> None:
        super().__init__(array.shape[1:], jax.typeof(array).dtype)
        self.array = array

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def solve(
    call: Call, count: int, mesh: Mesh | None, chunk_size: Any, strategy: Any, progress: bool
) -> Result:
    """Run `count` lanes of a call that has `Lanes` among its inputs."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    on_cpu = (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"
    strategy = choose("strategy", strategy, ("auto", "map", "vmap"))
    in_step = strategy == "vmap" or (strategy == "auto" and not on_cpu)

    leaves, tree = jax.tree.flatten(call.inputs._replace(wanted=Lanes(np.ones(count, bool))))
    varies = tuple(isinstance(leaf, Lanes) for leaf in leaves)
    own = [leaf.array for leaf in leaves if isinstance(leaf, Lanes)]
    shared = [leaf for leaf in leaves if not isinstance(leaf, Lanes)]

    def build() -> tuple[Any, Any]:
        program, constants = compiled(call)
        run = program.run
        lane = functools.partial(_lane, run, tree, varies)
        traced = lambda: jax.make_jaxpr(run)(constants, jax.tree.unflatten(tree, leaves)).jaxpr
        size = _lane_bytes(traced()) if in_step else 0
        return (jax.jit(_kernel(lane, in_step, mesh)), size), constants

    key = (call.options, tree, varies, in_step, mesh)
    (kernel, lane_bytes), constants = cache.remembered(call.flat, key, build)
    common = (constants, shared)
    traced = not _is_eager(common, own)
    if traced and progress:
        raise ValueError("progress=True needs the host, so it cannot be used under jit or vmap.")

    devices = 1 if mesh is None else mesh.size
    threads = _cores() if on_cpu and mesh is None and not traced and _on_one_device(common) else 1
    if chunk_size is None:
        pieces = _CHUNKS_PER_CORE * threads if threads > 1 else 32 if progress else 1
        held = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in [*own, *call.inputs.x0])
        most = _CHUNK_BYTES // (threads * (lane_bytes + 4 * held))
        chunk_size = min(_round_up(count / (devices * pieces), exact=pieces == 1), most)
    else:
        chunk_size = min(options.size("chunk_size", chunk_size, 1), math.ceil(count / devices))
    width = max(chunk_size, 1) * devices

    if mesh is not None:
        common = _place(common, mesh, PartitionSpec())
    run_chunk = functools.partial(_run_chunk, kernel, common, mesh)
    if traced or not count:
        return _in_trace(run_chunk, own, count, width, mesh)
    with progress_bar(total=count, unit="lane") if progress else contextlib.nullcontext() as bar:
        return _from_host(run_chunk, own, count, width, mesh, threads, bar)


def _lane(run: Any, tree: Any, varies: tuple[bool, ...], common: Any, own: list[Any]) -> Result:
    constants, shared = common
    sources = iter(shared), iter(own)
    return run(constants, tree.unflatten(next(sources[flag]) for flag in varies))


def _kernel(lane: Callable[..., Result], in_step: bool, mesh: Mesh | None) -> Callable[..., Result]:
    def chunk(common: Any, own: list[Any]) -> Result:
        one = functools.partial(lane, common)
        return jax.vmap(one)(own) if in_step else lax.map(one, own)

    if mesh is None:
        return chunk
    split = PartitionSpec(mesh.axis_names)
    specs = (PartitionSpec(), split)
    return jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _run_chunk(kernel: Any, common: Any, mesh: Mesh | None, own: list[Any]) -> Result:
    return kernel(
        common, own if mesh is None else _place(own, mesh, PartitionSpec(mesh.axis_names))
    )


def _in_trace(run_chunk: Any, own: list[Any], count: int, width: int, mesh: Mesh | None) -> Result:
    chunks = math.ceil(count / width)
    if count == width:
        return run_chunk(own)
    own = _padded([*map(jnp.asarray, _whole(own, mesh))], chunks * width)
    own = [array.reshape(chunks, width, *array.shape[1:]) for array in own]
    result = lax.map(lambda chunk: _whole(run_chunk(chunk), mesh), own)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:count], result)


def _from_host(
    run_chunk: Any,
    own: list[Any],
    count: int,
    width: int,
    mesh: Mesh | None,
    threads: int,
    bar: Any,
) -> Result:
    if count == width and bar is None and (mesh is None or not mesh.is_multi_process):
        return run_chunk(own)
    own = [_on_host(array, mesh) for array in own]

    def piece(start: int) -> Result:
        chunk = _padded([array[start : start + width] for array in own], width)
        return jax.device_get(_whole(run_chunk(chunk), mesh))

    # The results go straight into their final arrays, so that nothing is held twice.
    starts, result = range(0, count, width), None
    for start, done in zip(starts, _in_threads(piece, starts, threads), strict=True):
        if result is None:
            result = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), done)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(done), strict=True):
            whole[start : start + width] = part[: count - start]
        if bar is not None:
            bar.update(min(width, count - start))
    if mesh is None:
        return jax.device_put(result)
    evenly = count % mesh.size == 0 and not mesh.is_multi_process
    return _place(result, mesh, PartitionSpec(mesh.axis_names) if evenly else PartitionSpec())


def _in_threads(piece: Callable[[int], Result], starts: range, threads: int) -> Iterator[Result]:
    """`piece` of each start, in order. XLA lets go of the interpreter's lock while it runs."""
    if threads == 1 or len(starts) == 1:
        yield from map(piece, starts)
        return
    context = cache.thread_context()

    def work(start: int) -> Result:
        with context():
            return piece(start)

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, starts)
    finally:
        pool.shutdown(cancel_futures=True)


def _padded(own: list[Any], length: int) -> list[Any]:
    """Extra lanes repeat the last, so that f sees nothing new. Their `wanted` flag is False."""

    def pad(array: Any, last: Any) -> Any:
        xp = np if isinstance(array, np.ndarray) else jnp
        filler = xp.broadcast_to(last, (length - len(array), *array.shape[1:]))
        return xp.concatenate([array, filler]) if len(array) < length else array

    *arrays, wanted = own
    return [*(pad(array, array[-1:]) for array in arrays), pad(wanted, False)]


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


def _whole(tree: Any, mesh: Any) -> Any:
    """`tree`, with a full copy on every device of the mesh."""
    return tree if mesh is None else _place(tree, mesh, PartitionSpec())


def _on_host(array: Any, mesh: Mesh | None) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    return np.asarray(
        array if getattr(array, "is_fully_addressable", True) else _whole(array, mesh)
    )


def _is_eager(*trees: Any) -> bool:
    probe = lax.stop_gradient(lax.full((), 0.0))  # a tracer under jit, even with known inputs
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((probe, trees)))


def _on_one_device(tree: Any) -> bool:
    """Programs with collectives could deadlock if two threads ran them at once."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    alone = all(len(array.sharding.device_set) == 1 for array in arrays)
    return alone and jax.sharding.get_abstract_mesh().empty and not cache.jit_is_off()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _round_up(lanes: float, exact: bool) -> int:
    """A power of two lets batches of similar sizes share one compilation."""
    return math.ceil(lanes) if exact else 2 ** math.ceil(math.log2(max(lanes, 8)))


def _lane_bytes(jaxpr: Any) -> int:
    """A generous estimate of one lane's work arrays: the most that any step of it holds."""
    most = 0
    for equation in jaxpr.eqns:
        made = sum(
            v.aval.size * v.aval.dtype.itemsize for v in equation.outvars if hasattr(v.aval, "size")
        )
        most = max(most, 8 * made, *map(_lane_bytes, jaxprs_in_params(equation.params)))
    return most
