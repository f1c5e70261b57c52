"""A comparison's directory: which experiment its rows belong to, and its pictures."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxcg.lab import (
    _description,
    _description_v1,
    _files,
    _grid,
    _selection,
    plots,
    profiles,
    results,
)
from jaxcg.lab.results import Run
from jaxcg.lab.suites import Suite

RESULTS = "results.csv"
_RECORD = "experiment.json"
_VERSION = 2
FORMATS = ("png", "pdf", "svg")
_DPI = 300  # what journals ask of a raster figure


def claim(directory: Path, suite: Suite, methods: Mapping[str, Any]) -> list[Run]:
    """Record the experiment in `directory`, and return the rows that are there already.

    Raises:
        ValueError: Its rows come from other settings. Nothing is changed.
    """
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"{directory} is a file. Name a directory for the results.")
    done = results.resume(directory / RESULTS)
    rule = dict(suite=suite.name, gtol=suite.gtol, norm=str(float(suite.norm)))
    rule.update(maxiter=suite.maxiter, budget=suite.budget)
    described = {label: _description.describe(method) for label, method in methods.items()}
    problems = {
        _instance(i.problem, i.n): _description.describe_problem(suite.load(i))
        if _selection.is_users(suite, i)
        else None
        for i in suite.instances
    }
    old: dict[str, Any] = {"methods": {}, "problems": {}}
    if done:
        old = _read(directory)
        for key, value in rule.items():
            if old.get(key) != value:
                raise ValueError(
                    f"{directory} holds a run with {key} {old.get(key)}, not {value}. "
                    "Choose another directory."
                )
        _check_rows(directory, done, old, methods, problems)
    problems = {key: value for key, value in (old["problems"] | problems).items() if value}
    record = {"format_version": _VERSION, **rule, "methods": old["methods"] | described}
    record["problems"] = problems
    _files.replace(directory / _RECORD, f"{json.dumps(record, indent=2, default=float)}\n".encode())
    return done


def _read(directory: Path) -> dict[str, Any]:
    try:
        record = json.loads((directory / _RECORD).read_text(encoding="utf-8"))
        record = {**record, "methods": dict(record["methods"])}
        record["problems"] = dict(record.get("problems", {}))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{directory} has a {RESULTS} but no readable {_RECORD}, so the settings of its rows "
            "are unknown. Choose another directory; `jaxcg profile` can join the two files."
        ) from None
    if record.get("format_version", 1) not in range(1, _VERSION + 1):
        raise ValueError(f"{directory} was written by a newer release. Upgrade jaxcg.")
    return record


def _instance(problem: str, n: int | None) -> str:
    return f"{problem.casefold()} {n}"


def _check_rows(
    directory: Path,
    done: Sequence[Run],
    old: Mapping[str, Any],
    methods: Mapping[str, Any],
    problems: Mapping[str, str | None],
) -> None:
    fix = f"Choose another directory, or delete those rows from {RESULTS}."
    for label in {run.method for run in done} & methods.keys():
        if not _is_same(old["methods"].get(label), methods[label]):
            raise ValueError(
                f"{directory} holds rows of {label} with another formula or search. {fix}"
            )
    for run in done:
        key = _instance(run.problem, run.n)
        if key in problems and old["problems"].get(key) != problems[key]:
            name = _grid.describe((run.problem, run.n))
            raise ValueError(f"{directory} holds rows of {name} with another f or x0. {fix}")


def _is_same(recorded: Any, method: Any) -> bool:
    if isinstance(recorded, str):
        return recorded == _description_v1.describe(method)
    return _description.matches(recorded, method)


def draw(
    directory: Path,
    drawn: Sequence[profiles.Profile],
    form: str = "png",
    max_tau: float | None = None,
) -> list[Path]:
    """Save each profile as profile-COST.FORM. It opens no window and leaves pyplot alone."""
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Drawing profiles needs matplotlib: pip install matplotlib") from error
    paths = [directory / f"profile-{profile.cost}.{form}" for profile in drawn]
    for profile, path in zip(drawn, paths, strict=True):
        figure = Figure(layout="constrained", figsize=plots._size(profile.methods))
        plots.performance_profile(profile, figure.subplots(), max_tau=max_tau)
        directory.mkdir(parents=True, exist_ok=True)
        with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
            figure.savefig(path, dpi=_DPI)
    return paths
