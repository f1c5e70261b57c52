"""The first call of `minimize(f, x0)` in float32, compilation included, beside optax.lbfgs's.

optax.lbfgs gets as many evaluations as the default call took. Each round is a fresh process.
"""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.peers import solvers
from benchmarks.problems import neural, workloads
from benchmarks.timing import evaluations, once, summary, table


def deep_network(leaves):
    """Few points and few iterations, so that nearly all of the time is compilation."""
    points, layers = neural.halton(128), neural.glorot(2, *[8] * (leaves // 2 - 1), 1)
    return workloads.Workload(neural.misfit, [layers], (points, neural.franke(points)), endless=200)


SHARED = ("Rosenbrock 100", "digits", "deblurring", "Gaussian process", "ODE fit", "Poisson")
WORKLOADS = workloads.WORKLOADS | {
    f"{k} leaves": functools.partial(deep_network, k) for k in (2, 8, 32)
}


def default_call(workload):
    x0, args = workload.starts[0], workload.args
    return lambda: jaxcg.minimize(workload.fun, x0, args, maxiter=workload.endless)


def measure(workload):
    """Our first and second call, and then optax's."""

    def twice(call):
        jax.clear_caches()
        (first, output), (second, _) = once(call), once(call)
        return first, second, output

    *ours, result = twice(default_call(workload))
    solve, maxiter = solvers.rival(workload.fun, 0.0, maxfev=evaluations(result)), jnp.array(10**6)
    return *ours, *twice(lambda: solve(workload.starts[0], maxiter, *workload.args))[:2]


def one_round(names):
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(jnp.sin)(1.0)  # so that neither pays for starting XLA
    return [measure(WORKLOADS[name]().on_device()) for name in names]


def main(argv=None):
    usual = [*SHARED, "2 leaves", "8 leaves", "32 leaves"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=usual)
    parser.add_argument("--rounds", type=int, default=2, help="each time is the best of these")
    options = parser.parse_args(argv)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        times = np.min(list(pool.map(one_round, [options.workloads] * options.rounds)), axis=0)
    ours, ours_warm, theirs, theirs_warm = times.T
    ratios = [ours / theirs, (ours - ours_warm) / (theirs - theirs_warm)]
    columns = [[f"{value:.2f}" for value in column] for column in (*times.T, *ratios)]
    rows = list(zip(options.workloads, *columns, strict=True))
    totals = [[*summary(list(ratio)), f"{ratio.max():.2f}"] for ratio in ratios]
    for label, *cells in zip(("geometric mean", "median", "largest"), *totals, strict=True):
        rows.append([label, *[""] * 4, *cells])
    header = ["default call", "its second call", solvers.OPTAX, "its second call"]
    table(["first call, s", *header, "ratio", "ratio, less the second calls"], rows)
