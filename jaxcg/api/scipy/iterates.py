"""A solve on the host's driver, with SciPy's own tests and callback after each iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.api.scipy.options import Tests
from jaxcg.constraints import rounds
from jaxcg.constraints.multipliers import Stage
from jaxcg.drivers import host
from jaxcg.drivers.objective import Objective
from jaxcg.rules.steps.line import ACCEPTED
from jaxcg.solver.result import Cause, Status, message
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState
from jaxcg.spaces.space import Point

Report = Callable[[Point, int], None]  # of each iterate and its number; it may raise StopIteration


class Outcome(NamedTuple):
    """How a solve ended."""

    point: Point
    nit: int
    status: Status
    message: str
    parts: Any  # of the augmented Lagrangian, if there are constraints


def drive(
    solve: Solve, objective: Objective, x0: np.ndarray, report: Report, tests: Tests
) -> Outcome:
    """Iterate until the solver, the callback or one of SciPy's own `tests` ends the solve."""
    x64, words, stopped = jax.config.jax_enable_x64, None, False  # type: ignore[attr-defined]
    with jax.enable_x64(True):
        state = _init(solve, x0)
        for before, state, moved in host.run(solve, host.Replies(objective.reply), state):  # noqa: B020
            if not np.asarray(state.descent.search.done):
                continue
            accepted = moved and np.asarray(state.descent.search.rule.verdict) == ACCEPTED
            words = tests.met(before.point if accepted else None, state.point)
            if words and solve.rounds is not None and not _is_feasible(solve, state):
                words = None
            if moved:
                try:
                    with jax.enable_x64(x64):
                        report(_shown(state), int(np.asarray(state.counts.nit)))
                except StopIteration:
                    stopped = True
            if words or stopped:
                break
        status = Status(int(_status(solve, state)))
        cause = Cause.UNKNOWN if solve.rounds is None else rounds.cause(state, Cause.UNKNOWN)
        if words or stopped:  # a stop never undoes a success
            succeeded = words or status == Status.CONVERGED
            status = Status.CONVERGED if succeeded else Status.STOPPED
        words = words or message(status, int(cause))
        parts = jax.device_get(state.point.aux)
        return Outcome(_shown(state), int(state.counts.nit), status, words, parts)


def _shown(state: SolverState) -> Point:
    """The point, with the values of f alone."""
    x, f, g, parts = state.point
    return Point(*jax.tree.map(np.asarray, (x, f, g) if parts is None else (x, parts.f, parts.g)))


@jax.jit
def _init(solve: Solve, x0: Array) -> SolverState:
    return solve.init((x0,), (jax.ShapeDtypeStruct((), x0.dtype), None))


@jax.jit
def _status(solve: Solve, state: SolverState) -> Array:
    return solve.close(state).status


@jax.jit
def _is_feasible(solve: Solve, state: SolverState) -> Array:
    goal = solve.rounds.subproblem(solve, state.rounds).goal
    return goal.is_met(state.point.aux) & (state.rounds.stage == Stage.USUAL.value)
