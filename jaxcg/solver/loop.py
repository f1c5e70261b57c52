"""The loop on the device, in the shape that suits one solve and the shape that suits `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.vectors import Vector
from jaxcg.solver import staging
from jaxcg.solver.course import Point
from jaxcg.solver.one_kernel import as_one_kernel
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Rest, Solve, State, Tally


def is_running(state: Rest | State) -> Array:
    return state.tally.status == Status.RUNNING.value


def _rounds(
    solve: Solve, x0: Vector, iterate: Callable[[Solve, State], State]
) -> tuple[Point, Tally]:
    def one_round(rest: Rest) -> Rest:
        return solve.review(rest, iterate(solve, solve.begin(rest)))

    # XLA would take seconds to fold the first evaluation of a large constant start.
    x0 = lax.optimization_barrier(x0)
    x = x0 if solve.box is None else _select(solve.valid, solve.box.project(x0), x0)
    rest = solve.open(solve.objective.evaluate(x))
    return solve.close(x0, lax.while_loop(is_running, one_round, rest))


def _by_iteration(solve: Solve, state: State) -> State:
    """A trip is an iteration, so its direction is computed only when a search has ended."""

    def trip(carry: tuple[State, Point]) -> tuple[State, Point]:
        state, spare = carry
        walk = solve.walk(state)
        start, limits = walk.launch(state.heading.step, solve.objective.value, spare)
        attempt = walk.finish(start, solve.objective.evaluate, limits, solve.budget(state))
        return _in_place(solve.advance(state, start, attempt)), attempt.point

    carry = state, state.point
    return lax.while_loop(lambda carry: is_running(carry[0]), trip, carry)[0]


def _in_place(state: State) -> State:
    """The same state, with x and g made to wait for the sums that read the last ones.

    XLA then writes them over those, where it would otherwise copy both.
    """
    point, never = state.point, (state.heading.g_sum < 0) | (state.watch.tiny < 0)
    x, g = (vectors.each(lambda v: jnp.where(never, 0, v), v) for v in (point.x, point.g))
    return state._replace(point=point._replace(x=x, g=g))


def _by_evaluation(solve: Solve, state: State) -> State:
    """A trip is one trial, so that under `vmap` no lane waits for another's search."""

    def trip(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, attempt = carry
        walk = solve.walk(state)
        start, limits = walk.launch(state.heading.step, solve.objective.value, None)
        attempt = _select(attempt.done, start, attempt)
        attempt = walk.proceed(attempt, solve.objective.evaluate, limits, solve.budget(state))
        state = _select(attempt.done, solve.advance(state, start, attempt), state)
        return state, attempt._replace(point=start.point)

    walk = solve.walk(state)
    idle = walk.start(state.heading.step, walk.limits(), None)._replace(done=jnp.asarray(True))
    return lax.while_loop(lambda carry: is_running(carry[0]), trip, (state, idle))[0]


def _select(first: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda u, v: jnp.where(first, u, v), a, b)


def run(solve: Solve, x0: Vector) -> tuple[Point, Tally]:
    if staging.jit_is_off():
        return _rounds(solve, x0, _by_iteration)
    return _run(solve, x0)


@jax.custom_batching.custom_vmap
def _run(solve: Solve, x0: Vector) -> tuple[Point, Tally]:
    return as_one_kernel(lambda solve, x0: _rounds(solve, x0, _by_iteration), solve, x0)


@_run.def_vmap
def _run_lanes(size: int, batched: Any, solve: Solve, x0: Vector) -> tuple[Any, Any]:
    if solve.report is not None:
        raise ValueError(
            "callback and progress do not work under vmap, because the host cannot stop one lane. "
            "Use history=, or minimize_batch(..., progress=True)."
        )
    leaves, tree = jax.tree.flatten((solve, x0))
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]

    def lane(*leaves: Any) -> tuple[Point, Tally]:
        solve, x0 = jax.tree.unflatten(tree, leaves)
        return _rounds(solve, x0, _by_evaluation)

    outcome = jax.vmap(lane, axes, axis_size=size)(*leaves)
    return outcome, jax.tree.map(lambda _: True, outcome)
