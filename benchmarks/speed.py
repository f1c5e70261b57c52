"""Warm time to ‖g‖∞ ≤ 1e-6, and the time to compile, for every solver on every workload."""

import argparse
import contextlib
import functools
import io
import math
import statistics

import jax

from benchmarks.solvers import SOLVERS
from benchmarks.timing import milliseconds, once, race, table
from benchmarks.workloads import WORKLOADS

OURS = ("auto", "cg")


def measure(workload, solvers):
    """{solver: warm seconds}, which is inf unless it solves from every start."""
    starts, args = jax.device_put((workload.starts, workload.args))
    runs = {}
    for solver in solvers:
        for variant, make in SOLVERS[solver].items():
            solve = make(workload.fun, workload.maxiter)
            if all(workload.is_solved_at(solve(x0, *args)) for x0 in starts):
                runs[solver, variant] = lambda solve=solve: [solve(x0, *args) for x0 in starts]
    times = race(runs, seconds=1.0)
    best = lambda solver: min((t for key, t in times.items() if key[0] == solver), default=math.inf)
    return {solver: best(solver) for solver in solvers}


def compile_times(workload, solvers, rounds=2):
    """{solver: seconds to trace and compile}"""

    def compile_afresh(solver):
        jax.clear_caches()
        [make] = SOLVERS[solver].values()
        solve = make(functools.partial(workload.fun), workload.maxiter)
        return once(lambda: solve.lower(workload.starts[0], *workload.args).compile())[0]

    times = [[compile_afresh(solver) for solver in solvers] for _ in range(rounds)]
    return dict(zip(solvers, map(min, zip(*times, strict=True)), strict=True))


def speedup(warm, ours, peers):
    """How many times faster than the best of `peers`, on the workloads that one solves."""
    ratios = [min(times[peer] for peer in peers) / times[ours] for times in warm.values()]
    ratios = [ratio for ratio in ratios if 0 < ratio < math.inf]
    return f"{statistics.geometric_mean(ratios):.2f} on {len(ratios)}" if ratios else "-"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="+", choices=SOLVERS, default=list(SOLVERS)[2:])
    options = parser.parse_args(argv)
    solvers, warm, cold = [*OURS, *options.peers], {}, {}
    compiled = [*OURS, "optax.lbfgs"]
    for name in options.workloads:
        workload = WORKLOADS[name]()
        with contextlib.redirect_stdout(io.StringIO()):  # jaxopt prints each failed search
            warm[name] = measure(workload, solvers)
        cold[name] = compile_times(workload, compiled)

    cell = lambda seconds: milliseconds(seconds) if seconds < math.inf else "fails"
    table(["warm, ms", *warm], [[s, *(cell(t[s]) for t in warm.values())] for s in solvers])
    table(["compile, s", *cold], [[s, *(f"{t[s]:.2f}" for t in cold.values())] for s in compiled])
    chained = {name: times for name, times in warm.items() if name.startswith("Rosenbrock")}
    rows = [["auto", "all", "the best peer of each", speedup(warm, "auto", options.peers)]]
    for ours, label, times, peer in (
        ("auto", "all", warm, "optax.lbfgs"),
        ("cg", "Rosenbrock", chained, "optax.lbfgs"),
        ("cg", "Rosenbrock", chained, "SciPy CG"),
    ):
        if peer in options.peers:
            rows.append([ours, label, peer, speedup(times, ours, [peer])])
    table(["method", "workloads", "against", "times faster (geometric mean)"], rows)


if __name__ == "__main__":
    main()
