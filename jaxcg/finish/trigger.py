"""When the descent hands over to the finish: once it is stuck, has settled, or is slow."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.dense import MOST_VARIABLES
from jaxcg.finish.measurement import ENOUGH, NOISY, underflow
from jaxcg.finish.state import Growth, Reason, Then
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.rules.steps import line
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import Move, SolverState, Turn

_WINDOW = 10  # iterations; a descent is slow if its gradient does not fall so many times in one
_CREEP = 0.7  # a stall will be tested, so a gradient that falls by less sets no record
_ROUNDINGS = 16  # of x: searches over shorter steps mostly fail, and a Newton step needs none
_LATER = 0.03  # linear CG starts afresh at each test, so the descent gains digits more cheaply


def notice(problem: Problem, state: SolverState, outcome: Outcome, may_settle: Any) -> SolverState:
    """The state after an iteration, with its status and whose turn it is."""
    own, step, learns = state.finish, outcome.step, problem.descent.learns_scale
    records, idle = own.records.after(outcome, _CREEP)
    size, settled = _settled(problem, state, outcome)
    grown = Growth(size, state.point.f.astype(size.dtype), own.growth.f)
    stalled = outcome.stuck | (outcome.verdict == line.SEARCHING)
    stalled |= (idle & problem.method.step.needs.value) | (settled & ~step.fresh & may_settle)

    after_newton = outcome.move == Move.NEWTON.value
    whole = ((step.step > 0.5) & (step.step < 2)) | (not learns)
    tests = xla.once(jnp.where(after_newton, (own.then == Then.TEST.value) & whole, stalled))
    closes = (step.k % _WINDOW == 0) & (step.step != 0) & (own.window_g > 0)
    slow: Any = closes & (records.g > own.window_g / _WINDOW) & learns
    slow &= ~tests & ~after_newton & (state.descent.move == Move.SEARCH.value)
    blocked = outcome.blocked | (after_newton & (own.reason == Reason.BLOCKED.value))
    status = first_of(
        (state.status != Status.RUNNING.value, state.status),
        (after_newton & (own.then == Then.SUCCEED.value), Status.CONVERGED),
        (tests, Status.RUNNING),
        otherwise=problem.limit(state.counts),
    )
    # Rounding can bias g along a symmetry, which no jitter shows, but a step along it does.
    change, by_slopes = _changes(outcome)
    ends = abs(state.descent.noise.ceiling) + abs(problem.wide(step.point.f))
    slight = abs(by_slopes) < problem.epsilon(step.point.f) ** 0.5 * ends.astype(change.dtype)
    allowance: Any = state.descent.allowance
    slight &= abs(change) <= allowance
    unseen = jnp.where(slight, jnp.maximum(-by_slopes, 0), 0)
    own = own._replace(
        unseen=jnp.where(after_newton, unseen, own.unseen),
        records=records,
        growth=xla.select(size > 1.1 * own.growth.size, grown, own.growth),
        window_g=jnp.where(slow, 0, jnp.where(closes, records.g, own.window_g)),
        reason=first_of((slow, Reason.SLOW), (blocked, Reason.BLOCKED), otherwise=Reason.STALLED),
    )
    turn = first_of((tests | slow, Turn.FINISH), otherwise=Turn.DESCENT)
    move = first_of((after_newton, Move.RESUME), otherwise=state.descent.move)
    return state.with_descent(move=move)._replace(status=status, turn=turn, finish=own)


def resolution(problem: Problem, state: SolverState) -> Array:
    """The least reduction that f could show."""
    f, noise = state.point.f, state.descent.noise.seen
    rounding = problem.epsilon(f) * jnp.abs(f).astype(noise.dtype)
    return rounding + noise / NOISY + underflow(noise.dtype)


def _settled(problem: Problem, state: SolverState, outcome: Outcome) -> tuple[Array, Array]:
    """The mean |x|, and whether the next step would change f or x by too little."""
    own, descent, ftol = state.finish, state.descent, problem.criteria.ftol
    predicted = jnp.abs(descent.direction.slope * descent.step)
    tolerance = 0 if ftol is None else ftol * jnp.abs(state.point.f).astype(ftol.dtype)
    if problem.criteria.gtol is not None:
        return own.growth.size, predicted <= own.trigger * tolerance

    usual = jnp.minimum(own.growth.size, 1)  # the scale for a variable near 0
    # By the working dtype: a narrower one has no digits to spare.
    shortest = max(_ROUNDINGS * float(jnp.finfo(usual.dtype).eps), ENOUGH)

    def terms(size: Array, d: Array, eps: float) -> tuple[Array, Array]:
        least = jnp.sqrt(own.trigger) * (max(eps, shortest) * size + eps * usual)
        return (jnp.abs(descent.step * d) > least).astype(d.dtype), size / problem.packing.size

    extent, epsilons = problem.space.extent(state.point), problem.packing.epsilons
    moving, mean = vectors.totals(terms, extent, descent.direction.d, epsilons)
    share = 1 if problem.packing.size <= MOST_VARIABLES else _LATER
    tolerance = jnp.maximum(tolerance, share * (resolution(problem, state) + _noise_shown(outcome)))
    # A gradient that vanishes in one step has met an exact minimum.
    vanished = outcome.update.g_sum < problem.epsilon(state.point.f) ** 0.75 * own.records.g
    settled = (predicted <= own.trigger * tolerance) | (moving == 0) | vanished
    return mean, settled


def _changes(outcome: Outcome) -> tuple[Array, Array]:
    """The change in f over the step, and what the slopes at its two ends make of it."""
    step = outcome.step
    change = (step.point.f - step.before.f).astype(step.step.dtype)
    return change, step.step * (outcome.slope + step.g_d) / 2


def _noise_shown(outcome: Outcome) -> Array:
    """A slight change in f that the slopes cannot explain, or else 0."""
    step, (change, by_slopes) = outcome.step, _changes(outcome)
    misfit, size = jnp.abs(change - by_slopes), jnp.abs(step.point.f).astype(change.dtype)
    unexplained = misfit > jnp.abs(step.step * (step.g_d - outcome.slope))
    return jnp.where(unexplained & (misfit < jnp.finfo(size.dtype).eps ** 0.5 * size), misfit, 0)
