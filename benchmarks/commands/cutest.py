"""Evaluations on 88 CUTEst problems, beside the peers' runs in cutest_peers.csv.

A value costs 1, and a value with its gradient 3. A problem is solved when ‖g‖∞ ≤ 1e-6, recomputed
at the returned point, at a cost of at most 60,000. Relative cost is the geometric mean of the
ratios, over the problems that both solved. A variant runs CG_DESCENT again, and leaves out the
problems that no peer solved.
"""

import argparse
import csv
import statistics
import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxcg
from benchmarks.commands.cutest_peers import FILE, PEERS, SUITE, judged
from benchmarks.timing import table
from jaxcg.lab import plots, profiles, results

BUDGET = SUITE.budget
RIVALS = {"auto": "cg_descent-m11", "cg": "cg_descent-m0"}
LABELS = {
    "cg_descent-m11": "cg_descent",
    "cg_descent-m0": "cg_descent(memory=0)",
    "optax-lbfgs": "optax:lbfgs",
    "scipy-cg": "scipy:CG",
    "scipy-lbfgsb": "scipy:L-BFGS-B",
    "jaxopt-cg": "jaxopt's CG",
}


class Run(NamedTuple):
    solved: bool
    cost: float
    f: float


def recorded_runs():
    """{solver: {problem: Run}}"""
    runs = {}
    with FILE.open() as file:
        for row in csv.DictReader(file):
            run = Run(row["solved"] == "1", float(row["cost"]), float(row["f"]))
            runs.setdefault(row["solver"], {})[row["problem"]] = run
    return runs


def posed(problem, variant):
    """The objective, the start and the tolerance."""
    fun, x0 = problem.fun, problem.x0
    rng = np.random.default_rng(0)
    if variant == "perturbed":
        return fun, x0 * (1 + 0.1 * rng.normal(size=x0.size)) + 0.01 * (x0 == 0), SUITE.gtol
    if variant == "rotated":
        rotate = _rotation(x0.size, rng)
        return lambda z: fun(rotate(z)), jax.linear_transpose(rotate, x0)(x0)[0], SUITE.gtol
    return fun, x0, 1e-3 if variant == "float32" else SUITE.gtol


def _rotation(n, rng):
    """A random rotation of each block of up to 50 variables, drawn from all over x."""
    width = max(w for w in range(1, 51) if n % w == 0)
    order, q = rng.permutation(n), np.linalg.qr(rng.normal(size=(width, width)))[0]
    return lambda z: (z.reshape(-1, width) @ q).reshape(-1)[order]


def run_ours(fun, x0, gtol, method):
    result = jaxcg.minimize(fun, x0, method=method, gtol=gtol, maxiter=BUDGET, maxfev=BUDGET // 2)
    return Run(*judged(fun, result.x, int(result.nfev + 2 * result.njev), gtol)[:3])


def run_peer(fun, x0, gtol, name):
    return Run(*judged(fun, *PEERS[name](fun, x0, gtol), gtol)[:3])


def relative_cost(ours, theirs):
    both = [name for name in ours if ours[name].solved and theirs[name].solved]
    return statistics.geometric_mean(ours[name].cost / theirs[name].cost for name in both)


def losses(runs, method):
    """The problems that a peer alone solves, that cost 3 times the rival, or that end higher."""
    unsolved, dear, higher = [], [], []
    for name, ours in runs[method].items():
        peers = [runs[solver][name] for solver in runs if solver not in RIVALS]
        rival = runs[RIVALS[method]][name]
        if not ours.solved and any(peer.solved for peer in peers):
            unsolved.append(name)
        if ours.solved and rival.solved and ours.cost > 3 * rival.cost:
            dear.append(f"{name} ({ours.cost / rival.cost:.1f})")
        if ours.solved and rival.solved and ours.f > rival.f + 1e-3 * max(abs(rival.f), 0.1):
            higher.append(f"{name} ({ours.f:.4g}, {rival.f:.4g})")
    return [method, *(", ".join(names) or "none" for names in (unsolved, dear, higher))]


def draw(runs, path):
    rows = [
        results.Run(name, None, LABELS.get(solver, solver), run.solved, nfev=int(run.cost), njev=0)
        for solver, own in runs.items()
        for name, run in own.items()
    ]
    plots.performance_profile(profiles.compute(rows), max_tau=64).figure.savefig(path, dpi=300)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variant", choices=["perturbed", "rotated", "float32"])
    parser.add_argument("--profile", help="a file for the performance profile")
    parser.add_argument("--verbose", action="store_true", help="show each run as it ends")
    parser.add_argument("--methods", nargs="+", choices=RIVALS, default=list(RIVALS))
    options = parser.parse_args(argv)
    rivals = {method: RIVALS[method] for method in options.methods}
    jax.config.update("jax_enable_x64", options.variant != "float32")
    recorded = recorded_runs()
    runs = {method: {} for method in rivals}
    runs |= {rival: {} for rival in rivals.values()} if options.variant else recorded
    instances = SUITE.instances
    if options.variant:
        solved = lambda name: any(own[name].solved for own in recorded.values())
        instances = [instance for instance in instances if solved(instance.problem)]
    for instance in instances:
        name, task = instance.problem, posed(SUITE.load(instance), options.variant)
        for method, rival in rivals.items():
            runs[method][name] = run_ours(*task, method)
            if options.variant:
                runs[rival][name] = run_peer(*task, rival)
        jax.clear_caches()
        if options.verbose:
            print(name, *(runs[method][name] for method in rivals), file=sys.stderr)

    rows = []
    for solver, own in runs.items():
        costs = [f"{relative_cost(own, runs[rival]):.2f}" for rival in rivals.values()]
        rows.append([solver, sum(run.solved for run in own.values()), *costs])
    table(
        ["solver", f"solved of {len(instances)}", *(f"cost against {r}" for r in rivals.values())],
        rows,
    )
    header = ["", "solved by a peer alone", "over 3 times the rival's cost", "higher f than it"]
    table(header, [losses(runs, method) for method in rivals])
    if options.profile:
        draw(runs, options.profile)
