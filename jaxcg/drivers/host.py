"""The driver on the host: a Python loop that calls the objective with concrete arrays.

Only the solver's own steps are compiled, each once for a size and a method, and when first needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.drivers import staged
from jaxcg.drivers.compiled import Pause, is_due
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.solve import Solve, Task
from jaxcg.solver.state import Request, SolverState

_NONE = -1


class Replies(NamedTuple):
    """The objective's `reply` in the user's dtype, and in float64 if that is another one."""

    usual: staged.Reply
    wide: staged.Reply | None = None
    is_opaque: bool = False  # whether `wide` is the user's own code, which may not take float64


class _NoFloat64Error(Exception):
    pass


def run(
    solve: Solve,
    replies: Replies,
    state: SolverState,
    pause: Pause | None = None,
    check_time: Callable[[], None] = lambda: None,
) -> Iterator[tuple[SolverState, SolverState, bool]]:
    """The states before and after each task, and whether it made an iteration.

    The finish calls `check_time` before each evaluation, and is abandoned if that raises.
    """
    state, following = _enter(solve, state, pause)
    task, nit = np.asarray(following).tolist()
    while task != _NONE:
        before, last = state, nit
        request, penalty = _ask(Task(task), solve, state)
        if task == Task.FINISH:
            reply = newton(solve, replies, state, check_time)
        else:
            reply = None if request is None else replies.usual(request, penalty)
        state, following = _tell(Task(task), solve, state, request, reply, pause)
        task, nit = np.asarray(following).tolist()
        yield before, state, nit > last


def newton(
    solve: Solve, replies: Replies, state: SolverState, check_time: Callable[[], None]
) -> Any:
    """A run of Newton's method: in float64, or else with the rounding error of the user's dtype."""
    dtype, x64 = solve.problem.packing.dtype, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(reply: staged.Reply) -> Any:
        def timed(request: Request, penalty: Any) -> Any:
            check_time()
            return reply(request, penalty)

        return staged.call(_newton, timed, solve, state)

    if replies.wide is not None:
        try:
            wide = _checked(replies.wide, solve, state) if replies.is_opaque else replies.wide
            return run(wide)
        except _NoFloat64Error:
            error = max(solve.problem.epsilon(state.point.f), float(np.finfo(np.float32).eps))
            problem = dataclasses.replace(solve.problem, rounding_error=error)
            solve = dataclasses.replace(solve, problem=problem)

    def usual(*arguments: Any) -> Any:
        if dtype != np.float64:
            arguments = jax.tree.map(lambda v: v.astype(dtype), arguments)
        with jax.enable_x64(x64):
            return replies.usual(*arguments)

    return run(usual)


def _checked(wide: staged.Reply, solve: Solve, state: SolverState) -> staged.Reply:
    """`wide`, whose first reply is at the state's own x and must show that f works in float64.

    f may refuse float64, round it to float32, or draw other random numbers in 64-bit mode.
    """
    space, unchecked = solve.current(state).problem.space, [True]
    known, first = float(state.point.f), float(state.descent.noise.ceiling)

    def reply(request: Request, penalty: Any) -> Any:
        if not unchecked:
            return wide(request, penalty)
        unchecked.clear()
        try:
            point = wide(request, penalty)
        except (TypeError, ValueError, RuntimeError) as error:
            raise _NoFloat64Error from error
        numbers = np.concatenate([np.ravel(v) for v in (point.f, *point.g)])
        with np.errstate(over="ignore"):
            is_rounded = numbers.any() and np.all(numbers == numbers.astype(np.float32))
        difference = abs(float(space.value(point.x, point.f)) - known)
        if is_rounded or not difference <= 1e-3 * abs(known) + 1e-6 * abs(first - known) + 1e-30:
            raise _NoFloat64Error
        return point

    return reply


def _newton(solve: Solve, state: SolverState) -> Any:
    # The host answers one request at a time.
    problem = dataclasses.replace(solve.problem, products_at_once=1)
    now = dataclasses.replace(solve, problem=problem).current(state)
    return now.finish.newton(
        lambda x: staged.evaluate(x, now.penalty), state, jax.numpy.asarray(True)
    )


def _following(solve: Solve, state: SolverState, pause: Pause | None) -> Array:
    """The next task and the iterations so far, in one array for one transfer."""
    goes_on = is_due(state, pause) | ~state.descent.search.done
    task = first_of((goes_on, solve.task(state)), otherwise=_NONE)
    return jax.numpy.stack([task, state.counts.nit])


@jax.jit
def _enter(solve: Solve, state: SolverState, pause: Pause | None) -> tuple[SolverState, Array]:
    state = state.with_descent(search=solve.iteration.line(state).ended())
    return state, _following(solve, state, pause)


@functools.partial(jax.jit, static_argnums=0)
def _ask(task: Task, solve: Solve, state: SolverState) -> Any:
    return solve.ask(task, state), solve.current(state).penalty


@functools.partial(jax.jit, static_argnums=0)
def _tell(
    task: Task, solve: Solve, state: SolverState, request: Any, reply: Any, pause: Pause | None
) -> tuple[SolverState, Array]:
    state = solve.tell(task, state, request, reply)
    return state, _following(solve, state, pause)
