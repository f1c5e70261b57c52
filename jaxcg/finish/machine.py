"""The machine that finishes a solve with no `gtol`: notice a stall, measure, judge and act.

descent ─stall→ SCALE → NEWTON ─minimum→ SADDLE → LOOK ─no fall→ the last step
   ↑              │        │                        │
   └─── scales ───┴─ step ─┴────────── fall ────────┘
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.finish import dense, krylov, newton
from jaxcg.finish.look import Look
from jaxcg.finish.measurement import Levels, Measurement, Stage
from jaxcg.finish.site import Site
from jaxcg.finish.stall import GradientFinish, Records
from jaxcg.finish.verdict import Evidence, Past, verdict
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.steps import line
from jaxcg.solver.iteration import Outcome, redirected
from jaxcg.solver.problem import Problem
from jaxcg.solver.result import Cause, Status
from jaxcg.solver.state import Move, Request, SolverState, Turn

_WINDOW = 10  # iterations; a descent is slow if its gradient does not fall tenfold in one
_UNEVEN = 1.5  # a `spread` that no random vector has (1.1), and a learned diagonal is slow to undo
_BACK_OFF = 0.01  # after a test that fails, the descent goes on to a reduction so much smaller
_NOISY = 256  # roundings of f: no plain sum loses so much
_BLIND_TRIALS = 5  # where f cannot guide a search, its slopes need no more


class Reason(enum.IntEnum):
    """Why the finish has the turn."""

    STALLED = 0
    BLOCKED = 1  # f would not follow its gradient
    SLOW = 2  # only the scales are wanted


class Then(enum.IntEnum):
    """What follows the search along the finish's direction."""

    DESCEND = 0
    TEST = 1  # if that took the whole step, since Newton's method is then doing better
    SUCCEED = 2


class FinishState(NamedTuple):
    start_size: Array  # ‖x0‖∞
    records: Records
    mean_size: Array  # the largest mean |x| so far, at most 1: the scale for a variable near 0
    window_g: Array  # the record a window ago, or 0 once the scales have been measured
    trigger: Array  # the share of the tolerance at which a predicted reduction calls a test
    reason: Array
    then: Array
    lowest_f: Array  # at any test
    past: Past
    cause: Array
    measurement: Any


def _noise_shown(outcome: Outcome) -> Array:
    """A slight change in f that the slopes at the step's two ends cannot explain, or else 0."""
    step, g0_d = outcome.step, outcome.slope
    f0, f = (point.f.astype(g0_d.dtype) for point in (step.before, step.point))
    misfit = jnp.abs(f - f0 - step.step * (g0_d + step.g_d) / 2)
    unexplained = misfit > jnp.abs(step.step * (step.g_d - g0_d))
    return jnp.where(unexplained & (misfit < jnp.finfo(f.dtype).eps ** 0.5 * abs(f)), misfit, 0)


def finish_for(problem: Problem) -> GradientFinish:
    return (HessianFinish if problem.criteria.needs_hessian else GradientFinish)(problem)


@dataclasses.dataclass(frozen=True)
class HessianFinish(GradientFinish):
    def init(self, x: Vector, f: Array) -> FinishState:
        zero, count, zeros = jnp.zeros((), x[0].dtype), jnp.int32(0), vectors.filled(x, 0)
        work = (dense.Dense if self._is_dense else krylov.Krylov).blank(x)
        look, levels = Look.along(zeros, zero, zero), Levels(zero, zero, zero)
        return FinishState(
            start_size=vectors.largest(x)[0],
            records=Records.blank(f, zero.dtype),
            mean_size=zero,
            window_g=zero + jnp.inf,
            # The more a test costs, the more it pays to be sure of passing it.
            trigger=zero + 1 / min(self.problem.packing.size, dense.MOST_VARIABLES),
            reason=count,
            then=count,
            lowest_f=self.problem.wide(f) + jnp.inf,
            past=Past(None, zero + jnp.inf, zero + jnp.inf, count),
            cause=count,
            measurement=Measurement(
                count, count, jnp.asarray(True), zero, zeros, levels, work, look
            ),
        )

    def renewed(self, state: SolverState) -> FinishState:
        kept = ("window_g", "measurement")
        return super().renewed(state)._replace(**{k: getattr(state.finish, k) for k in kept})

    def cause(self, state: SolverState) -> Array:
        return state.finish.cause

    def trials(self, state: SolverState, budget: Any) -> Array:
        own = state.descent
        blind = jnp.abs(own.direction.slope * own.step) < self._resolution(state)
        blind &= (own.direction.since_restart > 0) & self.problem.descent.learns_scale
        return jnp.where(blind, jnp.minimum(budget, _BLIND_TRIALS), budget)

    def notice(self, state: SolverState, outcome: Outcome, may_settle: Any = True) -> SolverState:
        problem, own, step = self.problem, state.finish, outcome.step
        # A stall will be tested, so it is safe to ignore a gradient that only creeps down.
        records, idle = own.records.after(outcome, 0.7)
        mean_size, settled = self._settled(state, outcome)
        stalled = outcome.stuck | (outcome.verdict == line.SEARCHING)
        stalled |= (idle & problem.method.step.needs.value) | (settled & ~step.fresh & may_settle)

        closes = (step.k % _WINDOW == 0) & (step.step != 0) & (own.window_g > 0)
        slow = closes & (records.g > own.window_g / 10) & problem.descent.learns_scale
        after_newton = outcome.move == Move.NEWTON.value
        whole = ((step.step > 0.5) & (step.step < 2)) | (not problem.descent.learns_scale)
        again = (own.then == Then.TEST.value) & whole
        tests = xla.once(jnp.where(after_newton, again, stalled))
        slow &= ~tests & ~after_newton & (state.descent.move == Move.SEARCH.value)
        status = first_of(
            (state.status != Status.RUNNING.value, state.status),
            (after_newton & (own.then == Then.SUCCEED.value), Status.CONVERGED),
            (tests, Status.RUNNING),
            otherwise=problem.limit(state.counts),
        )
        blocked = outcome.blocked | (after_newton & (own.reason == Reason.BLOCKED.value))
        own = own._replace(
            records=records,
            mean_size=mean_size,
            window_g=jnp.where(slow, 0, jnp.where(closes, records.g, own.window_g)),
            reason=first_of(
                (slow, Reason.SLOW), (blocked, Reason.BLOCKED), otherwise=Reason.STALLED
            ),
        )
        turn = first_of((tests | slow, Turn.FINISH), otherwise=Turn.DESCENT)
        move = first_of((after_newton, Move.RESUME), otherwise=state.descent.move)
        return state.with_descent(move=move)._replace(status=status, turn=turn, finish=own)

    def tests(self, state: SolverState) -> Array:
        return (state.turn == Turn.FINISH.value) & (state.finish.reason != Reason.SLOW.value)

    def wants_product(self, state: SolverState) -> Array:
        affordable = self.problem.criteria.evaluations_left(state.counts) > 0
        return (state.turn == Turn.FINISH.value) & ~state.finish.measurement.ready & affordable

    def site(self, state: SolverState) -> Site:
        return Site(self.problem, state.point)

    def ask(self, site: Site, state: SolverState) -> Request:
        m, way = state.finish.measurement, self._way(site, state)
        scale, curved = way.scales(m.work)
        v = xla.once(site.tangent(way.direction(m)))
        if self.problem.has_products:
            h, step = None, site.jitter(state.counts.nhev)
        else:
            h = site.difference_step(v, scale, way.are_scaled(m))
            step = vectors.scaled(h, v)
        step = xla.when(
            m.stage == Stage.LOOK.value, lambda: m.look.probe(site, curved, m.taken), step
        )
        return site.request(step, v, (step, v, h))

    def tell(self, site: Site, state: SolverState, request: Request, reply: Any) -> SolverState:
        m, way, (step, v, h) = state.finish.measurement, self._way(site, state), request.note
        sample = site.sample(step, reply[0] if self.problem.has_products else reply)

        def measure() -> tuple[Any, Array, Array, Vector]:
            if h is not None:  # the step is too long to be a sample of the noise
                hv = site.tangent(vectors.scaled(over_or(0, 1.0, h), sample.y))
                return *way.record(m, v, hv, m.g_noise, state.counts.nfev), m.f_noise, m.g_noise
            hv, y = site.product(request, reply[1]), site.tangent(sample.y)
            f_noise = jnp.fmax(m.f_noise, jnp.where(jnp.isinf(sample.misfit), 0, sample.misfit))
            g_noise = vectors.each(lambda old, y: jnp.maximum(old, abs(y)), m.g_noise, y)
            return *way.record(m, v, hv, y, state.counts.nfev), f_noise, g_noise

        looks, (_, curved) = m.stage == Stage.LOOK.value, way.scales(m.work)
        work, ready, f_noise, g_noise = xla.when(~looks, measure, (m.work, m.ready, *m[3:5]))
        seen = lambda: m.look.seen(sample, curved, m.taken, m.levels.noise)
        look, ready = xla.when(looks, seen, (m.look, ready))
        m = Measurement(m.stage, m.taken + 1, ready, f_noise, g_noise, m.levels, work, look)
        counts = state.counts._replace(nhev=state.counts.nhev + 1)
        return state._replace(counts=counts, finish=state.finish._replace(measurement=m))

    def judge(self, site: Site, state: SolverState, wanted: Any) -> SolverState:
        """Act on a stage whose products are in, and begin the next."""
        problem, own, m, way = (
            self.problem,
            state.finish,
            state.finish.measurement,
            self._way(site, state),
        )
        cut_short, wanted = wanted & ~m.ready, wanted & m.ready
        work, again = way.conclude(m, wanted & (m.stage != Stage.NONE.value))
        scale, curved = way.scales(work)
        m = m._replace(work=work, levels=newton.levels(site, scale, curved, m.f_noise))
        at = lambda stage: wanted & (m.stage == stage.value)
        opens, surveys = at(Stage.NONE), own.reason == Reason.SLOW.value
        tested, looked = at(Stage.NEWTON) & ~again, at(Stage.LOOK)

        # A gradient whose entries are all alike shows that odd units are not what slows the descent.
        mean, spread = vectors.spread(
            xla.select(opens, site.gradient, vectors.masked(curved, scale))
        )
        even = spread < _UNEVEN
        surveyed = surveys & ((opens & even) | at(Stage.SCALE))
        new, false_stall = self._tested(site, state, m, way, scale)
        state = xla.select(tested, new, state)
        minimum = tested & (state.finish.then == Then.SUCCEED.value)
        state = xla.select(looked, self._looked(site, state, m), state)
        adopts = xla.once((surveyed & ~even) | (tested & false_stall))
        diagonal = newton.diagonal(site, krylov.evened(scale, mean, spread))
        direction = problem.descent.rescale(state.descent.direction, adopts, diagonal)
        move = first_of((surveyed & ~even, Move.RESUME), otherwise=state.descent.move)

        across = way.across(work, m.levels)
        look = newton.look(site, m, scale, *across, direction.d, direction.slope, own.start_size)
        over = surveyed | (tested & ~minimum) | looked | cut_short
        stage = first_of(
            (over, Stage.NONE),
            (opens, Stage.SCALE),
            (minimum, Stage.SADDLE),
            (at(Stage.SADDLE), Stage.LOOK),
            otherwise=Stage.NEWTON,
        )
        work, ready = way.begin(work, stage, m.levels)
        begun = Measurement(
            stage=stage,
            taken=jnp.int32(0),
            ready=over | (ready & (stage != Stage.LOOK.value)),
            f_noise=jnp.where(opens, 0, m.f_noise),
            g_noise=xla.select(opens, vectors.filled(scale, 0), m.g_noise),
            levels=m.levels,
            work=work,
            look=look,
        )
        m = xla.select(wanted | cut_short, begun, own.measurement)
        limit = problem.limit(state.counts)
        done = looked & (state.finish.then == Then.SUCCEED.value)
        done &= (limit != Status.RUNNING.value) | (state.descent.move != Move.NEWTON.value)
        status = first_of(
            (state.status != Status.RUNNING.value, state.status),
            (done, Status.CONVERGED),
            (over, limit),
            otherwise=Status.RUNNING,
        )
        return state.with_descent(direction=direction, move=move)._replace(
            status=status,
            turn=first_of((over, Turn.DESCENT), otherwise=state.turn),
            finish=state.finish._replace(
                measurement=m, window_g=jnp.where(adopts, 0, own.window_g)
            ),
        )

    def _tested(
        self, site: Site, state: SolverState, m: Measurement, way: Any, scale: Vector
    ) -> tuple[SolverState, Array]:
        """The state after the verdict, set to take the Newton step; and whether f is still to fall."""
        problem, own, (noise, size, steepest) = self.problem, state.finish, m.levels
        found, f, ftol = (
            way.newton(m.work, m.levels),
            problem.wide(state.point.f),
            problem.criteria.ftol,
        )
        narrow = lambda amount: amount.astype(noise.dtype)
        fall = narrow(jnp.maximum(state.descent.noise.ceiling - f, 0))
        [largest] = vectors.largest(state.point.x)
        vanished = (largest > 2 * own.start_size) & (
            size + found.decrement <= site.eps ** (1 / 3) * fall
        )
        moves = (found.decrement > site.eps ** (2 / 3) * size) | self.is_far(state, state.point.f)
        now = Evidence(
            decrement=found.decrement,
            noise=noise,
            underflow=newton.underflow(noise.dtype),
            tolerance=0 if ftol is None else ftol * site.root_f**2,
            step=newton.relative_step(site, m, scale, found),
            steepest=steepest,
            search_noise=state.descent.noise.seen,
            levels_out=vanished,
            runs_on=moves,
            blocked=own.reason == Reason.BLOCKED.value,
        )
        past = own.past._replace(fall=narrow(own.lowest_f - f))
        status, cause, idle = xla.once(verdict(now, past, problem.criteria.gtol is None))
        minimum, at_noise = status == Status.CONVERGED.value, found.decrement <= noise
        noisy = m.f_noise > _NOISY * site.eps * (site.root_f**2 + site.eps * size)
        again = (idle == 0) & (self._is_dense or not problem.descent.learns_scale)
        own = own._replace(
            trigger=own.trigger * _BACK_OFF,
            then=first_of((minimum, Then.SUCCEED), (again, Then.TEST), otherwise=Then.DESCEND),
            lowest_f=jnp.minimum(own.lowest_f, f),
            past=Past(
                None,
                jnp.minimum(past.decrement, now.decrement),
                jnp.minimum(past.step, now.step),
                idle,
            ),
            cause=first_of(
                (minimum & ~noisy, Cause.UNKNOWN), (minimum, Cause.NOISE), otherwise=cause
            ),
        )
        d, slope = newton.direction(
            site, found.step, scale, jnp.where(minimum | (idle > 0), 0, fall)
        )
        new = redirected(state, d, slope, jnp.where(at_noise, noise, 0))
        move = first_of((slope < 0, Move.NEWTON), otherwise=Move.RESUME)
        status = first_of((minimum, Status.RUNNING), otherwise=status)
        return new.with_descent(move=move)._replace(status=status, finish=own), ~minimum & ~at_noise

    def _looked(self, site: Site, state: SolverState, m: Measurement) -> SolverState:
        """The state that goes down the fall, fails as degenerate, or is left to succeed."""
        look, falls = m.look, m.look.fall > 0
        down = redirected(state, look.direction, -look.fall, jnp.zeros_like(look.fall))
        down = down._replace(finish=state.finish._replace(then=first_of(otherwise=Then.DESCEND)))
        # Sums of squares and penalties that have reached 0 are often flat there.
        fails = look.degenerate & (site.root_f**2 > m.levels.noise)
        own = state.finish._replace(
            cause=first_of((fails, Cause.FLAT), otherwise=state.finish.cause)
        )
        status = first_of((fails, Status.PRECISION_LIMIT), otherwise=state.status)
        return xla.select(falls, down, state._replace(status=status, finish=own))

    def _resolution(self, state: SolverState) -> Array:
        """The least reduction that f could show."""
        f, noise = state.point.f, state.descent.noise.seen
        rounding = self.problem.epsilon(f) * jnp.abs(f).astype(noise.dtype)
        return rounding + noise / _NOISY + newton.underflow(noise.dtype)

    def _settled(self, state: SolverState, outcome: Outcome) -> tuple[Array, Array]:
        """The new `mean_size`, and whether the next step promises too little, in f or in x."""
        problem, own, descent = self.problem, state.finish, state.descent
        predicted, ftol = jnp.abs(descent.direction.slope * descent.step), problem.criteria.ftol
        tolerance = 0 if ftol is None else ftol * jnp.abs(state.point.f).astype(ftol.dtype)
        if problem.criteria.gtol is not None:
            return own.mean_size, predicted <= own.trigger * tolerance
        share = jnp.sqrt(own.trigger)

        def terms(size: Array, d: Array, eps: float) -> tuple[Array, Array]:
            least = share * (max(eps, newton.ENOUGH) * size + eps * own.mean_size)
            return (jnp.abs(descent.step * d) > least).astype(d.dtype), size / problem.packing.size

        extent, epsilons = problem.space.extent(state.point), problem.packing.epsilons
        moving, mean = vectors.totals(terms, extent, descent.direction.d, epsilons)
        settled = predicted <= own.trigger * jnp.maximum(
            tolerance, self._resolution(state) + _noise_shown(outcome)
        )
        return jnp.maximum(own.mean_size, jnp.minimum(mean, 1)), settled | (moving == 0)

    @property
    def _is_dense(self) -> bool:
        return self.problem.packing.size <= dense.MOST_VARIABLES

    def _way(self, site: Site, state: SolverState) -> Any:
        if self._is_dense:
            return dense.Dense(site)
        descent, direction = self.problem.descent, state.descent.direction
        learned = lambda v: descent.precondition(
            state.point.x, direction.scale, direction.memory, v
        )
        has_learned = (state.counts.nit > 0) | (descent.preconditioner is not None)
        return krylov.Krylov(site, None if descent.is_plain else learned, has_learned)
