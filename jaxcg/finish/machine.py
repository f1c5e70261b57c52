"""The machine that finishes a solve with no `gtol`: it measures, judges and acts.

descent ─stall→ SCALE → NEWTON ─minimum→ SADDLE → LOOK ─no fall→ the last step
   ↑              │        │                        │
   └─── scales ───┴─ step ─┴────────── fall ────────┘
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.finish import actions, dense, evidence, krylov, trigger
from jaxcg.finish.look import Look
from jaxcg.finish.measurement import Levels, Measurement, Stage
from jaxcg.finish.site import Site
from jaxcg.finish.stall import GradientFinish, Records
from jaxcg.finish.state import FinishState, Growth, Reason, Then
from jaxcg.finish.verdict import Past
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Outcome
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Status
from jaxcg.solver.state import Move, Request, SolverState, Turn

_UNEVEN = 1.5  # a `spread` that no random vector has (1.1), and a learned diagonal is slow to undo
_UNGUIDED_TRIALS = 5  # where f cannot guide a search, its slopes need no more


def finish_for(problem: Problem) -> GradientFinish:
    return (HessianFinish if problem.criteria.needs_hessian else GradientFinish)(problem)


@dataclasses.dataclass(frozen=True)
class HessianFinish(GradientFinish):
    def init(self, x: Vector, f: Array) -> FinishState:
        zero, count, zeros = jnp.zeros((), x[0].dtype), jnp.int32(0), vectors.filled(x, 0)
        work = dense.Dense.blank(x) if self._is_dense else krylov.Krylov.blank(x)
        look, levels, ready = Look.along(zeros, zero, zero), Levels(zero, zero, zero), count == 0
        return FinishState(
            start_size=vectors.largest(x)[0],
            records=Records.blank(f, zero.dtype),
            growth=Growth(zero, zero + jnp.inf, zero + jnp.inf),
            window_g=zero + jnp.inf,
            # The more a test costs, the more it pays to be sure of passing it.
            trigger=zero + 1 / min(self.problem.packing.size, dense.MOST_VARIABLES),
            reason=count,
            then=count,
            lowest_f=jnp.full_like(self.problem.wide(f), jnp.inf),
            unseen=zero,
            past=Past(zero + jnp.inf, zero + jnp.inf, count),
            cause=count,
            measurement=Measurement(count, count, ready, zero, zeros, levels, work, look),
        )

    def renewed(self, state: SolverState) -> FinishState:
        kept = ("window_g", "measurement")
        return super().renewed(state)._replace(**{k: getattr(state.finish, k) for k in kept})

    def cause(self, state: SolverState) -> Array:
        return state.finish.cause

    def trials(self, state: SolverState, budget: Any) -> Array:
        own, problem = state.descent, self.problem
        unguided = jnp.abs(own.direction.slope * own.step) < trigger.resolution(problem, state)
        unguided &= (own.direction.since_restart > 0) & problem.descent.learns_scale
        return jnp.where(unguided, jnp.minimum(budget, _UNGUIDED_TRIALS), budget)

    def notice(self, state: SolverState, outcome: Outcome, may_settle: Any = True) -> SolverState:
        return trigger.notice(self.problem, state, outcome, may_settle)

    def with_scales(self, state: SolverState, wanted: Array) -> SolverState:
        wanted &= (state.turn == Turn.DESCENT.value) & self.problem.descent.learns_scale
        return _called(state, wanted, Reason.SLOW)

    def with_test(self, state: SolverState, wanted: Array) -> SolverState:
        return _called(state, wanted, Reason.STALLED)

    def tests(self, state: SolverState) -> Array:
        return (state.turn == Turn.FINISH.value) & (state.finish.reason != Reason.SLOW.value)

    def wants_product(self, state: SolverState) -> Array:
        affordable = self.problem.criteria.evaluations_left(state.counts) > 0
        return (state.turn == Turn.FINISH.value) & ~state.finish.measurement.ready & affordable

    def site(self, state: SolverState) -> Site:
        return Site(self.problem, state.point, midway=state.finish.reason == Reason.SLOW.value)

    def ask(self, site: Site, state: SolverState) -> Request:
        m, way = state.finish.measurement, self._way(site, state)
        (scale, curved), v = way.scales(m.work), xla.once(site.tangent(way.direction(m)))
        if self.problem.has_products:
            h, step = None, site.jitter(state.counts.nhev)
        else:
            h = site.difference_step(v, scale, way.are_scaled(m))
            step = vectors.scaled(h, v)
        probe = lambda: m.look.probe(site, curved, m.taken)
        step = xla.when(m.stage == Stage.LOOK.value, probe, step)
        return site.request(step, v, (step, v, h))

    def tell(self, site: Site, state: SolverState, request: Request, reply: Any) -> SolverState:
        m, way, (step, v, h) = state.finish.measurement, self._way(site, state), request.note
        sample = site.sample(step, reply[0] if self.problem.has_products else reply)

        def measure() -> tuple[Any, ...]:
            if h is not None:  # the step is too long to be a sample of the noise
                hv = site.tangent(vectors.scaled(over_or(0, 1.0, h), sample.y))
                none = vectors.filled(v, 0)
                return *way.record(m, v, hv, none, none, state.counts.nfev), m.f_noise, m.g_noise
            hv, y = site.product(request, reply[1]), site.tangent(sample.y)
            f_noise = jnp.maximum(m.f_noise, jnp.where(sample.misfit < jnp.inf, sample.misfit, 0))
            g_noise = vectors.each(lambda old, y: jnp.maximum(old, abs(y)), m.g_noise, y)
            return *way.record(m, v, hv, sample.d, y, state.counts.nfev), f_noise, g_noise

        looks = m.stage == Stage.LOOK.value
        unchanged = m.work, m.ready, m.f_noise, m.g_noise
        work, ready, f_noise, g_noise = xla.when(~looks, measure, unchanged)
        seen = lambda: m.look.seen(site, sample, way.scales(m.work), m.taken, m.levels.noise)
        look, ready = xla.when(looks, seen, (m.look, ready))
        m = Measurement(m.stage, m.taken + 1, ready, f_noise, g_noise, m.levels, work, look)
        counts = state.counts._replace(nhev=state.counts.nhev + 1)
        return state._replace(counts=counts, finish=state.finish._replace(measurement=m))

    def judge(self, site: Site, state: SolverState, wanted: Any) -> SolverState:
        """Act on a stage whose products are in, and begin the next."""
        problem, before, way = self.problem, state.finish.measurement, self._way(site, state)
        at = lambda stage: wanted & before.ready & (before.stage == stage.value)
        work, again = way.conclude(before, at(Stage.SCALE) | at(Stage.NEWTON))
        scale, curved = way.scales(work)
        m = before._replace(work=work, levels=evidence.levels(site, scale, curved, before.f_noise))

        # A whole Hessian gives the scales, the Newton step and any saddle at once.
        whole = self._is_dense and at(Stage.SCALE) & ~site.midway
        tested, newton = (at(Stage.NEWTON) | whole) & ~again, way.newton(work, m.levels)
        iterates = self._is_dense or not problem.descent.learns_scale
        judged = actions.after_test(site, state, m, scale, newton, iterates)
        state = xla.select(at(Stage.LOOK), actions.after_look(site, state, m), state)
        state = xla.select(tested, judged, state)
        minimum = tested & (state.finish.then == Then.SUCCEED.value)
        false_stall = tested & ~minimum & (newton.decrement > m.levels.noise)
        false_stall &= ~way.across(work, m.levels)[1]  # near a saddle, curvatures tell of no units
        state, surveyed = self._rescaled(site, state, scale, curved, at, false_stall)

        over = surveyed | (tested & ~minimum) | at(Stage.LOOK) | (wanted & ~before.ready)
        stage = first_of(
            (over, Stage.NONE),
            (at(Stage.NONE), Stage.SCALE),
            (minimum, Stage.LOOK if self._is_dense else Stage.SADDLE),
            (at(Stage.SADDLE), Stage.LOOK),
            otherwise=Stage.NEWTON,
        )
        m = xla.select(wanted, self._begun(site, state, m, stage), before)
        limited = over & (state.status == Status.RUNNING.value)
        return state._replace(
            status=jnp.where(limited, problem.limit(state.counts), state.status),
            turn=first_of((over, Turn.DESCENT), otherwise=state.turn),
            finish=state.finish._replace(measurement=m),
        )

    def _rescaled(
        self, site: Site, state: SolverState, scale: Vector, curved: Vector, at: Any, lost: Array
    ) -> tuple[SolverState, Array]:
        """Give the descent the scales if it was `lost` or slow. Also whether that was all."""
        own, opens = state.finish, at(Stage.NONE)
        # If the gradient's entries are all alike, odd units are not what slows the descent.
        sizes = xla.select(opens, site.gradient, vectors.masked(curved, scale))
        mean, spread = vectors.spread(sizes)
        even = spread < _UNEVEN
        surveyed = (own.reason == Reason.SLOW.value) & ((opens & even) | at(Stage.SCALE))
        adopts = xla.once((surveyed & ~even) | lost)
        diagonal = actions.diagonal(site, krylov.evened(scale, mean, spread))
        state = state.with_descent(
            direction=self.problem.descent.rescale(state.descent.direction, adopts, diagonal),
            move=first_of((surveyed & ~even, Move.RESUME), otherwise=state.descent.move),
        )
        own = own._replace(window_g=jnp.where(adopts, 0, own.window_g))
        return state._replace(finish=own), surveyed

    def _begun(self, site: Site, state: SolverState, m: Measurement, stage: Array) -> Measurement:
        way, opens = self._way(site, state), stage == Stage.SCALE.value
        (scale, _), (work, ready) = way.scales(m.work), way.begin(m.work, stage, m.levels)
        across = way.across(m.work, m.levels)
        return Measurement(
            stage=stage,
            taken=jnp.int32(0),
            ready=(stage == Stage.NONE.value) | (ready & (stage != Stage.LOOK.value)),
            f_noise=jnp.where(opens, 0, m.f_noise),
            g_noise=xla.select(opens, vectors.filled(scale, 0), m.g_noise),
            levels=m.levels,
            work=work,
            look=Look.start(site, state, m.levels, scale, *across),
        )

    @property
    def _is_dense(self) -> bool:
        return self.problem.packing.size <= dense.MOST_VARIABLES

    def _way(self, site: Site, state: SolverState) -> Any:
        if self._is_dense:
            return dense.Dense(site)
        descent, own = self.problem.descent, state.descent.direction
        learned = functools.partial(descent.precondition, state.point.x, own.scale, own.memory)
        has_learned = (state.counts.nit > 0) | (descent.preconditioner is not None)
        has_learned &= not descent.is_plain
        return krylov.Krylov(site, None if descent.is_plain else learned, has_learned)


def _called(state: SolverState, wanted: Array, reason: Reason) -> SolverState:
    own = state.finish._replace(reason=first_of((wanted, reason), otherwise=state.finish.reason))
    return state._replace(turn=first_of((wanted, Turn.FINISH), otherwise=state.turn), finish=own)
