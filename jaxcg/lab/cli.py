"""The command line: `jaxcg` and `python -m jaxcg`."""

import argparse
import collections
import dataclasses
import inspect
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import jaxcg
from jaxcg.lab import _directory, _sharing, _specs, problems, profiles, results, suites
from jaxcg.lab._compare import compare
from jaxcg.lab._summary import summary, table

__all__ = ["main"]

_SPEC = "a name such as hz+, 'ndcg(lam=0.3)' or my_rules.py:beta"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 1 if `solve` does not converge, and 2 for an error."""
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), jax.enable_x64(True):
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            code = options.command(options)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt:
        resumable = options.command is _compare
        _say("interrupted." + " The same command goes on from here." * resumable)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again at its last flush
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
    except (ValueError, TypeError, ImportError) as error:
        _say(f"error: {error}")
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        _say(f"error: {error} If memory ran out, choose a smaller n.")
    return 2


def _say(message: str) -> None:
    print("jaxcg:", *message.split(), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message}. See `{self.prog} --help`.")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxcg", description="A laboratory for nonlinear CG methods, in float64.")
    commands = parser.add_subparsers(required=True, metavar="{solve,compare,profile,list}")

    def command(name: str, function: Any) -> Any:
        sub = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(command=function)
        return sub.add_argument

    add = command("solve", _solve)
    add("problem", help="one of `jaxcg list problems`")
    add("--n", type=int, help="its size")
    add("--method", default="auto", metavar="SPEC", help=f"{_SPEC} (default: auto)")
    add("--gtol", type=float, help="the gradient norm to reach (default: as far as float64 allows)")
    add("--norm", type=float, default=math.inf, help="the order of that norm (default: inf)")
    add("--maxiter", type=int, help="the most iterations")
    add("--maxfev", type=int, help="the most evaluations")

    add = command("compare", _compare)
    add("suite", help=", ".join(suites.names()))
    add("--methods", metavar="SPECS", help=f"with commas between, each {_SPEC}")
    add("--out", type=Path, metavar="DIR", help="for rows and profiles (default: results/SUITE)")
    add("--problems", metavar="NAMES", help="only these problems, with commas between")
    add("--max-n", type=int, metavar="N", help="only instances up to this size")
    add("--gtol", type=float, help="in place of the paper's")
    add("--maxiter", type=int, help="in place of the paper's")
    add("--own-search", action="store_true", help="leave each method its own search and restart")
    add("--quiet", action="store_true", help="show no progress bar")

    add = command("profile", _profile)
    add("files", nargs="+", type=Path, metavar="FILE", help="a results file, of any solver")
    add("--out", type=Path, default=Path(), metavar="DIR", help="for the pictures (default: .)")
    add("--cost", choices=profiles.COSTS, help="only this one (default: all that the files have)")
    add("--missing", choices=("skip", "fail"), default="skip", help="what an absent run counts as")

    add = command("list", _list)
    add("what", nargs="?", choices=_LISTS, help="only these")
    return parser


def _solve(options: argparse.Namespace) -> int:
    """Solve one problem of the collection."""
    problem = problems.get(options.problem, options.n)
    label, method = str(_specs.parse(options.method)), _specs.build(options.method)
    _sharing.formula(label, method)
    limits = {name: getattr(options, name) for name in ("gtol", "norm", "maxiter", "maxfev")}
    result = jaxcg.minimize(problem.fun, problem.x0, method=method, **limits)
    with np.errstate(all="ignore"):
        grad_norm = np.linalg.norm(np.asarray(result.jac), options.norm)
    rows = {"problem": f"{problem.name}, n = {problem.n}", "method": label}
    rows[f"{options.norm:g}-norm"] = f"{grad_norm:.3g} (of jac)"
    if problem.minimum is not None:
        rows["minimum"] = f"{problem.minimum:.8g} (known, {problem.minimum_kind})"
    lines = [f"{name:>10}: {value}" for name, value in rows.items()]
    print(*lines[:2], *repr(result).splitlines()[1:], *lines[2:], sep="\n")
    return 0 if result.success else 1


def _compare(options: argparse.Namespace) -> int:
    """Run methods over a paper's suite; by default, the paper's own experiment."""
    suite = suites.get(options.suite)
    out = options.out or Path("results", suite.name)
    names = ("problems", "max_n", "gtol", "maxiter", "own_search")
    settings = {name: getattr(options, name) for name in names}
    print(compare(suite, options.methods, out=out, progress=not options.quiet, **settings))
    if suite.undefined:
        print(f"Left out for want of a definition: {', '.join(suite.undefined)}.")
    print(f"The rows are in {out / _directory.RESULTS}.")
    return 0


def _profile(options: argparse.Namespace) -> int:
    """Draw performance profiles from results files."""
    runs = _joined(options.files)
    drawn, refusals = [], []
    for cost in [options.cost] if options.cost else profiles.COSTS:
        try:
            drawn.append(profiles.compute(runs, cost, missing=options.missing))
        except ValueError as error:
            refusals.append(error)
    if not drawn:
        raise refusals[0]
    for refusal in refusals:
        _say(f"warning: {refusal}")
    print(summary(runs, drawn))
    print(f"Drew {', '.join(map(str, _directory.draw(options.out, drawn)))}.")
    return 0


def _joined(paths: Sequence[Path]) -> list[results.Run]:
    """The files' runs. Where two hold one method on one instance, each keeps its own line."""
    paths = [path / _directory.RESULTS if path.is_dir() else path for path in paths]
    files = {path: results.read(path) for path in paths}
    counts = collections.Counter(
        key for runs in files.values() for key in {(r.method, r.problem, r.n) for r in runs}
    )
    clashing = {method for (method, _, _), count in counts.items() if count > 1}
    return [
        dataclasses.replace(run, method=f"{run.method} [{path}]") if run.method in clashing else run
        for path, runs in files.items()
        for run in runs
    ]


def _list(options: argparse.Namespace) -> int:
    """Show the problems, the suites and the methods."""
    chosen = [options.what] if options.what else _LISTS
    print(*(table(_LISTS[what](), numeric=False) for what in chosen), sep="\n\n")
    return 0


def _problem_rows() -> list[list[str]]:
    found = map(problems.get, problems.names())
    rows = [[p.name, str(p.n), p.sizes, p.source] for p in found]
    return [["problem", "default n", "sizes", "source"], *rows]


def _suite_rows() -> list[list[str]]:
    rows = [["suite", "instances", "methods", "paper", "undefined, left out"]]
    for suite in map(suites.get, suites.names()):
        methods, undefined = ", ".join(suite.methods), ", ".join(suite.undefined)
        rows.append([suite.name, str(len(suite.instances)), methods, suite.paper, undefined])
    return rows


def _method_rows() -> list[list[str]]:
    rows = [["method", "settings"]]
    for name in jaxcg.methods.names():
        settings = inspect.signature(jaxcg.methods.factory(name)).parameters.values()
        rows.append([name, ", ".join(f"{s.name}={s.default}" for s in settings)])
    return rows


_LISTS = {"problems": _problem_rows, "suites": _suite_rows, "methods": _method_rows}
