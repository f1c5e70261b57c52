"""One iteration's evaluations along a direction: where to put each, and what it showed.

A walk always ends on the point that it has just evaluated. When the search fails, it goes back to
the lowest point, which may be the start. So no vector has to be kept in case of failure.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.steps import line, wolfe
from jaxcg.rules.steps.formulas import Formula
from jaxcg.rules.vectors import Vector
from jaxcg.solver.bounds import Box
from jaxcg.solver.course import Point
from jaxcg.solver.space import Space


class Noise(NamedTuple):
    """What is known of the rounding error in f."""

    seen: Array  # the largest that a search has met
    ceiling: Array  # f at the start, plus rounding: noise excuses no value above it

    @classmethod
    def at(cls, f: Array, space: Space) -> "Noise":
        rounding = 4 * _epsilon(f, space) * jnp.abs(wide(f, space))
        return cls(jnp.zeros((), space.dtype), wide(f, space) + rounding)

    def bound(self, f: Array, space: Space) -> Array:
        """A change in f that is surely more than rounding error."""
        return self.seen + 300 * _epsilon(f, space) * jnp.abs(f).astype(space.dtype)


class Attempt(NamedTuple):
    """A walk in progress."""

    search: line.Search
    point: Point  # the last one evaluated
    step: Array  # its step
    g_d: Array  # its slope
    trials: Array
    best: tuple[Array, Array]  # the step and value of the lowest point
    retreating: Array
    done: Array


def wide(f: Array, space: Space) -> Array:
    """f in a dtype that is no narrower than its own or the working one."""
    return f if f.dtype.itemsize > space.dtype.itemsize else f.astype(space.dtype)


def _epsilon(f: Array, space: Space) -> float:
    return float(max(jnp.finfo(f.dtype).eps, jnp.finfo(space.dtype).eps))


@dataclasses.dataclass(frozen=True)
class Walk:
    """A step rule, applied from `origin` along `d`, whose slope there is `slope`."""

    rule: Any
    space: Space
    box: Box | None
    origin: Point
    d: Vector
    slope: Array
    noise: Noise
    aim: Array | None = None
    per_slope: Array = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # One division, outside the search's loop.
        self.__dict__.update(per_slope=1 / jnp.abs(self.slope))

    @property
    def probes(self) -> bool:
        """Whether the walk starts with a value alone."""
        return getattr(self.rule, "first", None) == "parabola"

    def limits(self) -> line.Limits:
        longest = jnp.asarray(jnp.finfo(self.space.dtype).max / 4)
        if self.rule.max_step is not None:
            # A shade under, so that rounding cannot put a trial beyond max_step.
            reach = self.rule.max_step * (1 - 4 * float(jnp.finfo(self.space.dtype).eps))
            longest = jnp.minimum(longest, reach / vectors.norm(self.d))
        headroom = self.noise.ceiling - wide(self.origin.f, self.space)
        return line.Limits(longest, self._normal(jnp.maximum(headroom, 0)), self.aim)

    def position(self, step: Array) -> Vector:
        x = self.space.round(vectors.each(lambda x, d: x + step * d, self.origin.x, self.d))
        # Fused into the objective, this would be repeated for each of its reads of x.
        return lax.optimization_barrier(x if self.box is None else self.box.project(x))

    def probe_step(self, step: Array, limits: line.Limits) -> Array:
        rounding = _epsilon(self.origin.f, self.space) * self._level()
        noise = jnp.maximum(rounding, self._normal(self.noise.seen) / 8)
        return jnp.minimum(wolfe.probe_step(step, noise), limits.step)

    def after_probe(self, step: Array, probe: Array, f: Array) -> Array:
        return wolfe.parabola_step(step, probe, self._value(f))

    def start(self, step: Array, limits: line.Limits, spare: Any) -> Attempt:
        """An attempt that is about to try `step`. Its point, `spare`, only lends its buffers."""
        shortest = -limits.step if isinstance(self.rule, Formula) else jnp.finfo(step.dtype).tiny
        step = jnp.clip(jnp.where(jnp.isnan(step), 1, step), shortest, limits.step)
        if (epsilon := getattr(self.rule, "epsilon", None)) is None:
            usual = _epsilon(self.origin.f, self.space) ** 0.6 * self._level()
            noise = jnp.minimum(jnp.maximum(usual, self._normal(self.noise.seen)), limits.rise)
        else:
            noise = epsilon * self._level()
        zero, no = jnp.zeros_like(step), jnp.asarray(False)
        count = jnp.zeros((), jnp.int32)
        return Attempt(self.rule.start(step, noise), spare, zero, zero, count, (zero, zero), no, no)

    def tell(self, attempt: Attempt, point: Point, limits: line.Limits, budget: Any) -> Attempt:
        """Take in the point at the attempt's step. `budget` is the walk's share of evaluations."""
        step, count = attempt.search.step, attempt.trials + 1
        trial, g_d = self._trial(step, point)
        search = self.rule.tell(attempt.search, trial, count, limits)

        lowest = jnp.isfinite(trial.value) & (trial.value < attempt.best[1])
        best = (
            jnp.where(lowest, step, attempt.best[0]),
            jnp.where(lowest, trial.value, attempt.best[1]),
        )
        accepted = search.verdict == line.ACCEPTED
        # The last evaluation of the budget is kept for the way back.
        ended = (search.verdict != line.SEARCHING) | (count + 1 >= budget)
        search = search._replace(
            step=jnp.where(ended, best[0], search.step),
            verdict=jnp.where(attempt.retreating, attempt.search.verdict, search.verdict),
        )
        done = attempt.retreating | accepted | (ended & lowest)
        return Attempt(search, point, step, g_d, count, best, ended, done)

    def noise_after(self, attempt: Attempt, start: Attempt) -> Noise:
        grew = attempt.search.noise > start.search.noise
        seen = jnp.where(grew, attempt.search.noise * jnp.abs(self.slope), self.noise.seen)
        return self.noise._replace(seen=seen)

    def launch(
        self, step: Array, value: Callable[[Vector], Array], spare: Any
    ) -> tuple[Attempt, line.Limits]:
        """`start`, after any probe."""
        limits = self.limits()
        if self.probes:
            probe = self.probe_step(step, limits)
            step = self.after_probe(step, probe, value(self.position(probe)))
        return self.start(step, limits, spare), limits

    def proceed(
        self,
        attempt: Attempt,
        evaluate: Callable[[Vector], Point],
        limits: line.Limits,
        budget: Any,
    ) -> Attempt:
        """One more evaluation."""
        point = evaluate(self.position(attempt.search.step))
        # Fused into the slope, the last part of the gradient would be computed twice.
        point = point._replace(g=lax.optimization_barrier(point.g))
        return self.tell(attempt, point, limits, budget)

    def finish(
        self,
        attempt: Attempt,
        evaluate: Callable[[Vector], Point],
        limits: line.Limits,
        budget: Any,
    ) -> Attempt:
        """Evaluate until the walk is done."""
        proceed = lambda attempt: self.proceed(attempt, evaluate, limits, budget)
        return lax.while_loop(lambda attempt: ~attempt.done, proceed, attempt)

    def _trial(self, step: Array, point: Point) -> tuple[line.Trial, Array]:
        d, promise, bent = self.d, step, jnp.asarray(False)
        if self.box is not None:
            d = vectors.masked(self.box.allows(point.x, d), d)
            stopped = lambda g, d, going: jnp.abs(g * (d - going))
            bent = vectors.total(stopped, self.origin.g, self.d, d) > 0
            change = vectors.dot(self.origin.g, vectors.subtract(point.x, self.origin.x))
            promise = jnp.where(bent, jnp.maximum(self._normal(-change), 0), step)
        g_d = vectors.dot(point.g, d)
        value, slope = self._value(point.f), self._normal(g_d)
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        value = jnp.where(finite | (point.f == -jnp.inf), value, jnp.inf)
        return line.Trial(step, value, jnp.where(finite, slope, 0), promise, bent), g_d

    def _value(self, f: Array) -> Array:
        return self._normal(wide(f, self.space) - wide(self.origin.f, self.space))

    def _level(self) -> Array:
        return self._normal(jnp.abs(wide(self.origin.f, self.space)))

    def _normal(self, amount: Array) -> Array:
        """An amount of f, in the units that step rules see."""
        return (amount * self.per_slope.astype(amount.dtype)).astype(self.space.dtype)
