"""A program that pauses: one slice as a pure function, and slice after slice from the host.

On the host, the finish is a program of its own, so that it compiles while the descent's does.
"""

import functools
import itertools
import math
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxcg.drivers import compiled, host, slices, threads
from jaxcg.drivers.bundle import Bundle
from jaxcg.linalg import float64, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import MOST, Move, Turn

_KEPT_BYTES = 2**20  # a state up to this size is cheaper to copy than to allocate and donate
_LONG_FINISH = 2e10  # operations, a few seconds; Python runs a longer finish, so that it can stop


class Progress(NamedTuple):
    """Where a slice has ended. It travels as one array, to take one transfer."""

    steps_left: int  # or −1 if the slice was the last
    finish_is_due: int
    work: int  # evaluations and products so far


class _TimeIsUpError(Exception):
    pass


class Stepper:
    """One compilation serves a `Program`'s first slice and all later ones, so they round alike."""

    def __init__(self, program: Any) -> None:
        self._program = program
        self.bundle: Any = None
        self._kept: dict[Any, Any] = {}
        self.blank, self.warmed = jax.jit(self._packed_start), jax.jit(self._warmed)
        self.advance = jax.jit(self._advance)
        self._enter, self._leave = jax.jit(self._entered), jax.jit(self._left)
        self._resume, self._reply = jax.jit(self._resumed), jax.jit(self._replied)
        self._wide_reply = jax.jit(self._replied_in_float64, static_argnums=0)
        # These are made at once, so that threads which make the same first call share them.
        kinds = itertools.product((False, True), repeat=2)
        self._from_host = {kind: self._jitted_for(*kind) for kind in kinds}
        self._is_compiled, self._compiling = False, threading.Lock()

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
        descend, finish = self._from_host[on_cpu, in_place]
        clock = slices.Clock(slices.first_share(self._program.flops), max_time, lockstep)

        def advance(carry: Any, share: int) -> Any:
            state, _, progress = carry
            if progress is None:
                return descend(constants, inputs, state, np.array((begun, steps, share), np.int32))
            steps_left, finish_is_due, work = _read(progress)
            if finish_is_due and len(devices) == 1 and self._finish_is_long(work):
                try:
                    state = self._finish_in_python(constants, inputs, state, clock)
                except _TimeIsUpError:
                    return carry
            elif finish_is_due:
                state = finish(constants, inputs, state)
            return descend(constants, inputs, state, np.array((True, steps_left, share), np.int32))

        # The host sends the solver's own numbers, and reads how each slice has ended.
        with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_host("allow"):
            if not on_cpu and len(devices) == 1:  # or else each slice would upload them again
                constants, inputs = _uploaded((constants, inputs))
            if not begun:
                state = self.blank(constants, inputs) if placed or in_place else self._zeros()
            elif in_place:
                state = jax.tree.map(jnp.copy, state)
            self._compile_together(descend, finish, constants, inputs, state)
            goes_on = lambda carry: _read(carry[2]).steps_left >= 0
            carry: Any = state, None, None
            (state, result, _), late = clock.run(advance, goes_on, carry)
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

        def check_time() -> None:
            if time.monotonic() >= deadline:
                raise _TimeIsUpError

        try:
            for _, state, moved in host.run(solve, replies, state, pause, check_time):  # noqa: B020
                if moved and max_time is not None:  # the first iteration compiles
                    deadline = min(deadline, time.monotonic() + max_time)
                    if state.status == Status.RUNNING:
                        check_time()
        except _TimeIsUpError:
            late = True
        packed, result = self._leave(solve, state.with_descent(search=None))
        return packed, result._with_status(Status.TIME_LIMIT) if late else result

    def replies(self, constants: Any, data: Any) -> host.Replies:
        """The program's own objective, with one compiled function for each kind of request."""
        usual = functools.partial(self._reply, constants, data)
        if self._program.packing.dtype == np.float64 or not float64.is_available():
            return host.Replies(usual)
        arrays = jax.tree.map(jnp.asarray, (constants, data))
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return host.Replies(usual, functools.partial(self._wide_reply, x64, *arrays))

    def lay_out(self, constants: Any, inputs: Any) -> Bundle:
        if self.bundle is None:
            start = lambda *arguments: self._program.start(*arguments)[2]
            self.bundle = Bundle(jax.eval_shape(start, constants, inputs))
        return self.bundle

    def _compile_together(self, descend: Any, finish: Any, *arguments: Any) -> None:
        """Fill JAX's caches with both programs, on two cores."""
        inputs = arguments[1]
        if self._is_compiled or (inputs.gtol is not None and inputs.ftol is None):
            return
        with self._compiling, threads.pool_of(1) as pool:
            descent = pool.submit(descend.lower(*arguments, np.zeros(3, np.int32)).compile)
            finish.lower(*arguments).compile()
            descent.result()
            self._is_compiled = True

    def _finish_is_long(self, work: int) -> bool:
        """A finish takes about as many products as the descent took evaluations."""
        return float64.is_available() and self._program.flops * work > _LONG_FINISH

    def _finish_in_python(
        self, constants: Any, inputs: Any, packed: Any, clock: slices.Clock
    ) -> Any:
        def check_time() -> None:
            if clock.is_late():
                raise _TimeIsUpError

        solve, state, _ = self._enter(constants, inputs, packed, np.int32(MOST))
        finished = host.newton(solve, self.replies(constants, inputs.data), state, check_time)
        return self._resume(solve, state, finished)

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

    def _resumed(self, solve: Any, state: Any, finished: Any) -> Any:
        return self.bundle.pack(solve.current(state).resumed(state, finished))

    def _replied(self, constants: Any, data: Any, request: Any, penalty: Any) -> Any:
        return self._program.objective(constants, data).reply(request, penalty)

    def _replied_in_float64(self, x64: bool, constants: Any, data: Any, *question: Any) -> Any:
        """The reply is traced in the user's mode, `x64`, and then widened."""
        narrow = jax.tree.map(lambda v: v.astype(self._program.packing.dtype), question)
        with jax.enable_x64(x64):
            trace = jax.make_jaxpr(self._replied, return_shape=True)
            closed, shapes = trace(constants, data, *narrow)
        operands = map(float64.widen, jax.tree.leaves((constants, data, question)))
        outputs = jaxpr_as_fun(float64.widened(closed))(*operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def _jitted_for(self, on_cpu: bool, in_place: bool) -> tuple[Any, Any]:
        """The two programs that the host takes turns with."""

        def descend(*arguments: Any) -> tuple[Any, Result, Array]:
            with xla.for_one_cpu(on_cpu):
                return self._advance(*arguments, with_finish=False)

        def finish(constants: Any, inputs: Any, packed: Any) -> Any:
            with xla.for_one_cpu(on_cpu):
                solve, objective, _ = self._program.start(constants, inputs)
                state = self.bundle.unpack(packed)
                state = compiled.finished(solve.current(state), objective, state, jnp.asarray(True))
                return self.bundle.pack(state)

        # A large state has kernels whose speed matters more than their compilation.
        options = xla.cpu_options() if on_cpu and not in_place else {}
        jit = functools.partial(
            jax.jit, donate_argnums=(2,) if in_place else (), compiler_options=options
        )
        return jit(descend), jit(finish)

    def _advance(
        self, constants: Any, inputs: Any, packed: Any, control: Array, with_finish: bool = True
    ) -> tuple[Any, Result, Array]:
        """One slice. It also returns its `Progress`."""
        begun, steps, share = control
        solve, objective, cold = self._program.start(constants, inputs)
        state = self.bundle.unpack(xla.once(xla.select(begun != 0, packed, self.bundle.pack(cold))))
        work = lambda state: state.counts.nfev + state.counts.nhev
        until = _further(state.counts.nit, steps)
        pause = compiled.Pause(until, _further(work(state), share))
        state = compiled.run(solve, objective, state, pause, with_finish)
        due = compiled.is_due(state, compiled.Pause(until, jnp.int32(MOST)))
        steps_left = jnp.where(due, until - state.counts.nit, -1)
        progress = jnp.stack([steps_left, state.turn == Turn.FINISH.value, work(state)])
        return *self._left(solve, state), progress


def _read(progress: Array) -> Progress:
    return Progress(*np.asarray(progress).tolist())


def _uploaded(tree: Any) -> Any:
    return jax.tree.map(lambda v: jax.device_put(v) if isinstance(v, np.ndarray) else v, tree)


def _further(count: Array, more: Array) -> Array:
    return count + jnp.minimum(more, MOST - count)
