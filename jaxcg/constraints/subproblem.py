"""One round of a constrained solve, which ends once new multipliers would gain more."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.constraints.lagrangian import Augmented, Parts
from jaxcg.constraints.multipliers import Progress, Stage
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of
from jaxcg.linalg.vectors import Vector
from jaxcg.solver import line_search
from jaxcg.solver.iteration import Solve
from jaxcg.solver.result import Status
from jaxcg.solver.state import Noise, Phase, Point, SolverState
from jaxcg.solver.stopping import ENOUGH

EARLY = -2  # the status of a round that has not been taken to its minimum; no user sees it
_EARLY_SHARE = 0.01  # of Σρr², about the decrease that new multipliers offer: r is known to a tenth
_WINDOW = 50  # a long solve also counts the decrease over 1 in so many of its iterations as left
_SLIGHT = 0.6  # a step within eps to this power of x is too short to matter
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

    def evaluate(self, x: Vector) -> Point:
        point = super().evaluate(x)
        return point._replace(aux=point.aux._replace(f=self.whole.geometry.value(x, point.aux.f)))

    def accept(self, state: SolverState, point: Point, wanted: Any = True) -> SolverState:
        new, stage, met = (
            super().accept(state, point, wanted),
            state.outer.stage,
            self.goal.is_met(point.aux),
        )
        progress, tapered = self._tapered(state, new)
        tapered |= new.phase == Phase.TEST.value  # only the last round is worth the Hessian
        tapered |= state.outer.is_way_off(point.aux)
        early = (stage == Stage.OPENING.value) | ((stage == Stage.USUAL.value) & tapered & ~met)
        early |= (stage >= Stage.RESTORING.value) & met
        early |= is_on_target(self.whole.criteria.ftarget, point.aux, self.goal.ctol)
        status = first_of(
            (early & (new.status == Status.RUNNING.value), EARLY), otherwise=new.status
        )
        status = first_of((met & self._creeps(state, new), Status.CONVERGED), otherwise=status)
        judged = self._hastened(self._excused(state, new), met)
        judged = judged._replace(status=status, outer=state.outer._replace(progress=progress))
        return xla.select(wanted, judged, new)

    def _tapered(self, old: SolverState, new: SolverState) -> tuple[Progress, Array]:
        """The round's progress with this step, and whether little is left to gain."""
        outer, nit = old.outer, new.counts.nit
        first_nit, total, recent = outer.progress
        decrease = jnp.abs(old.search.step * old.descent.slope) / 2
        fading = 1 - _WINDOW / jnp.maximum(nit, _WINDOW).astype(decrease.dtype)
        total, recent = total + decrease, fading * (recent + decrease)
        left = jnp.abs(new.step * new.descent.slope) / 2 + recent
        residuals = new.point.aux.residual, outer.residual
        offered, before = (vectors.dot(*[(outer.root_penalty * r,)] * 2) for r in residuals)
        # A residual that has not fallen raises ρ, so it must not be slow progress that holds it up.
        fallen = (offered < before / 4) & (outer.rounds > 1)
        least = jnp.minimum(self.packing.size // 2, jnp.maximum(first_nit // 2, _WINDOW))
        patient = (nit - first_nit >= least) & (left <= _TAPER * total)
        tapered = (decrease > 0) & (left <= _EARLY_SHARE * offered) & (fallen | patient)
        return Progress(first_nit, total, recent), tapered

    def _creeps(self, old: SolverState, new: SolverState) -> Any:
        """Whether Newton steps too slight to matter go on and on, though f's gradient has vanished.

        At a flat minimum of f, every ρ makes a valley that is too narrow for the Hessian.
        """
        if self.criteria.gtol is not None:
            return False
        force = vectors.total(lambda x, g: jnp.abs(x * g), new.point.x, new.point.aux.g)
        vanished = force <= line_search.epsilon(new.point.f, self.packing) * old.outer.first_force
        moves = lambda x, x0, eps: (jnp.abs(x - x0) > eps**_SLIGHT * jnp.abs(x)).astype(x.dtype)
        moved = vectors.total(moves, new.point.x, old.point.x, self.packing.epsilons)
        slight = (old.phase == Phase.NEWTON.value) & (moved == 0)
        long = new.counts.nhev > new.counts.nfev // 2
        return vanished & slight & long & (new.status == Status.RUNNING.value)

    def _excused(self, old: SolverState, new: SolverState) -> SolverState:
        """Tell the search of the rounding error in λr, which the size of f does not show."""
        noise = jnp.sum(jnp.abs(new.point.aux.multipliers) * old.outer.scales.noise)
        starts = old.phase < Phase.RESTART.value
        ceiling = new.noise.ceiling + jnp.where(starts, noise, 0)
        kept = (old.phase == Phase.WARM_START.value) & (old.outer.rounds > 1)
        ceiling = jnp.where(kept, jnp.maximum(ceiling, old.noise.ceiling), ceiling)
        return new._replace(noise=Noise(jnp.where(starts, noise, new.noise.seen), ceiling))

    def _hastened(self, state: SolverState, met: Array) -> SolverState:
        """Ask the Hessian as soon as the next step would be too short to matter."""
        if self.criteria.gtol is not None:
            return state
        least = lambda x, eps: max(2 * eps, ENOUGH) * (jnp.abs(x) + state.stall.extent)
        moves = lambda x, d, eps: (jnp.abs(state.step * d) > least(x, eps)).astype(x.dtype)
        moved = vectors.total(moves, state.point.x, state.descent.d, self.packing.epsilons)
        due = met & (moved == 0) & (state.phase == Phase.SEARCH.value)
        due &= state.test.lowest_promise == jnp.inf  # after one test, its own schedule holds
        stall = first_of((due, Status.PRECISION_LIMIT), otherwise=state.test.stall)
        phase = first_of((due, Phase.TEST), otherwise=state.phase)
        return state._replace(phase=phase, test=state.test._replace(stall=stall))

    def _recorded(self, state: SolverState, *rest: Any) -> Any:
        point = state.point._replace(f=state.point.aux.f)
        return super()._recorded(state._replace(point=point), *rest)

    def close(self, state: SolverState) -> SolverState:
        """As a callback sees it: the end of a round is not the end of the solve."""
        return super().close(state)._replace(status=first_of(otherwise=Status.RUNNING))


def is_on_target(ftarget: Array | None, parts: Parts, ctol: Array) -> Any:
    return False if ftarget is None else (parts.f <= ftarget) & jnp.all(parts.violation <= ctol)
