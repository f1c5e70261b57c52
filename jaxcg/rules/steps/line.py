"""What a step rule is told, and what it answers.

A rule sees the line in a normal form: values are (φ(α) − φ(0)) / |φ′(0)| and slopes are
φ′(α) / |φ′(0)|. So the slope at 0 is −1, values are in units of α, and f's own units drop out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxcg.rules.products import Products, over_or

MAX_TRIALS = 60
FIRST_TRIALS = ("ratio", "unit", "parabola")

# A search's verdicts. All after ACCEPTED are failures.
SEARCHING, ACCEPTED, STALLED, BLOCKED, UNBOUNDED, NOT_FINITE = range(6)


class Line(NamedTuple):
    """A new direction d, in the units of `Products`."""

    slope: Array  # g·d
    g_g: Array
    d_d: Array
    scale: Array
    last: Products | None  # None at a fresh start
    guess: Array  # a cautious step for a fresh start, or else the last step
    preconditioned: bool
    curvature: Callable[[Any], Array]  # d·Qd for an operator Q


class Trial(NamedTuple):
    """One point of the line. Where f or g is not finite, the value is ±inf and the slope is 0."""

    step: Array
    value: Array
    slope: Array
    # The decrease that the slope at 0 predicts. It is `step`, unless bounds have bent the path.
    promise: Array
    bent: Array


class Search(NamedTuple):
    """The part of a search that the iteration reads, and the rule's own memory."""

    step: Array  # the next trial
    verdict: Array
    noise: Array  # a rise in value that may be rounding error
    memory: Any


class Limits(NamedTuple):
    """What stays fixed during one search."""

    step: Array  # the longest step allowed
    rise: Array  # the most that may ever be put down to noise
    aim: Array | None  # a slope to get under, if that takes only a few more trials


@runtime_checkable
class Step(Protocol):
    """A rule for the step."""

    @property
    def max_step(self) -> Any:
        """The longest distance from x, or None."""

    def propose(self, line: Line) -> Array:
        """The first trial."""

    def start(self, step: Array, noise: Array) -> Search:
        """A search that is about to try `step`."""

    def tell(self, search: Search, trial: Trial, count: Array, limits: Limits) -> Search:
        """Accept the trial, which is number `count`, or propose another, or give up."""


def first_trial(kind: str, line: Line) -> Array:
    """The first trial of a search, by one of `FIRST_TRIALS`."""
    if kind == "unit":
        return jnp.ones_like(line.slope)
    if line.last is None:
        if kind == "ratio" and not line.preconditioned:
            return over_or(1, line.scale, jnp.sqrt(line.g_g))
        return line.guess
    ratio = over_or(1, line.last.g0_d, line.slope)
    return line.last.alpha * (ratio if kind == "ratio" else jnp.clip(ratio, 0.2, 20))


def verdict(*cases: tuple[Any, int], otherwise: int = SEARCHING) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        code = jnp.where(holds, value, code)
    return code
