"""The driver on the host: a Python loop that calls the objective with concrete arrays.

Only the solver's own steps are compiled, each once for a size and a method, and when first needed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.drivers.compiled import Pause, is_due
from jaxcg.linalg.scalars import first_of
from jaxcg.solver.solve import Solve, Task
from jaxcg.solver.state import Request, SolverState

_NONE = -1


def run(
    solve: Solve,
    reply_to: Callable[[Request, Any], Any],
    state: SolverState,
    pause: Pause | None = None,
) -> Iterator[tuple[SolverState, SolverState, bool]]:
    """The states before and after each task, and whether it made an iteration.

    `reply_to` is an `Objective`'s `reply`.
    """
    state, following = _enter(solve, state, pause)
    task, nit = np.asarray(following).tolist()
    while task != _NONE:
        before, last = state, nit
        request, penalty = _ask(Task(task), solve, state)
        reply = None if request is None else reply_to(request, penalty)
        state, following = _tell(Task(task), solve, state, request, reply, pause)
        task, nit = np.asarray(following).tolist()
        yield before, state, nit > last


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
