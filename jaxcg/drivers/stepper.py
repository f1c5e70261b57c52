"""A program that pauses: one slice as a pure function, and slice after slice from the host."""

import itertools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.drivers import compiled, host, slices
from jaxcg.drivers.bundle import Bundle
from jaxcg.linalg import xla
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import MOST, Move

_KEPT_BYTES = 2**20  # a state up to this size is cheaper to copy than to allocate and donate


class Stepper:
    """One compilation serves a `Program`'s first slice and all later ones, so they round alike."""

    def __init__(self, program: Any) -> None:
        self._program = program
        self.bundle: Any = None
        self._kept: dict[Any, Any] = {}
        self.blank, self.warmed = jax.jit(self._packed_start), jax.jit(self._warmed)
        self.advance = jax.jit(self._advance)
        self._enter, self._leave = jax.jit(self._entered), jax.jit(self._left)
        # These are made at once, so that threads which make the same first call share one.
        kinds = itertools.product((False, True), repeat=2)
        self._from_host = {kind: self._jitted_for(*kind) for kind in kinds}

    def run(
        self,
        constants: Any,
        inputs: Any,
        state: Any = None,
        steps: int = MOST,
        max_time: float | None = None,
    ) -> tuple[Any, Result]:
        """The packed state and the result, `steps` iterations on from `state` or from the start."""
        leaves = jax.tree.leaves((constants, inputs, state))
        placed = [v for v in leaves if isinstance(v, jax.Array) and v.committed]
        lockstep = not all(array.is_fully_addressable for array in placed)
        begun, in_place = state is not None, self.lay_out(constants, inputs).bytes > _KEPT_BYTES
        devices = placed[0].sharding.device_set if placed else {slices.default_device()}
        on_cpu = len(devices) == 1 and next(iter(devices)).platform == "cpu"
        function = self._from_host[on_cpu, in_place]

        def advance(carry: Any, share: int) -> Any:
            state, _, left = carry
            control = (begun, steps, share) if left is None else (True, int(left), share)
            return function(constants, inputs, state, np.array(control, np.int32))

        goes_on = lambda carry: bool(np.asarray(carry[2]) >= 0)
        share = slices.first_share(self._program.flops)
        # The host sends the solver's own numbers, and reads whether a slice was the last.
        with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_host("allow"):
            if not begun:
                state = self.blank(constants, inputs) if placed or in_place else self._zeros()
            elif in_place:
                state = jax.tree.map(jnp.copy, state)
            carry: Any = state, None, None
            (state, result, _), late = slices.run(
                advance, goes_on, carry, share, max_time, lockstep
            )
        return state, result._with_status(Status.TIME_LIMIT) if late else result

    def run_on_host(
        self,
        replies: host.Replies,
        constants: Any,
        inputs: Any,
        state: Any = None,
        steps: int = MOST,
        max_time: float | None = None,
    ) -> tuple[Any, Result]:
        """As `run`, by the driver on the host."""
        self.lay_out(constants, inputs)
        packed = self.blank(constants, inputs) if state is None else state
        solve, state, pause = self._enter(constants, inputs, packed, np.int32(steps))
        deadline, late = math.inf, False
        for _, state, moved in host.run(solve, replies, state, pause):  # noqa: B020
            if moved and max_time is not None:  # the first iteration compiles, so the clock waits
                deadline = min(deadline, time.monotonic() + max_time)
                if late := time.monotonic() >= deadline and state.status == Status.RUNNING:
                    break
        packed, result = self._leave(solve, state.with_descent(search=None))
        return packed, result._with_status(Status.TIME_LIMIT) if late else result

    def lay_out(self, constants: Any, inputs: Any) -> Bundle:
        if self.bundle is None:
            start = lambda *arguments: self._program.start(*arguments)[2]
            self.bundle = Bundle(jax.eval_shape(start, constants, inputs))
        return self.bundle

    def _zeros(self) -> Any:
        """Buffers that stand for the state of a solve that has not begun."""
        kept = self._kept.get(device := slices.default_device())
        if kept is None or any(buffer.is_deleted() for buffer in kept):
            likes = jax.eval_shape(self.bundle.pack, self.bundle.tree.unflatten(self.bundle.leaves))
            zeros = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), likes)
            kept = self._kept[device] = jax.device_put(zeros)
        return kept

    def _packed_start(self, constants: Any, inputs: Any) -> Any:
        return self.bundle.pack(self._program.start(constants, inputs)[2])

    def _warmed(self, constants: Any, inputs: Any, packed: Any) -> Any:
        """A start with the curvature, and any multipliers, of the `packed` state."""
        (solve, _, cold), old = self._program.start(constants, inputs), self.bundle.unpack(packed)
        memory = old.descent.direction.memory
        direction = cold.descent.direction._replace(memory=memory, since_restart=jnp.int32(1))
        warm = cold.with_descent(direction=direction, move=first_of(otherwise=Move.WARM_START))
        return self.bundle.pack(warm if solve.rounds is None else solve.rounds.warmed(warm, old))

    def _entered(self, constants: Any, inputs: Any, packed: Any, steps: Array) -> Any:
        state = self.bundle.unpack(packed)
        pause = compiled.Pause(_further(state.counts.nit, steps), jnp.int32(MOST))
        return self._program.start(constants, inputs)[0], state, pause

    def _left(self, solve: Any, state: Any) -> tuple[Any, Result]:
        return self.bundle.pack(state), self._program.result(solve, solve.close(state))

    def _jitted_for(self, on_cpu: bool, in_place: bool) -> Any:
        def advance(*arguments: Any) -> tuple[Any, Result, Array]:
            with xla.for_one_cpu(on_cpu):
                return self._advance(*arguments)

        # A large state has kernels whose speed matters more than their compilation.
        options = xla.cpu_options() if on_cpu and not in_place else {}
        return jax.jit(advance, donate_argnums=(2,) if in_place else (), compiler_options=options)

    def _advance(
        self, constants: Any, inputs: Any, packed: Any, control: Array
    ) -> tuple[Any, Result, Array]:
        """One slice. It also returns the iterations still to go, or −1 if it is the last."""
        begun, steps, share = control
        solve, objective, cold = self._program.start(constants, inputs)
        state = self.bundle.unpack(xla.once(xla.select(begun != 0, packed, self.bundle.pack(cold))))
        until = _further(state.counts.nit, steps)
        work = _further(state.counts.nfev + state.counts.nhev, share)
        state = compiled.run(solve, objective, state, compiled.Pause(until, work))
        due = compiled.is_due(state, compiled.Pause(until, jnp.int32(MOST)))
        left = jnp.where(due, until - state.counts.nit, -1)
        return *self._left(solve, state), left


def _further(count: Array, more: Array) -> Array:
    return count + jnp.minimum(more, MOST - count)
