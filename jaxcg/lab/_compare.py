"""Run methods over a suite."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

import jaxcg
from jaxcg.lab import (
    _directory,
    _grid,
    _measuring,
    _selection,
    _sharing,
    _specs,
    _starts,
    profiles,
    results,
)
from jaxcg.lab._summary import summary
from jaxcg.lab.results import Run
from jaxcg.lab.suites import Instance, Suite

# JAX keeps its own traces of every new shape, over 1 MB an instance, until its caches are cleared.
_CLEAR_EVERY = 25


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The runs that `compare` made. Printing it shows a summary table.

    Attributes:
        suite: The problem instances and the stopping rule that were used.
        runs: One `Run` for each instance, start and method, in that order.
    """

    suite: Suite
    runs: tuple[Run, ...]

    def profile(self, cost: str = "evaluations") -> profiles.Profile:
        """Return the performance profile for `cost`, which is one of `profiles.COSTS`."""
        return profiles.compute(self.runs, cost)

    def __repr__(self) -> str:
        suite = self.suite
        rule = f"gradient {suite.norm:g}-norm <= {suite.gtol:g} within {suite.maxiter} iterations"
        if suite.budget is not None:
            rule += f" and a cost of {suite.budget}"
        return f"{suite.name}: {rule}\n\n{summary(_grid.arrange(self.runs))}"


def compare(
    suite: Any,
    methods: str | Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    problems: str | Iterable[str] | None = None,
    n: int | Iterable[int] | str | None = None,
    max_n: int | None = None,
    starts: int = 1,
    gtol: float | None = None,
    norm: float | None = None,
    maxiter: int | None = None,
    own_search: bool = False,
    progress: bool = True,
) -> Comparison:
    """Run each method on each problem instance of a suite, in float64.

    To keep its memory from growing, it calls `jax.clear_caches` every 25 instances. Your own jitted
    functions therefore compile again after a long comparison.

    >>> comparison = compare("ext_rosenbrock", ["cg"], n=2, progress=False)
    >>> [(run.method, run.success) for run in comparison.runs]
    [('cg', True)]

    Args:
        suite: "liu", "salihu", "sellami", "cutest", "all" or a `Suite`. You may instead give one
            problem or a list of them, each as a name in the collection, an objective marked with
            `problem`, or a file of such objectives.
        methods: A list, a dict by label, or one comma-separated string. Each method is a `Method`,
            a function that returns β, or a string such as "ndcg(lam=0.3)", "my_rules.py:beta" or
            "scipy:CG". The default is the methods of the suite's paper, or else auto and cg.
        out: A directory for results.csv and the profiles. Each row is written as soon as its run
            finishes, and rows that are already there are not run again.
        problems: Keep only the instances of these problems.
        n: The sizes at which to run each problem. A problem that has only one size keeps it.
        max_n: Keep only the instances up to this size.
        starts: The number of starting points. The first is the standard one, and the others are
            seeded perturbations of it.
        gtol, norm, maxiter: Replace these parts of the suite's stopping rule.
        own_search: Whether each named method keeps its own line search and restart. By default, a
            direction rule that is given by name or as a function uses those of the suite's paper.
        progress: Whether to show progress.

    Returns:
        A `Comparison`.

    Raises:
        ValueError: A setting is wrong, or `out` holds another experiment. An error within a run
            gives only a warning, and a failed row with no status.
    """
    directory = None if out is None else Path(out)
    with jax.enable_x64(True):
        suite = _with_rule(_selection.select(suite, problems, n, max_n), gtol, norm, maxiter)
        start_numbers = _starts.start_numbers(starts)
        paper = None if own_search or suite._own_search else jaxcg.methods.get(suite.method)
        labelled = _labelled(suite.methods if methods is None else methods)
        built = {label: _specs.build(given, paper) for label, given in labelled.items()}
        ours = {k: method for k, method in built.items() if isinstance(method, jaxcg.Method)}
        merged = {**built, **_sharing.shared(ours)}
        _selection.check(suite)
        earlier = [] if directory is None else _directory.claim(directory, suite, built)
        done = {_key(run): run for run in earlier}
        wanted = {
            i: [
                Run(i.problem, i.n, label, False, start=k) for k in start_numbers for label in built
            ]
            for i in suite.instances
        }
        keys = [_key(run) for runs in wanted.values() for run in runs]
        with _bar(progress, sum(key in done for key in keys), len(keys)) as advance:
            started = 0
            for instance, runs in wanted.items():
                todo = [run for run in runs if _key(run) not in done]
                started += bool(todo)
                if todo and started % _CLEAR_EVERY == 0:
                    jax.clear_caches()
                for run in _measured(suite, instance, merged, todo):
                    if directory is not None:
                        results.append(directory / _directory.RESULTS, run)
                    done[_key(run)] = run
                    advance(run)

    comparison = Comparison(suite, tuple(done[key] for key in keys))
    if directory is not None:
        try:
            _directory.draw(directory, [comparison.profile(cost) for cost in profiles.COSTS])
        except ImportError as error:
            warnings.warn(f"{error} The rows are saved.", stacklevel=2)
    return comparison


def _key(run: Run) -> tuple[Any, ...]:
    return *_grid.key(run), run.method


def _with_rule(suite: Suite, gtol: Any, norm: Any, maxiter: Any) -> Suite:
    gtol = suite.gtol if gtol is None else gtol
    norm = suite.norm if norm is None else norm
    maxiter = suite.maxiter if maxiter is None else maxiter
    if not (isinstance(gtol, numbers.Real) and 0 <= float(gtol) < math.inf):
        raise ValueError(f"gtol must be a finite number, at least 0, not {gtol!r}.")
    if not (isinstance(norm, numbers.Real) and float(norm) >= 1):
        raise ValueError(f"norm must be a number of at least 1, such as 2 or inf, not {norm!r}.")
    if not (isinstance(maxiter, numbers.Integral) and int(maxiter) >= 0):
        raise ValueError(f"maxiter must be a whole number, at least 0, not {maxiter!r}.")
    return dataclasses.replace(suite, gtol=float(gtol), norm=float(norm), maxiter=int(maxiter))


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, str):
        pairs = [(_label(spec), spec) for spec in _specs.split(methods)]
    else:
        listed = methods if isinstance(methods, Iterable) else [methods]
        pairs = [(_label(method), method) for method in listed]
    labels = [label for label, _ in pairs]
    if not labels:
        raise ValueError("There are no methods to compare. Name some, as in mprp,hz+.")
    for label in labels:
        if not _specs.is_label(label):
            raise ValueError(f"A label must be one line with no space at its ends, not {label!r}.")
        if labels.count(label) > 1:
            raise ValueError(f"{label} is among the methods twice. Remove one.")
    return dict(pairs)


def _label(method: Any) -> str:
    if isinstance(method, str):
        return str(_specs.parse(method))
    name = getattr(method, "__name__", "")
    if not name.isidentifier():
        raise ValueError(f'{method!r} has no name. Pass a dict, as in {{"mine": method}}.')
    return name


def _measured(
    suite: Suite, instance: Instance, methods: Mapping[str, Any], runs: Sequence[Run]
) -> Iterator[Run]:
    """These runs of one instance, filled in."""
    if not runs:
        return
    problem = suite.load(instance)
    # The solver keeps a program while its objective lives, and this copy dies on return.
    fun = functools.partial(problem.fun)
    measurers = {label: _measuring.measurer(suite, fun, methods[label]) for label in methods}
    for run in runs:
        try:
            run = measurers[run.method](_starts.start(problem.x0, int(run.start)), run)
        except Exception as error:
            where = f"{run.method} on {instance.problem} (n = {instance.n})"
            warnings.warn(f"{where} raised {type(error).__name__}: {error}", stacklevel=3)
        yield run


@contextlib.contextmanager
def _bar(show: bool, done: int, total: int) -> Iterator[Callable[[Run], None]]:
    """A function to call after each run. Without tqdm it prints a line for each."""
    if not show:
        yield lambda run: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        counts = iter(range(done + 1, total + 1))
        line = lambda run: f"{next(counts)}/{total} {run.problem} {run.n} {run.method}"
        yield lambda run: print(line(run), file=sys.stderr)
        return
    with tqdm(total=total, initial=done, unit="run", smoothing=0.02) as bar:

        def advance(run: Run) -> None:
            bar.set_postfix_str(f"{run.problem} {run.n}", refresh=False)
            bar.update()

        yield advance
