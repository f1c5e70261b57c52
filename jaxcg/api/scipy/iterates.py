"""A solve on the host's driver, with SciPy's own tests and callback after each iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.api.scipy.functions import current_settings, solver_settings
from jaxcg.api.scipy.options import Tests
from jaxcg.constraints import rounds
from jaxcg.constraints.multipliers import Stage
from jaxcg.drivers import host
from jaxcg.drivers.objective import Objective
from jaxcg.rules.steps.line import ACCEPTED
from jaxcg.solver.result import Status, message
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import SolverState, Turn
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
    user_settings, words, stopped = current_settings(), None, False
    replies = host.Replies(objective.reply, objective.reply, is_opaque=True)
    with solver_settings():
        state = _init(solve, x0)
        if tests.curvatures is not None:  # that test is cheaper, so the finish waits for a stall
            state = state._replace(finish=state.finish._replace(threshold=np.float64(0)))
        for before, state, moved in host.run(solve, replies, state):  # noqa: B020
            # Within a search, or just after the finish, f has not been evaluated at the state's x.
            if not np.asarray(state.descent.search.done) or np.asarray(before.turn) == Turn.FINISH:
                continue
            accepted = moved and np.asarray(state.descent.search.rule.verdict) == ACCEPTED
            accepted = accepted and np.asarray(state.descent.search.step) != 0
            words = tests.met(before.point if accepted else None, state.point)
            if words and solve.rounds is not None and not _is_feasible(solve, state):
                words = None
            if moved:
                try:
                    with user_settings():
                        report(_shown(state), int(np.asarray(state.counts.nit)))
                except StopIteration:
                    stopped = True
            if words or stopped:
                break
        status = Status(int(_status(solve, state)))
        cause = solve.finish.cause(state)
        cause = cause if solve.rounds is None else rounds.cause(state, cause)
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
