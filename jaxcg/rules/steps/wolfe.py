"""The Wolfe searches. They differ only in the slopes that they accept.

With φ(α) = f(x + αd), all ask for φ(α) ≤ φ(0) + δαφ′(0). They share these settings:

- `approximate`: also accept on slopes alone, φ′(α) ≤ (2δ − 1)φ′(0), where φ(α) is above φ(0) by
  no more than f's rounding error (Hager and Zhang, 2005). Only this reaches tight tolerances.
- `first`: the first trial. "ratio" is 1/‖g‖ and then the last α times the ratio of slopes; "unit"
  is 1; "parabola" spends a value of f, with no gradient, to fit a parabola.
- `max_step`: no trial lies further than this from x, in the 2-norm. A step of that length needs
  only the decrease.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.rules.products import over_or
from jaxcg.rules.settings import Requirement, Scalar, choose, settings, static
from jaxcg.rules.steps import bracket, line
from jaxcg.rules.steps.line import Limits, Line, Search, Trial


class Wolfe:
    """The search behind all four, which accepts σ₁φ′(0) ≤ φ′(α) ≤ −σ₂φ′(0)."""

    delta: Scalar
    approximate: bool
    first: str
    max_step: Scalar

    def sigmas(self) -> tuple[Scalar, Scalar]:
        raise NotImplementedError

    def __post_init__(self) -> None:
        object.__setattr__(self, "first", choose("first trial", self.first, line.FIRST_TRIALS))

    def requirements(self) -> list[Requirement]:
        sigma1, sigma2 = self.sigmas()
        name = "sigma1" if hasattr(self, "sigma1") else "sigma"
        return [
            ((self.delta > 0) & (self.delta < sigma1) & (sigma1 < 1), f"0 < delta < {name} < 1"),
            (sigma2 >= 0, "sigma2 >= 0"),
            (not self.approximate or self.delta < 0.5, "delta < 0.5 for the approximate test"),
            (self.max_step is None or self.max_step > 0, "max_step > 0"),
        ]

    def propose(self, along: Line) -> Array:
        return line.first_trial(self.first, along)

    def start(self, step: Array, noise: Array) -> Search:
        return bracket.start(step, noise)

    def tell(self, search: Search, trial: Trial, count: Array, limits: Limits) -> Search:
        sigma1, sigma2 = self.sigmas()
        finite = jnp.isfinite(trial.value)
        decreased = finite & (trial.value <= -self.delta * trial.promise) & (trial.value < 0)
        level = finite & (trial.value <= search.noise)
        low_enough = decreased
        if self.approximate:
            low_enough |= level & (trial.slope <= 1 - 2 * self.delta)
        # A path that bounds have bent may have its minimum at a corner, where no slope is small.
        flat = (trial.slope >= -sigma1) & ((trial.slope <= sigma2) | trial.bent)
        if self.first == "parabola":
            # Conjugacy needs a near-exact step, so a parabola that missed gets a second try.
            flat &= (count > 1) | (jnp.abs(trial.slope) <= 0.5) | trial.bent
        if limits.aim is not None:
            flat &= (count > 5) | (jnp.abs(trial.slope) <= limits.aim) | trial.bent
        if self.max_step is not None:
            flat |= (trial.step >= limits.step) & (trial.slope < 0) & decreased

        def reject() -> Search:
            rose = trial.value > search.memory.low.value + search.noise
            nearly = level & (trial.value <= search.noise - self.delta * trial.promise)
            too_long = ~(level if self.approximate else nearly) | rose | (trial.slope > 0)
            return bracket.narrow(*self._heed_noise(search, trial, too_long, limits), count, limits)

        accept = lambda: search._replace(verdict=line.verdict(otherwise=line.ACCEPTED))
        return lax.cond(low_enough & flat, accept, reject)

    def _heed_noise(
        self, search: Search, trial: Trial, too_long: Array, limits: Limits
    ) -> tuple[Search, Trial, Array]:
        """Take a jump in value, where the slope has not moved, for rounding error in f."""
        if not self.approximate:
            return search, trial, too_long
        jump = jnp.abs(trial.value)
        noisy = (jump > 10 * trial.step) & (jump > search.noise) & (jump < limits.rise)
        # A jump not far above the known noise needs less proof.
        slight = (jump < 30 * search.noise) & (jnp.abs(trial.slope) < 2)
        noisy &= ((jnp.abs(trial.slope + 1) < 0.1) | slight) & ~trial.bent
        noise = jnp.where(noisy, jnp.minimum(8 * jump, limits.rise), search.noise)
        high = search.memory.high
        reopen = noisy & (high.value <= noise) & (high.slope < 0)
        high = high._replace(step=jnp.where(reopen, jnp.inf, high.step))
        search = search._replace(noise=noise, memory=search.memory._replace(high=high))
        return search, trial, too_long & ~noisy


def probe_step(step: Array, noise: Array) -> Array:
    """Where to take the value for a parabola: `step`, or far enough to stand clear of noise."""
    return jnp.maximum(step, jnp.sqrt(step) * jnp.sqrt(1e5 * noise))


def parabola_step(step: Array, probe: Array, value: Array) -> Array:
    """The minimiser of the parabola through the value at `probe`, if it has one."""
    excess = value + probe
    vertex = jnp.clip(probe * over_or(1, probe, 2 * excess), step / 1e3, step * 1e3)
    return jnp.where(jnp.isfinite(value), jnp.where(excess > 0, vertex, 4 * step), step / 4)


@settings
class WeakWolfe(Wolfe):
    """Sufficient decrease, and φ′(α) ≥ σφ′(0)."""

    delta: Scalar = 1e-4
    sigma: Scalar = 0.1
    approximate: bool = static(False)
    first: str = static("ratio")
    max_step: Scalar = None

    def sigmas(self) -> tuple[Scalar, Scalar]:
        return self.sigma, jnp.inf


@settings
class StrongWolfe(Wolfe):
    """Sufficient decrease, and |φ′(α)| ≤ −σφ′(0)."""

    delta: Scalar = 1e-4
    sigma: Scalar = 0.1
    approximate: bool = static(False)
    first: str = static("ratio")
    max_step: Scalar = None

    def sigmas(self) -> tuple[Scalar, Scalar]:
        return self.sigma, self.sigma


@settings
class GeneralizedWolfe(Wolfe):
    """Sufficient decrease, and σ₁φ′(0) ≤ φ′(α) ≤ −σ₂φ′(0)."""

    delta: Scalar = 1e-4
    sigma1: Scalar = 0.1
    sigma2: Scalar = 0.1
    approximate: bool = static(False)
    first: str = static("ratio")
    max_step: Scalar = None

    def sigmas(self) -> tuple[Scalar, Scalar]:
        return self.sigma1, self.sigma2


@settings
class ApproximateWolfe(Wolfe):
    """Weak Wolfe, or σφ′(0) ≤ φ′(α) ≤ (2δ − 1)φ′(0) with φ(α) ≤ φ(0) + ε|φ(0)|.

    With no `epsilon`, the allowance follows f's dtype and the rounding error that f shows.
    """

    delta: Scalar = 0.1
    sigma: Scalar = 0.9
    epsilon: Scalar = None
    first: str = static("ratio")
    max_step: Scalar = None

    @property
    def approximate(self) -> Any:  # type: ignore[override]
        return True

    def sigmas(self) -> tuple[Scalar, Scalar]:
        return self.sigma, jnp.inf

    def requirements(self) -> list[Requirement]:
        return [
            *Wolfe.requirements(self),
            (self.epsilon is None or self.epsilon >= 0, "epsilon >= 0"),
        ]
