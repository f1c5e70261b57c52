"""The table that sums up a comparison."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcg.lab import _grid, _tables, profiles
from jaxcg.lab.results import Run

_MEANS = {"nit": ".1f", "nfev": ".1f", "njev": ".1f", "seconds": ".2e"}


def summary(grid: _grid.Grid, costs: Sequence[str] = _grid.MAIN_COSTS) -> str:
    """A line for each method: what it solved, its typical costs, and its wins by each cost."""
    wins = [profiles._from_grid(grid, cost).fraction(1) for cost in costs]
    solved = np.array([[run is not None and run.success for run in row] for row in grid.runs])
    common = [row for row, by in zip(grid.runs, solved, strict=True) if by.all()]
    filled = {column: _filled(common, column) for column in _MEANS}

    rows = [["method", "solved", *_MEANS, *(f"best {cost}" for cost in costs), "restarted"]]
    for i, method in enumerate(grid.methods):
        means = [_mean([getattr(row[i], c) for row in filled[c]], c) for c in _MEANS]
        shares = [*(f"{won[i]:.0%}" for won in wins), _restarted(row[i] for row in grid.runs)]
        rows.append([method, f"{solved[:, i].sum()}/{len(solved)}", *means, *shares])
    notes = [
        f"nit to seconds: geometric means over the {len(common)} solved by every method.",
        *(
            f"{column}: over the {len(own)} of those that have it."
            for column, own in filled.items()
            if 0 < len(own) < len(common)
        ),
        "best: the share of instances on which none was cheaper.",
        "restarted: the share of all its iterations that ended in a restart.",
    ]
    if all(row[-1] == "-" for row in rows[1:]):
        rows, notes = [row[:-1] for row in rows], notes[:-1]
    return "\n".join([_tables.aligned(rows), "", *notes])


def _filled(rows: list[list[Any]], column: str) -> list[list[Any]]:
    """The instances where the column is filled in for each method that ever has it."""
    known = np.array([[getattr(run, column) is not None for run in row] for row in rows])
    return [row for row, own in zip(rows, known, strict=True) if np.all(own == known.any(0))]


def _mean(values: list[float | None], column: str) -> str:
    if not values or None in values:
        return "-"
    least = 1e-9 if column == "seconds" else 1  # a cost of zero has no logarithm
    logs = np.log(np.maximum(np.array(values, float), least))
    return format(np.exp(logs.mean()), _MEANS[column])


def _restarted(runs: Iterable[Run | None]) -> str:
    counts = [
        (run.restarts, run.nit) for run in runs if run and run.restarts is not None and run.nit
    ]
    if not counts:
        return "-"
    restarts, iterations = np.sum(counts, axis=0)
    return f"{restarts / iterations:.0%}"
