"""One iteration's evaluations along a direction: where to put each, and what it showed.

A search always ends on the point that it has just evaluated. When it fails, it goes back to the
lowest point, which may be the start. So no vector has to be kept in case of failure.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.steps import line, wolfe
from jaxcg.solver.problem import Problem
from jaxcg.solver.state import Kind, Noise, Request
from jaxcg.spaces.space import Point

_USUAL_NOISE = 0.6  # until f shows more, take its rounding error for eps to this power, times |f|


class SearchState(NamedTuple):
    """A search in progress."""

    rule: line.Search
    step: Array  # of the last trial
    slope: Array  # g·d there
    trials: Array
    best: tuple[Array, Array]  # the step and value of the lowest point
    noise: Array  # `Noise.seen`, with what this search has met
    retreating: Array
    done: Array
    shy: Array  # the first trial met a wall and was not finite, as x·log x is at 0


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """A step rule, applied from `origin` along `d`, whose slope there is `slope`.

    One that `stays` has a single trial, at the origin. With an `allowance` above 0, the `first`
    trial is accepted whatever its slope, unless f rises by more than that.
    """

    problem: Problem
    origin: Point
    d: Vector
    slope: Array
    first: Array
    noise: Noise
    stays: Any = False
    reference: Array | None = None
    allowance: Array | None = None
    per_slope: Array = dataclasses.field(init=False)
    limits: line.Limits = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # Found here, these stay outside the loop over trials.
        self.__dict__.update(per_slope=over_or(1, 1.0, jnp.abs(self.slope)))
        self.__dict__.update(limits=self._limits())

    @property
    def rule(self) -> Any:
        return self.problem.method.step

    def opening(self) -> Request | None:
        """What the rule needs before its first trial, if anything, unless the search `stays`."""
        if self.rule.needs.hessian:
            return Request(
                Kind.PRODUCT, self.origin.x, self.problem.space.lift(self.origin, self.d)
            )
        if not self.rule.needs.probe:
            return None
        rounding = self.problem.epsilon(self.origin.f) * self.limits.level
        noise = jnp.maximum(rounding, self._normal(self.noise.seen) / wolfe.NOISE_MARGIN)
        probe = jnp.minimum(wolfe.probe_step(self.first, noise), self.limits.step)
        x = self._position(xla.select(self.stays, jnp.zeros_like(probe), probe))
        return Request(Kind.VALUE, x, note=probe)

    def first_trial(self, opening: Request, reply: Any) -> Array:
        """What the reply to the `opening` makes of `first`."""
        space = self.problem.space
        if opening.kind is Kind.VALUE:
            value = self._value(space.value(opening.x, reply))
            step = wolfe.parabola_step(self.first, opening.note, value)
        else:
            assert opening.v is not None
            curvature = vectors.dot(self.d, space.hessian(self.origin, opening.v, reply[1]))
            step = self.rule.along(self.first, self.slope, curvature)
        return step if self.allowance is None else jnp.where(self.allowance > 0, self.first, step)

    def start(self, step: Array) -> SearchState:
        """The state before the first trial."""
        limits = self.limits
        shortest = jnp.finfo(step.dtype).tiny if self.rule.needs.search else -limits.step
        step = jnp.clip(jnp.where(jnp.isnan(step), 1, step), shortest, limits.step)
        usual = self.problem.epsilon(self.origin.f) ** _USUAL_NOISE * limits.level
        noise = jnp.minimum(jnp.maximum(usual, self._normal(self.noise.seen)), limits.rise)
        zero, no, count = jnp.zeros_like(step), jnp.asarray(False), jnp.zeros((), jnp.int32)
        rule = self.rule.start(xla.select(self.stays, zero, step), noise, limits)
        return SearchState(rule, zero, zero, count, (zero, zero), self.noise.seen, no, no, no)

    def ended(self) -> SearchState:
        """A state that stands between two searches."""
        return self.start(self.first)._replace(done=jnp.asarray(True))

    def ask(self, search: SearchState) -> Request:
        return Request(Kind.GRADIENT, self._position(search.rule.step, search.shy))

    def tell(self, search: SearchState, point: Point, budget: Any) -> SearchState:
        """Take in the point at the rule's step. `budget` is the search's share of evaluations."""
        old, step, count = search.rule, search.rule.step, search.trials + 1
        trial, slope = self._trial(step, point, search.shy)
        taken = self.stays
        if self.allowance is not None:
            rise = jnp.minimum(self._normal(self.allowance), self.limits.rise)
            taken |= (count == 1) & (self.allowance > 0) & (trial.value <= rise)
        over = search.retreating | taken
        stand = old._replace(verdict=line.verdict((taken, line.ACCEPTED), otherwise=old.verdict))
        new = xla.select(over, stand, self.rule.tell(old, trial, count, self.limits))
        shies = (count == 1) & trial.bent & (trial.value == jnp.inf) & ~over
        new = xla.select(shies, old, new)

        lowest = jnp.isfinite(trial.value) & (trial.value < search.best[1])
        best = xla.select(lowest, (step, trial.value), search.best)
        # The last evaluation of the budget is kept for the way back.
        ended = (new.verdict != line.SEARCHING) | (count + 1 >= budget)
        done = over | (new.verdict == line.ACCEPTED) | (ended & lowest)
        noise = jnp.where(new.noise > old.noise, new.noise * jnp.abs(self.slope), search.noise)
        new = new._replace(step=jnp.where(ended, best[0], new.step))
        return SearchState(new, step, slope, count, best, noise, ended, done, search.shy | shies)

    def _position(self, step: Array, shy: Any = False) -> Vector:
        space = self.problem.space.short_of_walls(self.origin, shy)
        x = space.retract(self.origin, vectors.scaled(step, self.d))
        return xla.once(xla.select(step == 0, self.origin.x, self.problem.packing.round(x)))

    def _limits(self) -> line.Limits:
        info = jnp.finfo(self.problem.packing.dtype)
        longest, caps = jnp.asarray(info.max / 4), []
        if self.rule.max_step is not None:
            caps.append(over_or(longest, self.rule.max_step, vectors.norm(self.d)))
        if (most := self.problem.max_change) is not None:
            # Rounding x + αd may add half a unit in x's last place.
            room = lambda x, most, eps: jnp.maximum(most - eps * jnp.abs(x), most / 2)
            rooms = vectors.each(room, self.origin.x, most, self.problem.packing.epsilons)
            velocity = self.problem.space.lift(self.origin, self.d)
            [fastest] = vectors.largest(vectors.each(jnp.divide, velocity, rooms))
            caps.append(over_or(longest, 1.0, fastest))
        for cap in caps:  # a shade under, so that rounding cannot put a trial beyond it
            longest = jnp.minimum(longest, cap * (1 - 4 * float(info.eps)))
        f = self.problem.wide(self.origin.f)
        above = lambda value: self._normal(jnp.maximum(value - f, 0))
        slack = 0.0 if self.reference is None else above(self.reference)
        level, rise = self._normal(jnp.abs(f)), above(self.noise.ceiling)
        return line.Limits(longest, bool(caps), level, rise, slack)

    def _trial(self, step: Array, point: Point, shy: Array) -> tuple[line.Trial, Array]:
        space = self.problem.space.short_of_walls(self.origin, shy)
        path, decrease = space.along(self.origin, self.d, step, point), step
        if path.linear_change is not None:
            decrease = jnp.where(path.bent, jnp.maximum(self._normal(-path.linear_change), 0), step)
        value, slope = self._value(point.f), self._normal(path.slope)
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        value = jnp.where(finite | (point.f == -jnp.inf), value, jnp.inf)
        trial = line.Trial(step, value, jnp.where(finite, slope, 0), decrease, jnp.bool(path.bent))
        return trial, path.slope

    def _value(self, f: Array) -> Array:
        return self._normal(self.problem.wide(f) - self.problem.wide(self.origin.f))

    def _normal(self, amount: Array) -> Array:
        """An amount of f, in the units that step rules see."""
        return (amount * self.per_slope.astype(amount.dtype)).astype(self.problem.packing.dtype)
