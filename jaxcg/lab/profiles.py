"""Performance profiles, after Dolan and Moré (2002)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcg.lab.results import Run

__all__ = ["COSTS", "Profile", "compute"]

# Each cost is a weighted sum of columns. A value counts 1, and a value with its gradient 3.
_WEIGHTS = {
    "iterations": {"nit": 1},
    "evaluations": {"nfev": 1, "njev": 2},
    "seconds": {"seconds": 1},
}
COSTS = tuple(_WEIGHTS)

_Instance = tuple[str, int | None]


@dataclass(frozen=True, eq=False)
class Profile:
    """How far each method is from the cheapest, instance by instance.

    Attributes:
        cost: What was compared, one of `COSTS`.
        methods: The methods, in order of first appearance.
        instances: The (problem, n) that count, those that no method solved included.
        ratios: Cost over the least cost, shaped (instances, methods); inf for a failure.
        left_out: The (problem, n) that do not count, because some method has no run of them.
    """

    cost: str
    methods: tuple[str, ...]
    instances: tuple[_Instance, ...]
    ratios: np.ndarray
    left_out: tuple[_Instance, ...]

    def fraction(self, tau: ArrayLike) -> np.ndarray:
        """The share of instances that each method solved within `tau` times the least cost.

        The methods are the last axis. `fraction(1)` is the share of wins, ties included, and
        `fraction(inf)` the share solved.
        """
        within = self.ratios <= np.asarray(tau)[..., None, None]
        return np.mean(within & np.isfinite(self.ratios), axis=-2)


def compute(
    runs: Iterable[Run], cost: str = "evaluations", *, missing: Literal["skip", "fail"] = "skip"
) -> Profile:
    """The performance profile of `runs`.

    Of several runs of one method on one instance, the last counts. A cost of zero counts as one
    iteration or evaluation, or as the shortest positive time among the runs.

    Args:
        runs: Rows of one or more results files.
        cost: "iterations", "evaluations" (nfev + 2 njev) or "seconds".
        missing: Where some method has no run of an instance, "skip" leaves the instance out for
            all methods, and "fail" counts it as a failure of that method.

    Raises:
        ValueError: There is nothing to compare, or a successful run lacks the cost.
    """
    if cost not in COSTS:
        raise ValueError(f"There is no cost {cost!r}. Choose from {', '.join(COSTS)}.")
    if missing not in ("skip", "fail"):
        raise ValueError(f"missing must be 'skip' or 'fail', not {missing!r}.")
    latest = {((run.problem, run.n), run.method): run for run in runs}
    if not latest:
        raise ValueError("There are no runs to profile.")
    methods = tuple(dict.fromkeys(method for _, method in latest))
    counts = {
        instance: missing == "fail" or all((instance, method) in latest for method in methods)
        for instance, _ in latest
    }
    instances = tuple(instance for instance in counts if counts[instance])
    if not instances:
        raise ValueError(
            f"No instance was run by all of {', '.join(methods)}. Give them the same problem "
            "names and the same n, or count missing runs as failures."
        )

    costs = np.array([[_cost(latest.get((i, m)), cost) for m in methods] for i in instances])
    solved = np.isfinite(costs)
    positive = costs[solved & (costs > 0)]
    costs[costs == 0] = positive.min() if cost == "seconds" and positive.size else 1
    least = costs.min(axis=1, keepdims=True)
    ratios = np.divide(costs, least, out=np.full_like(costs, np.inf), where=solved)
    left_out = tuple(instance for instance in counts if not counts[instance])
    return Profile(cost, methods, instances, ratios, left_out)


def _cost(run: Run | None, cost: str) -> float:
    if run is None or not run.success:
        return math.inf
    total = 0.0
    for column, weight in _WEIGHTS[cost].items():
        value = getattr(run, column)
        if value is None or not 0 <= value < math.inf:
            found = f"no {column}" if value is None else f"{column} = {value}"
            raise ValueError(
                f"Cannot profile {cost}: {run.method} solved {run.problem} (n = {run.n}) but has "
                f"{found}. Fill in that column, or choose another cost."
            )
        total += weight * float(value)
    return total
