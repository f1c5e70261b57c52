"""A whole solve, as pure stages. `loop` runs them on the device, and SciPy's front from Python.

A solve is a few rounds. Each starts afresh along −Pg, and iterates until it converges, meets a
limit or stalls. A stall is reviewed, and leads to another round while rounds still help.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import methods
from jaxcg.methods import Method
from jaxcg.rules import vectors
from jaxcg.rules.settings import static
from jaxcg.rules.steps import line
from jaxcg.rules.vectors import Vector
from jaxcg.solver import stopping
from jaxcg.solver.audit import Audit
from jaxcg.solver.bounds import Box
from jaxcg.solver.course import Heading, Move, Pilot, Point
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import History, Status
from jaxcg.solver.space import Space
from jaxcg.solver.walk import Attempt, Noise, Walk, wide

MOST = 2**31 - 100  # counts are int32, with room for the last search
_NEW_ROUND = -2  # a status that only ends a round
_VALLEY_SIZE = 100_000  # variables; above it, the five more vectors are too dear


class Tally(NamedTuple):
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    history: History | None
    next_report: Array | None  # the iteration after which the host wants to hear again


class Rest(NamedTuple):
    """The state between rounds."""

    point: Point
    tally: Tally
    noise: Noise
    extent: Array
    fruitless: Array  # rounds in a row that did not help
    lowest: tuple[Array, Array]  # f and the mean gradient, at the end of any round
    only: Vector | None  # the variables that the next round moves first


class State(NamedTuple):
    """The state between iterations."""

    point: Point
    tally: Tally
    noise: Noise
    heading: Heading
    watch: stopping.Watch


def status_of(*cases: tuple[Any, Status], otherwise: Any = Status.RUNNING) -> Array:
    """The status of the first case that holds."""
    default = int(otherwise) if isinstance(otherwise, Status) else otherwise
    return line.verdict(*((holds, int(status)) for holds, status in cases), otherwise=default)


def failure_of(verdict: Array) -> list[tuple[Array, Status]]:
    return [
        (verdict == line.STALLED, Status.PRECISION_LIMIT),
        (verdict == line.BLOCKED, Status.SEARCH_FAILED),
        (verdict == line.UNBOUNDED, Status.UNBOUNDED),
        (verdict == line.NOT_FINITE, Status.NOT_FINITE),
    ]


def _patience(tally: Tally) -> Array:
    """The evaluations that it is worth spending to be sure of a stall."""
    return 10 + lax.div(tally.nit, jnp.int32(10))


def fitted(method: Method, space: Space, n: int) -> Method:
    """`method` with its memory chosen, and its numbers in the working dtype."""
    return jax.tree.map(lambda v: jnp.asarray(v).astype(space.dtype), methods.for_size(method, n))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solve:
    """Everything about a solve but its start. `report(point, tally)` returns `next_report`."""

    objective: Objective
    method: Method
    box: Box | None
    gtol: Array | None
    maxiter: Array
    maxfev: Array | None
    valid: Array
    report: Callable[[Point, Tally], Array] | None
    space: Space = static()
    norm: float = static(jnp.inf)
    history: int = static(0)

    @property
    def pilot(self) -> Pilot:
        objective = self.objective
        return Pilot(
            self.method, self.box, objective.preconditioner, objective.hessian, self._excess
        )

    def walk(self, state: State) -> Walk:
        course = state.heading.course
        along = course.d, course.slope, state.noise, self.pilot.aim(course)
        return Walk(self.method.step, self.space, self.box, state.point, *along)

    def open(self, point: Point) -> Rest:
        """Take in the evaluation at the start."""
        extent = vectors.total(lambda x: jnp.abs(x) / float(vectors.size(point.x)), point.x)
        finite = jnp.isfinite(point.f) & jnp.isfinite(extent)
        status = status_of((~self.valid, Status.INVALID_SETTING), (~finite, Status.NOT_FINITE))
        zero, one = jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32)
        history = None
        if self.history:
            zeros = jnp.zeros(self.history, self.space.dtype)
            history = History(jnp.zeros(self.history, point.f.dtype), zeros, zeros, zeros)
        tally = Tally(status, zero, one, one, history, None if self.report is None else one)
        only = None
        if self.gtol is None:
            only = vectors.each(jnp.isfinite, vectors.filled(point.x, 0))  # all of them
        extent, lowest = jnp.minimum(extent, 1), (point.f, jnp.full_like(extent, jnp.inf))
        return Rest(point, tally, Noise.at(point.f, self.space), extent, zero, lowest, only)

    def begin(self, rest: Rest) -> State:
        """Start a round."""
        heading = self.pilot.begin(rest.point, rest.only)
        tally = self._count(rest.tally, *[self._curvatures] * 2)
        indefinite = ~(heading.course.g_g >= 0)
        if self.objective.preconditioner is not None:  # later, a zero may be underflow
            indefinite |= (heading.course.g_g == 0) & (tally.nit == 0)
        trouble = [
            (~jnp.isfinite(heading.g_sum), Status.NOT_FINITE),
            (indefinite, Status.SEARCH_FAILED),
        ]
        status = self._status(rest.point, heading, tally, trouble)
        watch = stopping.Watch.start(rest.point.f, heading.g_sum, rest.extent)
        return State(rest.point, tally._replace(status=status), rest.noise, heading, watch)

    def budget(self, state: State) -> Any:
        """The evaluations with a gradient that this iteration's walk may take."""
        if self.maxfev is None:
            return MOST
        return self.maxfev - state.tally.nfev - self._probes - self._curvatures

    def advance(self, state: State, start: Attempt, attempt: Attempt) -> State:
        """End an iteration whose walk led from `start` to `attempt`."""
        point, moved = attempt.point, attempt.step != 0
        gradients = attempt.trials + self._curvatures
        free_gradients = self._probes * (self.objective.fun is None)
        tally = self._count(state.tally, gradients + self._probes, gradients + free_gradients)
        tally = tally._replace(nit=jnp.where(moved, tally.nit + 1, tally.nit))
        noise = self.walk(state).noise_after(attempt, start)
        watch, verdict, stumbled = state.watch, attempt.search.verdict, None
        if self.pilot.remembers:
            # In a narrow valley, a fresh start along −g could not find the way again.
            failed = (verdict == line.STALLED) | (verdict == line.BLOCKED)
            watch, stumbled = watch.after_search(failed & (state.heading.course.since_restart > 0))
            verdict = jnp.where(stumbled, line.ACCEPTED, verdict)
        move = Move(
            attempt.step, attempt.g_d, tally.nit, noise.bound(point.f, self.space), stumbled
        )
        heading = self.pilot.turn(state.heading.course, state.point, point, move)

        stalled = jnp.asarray(False)
        if getattr(self.method.step, "constant", None) is None:  # f is meant to fall
            watch = watch.after_values(point.f, heading.g_sum)
            stalled |= watch.idle > _patience(tally)
        if self.gtol is None:
            watch = watch.after_move(self.space, state.point.x, point.x)
            collapse = float(jnp.finfo(self.space.dtype).eps) ** 0.75
            stalled |= (watch.tiny >= 3) | (heading.g_sum < collapse * state.heading.g_sum)
        trouble = [*failure_of(verdict), (stalled, Status.PRECISION_LIMIT)]
        tally = tally._replace(status=self._status(point, heading, tally, trouble))

        if tally.history is not None:
            alpha = attempt.step * state.heading.course.c
            row = (point.f, self._norm(point), alpha, state.heading.beta)
            index = jnp.where(moved, tally.nit - 1, self.history)
            columns = zip(tally.history, row, strict=True)
            tally = tally._replace(
                history=History(*(c.at[index].set(v, mode="drop") for c, v in columns))
            )
        if self.report is not None:
            tally = self._reported(point, tally, moved)
        if self.pilot.remembers:
            forget = self.pilot.must_forget(heading.course) & (tally.status == Status.RUNNING.value)
            tally = tally._replace(status=jnp.where(forget, _NEW_ROUND, tally.status))
        return State(point, tally, noise, heading, watch)

    def review(self, rest: Rest, state: State) -> Rest:
        """End a round: if it stalled, call that success, or go on, or give up."""
        point, tally, only = state.point, state.tally, rest.only
        stalled = (tally.status == Status.PRECISION_LIMIT.value) | (
            tally.status == Status.SEARCH_FAILED.value
        )
        g_sum = state.heading.g_sum
        lowest_f = wide(rest.lowest[0], self.space)
        helped = (Noise.at(point.f, self.space).ceiling < lowest_f) | (g_sum < rest.lowest[1] / 2)
        fruitless = jnp.where(helped, 0, rest.fruitless + 1)
        again = stalled & (fruitless < 1)
        verdicts = []
        if self.gtol is None:
            audit = Audit(self.objective.evaluate, point, state.watch.extent, self.space, self.box)
            shaken = audit.shake(jnp.where(stalled, self._evaluations_left(tally), 0))
            tally = self._count(tally, shaken.probes, shaken.probes)
            again = stalled & (fruitless < jnp.where(shaken.near_floor, 1, 3))
            settled = shaken.at_floor | (shaken.near_floor & ~again)
            hidden = jnp.asarray(False)
            if (n := vectors.size(point.x)) <= _VALLEY_SIZE:
                share = jnp.minimum(_patience(tally), 2 * n + 2)
                share = jnp.minimum(share, self._evaluations_left(tally))
                valley = audit.seek_valley(shaken, jnp.where(settled, share, 0))
                tally, hidden = self._count(tally, valley.probes, valley.probes), valley.found
            verdicts = [(hidden, Status.PRECISION_LIMIT), (settled, Status.CONVERGED)]
            behind = vectors.each(lambda g, c: jnp.abs(g) > c, audit.gradient, shaken.change)
            everything = shaken.each_within | (fruitless == 1) | ~stalled
            only = vectors.each(lambda behind: behind | everything, behind)
        again |= tally.status == _NEW_ROUND
        status = status_of(*verdicts, (again, Status.RUNNING), otherwise=tally.status)
        lowest = jnp.minimum(point.f, rest.lowest[0]), jnp.minimum(g_sum, rest.lowest[1])
        tally = tally._replace(status=status)
        return Rest(point, tally, state.noise, state.watch.extent, fruitless, lowest, only)

    def close(self, x0: Vector, rest: Rest) -> tuple[Point, Tally]:
        """The end: a stall at the edge of the dtype's range is no minimum."""
        point, tally = rest.point, rest.tally
        edge = float(jnp.finfo(self.space.dtype).max) ** 0.5
        extent, start = vectors.largest(point.x, x0)
        far = extent > jnp.maximum(edge, 1e3 * start)
        far |= point.f < -float(jnp.finfo(point.f.dtype).max) / 16
        doubtful = [
            Status.PRECISION_LIMIT,
            Status.SEARCH_FAILED,
            *[Status.CONVERGED] * (self.gtol is None),
        ]
        far &= (tally.nit > 0) & jnp.isin(tally.status, jnp.array([*map(int, doubtful)], jnp.int32))
        tally = tally._replace(status=status_of((far, Status.UNBOUNDED), otherwise=tally.status))
        if (history := tally.history) is not None:
            past = jnp.arange(self.history, dtype=jnp.int32) >= tally.nit
            fun = jnp.where(past, point.f, history.fun)
            grad_norm = jnp.where(past, self._norm(point), history.grad_norm)
            tally = tally._replace(history=history._replace(fun=fun, grad_norm=grad_norm))
        return point, tally

    @property
    def _probes(self) -> int:
        return int(getattr(self.method.step, "first", None) == "parabola")

    @property
    def _curvatures(self) -> int:
        return int(getattr(self.method.step, "hessian", False))

    def _count(self, tally: Tally, values: Any, gradients: Any) -> Tally:
        return tally._replace(nfev=tally.nfev + values, njev=tally.njev + gradients)

    def _evaluations_left(self, tally: Tally) -> Array:
        return (MOST if self.maxfev is None else self.maxfev) - tally.nfev

    def _norm(self, point: Point) -> Array:
        return self.space.norm(vectors.masked(self.pilot.free(point), point.g), self.norm)

    def _excess(self, g: Array) -> Array:
        """A term whose sum over the gradient is at most 1 exactly when its norm is within gtol."""
        gtol = 0 if self.gtol is None else self.gtol
        if self.norm == jnp.inf or self.gtol is None:
            return jnp.where(jnp.abs(g) <= gtol, 0, jnp.full_like(g, 2))
        power = int(self.norm) if self.norm % 1 == 0 else self.norm
        return (jnp.abs(g) * jnp.where(g == 0, 0, 1 / gtol)) ** power

    def _status(self, point: Point, heading: Heading, tally: Tally, trouble: list[Any]) -> Array:
        converged = heading.excess <= 1
        if self.space.has_complex and self.gtol is not None:  # that sum saw parts, not moduli
            converged = self._norm(point) <= self.gtol
        course = heading.course
        slope = -course.slope if self.pilot.searches else jnp.abs(course.slope)
        lost = ~((slope > 0) & (slope < jnp.inf) & (course.g_g > 0))
        needed = 2 + self._probes + self._curvatures
        return status_of(
            (converged, Status.CONVERGED),
            *trouble,
            (lost, Status.PRECISION_LIMIT),
            (tally.nit >= self.maxiter, Status.ITERATION_LIMIT),
            (self._evaluations_left(tally) < needed, Status.EVALUATION_LIMIT),
        )

    def _reported(self, point: Point, tally: Tally, moved: Array) -> Tally:
        report, due = self.report, tally.next_report
        assert report is not None and due is not None
        due = lax.cond(moved & (tally.nit >= due), lambda: report(point, tally), lambda: due)
        stop = (due < 0) & (tally.status != Status.CONVERGED.value)
        return tally._replace(
            status=status_of((stop, Status.STOPPED), otherwise=tally.status), next_report=due
        )
