"""One round of a constrained solve, which ends once new multipliers would gain more."""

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

EARLY = -2  # the status of a round that has not been taken to its minimum; no user sees it
_EARLY_SHARE = 0.01  # of Σρr², about the decrease that new multipliers offer: r is known to a tenth
_WINDOW = 50  # a long solve also counts the decrease over 1 in so many of its iterations as left
_TAPER = 0.01  # of a round's decrease; with more left, it has not shown what its ρ can do


class Goal(NamedTuple):
    """Feasibility and complementarity."""

    ctol: Array
    residual: Array  # the most for each constraint

    def is_met(self, parts: Parts) -> Array:
        return jnp.all((parts.violation <= self.ctol) & (jnp.abs(parts.residual) <= self.residual))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subproblem(Solve):
    """A `Solve` of the augmented Lagrangian. Its points' `aux` are `Parts`."""

    whole: Any = None  # the `Problem` that this is a round of
    added: Any = None
    goal: Any = None

    @classmethod
    def of(cls, solve: Solve, penalty: Penalty, goal: Goal) -> "Subproblem":
        whole: Problem = solve.problem
        gtol = whole.criteria.gtol  # is in f's unit, so it says nothing about the violation alone
        gtol = None if gtol is None else jnp.where(penalty.weight > 0, gtol, 0)
        criteria = dataclasses.replace(whole.criteria, gtol=gtol, ftarget=None)
        space = whole.space.weighted(penalty.weight)
        problem = dataclasses.replace(whole, space=space, criteria=criteria)
        return cls(
            problem, solve.finish_for, None, solve.report, solve.history, whole, penalty, goal
        )

    @property
    def penalty(self) -> Penalty:
        return self.added

    def evaluate(self, objective: Objective, x: Vector) -> Point:
        point = super().evaluate(objective, x)
        return point._replace(
            aux=point.aux._replace(f=self.whole.space.value(point.x, point.aux.f))
        )

    def after_finish(self, state: SolverState, end: Any) -> SolverState:
        return handed_over(super().after_finish(state, end))

    def _users_value(self, point: Point) -> Array:
        return point.aux.f

    def _notice(self, old: SolverState, new: SolverState, outcome: Outcome) -> SolverState:
        own, parts = old.outer, new.point.aux
        met = self.goal.is_met(parts)
        # Until then the residual needs more digits of x than f can show.
        new = self.finish.notice(new, outcome, may_settle=met)
        # A round ends early, and so may never be slow for long enough to ask by itself.
        new = self.finish.with_scales(new, outcome.move == Move.START.value)
        settled = own.stage == Stage.SETTLED.value
        new = self.finish.with_test(new, settled)
        own = own._replace(stage=first_of((settled, Stage.USUAL), otherwise=own.stage))
        own = own.having_seen(parts, self.goal.ctol)
        progress, tapered = self._tapered(old, new)
        tapered |= self.finish.tests(new)  # only the last round is worth the Hessian
        tapered |= own.is_way_off(parts)
        early = (own.stage == Stage.OPENING.value) | (own.restores & met)
        early |= (own.stage == Stage.USUAL.value) & tapered & ~met
        early |= is_on_target(self.whole.criteria.ftarget, parts, self.goal.ctol)
        status = first_of(
            (early & (new.status == Status.RUNNING.value), EARLY), otherwise=new.status
        )
        new = _excused(old, new)._replace(status=status, outer=own._replace(progress=progress))
        return handed_over(new)

    def _tapered(self, old: SolverState, new: SolverState) -> tuple[Progress, Array]:
        """The round's progress with this step, and whether little is left to gain."""
        outer, nit = old.outer, new.counts.nit
        first_nit, total, recent = outer.progress
        decrease = jnp.abs(old.descent.search.step * old.descent.direction.slope) / 2
        fading = 1 - _WINDOW / jnp.maximum(nit, _WINDOW).astype(decrease.dtype)
        total, recent = total + decrease, fading * (recent + decrease)
        left = jnp.abs(new.descent.step * new.descent.direction.slope) / 2 + recent
        residuals = new.point.aux.residual, outer.residual
        offered, before = (vectors.dot(*[(outer.root_penalty * r,)] * 2) for r in residuals)
        # A residual that has not fallen raises ρ, so it must not be slow progress that holds it up.
        fallen = (offered < before / 4) & (outer.rounds > 1)
        least = jnp.minimum(self.problem.packing.size // 2, jnp.maximum(first_nit // 2, _WINDOW))
        patient = (nit - first_nit >= least) & (left <= _TAPER * total)
        tapered = (decrease > 0) & (left <= _EARLY_SHARE * offered) & (fallen | patient)
        return Progress(first_nit, total, recent), tapered


def _excused(old: SolverState, new: SolverState) -> SolverState:
    """Tell the search of the rounding error in λr, which the size of f does not show."""
    noise = jnp.sum(jnp.abs(new.point.aux.multipliers) * old.outer.scales.noise)
    (seen, ceiling), starts = new.descent.noise, among(old.descent.move, STARTS)
    ceiling += jnp.where(starts, noise, 0).astype(ceiling.dtype)
    kept = (old.descent.move == Move.WARM_START.value) & (old.outer.rounds > 1)
    ceiling = jnp.where(kept, jnp.maximum(ceiling, old.descent.noise.ceiling), ceiling)
    return new.with_descent(noise=Noise(jnp.where(starts, noise, seen), ceiling))


def handed_over(state: SolverState) -> SolverState:
    """The end of a round is not the end of the solve."""
    ended = state.status != Status.RUNNING.value
    return state._replace(
        status=first_of(otherwise=Status.RUNNING),
        turn=first_of((ended, Turn.CONSTRAINTS), otherwise=state.turn),
        outer=state.outer._replace(ending=state.status),
    )


def is_on_target(ftarget: Array | None, parts: Parts, ctol: Array) -> Any:
    if ftarget is None:
        return False
    return (parts.f <= ftarget.astype(parts.f.dtype)) & jnp.all(parts.violation <= ctol)
