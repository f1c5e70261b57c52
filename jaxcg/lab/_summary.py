"""The table that sums up a comparison."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxcg.lab import profiles
from jaxcg.lab.results import Run

_MEANS = {"nit": ".1f", "nfev": ".1f", "njev": ".1f", "seconds": ".2e"}


def summary(runs: Sequence[Run], shown: Sequence[profiles.Profile]) -> str:
    """A line for each method: what it solved, its typical costs, and its wins in each profile."""
    latest = {((run.problem, run.n), run.method): run for run in runs}
    methods, instances = shown[0].methods, shown[0].instances
    solved = np.isfinite(shown[0].ratios)
    common = [instance for instance, row in zip(instances, solved, strict=True) if row.all()]

    rows = [["method", "solved", *_MEANS, *(f"best {profile.cost}" for profile in shown)]]
    for i, method in enumerate(methods):
        means = [
            _mean([getattr(latest[instance, method], column) for instance in common], column)
            for column in _MEANS
        ]
        wins = [f"{profile.fraction(1)[i]:.0%}" for profile in shown]
        rows.append([method, f"{solved[:, i].sum()}/{len(instances)}", *means, *wins])
    notes = [
        f"nit to seconds: geometric means over the {len(common)} solved by every method.",
        "best: the share of instances on which none was cheaper.",
    ]
    if shown[0].left_out:
        notes.append(f"Left out, since some method has no run of them: {len(shown[0].left_out)}.")
    return "\n".join([table(rows), "", *notes])


def _mean(values: list[float | None], column: str) -> str:
    if not values or None in values:
        return "-"
    least = 1e-9 if column == "seconds" else 1
    logs = np.log(np.maximum(np.array(values, float), least))
    return format(np.exp(logs.mean()), _MEANS[column])


def table(rows: Iterable[Sequence[str]], *, numeric: bool = True) -> str:
    """Aligned columns. If they are `numeric`, all but the first are set to the right."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = lambda i, cell: (cell.rjust if numeric and i else cell.ljust)(widths[i])
    return "\n".join("  ".join(pad(i, cell) for i, cell in enumerate(row)).rstrip() for row in rows)
