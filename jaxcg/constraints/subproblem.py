"""A subproblem: the minimisation of the augmented Lagrangian at fixed multipliers and penalties.

Only the last subproblem has to be solved accurately. The others are truncated as soon as an update
of the multipliers promises much more than further iterations do.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints.lagrangian import Parts, Penalty
from jaxcg.constraints.multipliers import Progress, Stage
from jaxcg.linalg import vectors
from jaxcg.linalg.scalars import among, first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.objective import Objective
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.solve import Solve
from jaxcg.solver.state import STARTS, Move, Noise, SolverState, Turn
from jaxcg.spaces.space import Point

TRUNCATED = -2  # The status of a subproblem that was stopped before its minimum. No user sees it.
# A subproblem is truncated when its remaining decrease is below this fraction of what an update of
# the multipliers offers. Both are quadratic in the residual, which is then known to about a tenth.
_NEGLIGIBLE = 0.01
# On an ill-conditioned subproblem, one iteration's decrease understates what remains. So the
# decrease over the last 1/50 of all iterations is added, which affects only solves longer than 50.
_WINDOW = 50


class Goal(NamedTuple):
    """The tolerances for feasibility and complementarity."""

    ctol: Array  # the largest violation
    residual: Array  # the largest |r| for each constraint

    def is_met(self, parts: Parts) -> Array:
        return jnp.all((parts.violation <= self.ctol) & (jnp.abs(parts.residual) <= self.residual))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subproblem(Solve):
    """A `Solve` of the augmented Lagrangian. The `aux` of each of its points is a `Parts`."""

    original: Any = None  # the user's `Problem`
    penalty_terms: Any = None
    goal: Any = None

    @classmethod
    def of(cls, solve: Solve, penalty: Penalty, goal: Goal) -> "Subproblem":
        original: Problem = solve.problem
        # gtol is in the unit of f, so it does not apply to feasibility restoration.
        gtol = original.criteria.gtol
        gtol = None if gtol is None else jnp.where(penalty.weight > 0, gtol, 0)
        criteria = dataclasses.replace(original.criteria, gtol=gtol, ftarget=None)
        space = original.space.weighted(penalty.weight)
        problem = dataclasses.replace(original, space=space, criteria=criteria, is_subproblem=True)
        return cls(
            problem, solve.finish_for, None, solve.report, solve.history, original, penalty, goal
        )

    @property
    def penalty(self) -> Penalty:
        return self.penalty_terms

    def evaluate(self, objective: Objective, x: Vector) -> Point:
        """Evaluate the augmented Lagrangian, and add any L1 term to the user's f as well."""
        point = super().evaluate(objective, x)
        users_f = self.original.space.value(point.x, point.aux.f)
        return point._replace(aux=point.aux._replace(f=users_f))

    def after_finish(self, state: SolverState, end: Any) -> SolverState:
        return hand_over_if_ended(super().after_finish(state, end))

    def _users_value(self, point: Point) -> Array:
        return point.aux.f

    def _notice(self, old: SolverState, new: SolverState, outcome: Outcome) -> SolverState:
        """After an iteration of the descent, decide whether the subproblem ends."""
        meets_goal = self.goal.is_met(new.point.aux)
        new = self._shown_to_finish(new, outcome, meets_goal)
        progress, remaining = _progress(old, new)
        stage = old.outer.stage
        outer = old.outer.with_feasibility_noted(new.point.aux, self.goal.ctol)._replace(
            stage=first_of((stage == Stage.AFTER_SQP.value, Stage.USUAL), otherwise=stage),
            progress=progress,
        )
        new = _with_constraint_noise(old, new)._replace(outer=outer)

        is_accurate_enough = _last_decrease(old) > 0
        is_accurate_enough &= self._is_accurate_enough(new, remaining)
        truncates = self._truncates(new, meets_goal, is_accurate_enough)
        is_running = new.status == Status.RUNNING.value
        status = first_of((truncates & is_running, TRUNCATED), otherwise=new.status)
        return hand_over_if_ended(new._replace(status=status))

    def _shown_to_finish(
        self, state: SolverState, outcome: Outcome, meets_goal: Array
    ) -> SolverState:
        """Let the finish see the iteration, and give it the turn where a subproblem needs that."""
        # Until the goal is met, the residual needs more digits of x than the value of f can show.
        state = self.finish.notice(state, outcome, may_settle=meets_goal)
        # The finish measures the variables' scales when the descent has long been slow. A truncated
        # subproblem may never last that long, so the scales are measured at its start.
        state = self.finish.with_scales(state, outcome.move == Move.START.value)
        return self.finish.with_test(state, state.outer.stage == Stage.AFTER_SQP.value)

    def _truncates(self, state: SolverState, meets_goal: Array, is_accurate_enough: Array) -> Array:
        """Whether the subproblem has served its purpose before reaching its minimum."""
        outer, parts = state.outer, state.point.aux
        # Only the last subproblem is worth the Hessian-vector products of the finish's test.
        should_update = is_accurate_enough | self.finish.tests(state) | outer.is_diverging(parts)
        return (
            (outer.stage == Stage.OPENING.value)
            | (outer.is_restoring & meets_goal)
            | ((outer.stage == Stage.USUAL.value) & should_update & ~meets_goal)
            | reaches_ftarget(self.original.criteria.ftarget, parts, self.goal.ctol)
        )

    def _is_accurate_enough(self, state: SolverState, remaining: Array) -> Array:
        """Whether the `remaining` decrease is negligible beside what new multipliers offer.

        An update of the multipliers changes the augmented Lagrangian by about Σρr².
        """
        outer, nit = state.outer, state.counts.nit
        residuals = state.point.aux.residual, outer.residual
        offered, previous = (vectors.dot(*[(outer.root_penalty * r,)] * 2) for r in residuals)
        has_halved = (offered < previous / 4) & (outer.iterations > 1)
        # A residual that has not decreased will increase ρ, and slow progress of the descent must
        # not be the cause of that. So the descent first gets half of the n iterations that CG needs
        # on a quadratic, or for a large n, half of the iterations that the solve has already taken.
        first_nit = outer.progress.first_nit
        fewest = jnp.minimum(self.problem.packing.size // 2, jnp.maximum(first_nit // 2, _WINDOW))
        has_had_time = nit - first_nit >= fewest
        return (remaining <= _NEGLIGIBLE * offered) & (has_halved | has_had_time)


def _last_decrease(old: SolverState) -> Array:
    """The decrease that the last search achieved, if it ended at the minimum of a parabola."""
    return jnp.abs(old.descent.search.step * old.descent.direction.slope) / 2


def _progress(old: SolverState, new: SolverState) -> tuple[Progress, Array]:
    """The subproblem's progress after this iteration, and an estimate of the remaining decrease."""
    (first_nit, recent), decrease = old.outer.progress, _last_decrease(old)
    fading = 1 - _WINDOW / jnp.maximum(new.counts.nit, _WINDOW).astype(decrease.dtype)
    recent = fading * (recent + decrease)
    next_decrease = jnp.abs(new.descent.step * new.descent.direction.slope) / 2
    return Progress(first_nit, recent), next_decrease + recent


def _with_constraint_noise(old: SolverState, new: SolverState) -> SolverState:
    """Tell the line search about the rounding error in λr, which the size of f does not show."""
    noise = jnp.sum(jnp.abs(new.point.aux.multipliers) * old.outer.scales.noise)
    (seen, ceiling), is_start = new.descent.noise, among(old.descent.move, STARTS)
    ceiling += jnp.where(is_start, noise, 0).astype(ceiling.dtype)
    return new.with_descent(noise=Noise(jnp.where(is_start, noise, seen), ceiling))


def hand_over_if_ended(state: SolverState) -> SolverState:
    """Keep the solve running when a subproblem ends, and give the outer iteration the turn."""
    has_ended = state.status != Status.RUNNING.value
    return state._replace(
        status=first_of(otherwise=Status.RUNNING),
        turn=first_of((has_ended, Turn.CONSTRAINTS), otherwise=state.turn),
        outer=state.outer._replace(subproblem_status=state.status),
    )


def reaches_ftarget(ftarget: Array | None, parts: Parts, ctol: Array) -> Any:
    """Whether the user's f is at or below its target, at a feasible point."""
    if ftarget is None:
        return False
    return (parts.f <= ftarget.astype(parts.f.dtype)) & jnp.all(parts.violation <= ctol)
