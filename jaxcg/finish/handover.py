"""When the descent hands over to Newton's method, and how the solve goes on afterwards.

A run of Newton's method counts as one iteration. If it has moved x, the descent evaluates f there
in the user's dtype, so that `fun`, `jac` and `aux` belong to x. Only then does its verdict apply.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature.hessian import Evaluate
from jaxcg.finish.newton import Newton, Verdict
from jaxcg.finish.solvers import MOST_DENSE, Dense, MatrixFree
from jaxcg.finish.stall import GradientFinish, Records, is_far
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import among, first_of, in_range
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.steps import line
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import Move, SolverState, Turn

_WINDOW = 10  # iterations; the descent is slow if its gradient does not shrink tenfold in as many
_UNEVEN = 1.5  # a `spread` of sizes that no random vector has (1.1), and the descent learns slowly
_MOST_RUNS = 100  # of Newton's method; the longest valleys that end in a minimum take about 30


class Reason(enum.IntEnum):
    """Why the descent hands over."""

    STALLED = 0  # it cannot go on, so a failure of Newton's method is final
    EARLY = 1  # Newton's method is likely to be quicker from here
    SCALE = 2  # it only wants the variables' scales from the Hessian


class FinishState(NamedTuple):
    start_size: Array  # ‖x0‖∞
    start: Vector
    records: Records
    window_g: Array  # the least ‖g‖₁ a window ago, or 0 once the descent has asked for scales
    threshold: Array  # the predicted decrease at which to hand over, over f's rounding error
    runs: Array
    reason: Array
    status: Array  # from the last run, until the descent has evaluated f at its x
    cause: Array
    has_faded: Array  # in any run


class Finished(NamedTuple):
    """The end of a run of Newton's method, in the user's dtype."""

    x: Vector
    inverse_diagonal: Vector
    resets_memory: Array
    work: Array
    verdict: Array
    has_faded: Array


def finish_for(problem: Problem) -> GradientFinish:
    return (NewtonFinish if problem.criteria.needs_hessian else GradientFinish)(problem)


@dataclasses.dataclass(frozen=True)
class NewtonFinish(GradientFinish):
    """The finish of a solve with no `gtol`."""

    def init(self, x: Vector, f: Array) -> FinishState:
        zero, count = jnp.zeros((), x[0].dtype), jnp.int32(0)
        return FinishState(
            start_size=vectors.largest(x)[0],
            start=x,
            records=Records.blank(f, zero.dtype),
            window_g=zero + jnp.inf,
            threshold=zero + 1,
            runs=count,
            reason=count,
            status=first_of(otherwise=Status.RUNNING),
            cause=count,
            has_faded=jnp.asarray(False),
        )

    def renewed(self, state: SolverState) -> FinishState:
        old = state.finish
        return super().renewed(state)._replace(start=old.start, window_g=old.window_g)

    def cause(self, state: SolverState) -> Array:
        return state.finish.cause

    def with_scales(self, state: SolverState, wanted: Array) -> SolverState:
        wanted &= (state.turn == Turn.DESCENT.value) & self.problem.descent.learns_scale
        return _handed_over(state, wanted, Reason.SCALE)

    def with_test(self, state: SolverState, wanted: Array) -> SolverState:
        return _handed_over(state, wanted, Reason.EARLY)

    def tests(self, state: SolverState) -> Array:
        return (state.turn == Turn.FINISH.value) & (state.finish.reason != Reason.SCALE.value)

    def notice(self, state: SolverState, outcome: Outcome, may_settle: Any = True) -> SolverState:
        problem, own, step = self.problem, state.finish, outcome.step
        records, is_idle = own.records.after(outcome, 0.7)
        stalled = outcome.stuck | (outcome.verdict == line.SEARCHING)
        stalled |= is_idle & problem.method.step.needs.value
        # A gradient that overflows in the user's dtype may be finite in float64.
        overflows = (state.status == Status.NOT_FINITE.value) & step.fresh
        overflows &= jnp.isfinite(step.point.f) | (outcome.move == Move.JUMP.value)
        stalled |= overflows
        is_early = (self._has_settled(state) | self._is_overdue(step.k)) & may_settle
        is_early &= step.step != 0

        ends_window = (step.k % _WINDOW == 0) & (step.step != 0) & (own.window_g > 0)
        is_slow = ends_window & (records.g > own.window_g / _WINDOW) & problem.descent.learns_scale
        is_slow &= state.descent.move == Move.SEARCH.value
        window_g = jnp.where(is_slow, 0, jnp.where(ends_window, records.g, own.window_g))

        status = first_of(
            (state.status == Status.CONVERGED.value, state.status),
            (own.status != Status.RUNNING.value, own.status),
            ((state.status != Status.RUNNING.value) & ~overflows, state.status),
            otherwise=problem.limit(state.counts),
        )
        reason = first_of(
            (stalled, Reason.STALLED), (is_early, Reason.EARLY), otherwise=Reason.SCALE
        )
        return state._replace(
            status=status,
            turn=first_of((stalled | is_early | is_slow, Turn.FINISH), otherwise=Turn.DESCENT),
            finish=own._replace(records=records, window_g=window_g, reason=reason),
        )

    def _has_settled(self, state: SolverState) -> Array:
        """Whether the next step would decrease f by no more than its rounding error, or `ftol`."""
        problem, descent = self.problem, state.descent
        f, first = problem.wide(state.point.f), descent.noise.ceiling
        # Float64 hands over before its limit too, while a runaway still shows in the Hessian.
        eps = max(problem.epsilon(state.point.f), 1e-9)
        # The second term serves where the minimum of f is 0.
        resolution = eps * abs(f) + eps**2 * abs(first - f)
        if (ftol := problem.criteria.ftol) is not None:
            resolution = jnp.maximum(resolution, ftol * abs(f) / 100)
        predicted = abs(descent.direction.slope * descent.step)
        return predicted <= state.finish.threshold * resolution.astype(predicted.dtype)

    def _is_overdue(self, iterations: Array) -> Any:
        """With few variables, a descent that is not done after this long is usually crawling."""
        n = self.problem.packing.size
        return n <= MOST_DENSE and iterations % (20 + 10 * n) == 0

    def newton(self, evaluate: Evaluate, state: SolverState, wanted: Array) -> Finished:
        """Run Newton's method from the state's point. The driver calls this in float64."""
        problem, own, point = self.problem, state.finish, state.point._replace(aux=None)
        only_scale = own.reason == Reason.SCALE.value
        # If the gradient's entries are all alike, odd units are not what slows the descent.
        wanted &= ~only_scale | (vectors.spread(problem.space.gradient(point))[1] > _UNEVEN)
        newton = Newton(
            problem=problem,
            evaluate=evaluate,
            solver=self._solver(state),
            entry=point.x,
            start=own.start,
            first_value=state.descent.noise.ceiling.astype(problem.packing.dtype),
            budget=problem.criteria.evaluations_left(state.counts) - 1,
            work_before=state.counts.nfev + state.counts.nhev,
            only_scale=only_scale,
        )
        end = newton.run(wanted)
        mean, spread = vectors.spread(end.model.scale)
        inverse = lambda s: in_range(jnp.where(s > 0, s, mean) ** -2)
        return Finished(
            x=xla.select(only_scale, point.x, end.point.x),
            inverse_diagonal=vectors.each(inverse, end.model.scale),
            # Near a saddle, curvatures say nothing about units.
            resets_memory=jnp.where(
                only_scale,
                spread > _UNEVEN,
                (~end.step.is_indefinite | (own.reason == Reason.STALLED.value))
                & (end.verdict == Verdict.UNFINISHED.value),
            ),
            work=end.work,
            verdict=end.verdict,
            has_faded=end.has_faded,
        )

    def _solver(self, state: SolverState) -> Dense | MatrixFree:
        problem, direction = self.problem, state.descent.direction
        if problem.packing.size <= MOST_DENSE:
            return Dense(problem)
        learned = problem.descent.precondition
        learned = functools.partial(learned, state.point.x, direction.scale, direction.memory)
        return MatrixFree(problem, None if problem.descent.is_plain else learned)

    def resumed(self, state: SolverState, end: Finished) -> SolverState:
        """The state after a run of Newton's method."""
        problem, own, verdict = self.problem, state.finish, end.verdict
        x = problem.packing.round(end.x)
        has_moved = vectors.largest(vectors.subtract(x, state.point.x))[0] > 0
        counts = state.counts._replace(nhev=state.counts.nhev + end.work)
        was_test, limit = own.reason != Reason.SCALE.value, problem.limit(counts)
        has_failed = (verdict > Verdict.NO_MINIMUM.value) & (own.reason == Reason.STALLED.value)
        status = first_of(
            (verdict == Verdict.MINIMUM.value, Status.CONVERGED),
            (verdict == Verdict.NO_MINIMUM.value, Status.NO_MINIMUM),
            (has_failed & (own.has_faded | end.has_faded), Status.NO_MINIMUM),
            (
                has_failed & (verdict == Verdict.NOT_FINITE.value) & (counts.nit == 0),
                Status.NOT_FINITE,
            ),
            (
                has_failed & among(verdict, (Verdict.WRONG_SLOPE, Verdict.NOT_FINITE)),
                Status.SEARCH_FAILED,
            ),
            (has_failed | (own.runs >= _MOST_RUNS), Status.PRECISION_LIMIT),
            # Only the limit on evaluations stops Newton's method before its first step.
            (
                was_test & ~has_moved & (verdict == Verdict.UNFINISHED.value),
                self._cut_short(counts),
            ),
            otherwise=Status.RUNNING,
        )
        cause = first_of(
            (verdict == Verdict.NOISE.value, Cause.NOISE),
            (verdict == Verdict.KINK.value, Cause.KINK),
            (among(verdict, (Verdict.UNFINISHED, Verdict.UNRESOLVED)), Cause.VALLEY),
            otherwise=Cause.UNKNOWN,
        )
        own = own._replace(
            threshold=jnp.where(was_test, own.threshold / 100, own.threshold),
            runs=own.runs + 1,
            status=status,
            cause=cause,
            has_faded=own.has_faded | end.has_faded,
        )
        direction = state.descent.direction
        direction = problem.descent.rescale(direction, end.resets_memory, end.inverse_diagonal)
        move = first_of(
            (has_moved, Move.JUMP),
            (was_test | end.resets_memory, Move.RESUME),
            otherwise=state.descent.move,
        )
        status = first_of((status != Status.RUNNING.value, status), otherwise=limit)
        return state.with_descent(direction=direction, move=move)._replace(
            status=first_of((has_moved, Status.RUNNING), otherwise=status),
            turn=first_of(otherwise=Turn.DESCENT),
            point=state.point._replace(x=x),
            counts=counts,
            finish=own,
        )

    def closed(self, state: SolverState, status: Array) -> Array:
        """x has run off if it has left for infinity. Unless f has levelled out at 0, so has f."""
        f, [size] = self.problem.wide(state.point.f), vectors.largest(state.point.x)
        # At the very edge of the range, the gradient underflows and x passes for a minimum.
        at_edge = (status == Status.CONVERGED.value) & (size > jnp.finfo(size.dtype).max / 100)
        has_failed = among(
            status, (Status.PRECISION_LIMIT, Status.SEARCH_FAILED, Status.NO_MINIMUM)
        )
        has_run_off = (at_edge | has_failed) & (state.counts.nit > 0) & is_far(state, f)
        is_level = abs(f) < self.problem.epsilon(f) * state.descent.noise.ceiling
        return first_of(
            (~has_run_off, status), (is_level, Status.NO_MINIMUM), otherwise=Status.UNBOUNDED
        )

    def _cut_short(self, counts: Any) -> Array:
        is_short = self.problem.criteria.evaluations_left(counts) <= 2 * MOST_DENSE + 2
        return first_of((is_short, Status.EVALUATION_LIMIT), otherwise=Status.RUNNING)


def _handed_over(state: SolverState, wanted: Array, reason: Reason) -> SolverState:
    own = state.finish._replace(reason=first_of((wanted, reason), otherwise=state.finish.reason))
    return state._replace(turn=first_of((wanted, Turn.FINISH), otherwise=state.turn), finish=own)
