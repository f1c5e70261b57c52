"""Damped Newton steps from where the descent has stopped, to decide whether that is a minimum.

Each pass of the loop evaluates f at one trial point, so the objective stands in the program once.
A trial belongs to a backtracking search along the Newton step (Nocedal and Wright, algorithm 3.2),
or, once that step is negligible, to one of the `checks`. The caller runs this in float64.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature import hessian
from jaxcg.curvature.scaling import typical_sizes
from jaxcg.finish import checks
from jaxcg.finish.accuracy import MARGIN, Accuracy, stored_error
from jaxcg.finish.checks import Check, Phase, Trial
from jaxcg.finish.solvers import Dense, MatrixFree, Model, System, least_curvature
from jaxcg.linalg import varying, vectors, xla
from jaxcg.linalg.cg import Operator, Solution, length, unscaled
from jaxcg.linalg.scalars import first_of, over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.problem import Problem
from jaxcg.spaces.space import Point

_NEGLIGIBLE = 1e-5  # a Newton step of this relative size leaves an error near its square
_SMALL = 1e-3  # "small beside 1", for relative steps, scaled curvatures and shares of a decrease
_PATIENCE = 12  # trials without progress; backtracking shortens a step by 1e7 in as many
_MOST_TRIALS = 40  # then the descent has another turn, since it is quicker in a long curved valley
_RESIDUAL = 1e-9  # of x's length: the slope in a valley worth 1% of f at a condition number of 1e12
_FEWEST_PRODUCTS = 12  # Lanczos finds a negative curvature of 1/k² of the largest in k products


class Verdict(enum.IntEnum):
    RUNNING = 0
    MINIMUM = 1
    UNFINISHED = 2  # x is not yet near a minimum, or the evaluations have run out
    NO_MINIMUM = 3
    NOISE = 4
    KINK = 5
    WRONG_SLOPE = 6
    NOT_FINITE = 7
    UNRESOLVED = 8  # the Hessian is singular to within an error that is larger than float64's


class Step(NamedTuple):
    """What the search needs to know of the Newton step from the current point."""

    damping: Array
    curvature: Array  # of the scaled and damped Hessian along the step
    decrement: Array  # −g·step, which is twice the predicted decrease
    fading: Array
    steepness: Array  # the squared length of the scaled gradient
    size: Array  # the largest change of a variable, relative to its typical size
    shortest: Array  # the least `size` of an undamped step so far
    is_indefinite: Array


class State(NamedTuple):
    point: Point
    model: Model
    direction: Vector
    check: Check  # its phase and its t say where the next trial is
    step: Step
    idle: Array  # trials since the last progress
    has_faded: Array
    trials: Array
    work: Array  # evaluations and products
    verdict: Array


@dataclasses.dataclass(frozen=True)
class Newton:
    """
    Attributes:
        start: x0, which gives a size to variables that have reached 0.
        first_value: f at x0.
        budget: The most evaluations and products to take.
        work_before: Those that the solve has taken so far.
        only_scale: Whether to stop once the variables' scales are known.
    """

    problem: Problem
    evaluate: hessian.Evaluate
    solver: Dense | MatrixFree
    entry: Vector
    start: Vector
    first_value: Array
    budget: Array
    work_before: Array
    only_scale: Array

    def run(self, wanted: Array) -> State:
        x = self.entry
        zero, count = jnp.zeros((), x[0].dtype), jnp.int32(0)
        state = State(
            point=Point(x, zero, vectors.filled(x, 0)),
            model=self.solver.blank(x),
            direction=vectors.filled(x, 0),
            check=Check.start(count, zero)._replace(t=zero + 1),
            step=Step(
                zero, zero, zero, count, zero, zero + jnp.inf, zero + jnp.inf, jnp.asarray(False)
            ),
            idle=count,
            has_faded=jnp.asarray(False),
            trials=count,
            work=count,
            verdict=first_of((wanted, Verdict.RUNNING), otherwise=Verdict.UNFINISHED),
        )
        return varying.while_loop(lambda s: s.verdict == Verdict.RUNNING.value, self._pass, state)

    def _pass(self, old: State) -> State:
        space, phase = self.problem.space, old.check.phase
        accuracy = self._accuracy(old)
        step, is_capped = self._trial_step(old)
        x = xla.once(space.retract(old.point, step))
        point, product = hessian.linearize(self.problem, self.evaluate, x, self._typical(old))
        point = point._replace(f=space.value(x, point.f).astype(x[0].dtype))
        moved, trial = self._trial(old.point, point, step, accuracy)
        is_accepted, has_progressed = xla.once(self._judge(old, point, moved, trial, accuracy))

        state = old._replace(
            point=xla.select(is_accepted, point, old.point),
            idle=jnp.where(has_progressed, 0, old.idle + 1),
            trials=old.trials + jnp.int32(phase == Phase.NEWTON.value),
            work=old.work + 1,
        )
        checked, is_finished = checks.after(
            old.check, trial, accuracy.value, abs(self.first_value - old.point.f)
        )
        is_checking = phase > Phase.LAST_STEP.value
        shorter = old.check._replace(t=self._backtracked(old, step, moved))
        state = state._replace(check=xla.select(is_checking, checked, shorter))
        state = xla.when(
            is_finished & is_checking & ~is_accepted, lambda: self._next_check(state), state
        )

        # Linear CG only pays where whole Newton steps work. Elsewhere the descent is cheaper.
        was_newton = (old.step.decrement > 0) & (old.check.t >= 1) & ~is_checking
        is_far = (
            isinstance(self.solver, MatrixFree) & has_progressed & ~was_newton & (old.trials > 0)
        )
        hands_back = is_accepted & (phase != Phase.LAST_STEP.value)
        hands_back &= is_far | is_capped | (old.trials >= _MOST_TRIALS)
        hands_back |= self._products_left(state) < self.solver.measuring_products(old.trials == 0)
        solve = lambda: self._with_direction(old, state, product, trial)
        state = xla.when(is_accepted & ~hands_back, solve, state)
        state = self._concluded(state, trial, accuracy, hands_back | self.only_scale)
        cannot_start = (old.trials == 0) & (trial.change == jnp.inf)
        return state._replace(
            verdict=first_of((cannot_start, Verdict.NOT_FINITE), otherwise=state.verdict)
        )

    def _trial_step(self, state: State) -> tuple[Vector, Any]:
        """The next step, and whether `max_change` has shortened it."""
        space, point, check = self.problem.space, state.point, state.check
        step = vectors.scaled(check.t, state.direction)
        movable, _ = space.feasible(point, step, check.t)
        # A probe turns back at a bound, since one factor that stays at 0 hides a whole product.
        is_probe = check.phase > Phase.LAST_STEP.value
        step = vectors.each(lambda v, w: jnp.where(is_probe, 2 * w - v, w), step, movable)
        if self.problem.max_change is None:
            return step, False

        def share(v: Array, x: Array, entry: Array, most: Array, eps: float) -> Array:
            return over_or(
                jnp.inf, v, jnp.maximum(most - abs(x - entry) - eps * (abs(x) + most), 0)
            )

        limits = self.problem.max_change, self.problem.packing.epsilons
        shares = vectors.each(share, space.lift(point, step), point.x, self.entry, *limits)
        [excess] = vectors.largest(vectors.masked(vectors.each(jnp.isfinite, shares), shares))
        return vectors.scaled(1 / jnp.maximum(excess, 1), step), excess > 1

    def _trial(
        self, origin: Point, point: Point, step: Vector, accuracy: Accuracy
    ) -> tuple[Vector, Trial]:
        """The step as the bounds have left it, and what f did along it."""
        space = self.problem.space
        moved, y, _ = space.transport(origin, point, jnp.ones_like(point.f), step)
        terms = lambda g, y, d: (g * d, y * d)
        first_slope, bend = vectors.totals(terms, space.gradient(origin), y, moved)
        change = point.f - origin.f
        # The trapezoidal rule gives a change that is too small to show in f itself.
        by_slopes = first_slope + bend / 2
        is_hidden = jnp.maximum(abs(change), abs(by_slopes)) <= accuracy.value
        change = jnp.where(is_hidden, by_slopes, change)
        is_in_range = point.f > jnp.finfo(self.problem.packing.dtype).min / 4
        change = jnp.where(jnp.isfinite(change + bend) & is_in_range, change, jnp.inf)
        return moved, Trial(change, first_slope, first_slope + bend)

    def _judge(
        self, old: State, point: Point, moved: Vector, trial: Trial, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Whether to move to the trial point, and whether that counts as progress."""
        space, scale, phase = self.problem.space, old.model.scale, old.check.phase
        terms = lambda g0, g, d, s: (over_or(0, g0, s) ** 2, over_or(0, g, s) ** 2, (d * s) ** 2)
        gradients = space.gradient(old.point), space.gradient(point)
        g0_g0, g_g, d_d = vectors.totals(terms, *gradients, moved, scale)

        decreases = (trial.first_slope < 0) & (trial.change <= _SMALL * trial.first_slope)
        # Where f is noisy, as from an adaptive solver, its gradient can still judge a short step.
        may_be_noise = (
            trial.change <= _SMALL * abs(point.f) + MARGIN * accuracy.slope * accuracy.length
        )
        is_short = old.step.size * old.check.t <= _SMALL
        helps = decreases | (is_short & may_be_noise & (g_g < g0_g0 / 4))

        # A slope of this size is rounding error.
        level = MARGIN * accuracy.slope * (jnp.sqrt(d_d) + abs(old.check.t) * accuracy.length)
        level = jnp.minimum(level, MARGIN * accuracy.value) + self._tolerance(old.point)
        # If the gradient does not show the decrease, the user has frozen that variable.
        is_lower = (trial.change < -level) & ((trial.slope != 0) | (trial.first_slope != 0))
        is_accepted = (old.trials == 0) | jnp.where(
            phase == Phase.NEWTON.value,
            helps,
            jnp.where(phase == Phase.LAST_STEP.value, may_be_noise | (old.check.t == 0), is_lower),
        )
        # On a smooth f a step gains about g·g at least (the Cauchy decrease); at a kink it cannot.
        # In a valley that levels out, the slope sinks towards the rounding error.
        least = accuracy.value + _SMALL * g0_g0 + MARGIN / 4 * accuracy.slope * jnp.sqrt(d_d)
        return is_accepted, is_accepted & (trial.change < -least)

    def _backtracked(self, state: State, step: Vector, moved: Vector) -> Array:
        """The next t after a rejected step. It does not pass over the first bound in the way."""
        check, sizes = state.check, self._sizes(state.point)
        cut = vectors.each(lambda v, w: 1 - over_or(1, w, v), step, moved)
        reach, cut = vectors.largest(vectors.divide(step, sizes), cut)
        is_cut = (cut > _SMALL) & (cut < 1)
        share = jnp.maximum(
            1 / jnp.maximum(4, reach), jnp.where(is_cut, (1 - cut) * (1 + _NEGLIGIBLE), 0)
        )
        return jnp.where(check.phase == Phase.LAST_STEP.value, 0, share * check.t)

    def _with_direction(self, old: State, state: State, product: Operator, trial: Trial) -> State:
        """At a new point, solve for the Newton step or, after the last one, for a soft direction."""
        problem, point, is_first = self.problem, state.point, old.trials == 0
        tangent, gradient = problem.space.tangent(point, weak=True), problem.space.gradient(point)
        operator, sizes = hessian.within(problem.space, point, tangent, product), self._sizes(point)
        is_last = old.check.phase == Phase.LAST_STEP.value
        damping, t = self._damping_and_stretch(old, trial)
        measure = lambda: self.solver.measure(
            old.model, operator, gradient, sizes, damping, is_first
        )
        model = xla.when(~is_last, measure, old.model)
        products = jnp.where(is_last, 0, self.solver.measuring_products(is_first))
        state = state._replace(model=model, work=state.work + self._cost(products))
        accuracy = self._accuracy(state)

        # One step of inverse iteration from a random vector leaves mostly its softest part.
        chance = lambda z, s, size, flat: jnp.where(flat, 0, z * jnp.sqrt(s / size))
        seeds = (
            vectors.scatter(sizes, state.work),
            model.scale,
            sizes,
            self._is_flat(state, accuracy),
        )
        b = xla.select(is_last, tangent(vectors.each(chance, *seeds)), vectors.scaled(-1, gradient))
        target, limit = self._target_and_limit(state, b, accuracy, is_last)
        system = System(operator, tangent, b, jnp.where(is_last, 0, damping), target, limit)
        tolerated = xla.select(is_last, accuracy._replace(slope=0, null_slope=0), accuracy)
        solution = self.solver.solve(model, system, tolerated)
        state = state._replace(work=state.work + self._cost(solution.products))

        is_negative = is_last & (solution.curvature < -least_curvature(problem))
        direction = tangent(xla.select(is_negative, solution.direction, solution.u))
        [reach] = vectors.largest(vectors.divide(direction, sizes))
        direction = vectors.scaled(jnp.where(is_last, over_or(0, 1.0, reach), 1), direction)
        state = state._replace(direction=xla.once(direction))
        step = state.step._replace(is_indefinite=solution.curvature < -_SMALL)
        probing = state._replace(check=Check.start(first_of(otherwise=Phase.SOFT), t), step=step)
        return xla.select(is_last, probing, self._searching(state, system, solution, accuracy, t))

    def _damping_and_stretch(self, old: State, trial: Trial) -> tuple[Array, Array]:
        """μ and the first t for the next search, from how the last one ended."""
        step, t = old.step, old.check.t
        was_search = (old.check.phase == Phase.NEWTON.value) & (old.trials > 0)
        # This μ would have shortened the step as much as backtracking did.
        raised = step.damping + step.curvature * (1 / t - 1)
        matters = (step.damping > step.curvature / 10) & (step.size > _NEGLIGIBLE)
        damping = jnp.where(t < 1, raised, jnp.where(matters, step.damping / 4, 0))
        is_still_steep = (trial.slope < 0.9 * trial.first_slope) & (t >= 1) & (damping == 0)
        return jnp.where(was_search, damping, 0), jnp.where(was_search & is_still_steep, 3 * t, 1)

    def _target_and_limit(
        self, state: State, b: Vector, accuracy: Accuracy, is_last: Array
    ) -> tuple[Array, Array]:
        """When linear CG may stop."""
        first = length(unscaled(b, state.model.scale))
        enough = max(min(_RESIDUAL, stored_error(self.problem)), _RESIDUAL / 100) * accuracy.length
        enough = jnp.maximum(enough, _SMALL * jnp.sqrt(self._tolerance(state.point)))
        # The Newton step always gains a digit, or else a runaway's small slope would go unseen.
        target = jnp.maximum(
            jnp.clip(enough, _NEGLIGIBLE * first, first / 10), 100 * accuracy.slope
        )
        # A long descent has left any saddle by itself, but a short one may have started on it.
        searching = _FEWEST_PRODUCTS + jnp.maximum(_MOST_TRIALS - self.work_before, 0)
        limit = jnp.where(is_last, searching, 5 * _FEWEST_PRODUCTS + self.work_before // 2)
        limit = jnp.where(self.only_scale, 0, jnp.minimum(limit, self._products_left(state)))
        return jnp.where(is_last, _NEGLIGIBLE * first, target), limit

    def _searching(
        self, state: State, system: System, solution: Solution, accuracy: Accuracy, t: Array
    ) -> State:
        """The state that searches along a new Newton step, or takes it as the last one."""
        problem, point, last, step = self.problem, state.point, state.step, state.direction
        terms = lambda b, d, s: (b * d, (d * s) ** 2, over_or(0, b, s) ** 2)
        decrement, d_d, steepness = vectors.totals(terms, system.b, step, state.model.scale)
        # Below this, a step would not change the x that the user gets.
        floor = lambda x, d: jnp.where(d == 0, 1, stored_error(problem) * x)
        floors = vectors.each(floor, problem.space.extent(point), step)
        shares = (vectors.divide(step, sizes) for sizes in (self._typical(state), floors))
        size, visible_size = vectors.largest(*shares)

        is_singular = abs(solution.curvature) <= least_curvature(problem)
        is_indefinite = solution.curvature < -_SMALL
        is_newton = (system.damping == 0) & ((solution.residual <= system.target) | is_singular)
        contracts = decrement < last.decrement / 100
        is_rounding = (visible_size <= 1) | (steepness <= accuracy.slope**2)
        converged = is_newton & (((size <= _NEGLIGIBLE) & contracts) | is_rounding)
        # Towards an asymptote the steps keep their length while the decrease that they gain fades.
        curvature = over_or(1, decrement, d_d)
        fades = (size > 0.9 * last.size) & (abs(over_or(0, decrement, last.decrement) - 0.5) < 0.25)
        tolerance = self._tolerance(point)
        is_trusted = (decrement < last.decrement / 4) | (decrement < _SMALL * tolerance)
        converged |= is_newton & ~is_indefinite & is_trusted & (decrement < 2 * tolerance)
        at_saddle = is_indefinite & (size <= _NEGLIGIBLE) & (system.damping == 0)
        phase = first_of(
            (converged & (last.fading >= 3), Phase.PLATEAU),
            (converged | at_saddle, Phase.LAST_STEP),
            otherwise=Phase.NEWTON,
        )

        is_record = is_newton & (size < 0.7 * last.shortest)
        return state._replace(
            check=state.check._replace(phase=phase, t=jnp.where(converged, 1, t)),
            step=Step(
                damping=system.damping,
                curvature=curvature,
                fading=jnp.where(fades, last.fading + 1, 0),
                decrement=jnp.where(is_newton, decrement, 0),
                steepness=steepness,
                size=size,
                shortest=jnp.where(is_record, size, last.shortest),
                is_indefinite=is_indefinite,
            ),
            idle=jnp.where(is_record, 0, state.idle),
            has_faded=state.has_faded | (fades & (last.fading > 0)),
        )

    def _next_check(self, state: State) -> State:
        """Begin the next check that has a direction to look along."""
        point, phase = state.point, state.check.phase
        accuracy = self._accuracy(state)
        tangent, is_flat = (
            self.problem.space.tangent(point, weak=True),
            self._is_flat(state, accuracy),
        )
        flat = tangent(vectors.masked(is_flat, self._sizes(point)))
        # A variable that has never moved may have started on a plateau, so it looks towards 0.
        back = vectors.each(lambda x, x0: jnp.where(x == x0, 0, x0) - x, point.x, self.start)
        null = self.solver.null_part(
            state.model, vectors.each(lambda f, v: jnp.where(f, 0, v), is_flat, back)
        )
        back = tangent(vectors.each(jnp.where, is_flat, back, null))
        has_flat, has_back = (size > 0 for size in vectors.largest(flat, back))
        following = first_of(
            ((phase < Phase.FLAT.value) & has_flat, Phase.FLAT),
            ((phase < Phase.BACK.value) & has_back, Phase.BACK),
            (state.step.is_indefinite & ~has_flat & ~self._is_on_bound(point), Phase.SADDLE),
            otherwise=Phase.PASSED,
        )
        flat = vectors.multiply(flat, vectors.scatter(flat, state.work))
        direction = xla.select(following == Phase.FLAT.value, tangent(flat), back)
        return state._replace(check=Check.start(following, point.f), direction=direction)

    def _concluded(
        self, state: State, trial: Trial, accuracy: Accuracy, hands_back: Array
    ) -> State:
        """The state with its verdict, if there is one yet."""
        step, phase = state.step, state.check.phase
        is_stuck = (state.idle >= _PATIENCE) & (phase == Phase.NEWTON.value)
        # Noise that keeps Newton's method from improving on a negligible step does no harm.
        is_done = is_stuck & (step.shortest <= _NEGLIGIBLE) & (step.size <= _NEGLIGIBLE)
        last = state.check._replace(phase=first_of(otherwise=Phase.LAST_STEP), t=0 * state.check.t)
        is_level = (
            step.steepness
            <= _SMALL**2 * abs(state.point.f) + MARGIN * accuracy.slope * accuracy.length
        )
        has_vanished = step.steepness <= MARGIN * self.problem.rounding_error * abs(
            self.first_value - state.point.f
        )
        verdict = first_of(
            (phase == Phase.PASSED.value, Verdict.MINIMUM),
            (phase == Phase.PLATEAU.value, Verdict.NO_MINIMUM),
            (phase == Phase.SADDLE.value, Verdict.WRONG_SLOPE),
            (hands_back | (state.work >= self.budget), Verdict.UNFINISHED),
            (~is_stuck | is_done, Verdict.RUNNING),
            (has_vanished | (is_level & (step.shortest > _SMALL)), Verdict.NO_MINIMUM),
            (is_level, Verdict.NOISE),
            ((trial.slope < 0) | (trial.change == jnp.inf), Verdict.WRONG_SLOPE),
            otherwise=Verdict.KINK,
        )
        return state._replace(verdict=verdict, check=xla.select(is_done, last, state.check))

    def _accuracy(self, state: State) -> Accuracy:
        return Accuracy.at(self.problem, state.point, state.model.scale, self.start)

    def _sizes(self, point: Point) -> Vector:
        """The size of each variable here or at the start, whichever is larger. 0 counts as 1."""
        now, start = (self.problem.space.extent(point._replace(x=x)) for x in (point.x, self.start))
        return vectors.each(lambda a, b: jnp.maximum(a, jnp.where(b == 0, 1, b)), now, start)

    def _typical(self, state: State) -> Vector:
        point = state.point
        magnitudes = self.problem.space.extent(point)
        return typical_sizes(magnitudes, self._sizes(point), state.model.scale, point.f)

    def _is_flat(self, state: State, accuracy: Accuracy) -> Vector:
        """The variables that could change by their own size without a visible effect on f."""
        least = accuracy.slope / least_curvature(self.problem) ** 0.5
        return vectors.each(
            lambda s, size: s * size <= least, state.model.scale, self._sizes(state.point)
        )

    def _is_on_bound(self, point: Point) -> Array:
        """There, f may curve downwards only in directions that x cannot take."""
        if (box := self.problem.space.box) is None:
            return jnp.asarray(False)
        touches = lambda x, lower, upper: ((x <= lower) | (x >= upper)).astype(x.dtype)
        return vectors.total(touches, point.x, box.lower, box.upper) > 0

    def _tolerance(self, point: Point) -> Any:
        ftol = self.problem.criteria.ftol
        return 0.0 if ftol is None else ftol * abs(point.f)

    def _cost(self, products: Array) -> Array:
        return hessian.evaluations_per_product(self.problem) * products

    def _products_left(self, state: State) -> Array:
        return (self.budget - state.work) // hessian.evaluations_per_product(self.problem)
