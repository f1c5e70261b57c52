"""The parts of docs/papers.md that `jaxcg compare` does not print, as Markdown tables.

python -m benchmarks papers chen
python -m benchmarks papers literal
python -m benchmarks papers liu results/liu/results.csv
python -m benchmarks papers pairs results/sellami/results.csv

✗ is a failure, followed by its status.
"""

import argparse
import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg
from jaxcg import directions, lab, methods
from jaxcg.lab import problems, profiles, results, suites
from jaxcg.lab.results import Run

RULES: dict[str, Any] = {
    "cd": directions.CD(),
    "fr": directions.FR(),
    "prp": directions.PRP(),
    "ls": directions.LS(),
    "dy": directions.DY(),
}
PROBLEMS = (("qf1", 100), ("raydan_1", 100), ("ext_rosenbrock", 2))
MULTIPLES = (0.25, 0.5, 0.99, 1.9, 4.0)  # of 1/L
FRACTIONS = (0.5, 1.0, 1.5)  # of the step to the minimum of the local quadratic


def show(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def chen() -> None:
    """Five directions under each step rule, to ‖g‖∞ ≤ 1e-5. One sweep a step rule."""
    for name, n in PROBLEMS:
        problem = problems.get(name, n)
        hessian = jax.jit(jax.hessian(problem.fun))(problem.x0)
        lipschitz = float(np.linalg.norm(hessian, 2))
        print(f"{name}, n = {n}, L = {lipschitz:.4g}: evaluations to converge.")
        print("Pairs are Chen-Chen / Shi-Shen.\n")
        show(["step", *RULES], chen_rows(problem, lipschitz))


def chen_rows(problem: problems.Problem, lipschitz: float) -> Iterable[list[str]]:
    cells = functools.partial(chen_cells, problem)
    chen_chen = cells(lambda d, t: methods.chen_chen(d, t / lipschitz), MULTIPLES)
    chen_chen += cells(lambda d, t: methods.chen_chen(d))
    shi_shen = cells(lambda d, t: methods.shi_shen(d, lipschitz / t), MULTIPLES)
    shi_shen += cells(lambda d, t: methods.shi_shen(d))
    labels = [*(f"δ = {t:g}/L" for t in MULTIPLES), "δ estimated"]
    for label, *rows in zip(labels, chen_chen, shi_shen, strict=True):
        yield [label, *map(" / ".join, zip(*rows, strict=True))]
    sun_zhang = cells(lambda d, t: methods.sun_zhang(d, t, "hessian"), FRACTIONS)
    for t, row in zip(FRACTIONS, sun_zhang, strict=True):
        yield [f"Sun-Zhang, δ = {t:g}", *row]
    (wolfe,) = cells(lambda d, t: dataclasses.replace(methods.prp(), direction=d))
    yield ["strong Wolfe", *wolfe]


def chen_cells(
    problem: problems.Problem, make: Callable[..., jaxcg.Method], values: Sequence[float] = ()
) -> list[list[str]]:
    """The outcomes of `make(direction, t)`: a row for each value of t, a column for each rule."""
    grid = {"t": values} if values else {}
    grid["rule"] = [float(index) for index in range(len(RULES))]
    factory = functools.partial(with_rule, make)
    runs = jaxcg.sweep(problem.fun, problem.x0, factory, grid, gtol=1e-5, maxiter=200_000)
    rows = zip(*np.atleast_2d(runs.nfev + runs.nhev, runs.status), strict=True)
    return [list(map(outcome, counts, statuses)) for counts, statuses in rows]


def with_rule(make: Callable[..., jaxcg.Method], rule: Any, t: Any = None) -> jaxcg.Method:
    index = jnp.asarray(rule).astype(jnp.int32)
    return make(lambda p: lax.switch(index, list(RULES.values()), p), t)


def outcome(count: Any, status: Any) -> str:
    return f"{count:,}" if status == 0 else f"✗{status}"


def literal() -> None:
    """Each paper's method beside the reading of its text that we reject, on small instances."""
    equation_4_4 = lambda p: (p.g_d - 0.5 * p.g0_d) / p.g_d * p.g_g / p.g0_g0  # at λ = 0.5
    step_6 = lambda p: p.alpha * directions.CLCS()(p)  # β·s is αβ·d
    trials: list[tuple[str, int, Any]] = [
        ("sellami", 4, {"ndcg": "ndcg", "equation (4.4)": equation_4_4}),
        ("salihu", 100, {"clcs": "clcs", "step 6": step_6}),
        ("liu", 5, "mprp,mprp(m=0.01),mprp(m=0.1)"),
    ]
    for suite, max_n, readings in trials:
        print(lab.compare(suite, readings, max_n=max_n, progress=False), end="\n\n")


def liu(path: str) -> None:
    """Our runs beside the paper's tables."""
    suite = suites.get("liu")
    key = lambda run: (run.problem, run.n, run.method)
    ours = {key(run): run for run in results.read(path) if run.start == 0}
    printed = {key(run): run for run in suites.liu_table(include_suspect=True)}
    if missing := printed.keys() - ours.keys():
        raise SystemExit(f"{path} lacks {len(missing)} runs. Finish `jaxcg compare liu` first.")
    sound = suites.liu_table()
    sides = sound, [ours[key(run)] for run in sound]
    wins = [profiles.compute(side, "iterations").fraction(1) for side in sides]

    rows = []
    for i, method in enumerate(suite.methods):
        solved = [sum(t[k].success for k in printed if k[2] == method) for t in (printed, ours)]
        both = [(a, b) for a, b in zip(*sides, strict=True) if a.method == method]
        ratios = np.array(
            [iterations(b) / iterations(a) for a, b in both if a.success and b.success]
        )
        near = f"{np.sum((ratios >= 0.5) & (ratios <= 2))} of {ratios.size}"
        shares = [f"{side[i]:.0%}" for side in wins]
        pair = lambda theirs, here: f"{theirs} / {here}"
        rows.append([f"`{method}`", pair(*solved), pair(*shares), f"{geometric(ratios):.2f}", near])
    header = ["method", "solved of 104", "fewest iterations", "our iterations ÷ theirs"]
    show([*header, "within a factor of 2"], rows)

    def cell(k: Any) -> str:
        theirs = f"{printed[k].nit:,}" if printed[k].success else "✗"
        return f"{theirs} / {outcome(ours[k].nit, ours[k].status)}"

    rows = [
        [i.paper_name, str(i.n), *(cell((i.problem, i.n, method)) for method in suite.methods)]
        for i in suite.instances
    ]
    show(["problem", "n", *(f"`{method}`" for method in suite.methods)], rows)


def pairs(path: str) -> None:
    """The first method of a results file against each of the others, in iterations."""
    runs = results.read(path)
    profile = profiles.compute(runs, "iterations")
    own, rows = profile.ratios[:, 0], []
    for method, other in zip(profile.methods[1:], profile.ratios.T[1:], strict=True):
        both = np.isfinite(own) & np.isfinite(other)
        a, b = own[both], other[both]
        rows.append(
            [method, (a < b).sum(), (a == b).sum(), (a > b).sum(), f"{geometric(a / b):.2f}"]
        )
    show([f"{profile.methods[0]} against", "fewer", "the same", "more", "ratio"], rows)
    failures = collections.defaultdict(list)
    for run in (run for run in runs if not run.success):
        failures[run.method, run.status].append(f"{run.problem} {run.n}")
    rows = [[*key, len(names), ", ".join(names)] for key, names in failures.items()]
    show(["method", "status", "failures", "instances"], rows)


def iterations(run: Run) -> int:
    return max(run.nit or 0, 1)


def geometric(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function in (chen, literal, liu, pairs):
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(function=function)
        if function in (liu, pairs):
            command.add_argument("path", help="a results.csv of `jaxcg compare`")
    options = vars(parser.parse_args(argv))
    jax.config.update("jax_enable_x64", True)
    options.pop("function")(**options)
