"""The compiled driver: a solve's tasks in `lax.while_loop`. It only schedules them.

A single solve on a CPU runs each search as an inner loop, so a direction is computed only when a
search has ended. On an accelerator and under `vmap` that loop has one trip, and XLA removes it:
a trip is then one evaluation, with one wait for the host, and no lane waits for another's search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcg.drivers.objective import Objective
from jaxcg.linalg import float64, loops, varying, xla
from jaxcg.linalg.one_kernel import as_one_kernel
from jaxcg.linalg.scalars import among
from jaxcg.solver.line_search import LineSearch, SearchState
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import STARTS, Move, SolverState, Turn
from jaxcg.spaces.space import Point

T = TypeVar("T")
_TINY = 100  # variables; such a solve takes about as long as its setting out


class Pause(NamedTuple):
    """Where to stop a solve that has not ended."""

    nit: Array  # as `maxiter` would
    work: Array  # at the first chance after so many evaluations and products


def is_due(state: SolverState, pause: Pause | None) -> Array:
    """Whether the solve has more to do before it ends or pauses."""
    due = state.status == Status.RUNNING.value
    if pause is None:
        return due
    counts, starts = state.counts, among(state.descent.move, STARTS)
    unfinished = starts | among(state.turn, (Turn.CONSTRAINTS, Turn.MULTILEVEL))
    # After the finish or a new round has moved x, f is evaluated there before any pause.
    owed = state.descent.move == Move.JUMP.value
    if state.rounds is not None:
        owed |= (starts & (counts.nfev > 0)) | (state.turn == Turn.CONSTRAINTS.value)
    affordable = (counts.nfev + counts.nhev < pause.work) | owed
    return due & ((counts.nit < pause.nit) | unfinished) & affordable


def run(
    solve: Solve,
    objective: Objective,
    state: SolverState,
    pause: Pause | None = None,
    with_finish: bool = True,
) -> SolverState:
    """Go on to the end, or to the pause. Unless `with_finish`, also stop when the finish is due."""

    def one_round(state: SolverState) -> SolverState:
        now = solve.current(state)
        state = as_one_kernel(_descend, now, objective, state, pause)
        if state.multilevel is not None:
            state = _probe(now, objective, state, pause)
        if solve.fit is not None:
            state = as_one_kernel(_fit, now, objective, solve.fit.reviewed(now, state), pause)
        if finishes:
            state = _finish(now, objective, state, pause)
        if solve.rounds is not None:
            state = _update(solve, objective, state, pause)
        return state

    finishes = with_finish and solve.problem.criteria.needs_hessian
    if solve.rounds is None and state.multilevel is None and solve.fit is None and not finishes:
        return one_round(state)
    goes_on = lambda state: is_due(state, pause) & (finishes | (state.turn != Turn.FINISH.value))
    return varying.while_loop(lambda state: xla.any_lane(goes_on(state)), one_round, state)


def run_whole(solve: Solve, objective: Objective, state: SolverState) -> SolverState:
    """A solve from its start to its close."""
    whole = lambda last: solve.close(run(solve, objective, state._replace(status=last.status)))
    if solve.problem.packing.size > _TINY or solve.problem.criteria.needs_hessian:
        return whole(state)
    # XLA makes a small loop one CPU kernel. One trip takes in the work before and after it too.
    return varying.while_loop(lambda state: xla.any_lane(is_due(state, None)), whole, state)


def opened(solve: Solve, objective: Objective, line: LineSearch) -> SearchState:
    """A search before its first trial."""
    if (request := line.opening()) is None:
        return line.start(line.first)
    step = lambda: line.first_trial(request, objective.reply(request, solve.penalty))
    return line.start(xla.when(jnp.logical_not(line.stays), step, line.first))


def trial(
    solve: Solve, objective: Objective, line: LineSearch, search: SearchState, budget: Any
) -> tuple[SearchState, Point]:
    point = solve.valued(objective.reply(line.ask(search), solve.penalty))
    return line.tell(search, point, budget), point


def _acts(turn: Turn, state: SolverState, pause: Pause | None) -> Array:
    return is_due(state, pause) & (state.turn == turn.value)


def _descend(
    solve: Solve, objective: Objective, state: SolverState, pause: Pause | None
) -> SolverState:
    acts = lambda state: _acts(Turn.DESCENT, state, pause)

    def trip(carry: tuple[SolverState, Point]) -> tuple[SolverState, Point]:
        state, spare = carry  # the last trial only lends its buffers
        in_step = xla.in_step(state.status)
        idle = xla.select(in_step, ~acts(state), False)
        line, budget, old = solve.iteration.line(state, idle), solve.budget(state), state.descent
        search = opened(solve, objective, line)
        search = xla.select(xla.select(in_step, old.search.done, True), search, old.search)
        _, search, point = varying.while_loop(
            lambda c: (c[0] < 1) | ~(xla.in_step(state.status) | xla.any_lane(c[1].done)),
            lambda c: (c[0] + 1, *trial(solve, objective, line, c[1], budget)),
            (jnp.zeros((), jnp.int32), search, spare),
        )
        wanted = xla.select(in_step, search.done & ~jnp.bool(idle), True)
        new = solve.accept(state.with_descent(search=search), point, wanted)
        # x and g are written over the last ones, once the sums that read those are in.
        x, g = xla.after(~in_step & (new.finish.records.g < 0), (new.point.x, new.point.g))
        return new._replace(point=new.point._replace(x=x, g=g)), point

    start = state.with_descent(search=solve.iteration.line(state).ended()), state.point
    state, _ = loops.while_loop(lambda c: acts(c[0]), trip, start, lambda c: c[0].status)
    return state.with_descent(search=None)


def _finish(
    solve: Solve, objective: Objective, state: SolverState, pause: Pause | None
) -> SolverState:
    due = _acts(Turn.FINISH, state, pause)

    is_masked = xla.in_step(due)
    run = lambda: xla.select(due | ~is_masked, finished(solve, objective, state, due), state)
    return varying.cond(xla.any_lane(due), run, lambda: state)


def finished(solve: Solve, objective: Objective, state: SolverState, wanted: Array) -> SolverState:
    """The state after a run of Newton's method in float64."""
    evaluate = lambda x: objective.evaluate(x, solve.penalty)
    return solve.resumed(state, float64.call(lambda: solve.finish.newton(evaluate, state, wanted)))


def _fit(
    solve: Solve, objective: Objective, state: SolverState, pause: Pause | None
) -> SolverState:
    take = lambda state: solve.fit.trial(solve, objective, state)
    return _repeat(lambda state: _acts(Turn.FIT, state, pause), take, state)


def _probe(
    solve: Solve, objective: Objective, state: SolverState, pause: Pause | None
) -> SolverState:
    def take(state: SolverState) -> SolverState:
        machine, problem = solve.problem.multilevel, solve.problem
        request = machine.ask(problem, state)
        return machine.tell(problem, state, request, objective.reply(request, solve.penalty))

    return _repeat(lambda state: _acts(Turn.MULTILEVEL, state, pause), take, state)


def _update(
    solve: Solve, objective: Objective, state: SolverState, pause: Pause | None
) -> SolverState:
    survey, due = solve.rounds.survey(solve, state), _acts(Turn.CONSTRAINTS, state, pause)
    take = lambda so_far: survey.tell(so_far, objective.reply(survey.ask(so_far)))
    done = _repeat(lambda so_far: due & survey.goes_on(so_far), take, state.rounds.survey)
    surveyed = state._replace(rounds=state.rounds._replace(survey=done))
    return xla.select(due, solve.rounds.update(solve, surveyed, survey), state)


def _repeat(wants: Callable[[T], Array], step: Callable[[T], T], carry: T) -> T:
    """`step` for as long as any lane `wants` it. The others stay as they are."""

    def masked(carry: T) -> T:
        wanted = wants(carry)
        return xla.select(xla.select(xla.in_step(wanted), wanted, True), step(carry), carry)

    return varying.while_loop(lambda carry: xla.any_lane(wants(carry)), masked, carry)
