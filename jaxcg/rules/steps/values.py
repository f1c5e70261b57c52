"""The searches that judge a step by values alone. `first` and `max_step` are as for Wolfe's."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules.settings import Requirement, Scalar, choose, settings, static
from jaxcg.rules.steps import bracket, line
from jaxcg.rules.steps.line import Limits, Line, Search, Trial


def backtrack(
    search: Search, trial: Trial, accepted: Array, count: Array, shrink: Scalar
) -> Search:
    """Accept the trial, or shorten it: by `shrink` at first, and ever faster after 20 trials."""
    hurry = jnp.exp2(-jnp.maximum(count - 20, 0).astype(trial.step.dtype))
    step = trial.step * shrink * hurry
    # A rise in proportion to the step, however short, is no rounding error.
    doubted = (trial.value > search.noise) & (trial.value < 10 * jnp.abs(trial.step))
    doubts = jnp.where(doubted & (trial.slope * trial.step < 0), search.memory + 1, search.memory)
    going = (count < line.MAX_TRIALS) & (step != 0) & (trial.value != 0)
    verdict = line.verdict(
        (accepted, line.ACCEPTED),
        (going, line.SEARCHING),
        (trial.value == -jnp.inf, line.UNBOUNDED),
        ((doubts >= 4) | (trial.value == jnp.inf), line.BLOCKED),
        otherwise=line.STALLED,
    )
    return Search(step, verdict, search.noise, doubts)


def _decreased(trial: Trial, delta: Scalar) -> Array:
    return jnp.isfinite(trial.value) & (trial.value <= -delta * trial.promise) & (trial.value < 0)


@settings
class Armijo:
    """Backtrack by the factor `shrink` until φ(α) ≤ φ(0) + δαφ′(0).

    It never lengthens a step, so it doubles the first trial of "ratio".
    """

    delta: Scalar = 1e-4
    shrink: Scalar = 0.5
    first: str = static("ratio")
    max_step: Scalar = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "first", choose("first trial", self.first, line.FIRST_TRIALS))

    def requirements(self) -> list[Requirement]:
        return [
            ((self.delta > 0) & (self.delta < 1), "0 < delta < 1"),
            ((self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"),
            (self.max_step is None or self.max_step > 0, "max_step > 0"),
        ]

    def propose(self, along: Line) -> Array:
        return line.first_trial(self.first, along) * (2 if self.first == "ratio" else 1)

    def start(self, step: Array, noise: Array) -> Search:
        return Search(step, line.verdict(), noise, jnp.zeros_like(step))

    def tell(self, search: Search, trial: Trial, count: Array, limits: Limits) -> Search:
        return backtrack(search, trial, _decreased(trial, self.delta), count, self.shrink)


@settings
class Goldstein:
    """Accept when φ(0) + (1 − δ)αφ′(0) ≤ φ(α) ≤ φ(0) + δαφ′(0)."""

    delta: Scalar = 0.25
    first: str = static("ratio")
    max_step: Scalar = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "first", choose("first trial", self.first, line.FIRST_TRIALS))

    def requirements(self) -> list[Requirement]:
        return [
            ((self.delta > 0) & (self.delta < 0.5), "0 < delta < 0.5"),
            (self.max_step is None or self.max_step > 0, "max_step > 0"),
        ]

    def propose(self, along: Line) -> Array:
        return line.first_trial(self.first, along)

    def start(self, step: Array, noise: Array) -> Search:
        return bracket.start(step, noise)

    def tell(self, search: Search, trial: Trial, count: Array, limits: Limits) -> Search:
        decreased = _decreased(trial, self.delta)
        long_enough = trial.value >= (self.delta - 1) * trial.step
        if self.max_step is not None:
            long_enough |= trial.step >= limits.step
        unmoved = (jnp.abs(trial.value) <= search.noise) & (trial.slope < self.delta - 1)
        return lax.cond(
            decreased & long_enough,
            lambda: search._replace(verdict=line.verdict(otherwise=line.ACCEPTED)),
            lambda: bracket.narrow(search, trial, ~(decreased | unmoved), count, limits),
        )
