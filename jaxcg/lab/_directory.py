"""A comparison's directory: which experiment its rows belong to, and its pictures."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxcg.lab import _description, _description_v1, plots, profiles, results
from jaxcg.lab.results import Run
from jaxcg.lab.suites import Suite
from jaxcg.methods import Method

RESULTS = "results.csv"
_RECORD = "experiment.json"


def claim(directory: Path, suite: Suite, methods: Mapping[str, Method]) -> list[Run]:
    """Record the experiment in `directory`, and return the rows that are there already.

    Raises:
        ValueError: Its rows come from other settings. Nothing is changed.
    """
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"{directory} is a file. Name a directory for the results.")
    done = results.resume(directory / RESULTS)
    rule = dict(suite=suite.name, gtol=suite.gtol, norm=str(float(suite.norm)))
    record: dict[str, Any] = {**rule, "maxiter": suite.maxiter, "methods": {}}
    described = {label: _description.describe(method) for label, method in methods.items()}
    if done:
        old = _read(directory)
        for key in record:
            if key != "methods" and old.get(key) != record[key]:
                raise ValueError(
                    f"{directory} holds a run with {key} {old.get(key)}, not {record[key]}. "
                    "Choose another directory."
                )
        for label in {run.method for run in done} & described.keys():
            if not _is_same(old["methods"].get(label), methods[label]):
                raise ValueError(
                    f"{directory} holds rows of {label} with another formula or search. Choose "
                    f"another directory, or delete those rows from {RESULTS}."
                )
        record["methods"] = old["methods"]
    record["methods"] |= described

    directory.mkdir(parents=True, exist_ok=True)
    draft = directory / f".{_RECORD}.{os.getpid()}.tmp"
    with draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps(record, indent=2, default=float) + "\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(directory / _RECORD)
    return done


def _read(directory: Path) -> dict[str, Any]:
    try:
        record = json.loads((directory / _RECORD).read_text(encoding="utf-8"))
        return {**record, "methods": dict(record["methods"])}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{directory} has a {RESULTS} but no readable {_RECORD}, so the settings of its rows "
            "are unknown. Choose another directory; `jaxcg profile` can join the two files."
        ) from None


def _is_same(recorded: Any, method: Any) -> bool:
    if isinstance(recorded, str):
        return recorded == _description_v1.describe(method)
    return _description.matches(recorded, method)


def draw(directory: Path, drawn: Sequence[profiles.Profile]) -> list[Path]:
    """Save each profile as profile-COST.png. It opens no window and leaves pyplot alone."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Drawing profiles needs matplotlib: pip install matplotlib") from error
    directory.mkdir(parents=True, exist_ok=True)
    paths = [directory / f"profile-{profile.cost}.png" for profile in drawn]
    for profile, path in zip(drawn, paths, strict=True):
        figure = Figure(layout="constrained")
        plots.performance_profile(profile, figure.subplots())
        figure.savefig(path, dpi=120)
    return paths
