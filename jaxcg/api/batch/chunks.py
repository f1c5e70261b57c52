"""The compiled programs for one chunk of lanes: whole, or a slice at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from jaxcg.drivers import schedule
from jaxcg.drivers.bundle import Bundle
from jaxcg.linalg import xla
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import MOST
from jaxcg.tracing.program import Program

_LIVE = 8  # a solve seldom holds more than this many times the outputs of its largest operation
_MANY_LANES = 2**20  # so many that the arrays which they share are negligible beside their own
_KEPT_BYTES = 2**20  # a carry up to this size is cheaper to copy than to allocate and donate


class Carry(NamedTuple):
    """A chunk between two slices. Every array is split over the devices along its first axis."""

    ended: Array  # the lanes before this one need no more work
    begun: Array  # whether `states` holds anything
    states: Any  # packed: of every lane in step, or else of the one in flight
    results: Result


class Chunks:
    """Functions of `(common, own)`: the inputs that lanes share, and those with their axis."""

    def __init__(
        self, program: Program, tree: Any, varies: Any, mesh: Any, in_step: bool, on_cpu: bool
    ) -> None:
        self.program, self.in_step, self.mesh = program, in_step, mesh
        self._tree, self._varies, self._is_one_cpu = tree, varies, on_cpu and not in_step
        self._bytes: tuple[int, int] | None = None
        self._bytes_in_step: int | None = None
        self._lane_slice = jax.jit(self._slice)
        whole, split = PartitionSpec(), PartitionSpec(mesh and mesh.axis_names)
        per_device = functools.partial(_per_device, mesh)
        self.run = jax.jit(per_device(self._run, (whole, split), split))
        self._new_blank = jax.jit(per_device(self._blank, (whole, split), split), keep_unused=True)
        advance = per_device(self._advance, (whole, split, split, whole), (split, whole))
        self._copying, self._in_place = jax.jit(advance), jax.jit(advance, donate_argnums=2)
        self._kept: tuple[Any, Carry] | None = None

    def begin(self, common: Any, own: list[Any], place: Any) -> tuple[Callable[..., Any], Carry]:
        """The function for a slice, and a chunk's first carry. `place` is the inputs' devices."""
        key, kept = (len(own[0]), place), self._kept
        if kept and kept[0] == key and not any(v.is_deleted() for v in jax.tree.leaves(kept[1])):
            return self._copying, kept[1]
        blank = self._new_blank(common, own)
        if _bytes_of(jax.tree.leaves(blank)) > _KEPT_BYTES:
            return self._in_place, blank
        self._kept = key, blank
        return self._copying, blank

    def bytes(self, common: Any, lane: list[Any], sliced: bool) -> tuple[int, int]:
        """A generous estimate of one lane's work arrays, and the size of its result."""
        if self._bytes is None:
            # Either trace is the one that the chunk's own program will use.
            if sliced:
                state = jax.eval_shape(self._packed_start, common, lane)
                scalars = (jax.ShapeDtypeStruct((), kind) for kind in (bool, jnp.int32))
                traced = self._lane_slice.trace(common, lane, state, *scalars)
            else:
                traced = self.program.run.trace(*self._arguments(common, lane))
            result = traced.out_info[1] if sliced else traced.out_info
            self._bytes = _LIVE * _most_made(traced.jaxpr.jaxpr), _bytes_of(jax.tree.leaves(result))
        return self._bytes

    def bytes_in_step(self, common: Any, lane: list[Any], sliced: bool) -> int:
        """The work arrays that each lane adds under `vmap`, which does not copy shared arrays."""

        def many_lanes(common: Any, lane: list[Any]) -> Any:
            own = [lax.broadcast(array, (_MANY_LANES,)) for array in lane]
            if not sliced:
                return self._run(common, own)
            return self._together(common, own, self._blank(common, own), jnp.int32(1))

        if self._bytes_in_step is None:
            jaxpr = jax.make_jaxpr(many_lanes)(common, lane).jaxpr
            self._bytes_in_step = _LIVE * _most_made(jaxpr) // _MANY_LANES
        return self._bytes_in_step

    def _arguments(self, common: Any, lane: list[Any]) -> tuple[Any, Any]:
        constants, shared = common
        sources = iter(shared), iter(lane)
        return constants, self._tree.unflatten(next(sources[flag]) for flag in self._varies)

    def _run(self, common: Any, own: list[Any]) -> Result:
        one = lambda lane: self.program.run(*self._arguments(common, lane))
        return jax.vmap(one)(own) if self.in_step else lax.map(one, own)

    def _packed_start(self, common: Any, lane: list[Any]) -> Any:
        *_, state = self.program.start(*self._arguments(common, lane))
        return Bundle(state).pack(state)

    def _blank(self, common: Any, own: list[Any]) -> Carry:
        solve, _, state = self.program.start(*self._arguments(common, [array[0] for array in own]))
        width = len(own[0])
        zeros = lambda n, tree: jax.tree.map(
            lambda v: jnp.broadcast_to(jnp.zeros_like(v, v.dtype), (n, *v.shape)), tree
        )
        states = zeros(width if self.in_step else 1, Bundle(state).pack(state))
        results = zeros(width, self.program.result(solve, state))
        return Carry(jnp.zeros(1, jnp.int32), jnp.zeros(1, bool), states, results)

    def _slice(
        self, common: Any, lane: list[Any], packed: Any, begun: Array, share: Array
    ) -> tuple[Any, Result, Array]:
        """One lane after `share` more evaluations, its result if time ends now, and those spent."""
        solve, objective, cold = self.program.start(*self._arguments(common, lane))
        bundle = Bundle(cold)
        state = xla.select(begun, bundle.unpack(packed), cold)
        before = state.counts.work
        pause = schedule.Pause(jnp.int32(MOST + 1), before + jnp.minimum(share, MOST - before))
        with xla.for_one_cpu(self._is_one_cpu):
            state = schedule.run(solve, objective, state, pause)
        result = self.program.result(solve, solve.close(state))
        late = result.status == Status.RUNNING.value
        status = first_of((late, Status.TIME_LIMIT), otherwise=result.status)
        fun = jnp.where(result.nfev == 0, jnp.inf, result.fun)
        result = dataclasses.replace(result, status=status, fun=fun)
        return bundle.pack(state), result, state.counts.work - before

    def _advance(self, common: Any, own: list[Any], carry: Carry, share: Array) -> Any:
        """A slice, and whether lanes remain. With no `share`, every lane ends where it stands."""
        carry = (self._together if self.in_step else self._in_turn)(common, own, carry, share)
        left = len(own[0]) - carry.ended[0]
        return carry, (left if self.mesh is None else lax.pmax(left, self.mesh.axis_names)) > 0

    def _together(self, common: Any, own: list[Any], carry: Carry, share: Array) -> Carry:
        one = lambda lane, state: self._lane_slice(common, lane, state, carry.begun[0], share)
        states, results, _ = jax.vmap(one)(own, carry.states)
        ended = jnp.sum(results.status != Status.TIME_LIMIT.value, dtype=jnp.int32)
        return Carry(ended[None], jnp.ones(1, bool), states, results)

    def _in_turn(self, common: Any, own: list[Any], carry: Carry, share: Array) -> Carry:
        def goes_on(loop: Any) -> Array:
            index, *_, left = loop
            return (index < len(own[0])) & ((left > 0) | (share == 0))

        def take(loop: Any) -> Any:
            index, begun, state, results, left = loop
            lane = [lax.dynamic_index_in_dim(array, index, keepdims=False) for array in own]
            state, result, spent = self._lane_slice(common, lane, state, begun, left)
            store = lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, index, 0)
            paused = (result.status == Status.TIME_LIMIT.value) & (share > 0)
            left = jnp.where(paused, 0, jnp.maximum(left - spent, 0))
            following = jnp.where(paused, index, index + 1)
            return following, paused, state, jax.tree.map(store, results, result), left

        state = jax.tree.map(lambda v: v[0], carry.states)
        loop = carry.ended[0], carry.begun[0], state, carry.results, share
        index, begun, state, results, _ = lax.while_loop(goes_on, take, loop)
        return Carry(index[None], begun[None], jax.tree.map(lambda v: v[None], state), results)


def _per_device(mesh: Mesh | None, function: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def _bytes_of(arrays: Any) -> int:
    return sum(array.size * array.dtype.itemsize for array in arrays if hasattr(array, "size"))


def _most_made(jaxpr: Any) -> int:
    """The most bytes that any one operation in it makes."""
    most = 0
    for equation in jaxpr.eqns:
        inner = map(_most_made, jaxprs_in_params(equation.params))
        most = max(most, _bytes_of(variable.aval for variable in equation.outvars), *inner)
    return most
