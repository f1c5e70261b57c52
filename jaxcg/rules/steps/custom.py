"""A step rule of the user's own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.rules.settings import Scalar, as_rule, part, settings, static
from jaxcg.rules.steps import line
from jaxcg.rules.steps.line import Limits, Search, Trial
from jaxcg.rules.steps.values import Searching

_MOST_MEMORY = 1000  # a search has at most 60 trials to remember


@settings
class Custom(Searching):
    """A search from one function, `judge(trial, memory) -> (accept, next_step, memory)`.

    `trial.step` is α, `trial.value` is (φ(α) − φ(0)) / |φ′(0)|, and `trial.slope` is
    φ′(α) / |φ′(0)|. So the slope at 0 is −1, and Armijo's condition reads
    `trial.value <= -delta * trial.step`. Where f is not finite, the value is inf. `memory` is an
    array of `size` numbers that starts each search as zeros. After 60 trials the search fails, and
    goes back to its lowest point.
    """

    judge: Any = part()
    size: int = static(0)
    first: str = static("ratio")
    max_step: Scalar = None

    def __post_init__(self) -> None:
        super().__post_init__()
        example = "Custom(lambda t, m: (t.value <= -1e-4 * t.step, t.step / 2, m))"
        self.__dict__.update(judge=as_rule("search", self.judge, example))
        if type(self.size) is not int or not 0 <= self.size <= _MOST_MEMORY:
            raise ValueError(
                f"size must be a Python int from 0 to {_MOST_MEMORY}, not {self.size!r}."
            )

    nonmonotone = None

    def start(self, step: Array, noise: Array, limits: Limits) -> Search:
        return Search(step, line.verdict(), noise, jnp.zeros(self.size, step.dtype))

    def tell(self, search: Search, trial: Trial, count: Array, limits: Limits) -> Search:
        accept, step, memory = checked(self.judge(trial, search.memory), search.memory)
        step = jnp.minimum(step, limits.step)
        verdict = line.verdict(
            (accept & jnp.isfinite(trial.value), line.ACCEPTED),
            (trial.value == -jnp.inf, line.UNBOUNDED),
            ((count >= line.MAX_TRIALS) | ~(step > 0), line.STALLED),
        )
        return Search(step, verdict, search.noise, memory)


def checked(answer: Any, old: Array) -> tuple[Array, Array, Array]:
    parts = [*map(jnp.asarray, answer)] if isinstance(answer, tuple | list) else []
    if [part.shape for part in parts] != [(), (), old.shape]:
        raise TypeError(
            f"A search must return (accept, next_step, memory), with two scalars and a memory of "
            f"shape {old.shape}; got {answer!r}."
        )
    return parts[0].astype(bool), parts[1].astype(old.dtype), parts[2].astype(old.dtype)
