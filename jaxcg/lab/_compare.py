"""Run methods over a suite."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcg
from jaxcg.lab import _directory, _sharing, _specs, profiles, results, suites
from jaxcg.lab import problems as collection
from jaxcg.lab._summary import summary
from jaxcg.lab.results import Run
from jaxcg.lab.suites import Instance, Suite
from jaxcg.methods import Method

# A run is repeated for this many seconds and the best time kept. The first calls after a
# compilation are slow, which would count against whichever method comes first.
_WATCH = 0.02
# JAX keeps its own traces of every new shape, over 1 MB an instance, until its caches are cleared.
_CLEAR_EVERY = 25


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as the summary table.

    Attributes:
        suite: The instances and the stopping rule that were used.
        runs: One `Run` for each instance and method, in that order.
    """

    suite: Suite
    runs: tuple[Run, ...]

    def profile(self, cost: str = "evaluations") -> profiles.Profile:
        """The performance profile by "iterations", "evaluations" or "seconds"."""
        return profiles.compute(self.runs, cost)

    def __repr__(self) -> str:
        suite = self.suite
        rule = f"gradient {suite.norm:g}-norm <= {suite.gtol:g} within {suite.maxiter} iterations"
        table = summary(self.runs, [self.profile(cost) for cost in profiles.COSTS])
        return f"{suite.name}: {rule}\n\n{table}"


def compare(
    suite: str | Suite,
    methods: str | Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    problems: str | Iterable[str] | None = None,
    max_n: int | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    own_search: bool = False,
    progress: bool = True,
) -> Comparison:
    """Run each method on each instance of a suite, in float64.

    To keep memory level it calls `jax.clear_caches` every 25 instances, so your own jitted
    functions compile again after a long comparison.

    Args:
        suite: "liu", "salihu", "sellami", or a `Suite`.
        methods: Specs such as "ndcg(lam=0.3)" or "my_rules.py:beta", β functions and `Method`s: a
            list, a dict from labels, or one comma-separated string. None is the paper's own.
        out: A directory for results.csv and the profiles. Each row is written as it finishes, and
            rows that are already there are not run again.
        problems: Keep only the instances of these problems.
        max_n: Keep only the instances up to this size.
        gtol, maxiter: In place of the paper's.
        own_search: Leave each named method its own search and restart. Otherwise a name that
            stands for a direction rule, or a β function, takes those of the suite's paper.
        progress: Whether to show the runs done.

    Raises:
        ValueError: A setting is wrong, or `out` holds another experiment. A run that raises is
            only a warning, and a failed row with no status.
    """
    suite = suite if isinstance(suite, Suite) else suites.get(suite)
    suite = _with_limits(_narrowed(suite, problems, max_n), gtol, maxiter)
    directory = None if out is None else Path(out)
    with jax.enable_x64(True):
        paper = None if own_search else jaxcg.methods.get(suite.method)
        labelled = _labelled(suite.methods if methods is None else methods)
        built = {label: _specs.build(given, paper) for label, given in labelled.items()}
        merged = _sharing.shared(built)
        earlier = [] if directory is None else _directory.claim(directory, suite, built)
        done = {(run.problem, run.n, run.method): run for run in earlier}
        wanted = [(i.problem, i.n, label) for i in suite.instances for label in built]
        with _bar(progress, sum(key in done for key in wanted), len(wanted)) as advance:
            started = 0
            for instance in suite.instances:
                todo = {k: m for k, m in merged.items() if (*instance[1:], k) not in done}
                started += bool(todo)
                if todo and started % _CLEAR_EVERY == 0:
                    jax.clear_caches()
                for run in _runs(suite, instance, todo):
                    if directory is not None:
                        results.append(directory / _directory.RESULTS, run)
                    done[run.problem, run.n, run.method] = run
                    advance(run)

    comparison = Comparison(suite, tuple(done[key] for key in wanted))
    if directory is not None:
        try:
            _directory.draw(directory, [comparison.profile(cost) for cost in profiles.COSTS])
        except ImportError as error:
            warnings.warn(f"{error} The rows are saved.", stacklevel=2)
    return comparison


def _narrowed(suite: Suite, problems: str | Iterable[str] | None, max_n: int | None) -> Suite:
    instances = suite.instances
    if problems is not None:
        names = _specs.split(problems) if isinstance(problems, str) else problems
        chosen = {name.lower() for name in names}
        present = dict.fromkeys(instance.problem for instance in instances)
        if absent := sorted(chosen - present.keys()):
            raise ValueError(
                f"{suite.name} has no problem {', '.join(absent)}. It has {', '.join(present)}."
            )
        instances = tuple(i for i in instances if i.problem in chosen)
    if max_n is not None:
        instances = tuple(i for i in instances if i.n <= max_n)
    if not instances:
        raise ValueError(f"No instance of {suite.name} is left. Raise max_n or name more problems.")
    return dataclasses.replace(suite, instances=instances)


def _with_limits(suite: Suite, gtol: Any, maxiter: Any) -> Suite:
    gtol = suite.gtol if gtol is None else gtol
    maxiter = suite.maxiter if maxiter is None else maxiter
    if not (isinstance(gtol, numbers.Real) and 0 <= float(gtol) < math.inf):
        raise ValueError(f"gtol must be a finite number, at least 0, not {gtol!r}.")
    if not (isinstance(maxiter, numbers.Integral) and int(maxiter) >= 0):
        raise ValueError(f"maxiter must be a whole number, at least 0, not {maxiter!r}.")
    return dataclasses.replace(suite, gtol=float(gtol), maxiter=int(maxiter))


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
        if not (
            isinstance(label, str) and label and label == label.strip() and label.isprintable()
        ):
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


def _runs(suite: Suite, instance: Instance, methods: Mapping[str, Method]) -> Iterator[Run]:
    """The methods' rows for one instance."""
    fun = None
    for label, method in methods.items():
        try:
            problem = collection.get(instance.problem, instance.n)
            # The solver keeps a program while its objective lives, and this copy dies on return.
            fun = fun or functools.partial(problem.fun)
            options: dict[str, Any] = dict(method=method, gtol=suite.gtol, norm=suite.norm)
            solve = functools.partial(jaxcg.minimize, fun, problem.x0, **options)
            run = _measured(solve, suite, Run(instance.problem, instance.n, label, False))
        except Exception as error:
            run = Run(instance.problem, instance.n, label, False)
            where = f"{label} on {instance.problem} (n = {instance.n})"
            warnings.warn(f"{where} raised {type(error).__name__}: {error}", stacklevel=3)
        yield run


def _measured(solve: Callable[..., jaxcg.Result], suite: Suite, run: Run) -> Run:
    jax.block_until_ready(solve(maxiter=0))  # maxiter is traced, so this only compiles
    times: list[float] = []
    while sum(times) < _WATCH:
        start = time.perf_counter()
        result = jax.block_until_ready(solve(maxiter=suite.maxiter))
        times.append(time.perf_counter() - start)
    result = jax.device_get(result)
    with np.errstate(all="ignore"):
        grad_norm = float(np.linalg.norm(result.jac, suite.norm))
    counts: dict[str, Any] = {k: int(getattr(result, k)) for k in ("status", "nit", "nfev", "njev")}
    return dataclasses.replace(
        run,
        success=bool(result.success),
        fun=float(result.fun),
        grad_norm=grad_norm,
        seconds=min(times),
        **counts,
    )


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
