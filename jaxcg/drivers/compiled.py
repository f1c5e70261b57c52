"""The transition in `lax.while_loop`. Drivers only schedule, and hold no rule of their own.

A single solve on a CPU runs each search as an inner loop, so a direction is computed only when a
search has ended. On an accelerator and under `vmap` that loop has one trip, and XLA removes it:
a trip is then one evaluation, with one wait for the host, and no lane waits for another's search.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import loops, varying, xla
from jaxcg.linalg.one_kernel import as_one_kernel
from jaxcg.solver.iteration import Solve
from jaxcg.solver.result import Status
from jaxcg.solver.state import Phase, Point, SolverState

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
    counts, phase = state.counts, state.phase
    unfinished = (phase < Phase.RESTART.value) | (phase >= Phase.TEST.value)
    return due & ((counts.nit < pause.nit) | unfinished) & (counts.nfev + counts.nhev < pause.work)


def run(solve: Solve, state: SolverState, pause: Pause | None = None) -> SolverState:
    """Go on to the end, or to the pause."""
    if solve.outer is not None:
        return solve.outer.run(solve, state, pause)
    if (test := solve.test) is None:
        return as_one_kernel(iterate, solve, state, pause)

    def one_round(state: SolverState) -> SolverState:
        probe, state = state.test.probe, state._replace(test=state.test._replace(probe=None))
        state = as_one_kernel(iterate, solve, state, pause)
        state = state._replace(test=state.test._replace(probe=probe))
        state = state._replace(phase=xla.dispatched(state.phase))
        return test.consult(state, lambda state: is_due(state, pause), solve.limit)

    return varying.while_loop(lambda state: xla.any_lane(is_due(state, pause)), one_round, state)


def run_whole(solve: Solve, state: SolverState) -> SolverState:
    """A solve from its start to its close."""
    whole = lambda last: solve.close(run(solve, state._replace(status=last.status)))
    if solve.packing.size > _TINY or solve.test is not None:  # the test's loop does the same
        return whole(state)
    # XLA makes a small loop one CPU kernel. One trip takes in the work before and after it too.
    return varying.while_loop(lambda state: xla.any_lane(is_due(state, None)), whole, state)


def iterate(solve: Solve, state: SolverState, pause: Pause | None) -> SolverState:
    """Iterate until the solve ends, pauses or needs the Hessian."""

    def is_active(state: SolverState) -> Array:
        return is_due(state, pause) & (state.phase < Phase.SCALE.value)

    def trip(carry: tuple[SolverState, Point]) -> tuple[SolverState, Point]:
        state, spare = carry
        in_step = xla.in_step(state.status)
        idle = xla.select(in_step, ~is_active(state), False)
        line = solve.line(state, idle)
        search = line.start(state.step, solve.value)
        search = xla.select(xla.select(in_step, state.search.done, True), search, state.search)
        state, point = search_along(solve, state._replace(search=search), line, spare)
        new = solve.accept(
            state, point, xla.select(in_step, state.search.done & ~jnp.bool(idle), True)
        )
        # x and g are written over the last ones, once the sums that read those are in.
        never = ~in_step & ((new.stall.lowest_g < 0) | (new.stall.tiny_steps < 0))
        x, g = xla.after(never, (new.point.x, new.point.g))
        return new._replace(point=new.point._replace(x=x, g=g)), point

    ended = (
        solve.line(state)
        .start(state.step, lambda _: state.point.f)
        ._replace(done=jnp.asarray(True))
    )
    carry = state._replace(search=ended), state.point
    state, _ = loops.while_loop(lambda c: is_active(c[0]), trip, carry, lambda c: c[0].status)
    return state._replace(search=None)


def search_along(
    solve: Solve, state: SolverState, line: Any, spare: Point
) -> tuple[SolverState, Point]:
    """The search's trials, and the last one's point. `spare` only lends its buffers."""

    def goes_on(carry: Any) -> Array:
        trips, search, _ = carry
        return (trips < 1) | ~(xla.in_step(state.status) | xla.any_lane(search.done))

    def trial(carry: Any) -> Any:
        trips, search, _ = carry
        point = solve.evaluate(line.ask(search))
        return trips + 1, solve.tell(state._replace(search=search), line, point), point

    _, search, point = varying.while_loop(
        goes_on, trial, (jnp.zeros((), jnp.int32), state.search, spare)
    )
    return state._replace(search=search), point
