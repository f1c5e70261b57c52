"""Performance profiles, after Dolan and Moré (2002)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcg.lab import _grid
from jaxcg.lab.results import Run

__all__ = ["COSTS", "Profile", "compute"]

COSTS = tuple(_grid.WEIGHTS)


@dataclass(frozen=True, eq=False)
class Profile:
    """How far each method is from the cheapest, instance by instance.

    Attributes:
        cost: What was compared, one of `COSTS`.
        methods: The methods, in order of first appearance.
        instances: The (problem, n) that count, those that no method solved included. Where the
            runs have other starts than the standard one, each is (problem, n, start).
        ratios: Cost over the least cost, shaped (instances, methods); inf for a failure.
        left_out: Those that do not count, because some method has no run of them.
    """

    cost: str
    methods: tuple[str, ...]
    instances: tuple[_grid.Instance, ...]
    ratios: np.ndarray
    left_out: tuple[_grid.Instance, ...]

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

    Names join in any letter case. Of several runs of one method on one instance, the last counts,
    with a warning. A cost of zero counts as one iteration or evaluation, or as the shortest
    positive time among the runs.

    Args:
        runs: Rows of one or more results files.
        cost: "iterations", "evaluations" (nfev + 2 njev + 6 nhev), "seconds", "values" (nfev) or
            "gradients" (njev).
        missing: Where some method has no run of an instance, "skip" leaves the instance out for
            all methods, and "fail" counts it as a failure of that method.

    Raises:
        ValueError: There is nothing to compare, or a successful run lacks the cost.
    """
    return _from_grid(_grid.arrange(runs, missing), cost)


def _from_grid(grid: _grid.Grid, cost: str) -> Profile:
    costs = grid.costs(cost)
    solved = np.isfinite(costs)
    positive = costs[solved & (costs > 0)]
    costs[costs == 0] = positive.min() if cost == "seconds" and positive.size else 1
    least = costs.min(axis=1, keepdims=True)
    ratios = np.divide(costs, least, out=np.full_like(costs, np.inf), where=solved)
    return Profile(cost, grid.methods, grid.instances, ratios, grid.left_out)
