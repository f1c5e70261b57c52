"""Running many lanes of one solve: in chunks, on every core, over a mesh."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcg.api import options
from jaxcg.api.batch.chunks import Chunks
from jaxcg.api.batch.placement import bound_devices, devices_for, on_host, replicated, spread
from jaxcg.api.minimize import compiled
from jaxcg.api.progress import progress_bar
from jaxcg.drivers import slices, threads
from jaxcg.linalg import varying
from jaxcg.rules.settings import choose
from jaxcg.solver.result import Result
from jaxcg.tracing import cache
from jaxcg.tracing.call import Call, derived

_CHUNK_BYTES = 2**29  # of work arrays on each device, which leaves a small GPU most of its memory
_CHUNKS_PER_CORE = 8  # enough for the cores to end together when lanes differ
_THREADS_BYTES = 2**33  # by the generous estimate, of the lanes that the cores run side by side
_BAR_CHUNKS = 32  # enough for a progress bar to move
_LANE_EVALUATIONS = 500  # at a guess; a chunk should hold a first slice's worth
_IN_STEP_STRETCH = 3  # a pause copies every lane's state, which takes as long as ten evaluations
_LEAST_LANES = 8  # a narrower chunk saves no time


class Lanes(jax.ShapeDtypeStruct):
    """An array with the lanes' axis first. It poses as one lane while the solve is traced."""

    def __init__(self, array: Any) -> None:
        aval = jax.typeof(array)
        manual = {}
        if varying.axes(array):
            whole = aval.sharding.update(spec=PartitionSpec())
            manual = dict(sharding=whole, manual_axis_type=aval.manual_axis_type)
        super().__init__(array.shape[1:], aval.dtype, **manual)
        self.array = array

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


class _Batch(NamedTuple):
    """A chunk's programs, and the inputs of all the lanes."""

    chunks: Chunks
    common: Any
    own: list[Any]
    chunk_size: int | None

    @property
    def lanes(self) -> int:
        return len(self.own[0])

    def bytes(self, sliced: bool) -> tuple[int, int]:
        """What a lane takes while it runs, and while it waits in its chunk."""
        lane = [*map(Lanes, self.own)]
        work, result = self.chunks.bytes(self.common, lane, sliced)
        return work, 2 * (result + sum(v.size * v.dtype.itemsize for v in lane))

    def width(self, sliced: bool, pieces: int = 1, cores: int = 1, most: float = math.inf) -> int:
        """The lanes of one chunk, on all devices together."""
        devices = 1 if self.chunks.mesh is None else self.chunks.mesh.size
        if self.chunk_size is not None:
            return max(min(self.chunk_size, math.ceil(self.lanes / devices)), 1) * devices
        work, held = self.bytes(sliced)
        wanted = min(_round_up(self.lanes / (devices * pieces), exact=pieces == 1), most)
        budget = _CHUNK_BYTES // cores
        if not self.chunks.in_step:
            work = 0  # Only one lane runs at a time, however wide the chunk is.
        elif wanted * (work + held) > budget:  # The sharper estimate takes another trace.
            work = self.chunks.bytes_in_step(self.common, [*map(Lanes, self.own)], sliced)
        return max(int(min(wanted, budget // (work + held))), 1) * devices


def solve(
    call: Call,
    count: int,
    mesh: Mesh | None,
    chunk_size: Any,
    strategy: Any,
    progress: bool,
    max_time: Any,
) -> Result:
    """Run `count` lanes of a call that has `Lanes` among its inputs."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    strategy = choose("strategy", strategy, ("auto", "map", "vmap"))
    chunk_size = None if chunk_size is None else options.size("chunk_size", chunk_size, 1)
    max_time = options.tolerance("max_time", max_time)

    leaves, tree = jax.tree.flatten(call.inputs._replace(wanted=Lanes(np.ones(count, bool))))
    varies = tuple(isinstance(leaf, Lanes) for leaf in leaves)
    own = [leaf.array for leaf in leaves if isinstance(leaf, Lanes)]
    shared = [leaf for leaf in leaves if not isinstance(leaf, Lanes)]

    program, constants = compiled(call, count)
    common = (constants, shared)
    arrays = [leaf for leaf in jax.tree.leaves((common, own)) if isinstance(leaf, jax.Array)]
    traced = not slices.is_eager() or any(isinstance(a, jax.core.Tracer) for a in arrays)
    if traced and progress:
        raise ValueError("progress=True needs the host, so it cannot be used under jit or vmap.")
    if max_time is not None and (traced or cache.jit_is_off()):
        raise ValueError(
            "max_time needs the host's clock between compiled slices, so it cannot work under jit, "
            "vmap, grad or disable_jit. Use maxfev."
        )
    common = replicated(common, mesh)
    devices = list(mesh.devices.flat) if mesh is not None else [] if traced else devices_for(arrays)
    on_cpu = {device.platform for device in devices} == {"cpu"}

    def batched(in_step: bool) -> _Batch:
        form = tree, varies, mesh, in_step, on_cpu
        chunks = derived(program, form, lambda: Chunks(program, *form))
        return _Batch(chunks, common, own, chunk_size)

    if strategy == "auto" and not devices:
        return _by_platform(batched(False), batched(True))
    batch = batched(strategy == "vmap" or (strategy == "auto" and not on_cpu))
    if traced or not count or cache.jit_is_off():
        return _in_trace(batch)
    with progress_bar(total=count, unit="lane") if progress else contextlib.nullcontext() as bar:
        return _from_host(batch, on_cpu, max_time, bar)


def _by_platform(in_turn: _Batch, in_step: _Batch) -> Result:
    """Traced code learns where it will run only when it is lowered, so it holds both ways."""
    try:
        return lax.platform_dependent(
            cpu=lambda: _in_trace(in_turn), default=lambda: _in_trace(in_step)
        )
    except (NotImplementedError, ValueError):  # f holds something that vmap refuses
        return _in_trace(in_turn)


def _in_trace(batch: _Batch) -> Result:
    count, width, mesh = batch.lanes, batch.width(sliced=False), batch.chunks.mesh
    run = lambda own: batch.chunks.run(batch.common, spread(own, mesh))
    if count == width:
        return run(batch.own)
    if not count:
        likes = [jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype) for a in batch.own]
        empty = lambda like: jnp.zeros((0, *like.shape[1:]), like.dtype)
        return jax.tree.map(empty, jax.eval_shape(run, likes))
    chunks = math.ceil(count / width)
    own = _padded([*map(jnp.asarray, replicated(batch.own, mesh))], chunks * width)
    own = [array.reshape(chunks, width, *array.shape[1:]) for array in own]
    result = lax.map(lambda chunk: replicated(run(chunk), mesh), own)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:count], result)


def _from_host(batch: _Batch, on_cpu: bool, max_time: float | None, bar: Any) -> Result:
    chunks, count, mesh = batch.chunks, batch.lanes, batch.chunks.mesh
    devices = bound_devices((batch.common, batch.own)) if mesh is None else set(mesh.devices.flat)
    device = next(iter(devices)) if len(devices) == 1 else None
    common = slices.uploaded(batch.common, device)
    cores = _cores(batch) if on_cpu else 1
    share = slices.first_share(chunks.program.flops)
    pieces = 1 if bar is None else _BAR_CHUNKS
    if cores > 1:
        pieces = cores * min(max(count * _LANE_EVALUATIONS // (share * cores), 1), _CHUNKS_PER_CORE)
    # Lanes in step pause only between iterations, so one iteration of them all must be short.
    most = max(share, _LEAST_LANES) if chunks.in_step and on_cpu else math.inf
    width = batch.width(sliced=True, pieces=pieces, cores=cores, most=most)
    lockstep = len({d.process_index for d in devices}) > 1
    share, stretch = (max(share // width, 1), _IN_STEP_STRETCH) if chunks.in_step else (share, 1)
    clock = slices.Clock(share, max_time, lockstep, stretch)

    def run(own: list[Any]) -> Result:
        if mesh is not None:
            own = spread(own, mesh)
        else:
            own = jax.device_put(own, device) if devices else slices.uploaded(own)
        one_slice, blank = chunks.begin(common, own, devices)
        advance = lambda loop, share: one_slice(common, own, loop[0], np.int32(share))
        goes_on = lambda loop: bool(np.asarray(loop[1]))
        loop, late = clock.run(advance, goes_on, (blank, None))
        return (jax.block_until_ready(advance(loop, 0)) if late else loop)[0].results

    if count == width and bar is None and not lockstep:
        return run(batch.own)
    own = [on_host(array, mesh) for array in batch.own]

    def piece(start: int) -> Result:
        chunk = _padded([array[start : start + width] for array in own], width)
        return jax.tree.map(lambda array: on_host(array, mesh), replicated(run(chunk), mesh))

    # The results go straight into their final arrays, so that nothing is held twice.
    starts, result = range(0, count, width), None
    with threads.mapped(piece, starts, cores, clock.stop, cache.context) as pieces_done:
        for start, done in zip(starts, pieces_done, strict=True):
            if result is None:
                result = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), done)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(done), strict=True):
                whole[start : start + width] = part[: count - start]
            if bar is not None:
                bar.update(min(width, count - start))
    if mesh is None:
        return jax.device_put(result, device)
    evenly = count % mesh.size == 0 and not lockstep
    return spread(result, mesh) if evenly else replicated(result, mesh)


def _cores(batch: _Batch) -> int:
    """How many chunks a CPU runs side by side."""
    meshless = batch.chunks.mesh is None and jax.sharding.get_abstract_mesh().empty
    if not meshless or len(bound_devices(batch.common)) > 1:
        return 1  # programs with collectives could deadlock if two threads ran them at once
    work, _ = batch.bytes(sliced=True)
    return max(min(threads.cores(), _THREADS_BYTES // work), 1)


def _padded(own: list[Any], length: int) -> list[Any]:
    """Extra lanes repeat the last, so that f sees nothing new. Their `wanted` flag is False."""

    def pad(array: Any, last: Any) -> Any:
        xp = np if isinstance(array, np.ndarray) else jnp
        filler = xp.broadcast_to(last, (length - len(array), *array.shape[1:]))
        return xp.concatenate([array, filler]) if len(array) < length else array

    *arrays, wanted = own
    return [*(pad(array, array[-1:]) for array in arrays), pad(wanted, False)]


def _round_up(lanes: float, exact: bool) -> int:
    """A power of two lets batches of similar sizes share one compilation."""
    return math.ceil(lanes) if exact else 2 ** math.ceil(math.log2(max(lanes, _LEAST_LANES)))
