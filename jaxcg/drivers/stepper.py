"""Run a solve in slices, for an eager `minimize` and for `Solver`.

A slice is a pure function from one packed state to the next. Outside `jit`, the finish is a
separate program, so that it can compile at the same time as the descent.
"""

import functools
import itertools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxcg.drivers import host, schedule, slices, staged, threads
from jaxcg.drivers.bundle import Bundle
from jaxcg.linalg import float64, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import MOST, Move, Turn

_KEPT_BYTES = 2**20  # A state up to this size is cheaper to copy than to allocate and donate.
# A finish of more operations than this takes seconds, so Python runs it and can interrupt it.
_LONG_FINISH = 2e10


class Progress(NamedTuple):
    """Where a slice has ended. The device returns it as one array, which needs one transfer."""

    steps_left: int  # or −1 if the slice was the last
    finish_is_due: int
    work: int  # evaluations and products so far


class _TimeIsUpError(Exception):
    pass


class Stepper:
    """The slices of a `Program`. All use one compiled function, so pausing changes no bit."""

    def __init__(self, program: Any) -> None:
        self._program = program
        self.bundle: Any = None
        self._kept: dict[Any, Any] = {}
        self.blank, self.warmed = jax.jit(self._packed_start), jax.jit(self._warmed)
        self.advance = jax.jit(lambda *arguments: self._advance(*arguments, with_finish=True))
        self._advance_in_python = staged.Staged(self._advance_with_stand_in)
        self._enter = jax.jit(self._entered)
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
        replies: host.Replies | None = None,
    ) -> tuple[Any, Result]:
        """The packed state and the result, `steps` iterations on from `state` or from the start.

        With `replies`, Python runs the loops, and those functions evaluate the objective.
        """
        leaves = jax.tree.leaves((constants, inputs, state))
        placed = [v for v in leaves if isinstance(v, jax.Array) and v.committed]
        is_multiprocess = not all(array.is_fully_addressable for array in placed)
        devices = placed[0].sharding.device_set if placed else {slices.default_device()}
        on_cpu = len(devices) == 1 and next(iter(devices)).platform == "cpu"
        has_begun, is_large = state is not None, self.lay_out(constants, inputs).bytes > _KEPT_BYTES
        descend, finish = self._from_host[on_cpu, is_large]
        if replies is not None:
            descend = functools.partial(self._advance_in_python, replies.usual)
        clock = slices.Clock(slices.first_share(self._program.flops), max_time, is_multiprocess)

        def finished(state: Any, work: int) -> Any:
            if replies is None and not (len(devices) == 1 and self._finish_is_long(work, max_time)):
                return finish(constants, inputs, state)
            answers = replies or self.replies(constants, inputs.data)
            return self._finish_in_python(answers, constants, inputs, state, clock)

        def advance(carry: Any, share: int) -> Any:
            state, _, progress = carry
            control = has_begun, steps, share
            if progress is not None:
                steps_left, finish_is_due, work = _read(progress)
                control = True, steps_left, share
                try:
                    state = finished(state, work) if finish_is_due else state
                except _TimeIsUpError:
                    return carry
            return descend(constants, inputs, state, np.array(control, np.int32))

        # The host sends the solver's own numbers, and reads how each slice has ended.
        with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_host("allow"):
            device = next(iter(devices)) if placed and len(devices) == 1 else None
            constants, inputs = slices.uploaded((constants, inputs), device)
            if not has_begun:
                state = self.blank(constants, inputs) if placed or is_large else self._zeros()
            elif is_large:  # The slices update it in place.
                state = jax.tree.map(jnp.copy, state)
            if replies is None:
                self._compile_together(descend, finish, constants, inputs, state)
            continues = lambda carry: _read(carry[2]).steps_left >= 0
            carry: Any = state, None, None
            (state, result, _), is_late = clock.run(advance, continues, carry)
        return state, result._with_status(Status.TIME_LIMIT) if is_late else result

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
            # The finish takes longer to compile, so it begins first.
            compiling = pool.submit(finish.lower(*arguments).compile)
            descend.lower(*arguments, np.zeros(3, np.int32)).compile()
            compiling.result()
            self._is_compiled = True

    def _finish_is_long(self, work: int, max_time: float | None) -> bool:
        """A finish takes about as many products as the descent took evaluations.

        Python runs the solver's own vector operations more slowly and with more memory, so only a
        time limit makes those count.
        """
        cost = self._program.traces.cost
        flops = cost.flops if cost and max_time is None else self._program.flops
        return float64.is_available() and flops * work > _LONG_FINISH

    def _finish_in_python(
        self, replies: host.Replies, constants: Any, inputs: Any, packed: Any, clock: slices.Clock
    ) -> Any:
        def check_time() -> None:
            if clock.is_late():
                raise _TimeIsUpError

        solve, state = self._enter(constants, inputs, packed)
        return self._resume(solve, state, host.newton(solve, replies, state, check_time))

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
        return self.bundle.pack(warm if solve.outer is None else solve.outer.warmed(warm, old))

    def _entered(self, constants: Any, inputs: Any, packed: Any) -> Any:
        return self._program.start(constants, inputs)[0], self.bundle.unpack(packed)

    def _resumed(self, solve: Any, state: Any, end: Any) -> Any:
        return self.bundle.pack(solve.current(state).after_finish(state, end))

    def _replied(self, constants: Any, data: Any, request: host.Request) -> Any:
        return host.reply(self._program.objective(constants, data), request)

    def _replied_in_float64(self, x64: bool, constants: Any, data: Any, request: Any) -> Any:
        """The reply is traced in the user's mode, `x64`, and then widened."""
        narrow = jax.tree.map(lambda v: v.astype(self._program.packing.dtype), request)
        with jax.enable_x64(x64):
            trace = jax.make_jaxpr(self._replied, return_shape=True)
            closed, shapes = trace(constants, data, narrow)
        operands = map(float64.widen, jax.tree.leaves((constants, data, request)))
        outputs = jaxpr_as_fun(float64.widened(closed))(*operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def _jitted_for(self, on_cpu: bool, in_place: bool) -> tuple[Any, Any]:
        """The descent and the finish, which the host runs alternately."""

        def descend(*arguments: Any) -> tuple[Any, Result, Array]:
            with xla.for_one_cpu(on_cpu):
                return self._advance(*arguments, with_finish=False)

        def finish(constants: Any, inputs: Any, packed: Any) -> Any:
            with xla.for_one_cpu(on_cpu):
                solve, objective, _ = self._program.start(constants, inputs)
                state = self.bundle.unpack(packed)
                inner = solve.current(state)
                merit = objective.with_penalty(inner.penalty)
                return self.bundle.pack(schedule.finish(inner, merit, state, jnp.asarray(True)))

        # With a large state, the speed of the kernels matters more than their compile time.
        options = xla.cpu_options() if on_cpu and not in_place else {}
        jit = functools.partial(
            jax.jit, donate_argnums=(2,) if in_place else (), compiler_options=options
        )
        return jit(descend), jit(finish)

    def _advance_with_stand_in(self, *arguments: Any) -> tuple[Any, Result, Array]:
        return self._advance(*arguments, with_finish=False, on_host=True)

    def _advance(
        self,
        constants: Any,
        inputs: Any,
        packed: Any,
        control: Array,
        *,
        with_finish: bool,
        on_host: bool = False,
    ) -> tuple[Any, Result, Array]:
        """Run one slice. Return the packed state, the result so far and the `Progress`."""
        has_begun, steps, share = control
        solve, objective, first = self._program.start(constants, inputs)
        packed = xla.select(has_begun != 0, packed, self.bundle.pack(first))
        state = self.bundle.unpack(xla.once(packed))
        called: Any = host.StandIn(state.point) if on_host else objective
        last_iteration = _further(state.counts.nit, steps)
        pause = schedule.Pause(last_iteration, _further(state.counts.work, share))
        state = schedule.run(solve, called, state, pause, with_finish)

        has_more = schedule.is_unfinished(state, schedule.Pause(last_iteration, jnp.int32(MOST)))
        steps_left = jnp.where(has_more, last_iteration - state.counts.nit, -1)
        finish_is_due = jnp.int32(state.turn == Turn.FINISH.value)
        result = self._program.result(solve, solve.close(state))
        return (
            self.bundle.pack(state),
            result,
            jnp.stack([steps_left, finish_is_due, state.counts.work]),
        )


def _read(progress: Array) -> Progress:
    return Progress(*np.asarray(progress).tolist())


def _further(count: Array, more: Array) -> Array:
    return count + jnp.minimum(more, MOST - count)
