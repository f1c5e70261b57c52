"""The machine of descent and search: it decides the next point.

An iteration opens a `LineSearch`, tells it each trial, and accepts its end. A start or a restart
is a search with one trial, at x itself, so the objective stands in a program once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import xla
from jaxcg.linalg.scalars import among, first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.steps import line
from jaxcg.solver.descents import AcceptedStep, Update
from jaxcg.solver.line_search import LineSearch, SearchState
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import (
    CLEARS_MEMORY,
    FRESH,
    STARTS,
    Counts,
    DescentState,
    Move,
    Noise,
    Reference,
    SolverState,
)
from jaxcg.spaces.space import Point

_SURELY_REAL = 300  # a change of this many eps·|f| is no rounding error, even in a long sum
# A failed search counts this much and fades by 1 an iteration, so the third in a short run stalls.
_FAILURE, _MOST_FAILURES = 4, 8


class Outcome(NamedTuple):
    """What an iteration tells the other machines."""

    move: Array  # the one that it made
    slope: Array  # at its start
    step: AcceptedStep
    update: Update
    verdict: Array  # of its search
    stuck: Array  # it has no way down to offer
    blocked: Array  # and the reason is a slope that f does not follow

    @property
    def is_iteration(self) -> Array:
        """Whether x has changed, by a search or by the finish."""
        return (self.step.step != 0) | (self.move == Move.JUMP.value)


@dataclasses.dataclass(frozen=True)
class Iteration:
    problem: Problem

    def init(self, x: Vector, f: Array) -> DescentState:
        problem = self.problem
        zero, wide = jnp.zeros((), problem.packing.dtype), problem.wide(f)
        return DescentState(
            move=first_of(otherwise=Move.START),
            direction=problem.descent.init(x),
            step=zero,
            allowance=None,
            search=None,
            failures=jnp.zeros((), jnp.int32),
            noise=Noise(zero, wide),
            reference=Reference(wide, wide) if problem.method.step.needs.nonmonotone else None,
        )

    def line(self, state: SolverState, idle: Any = False) -> LineSearch:
        """The search that the state is in, or about to open. An `idle` lane stays at its x."""
        own, allowance = state.descent, state.descent.allowance
        if allowance is not None:
            allowance = jnp.where(own.move == Move.NEWTON.value, allowance, 0)
        return LineSearch(
            problem=self.problem,
            origin=state.point,
            d=own.direction.d,
            slope=own.direction.slope,
            first=own.step,
            noise=own.noise,
            stays=among(own.move, FRESH) | idle,
            reference=None if own.reference is None else own.reference.value,
            allowance=allowance,
        )

    def budget(self, counts: Counts) -> Any:
        """The evaluations that a search may take."""
        needs, criteria = self.problem.method.step.needs, self.problem.criteria
        left = criteria.evaluations_left(counts) - (needs.probe + needs.hessian)
        return left if criteria.maxls is None else jnp.minimum(left, criteria.maxls + 1)

    def accept(self, state: SolverState, point: Point, wanted: Any) -> tuple[SolverState, Outcome]:
        """End the iteration whose search has led to `point`. The status shows what ends a solve."""
        problem, descent, own = self.problem, self.problem.descent, state.descent
        search, fresh = own.search, among(own.move, FRESH)
        moved = search.step != 0
        iterated = moved | (own.move == Move.JUMP.value)
        ceiling = jnp.where(among(own.move, STARTS), problem.ceiling(point.f), own.noise.ceiling)
        failures, recovering = self._failures(own, fresh)
        counts = self._counted(state.counts, search, iterated, fresh)
        size = jnp.abs(point.f).astype(problem.packing.dtype)
        step = AcceptedStep(
            before=state.point,
            point=point,
            step=search.step,
            g_d=search.slope,
            k=counts.nit,
            noise=search.noise + _SURELY_REAL * problem.epsilon(point.f) * size,
            fresh=fresh,
            forget=among(own.move, CLEARS_MEMORY),
            failed=recovering,
            wanted=wanted,
        )
        update = descent.update(own.direction, step, problem.criteria.excess)
        counts = counts._replace(restarts=counts.restarts + jnp.int32(update.restarted & moved))
        verdict = line.verdict((recovering, line.ACCEPTED), otherwise=search.rule.verdict)
        status, stuck, blocked = self._judged(own.move, step, update, verdict)
        new = own._replace(
            move=first_of((descent.must_forget(update), Move.RESTART), otherwise=Move.SEARCH),
            direction=update.direction,
            step=update.step,
            failures=failures,
            noise=Noise(search.noise, ceiling),
            reference=self._reference(own.reference, step),
        )
        state = state._replace(status=status, point=point, counts=counts, descent=new)
        return state, Outcome(own.move, own.direction.slope, step, update, verdict, stuck, blocked)

    def _failures(self, own: DescentState, fresh: Array) -> tuple[Array, Any]:
        """The new count, and whether this search is a failure that the descent may get over."""
        failed = self.problem.descent.recovers(own.direction)
        if failed is False:
            return own.failures, False
        failed &= among(own.search.rule.verdict, (line.STALLED, line.BLOCKED))
        failed &= own.move == Move.SEARCH.value
        count = jnp.where(failed, own.failures + _FAILURE, own.failures - 1)
        return jnp.where(fresh, 0, jnp.maximum(count, 0)), failed & (count <= _MOST_FAILURES)

    def _counted(self, counts: Counts, search: SearchState, moved: Array, fresh: Array) -> Counts:
        needs = self.problem.method.step.needs
        openings = jnp.int32(~fresh) if needs.probe or needs.hessian else 0
        with_gradient = needs.hessian or not self.problem.has_values
        return counts._replace(
            nit=counts.nit + jnp.int32(moved),
            nfev=counts.nfev + search.trials + openings,
            njev=counts.njev + search.trials + (openings if with_gradient else 0),
        )

    def _reference(self, old: Reference | None, step: AcceptedStep) -> Reference | None:
        if old is None:
            return None
        f = self.problem.wide(step.point.f)
        eta = self.problem.method.step.nonmonotone.astype(f.dtype)
        weight = jnp.where(step.fresh, 1, eta * old.weight + 1)
        return Reference(jnp.where(step.fresh, f, old.value + (f - old.value) / weight), weight)

    def _judged(
        self, move: Array, step: AcceptedStep, update: Update, verdict: Array
    ) -> tuple[Array, Array, Array]:
        """The status, and an `Outcome`'s `stuck` and `blocked`."""
        problem, direction, g_sum = self.problem, update.direction, update.g_sum
        indefinite: Any = False
        if problem.preconditioner is not None:  # after the start, a zero may be underflow
            indefinite = step.fresh & ~(direction.g_g >= 0)
            indefinite |= among(move, STARTS) & (direction.g_g == 0) & (g_sum > 0)
        finite = jnp.isfinite(step.point.f) & jnp.isfinite(g_sum) & update.finite
        status = first_of(
            (jnp.logical_not(problem.valid), Status.INVALID_SETTING),
            (step.fresh & ~finite, Status.NOT_FINITE),
            (self._converged(step.point, update), Status.CONVERGED),
            (indefinite & (move == Move.START.value), Status.SEARCH_FAILED),
            (verdict == line.UNBOUNDED, Status.UNBOUNDED),
            (verdict == line.NOT_FINITE, Status.NOT_FINITE),
            otherwise=Status.RUNNING,
        )
        slope = -direction.slope if problem.method.step.needs.search else jnp.abs(direction.slope)
        blocked = (verdict == line.BLOCKED) | indefinite
        downhill = (slope > 0) & (slope < jnp.inf) & (direction.g_g > 0)
        return xla.once(status), blocked | (verdict == line.STALLED) | ~downhill, blocked

    def _converged(self, point: Point, update: Update) -> Any:
        problem, criteria = self.problem, self.problem.criteria
        met: Any = False
        if criteria.gtol is not None:
            met = update.excess <= 1
            if problem.packing.has_complex:  # that sum saw parts, not moduli
                met = problem.gradient_norm(point) <= criteria.gtol
        if criteria.ftarget is not None:
            f = problem.wide(point.f)
            met |= f <= criteria.ftarget.astype(f.dtype)
        return met


def redirected(state: SolverState, d: Vector, slope: Array, allowance: Array) -> SolverState:
    """The state whose next search goes along d, with a first trial of 1."""
    direction = state.descent.direction._replace(d=d, slope=slope, since_restart=jnp.int32(1))
    move, step = first_of(otherwise=Move.NEWTON), jnp.ones_like(slope)
    return state.with_descent(move=move, direction=direction, step=step, allowance=allowance)
