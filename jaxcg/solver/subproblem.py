"""One round of a constrained solve, which ends once new multipliers would gain more than going on."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import xla
from jaxcg.linalg.scalars import first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Solve
from jaxcg.solver.lagrangian import Augmented, Parts
from jaxcg.solver.result import Status
from jaxcg.solver.state import Phase, Point, SolverState

EARLY = -2  # the status of a round that has not been taken to its minimum; no user sees it
_EARLY_SHARE = 0.03  # of Σρr², which is about the decrease that new multipliers will offer
_LAST_STEP = (
    0.01  # the share of the last decrease that is taken to be left, whatever the memory says
)
_MEMORY = 50  # a long solve also counts the decrease over this part of its iterations as left


class Stage(enum.IntEnum):
    """What a round is for."""

    OPENING = 0  # one evaluation
    USUAL = 1
    LAST = 2  # rounding keeps the violation above ctol, so there will be no other
    RESTORING = 3  # minimises the scaled violation
    LEAST = 4  # minimises it unscaled
    UNMET = 5  # the solve has ended short of ctol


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

    whole: Any = None  # the `Solve` that this is a round of
    goal: Any = None

    @classmethod
    def of(cls, solve: Solve, augmented: Augmented, goal: Goal) -> "Subproblem":
        fields = {field.name: getattr(solve, field.name) for field in dataclasses.fields(Solve)}
        gtol = solve.criteria.gtol  # is in f's unit, so it says nothing about the violation alone
        gtol = None if gtol is None else jnp.where(augmented.weight > 0, gtol, 0)
        fields.update(
            objective=augmented.as_objective(),
            geometry=solve.geometry.weighted(augmented.weight),
            criteria=dataclasses.replace(solve.criteria, gtol=gtol, ftarget=None),
            outer=None,
        )
        return cls(**fields, whole=solve, goal=goal)

    @staticmethod
    def is_on_target(ftarget: Array | None, parts: Parts, ctol: Array) -> Any:
        if ftarget is None:
            return False
        return (parts.f <= ftarget) & jnp.all(parts.violation <= ctol)

    def evaluate(self, x: Vector) -> Point:
        point = super().evaluate(x)
        return point._replace(aux=point.aux._replace(f=self.whole.geometry.value(x, point.aux.f)))

    def accept(self, state: SolverState, point: Point, wanted: Any = True) -> SolverState:
        new, outer, parts = super().accept(state, point, wanted), state.outer, point.aux
        decrease = jnp.abs(state.search.step * state.descent.slope) / 2
        fading = 1 - _MEMORY / jnp.maximum(new.counts.nit, _MEMORY).astype(decrease.dtype)
        recent = fading * (outer.recent_decrease + decrease)
        left = jnp.abs(new.step * new.descent.slope) / 2 + _LAST_STEP * decrease + recent
        offered = jnp.sum((outer.root_penalty * parts.residual) ** 2)
        enough = (decrease > 0) & (left <= _EARLY_SHARE * offered)
        enough |= new.phase == Phase.TEST.value  # only the last round is worth the Hessian

        met = self.goal.is_met(parts)
        early = (outer.stage == Stage.OPENING.value) | (
            ((outer.stage == Stage.USUAL.value) & enough & ~met)
            | ((outer.stage >= Stage.RESTORING.value) & met)
        )
        early |= self.is_on_target(self.whole.criteria.ftarget, parts, self.goal.ctol)
        early &= wanted & (new.status == Status.RUNNING.value)
        outer = outer._replace(recent_decrease=xla.select(wanted, recent, outer.recent_decrease))
        return new._replace(status=first_of((early, EARLY), otherwise=new.status), outer=outer)

    def _recorded(self, state: SolverState, *rest: Any) -> Any:
        point = state.point._replace(f=state.point.aux.f)
        return super()._recorded(state._replace(point=point), *rest)

    def close(self, state: SolverState) -> SolverState:
        """As a callback sees it: the end of a round is not the end of the solve."""
        return super().close(state)._replace(status=first_of(otherwise=Status.RUNNING))
