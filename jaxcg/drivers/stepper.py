"""A program that pauses: one slice as a pure function, and slice after slice from the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.drivers import compiled as drivers
from jaxcg.drivers import slices
from jaxcg.drivers.bundle import Bundle, on_device
from jaxcg.linalg import scalar_kernels, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import MOST, Phase

RESUME, COLD, WARM = range(3)  # how a slice begins
_KEPT_BYTES = 2**20  # a state up to this size is cheaper to copy than to allocate and donate


class Stepper:
    """One compilation serves a `Program`'s first slice and all later ones, so they round alike."""

    def __init__(self, program: Any) -> None:
        self._program = program
        self.bundle: Any = None
        self._kept_zeros: Any = None
        self.blank = jax.jit(self._packed_start)
        self.advance = jax.jit(self._advance)
        self._from_host = jax.jit(self._advance_from_host, static_argnums=0)
        self._from_host_in_place = jax.jit(
            self._advance_from_host, static_argnums=0, donate_argnums=3
        )

    def run(
        self,
        constants: Any,
        inputs: Any,
        state: Any = None,
        begin: int = COLD,
        steps: int = MOST,
        max_time: float | None = None,
    ) -> tuple[Any, Result]:
        """The packed state and the result, `steps` iterations on from `state` or from the start."""
        tree: Any
        leaves, tree = jax.tree.flatten((constants, inputs))
        placed = [v for v in leaves if isinstance(v, jax.Array) and v.committed]
        lockstep = not all(array.is_fully_addressable for array in placed)
        constants, inputs = tree.unflatten(map(on_device, leaves))
        self.lay_out(constants, inputs)
        in_place = self.bundle.bytes > _KEPT_BYTES
        if state is None:
            state = self.blank(constants, inputs) if placed or in_place else self._zeros()
        elif in_place:
            state = jax.tree.map(jnp.copy, state)
        function = self._from_host_in_place if in_place else self._from_host
        platforms = [device.platform for device in state[0].sharding.device_set]
        on_cpu = platforms == ["cpu"]

        def advance(carry: Any, share: int) -> Any:
            state, _, left = carry
            control = (begin, steps, share) if left is None else (RESUME, int(left), share)
            return function(on_cpu, constants, inputs, state, on_device(control))

        goes_on = lambda carry: bool(np.asarray(carry[2]) >= 0)
        share = slices.first_share(self._program.flops)
        carry: Any = state, None, None
        (state, result, _), late = slices.run(advance, goes_on, carry, share, max_time, lockstep)
        return state, result._with_status(Status.TIME_LIMIT) if late else result

    def lay_out(self, constants: Any, inputs: Any) -> Bundle:
        if self.bundle is None:
            self.bundle = Bundle(
                jax.eval_shape(lambda *a: self._program.start(*a)[1], constants, inputs)
            )
        return self.bundle

    def _zeros(self) -> Any:
        if self._kept_zeros is None:
            likes = jax.eval_shape(self.bundle.pack, self.bundle.tree.unflatten(self.bundle.leaves))
            self._kept_zeros = jax.device_put(
                jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), likes)
            )
        return self._kept_zeros

    def _packed_start(self, constants: Any, inputs: Any) -> Any:
        return self.bundle.pack(self._program.start(constants, inputs)[1])

    def _advance_from_host(self, on_cpu: bool, *arguments: Any) -> tuple[Any, Result, Array]:
        if not on_cpu:
            return self._advance(*arguments)
        return scalar_kernels.on_one_cpu(self._advance, *arguments)

    def _advance(
        self, constants: Any, inputs: Any, packed: Any, control: Array
    ) -> tuple[Any, Result, Array]:
        """One slice. It also returns the iterations still to go, or −1 if it is the last."""
        begin, steps, share = control
        solve, cold = self._program.start(constants, inputs)
        old = self.bundle.unpack(packed)
        kept = cold.descent._replace(memory=old.descent.memory, since_restart=jnp.int32(1))
        warm = cold._replace(descent=kept, phase=first_of(otherwise=Phase.WARM_START))
        if solve.outer is not None:
            warm = solve.outer.warmed(warm, old)
        state = xla.select(begin == RESUME, old, xla.select(begin == WARM, warm, cold))
        further = lambda count, more: count + jnp.minimum(more, MOST - count)
        until = further(state.counts.nit, steps)
        work = further(state.counts.nfev + state.counts.nhev, share)
        state = drivers.run(solve, state, drivers.Pause(until, work))
        due = drivers.is_due(state, drivers.Pause(until, jnp.int32(MOST)))
        left = jnp.where(due, until - state.counts.nit, -1)
        return self.bundle.pack(state), self._program.result(solve.close(state)), left
