"""Run the peers on the CUTEst problems, and write the file that `benchmarks cutest` reads."""

import argparse
import contextlib
import csv
import functools
import io
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.lab import _rivals, suites

SUITE = suites.get("cutest")
FILE = Path(__file__).parents[1] / "peers" / "cutest_peers.csv"


def rival(name, memory, fun, x0, gtol):
    """The last point and its cost. Only optax's gradients always come with their values."""
    limit = SUITE.budget // 3 if name == "optax:lbfgs" else SUITE.budget
    solve = _rivals.get(name, memory).solver(fun, gtol=gtol, maxiter=SUITE.maxiter, maxfev=limit)
    outcome = solve(x0)
    return outcome.x, int(outcome.nfev + 2 * outcome.njev)


def jaxopt_cg(fun, x0, gtol):
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    import jaxopt

    solver = jaxopt.NonlinearCG(fun)
    cost = lambda state: state.num_fun_eval + 2 * state.num_grad_eval
    going = lambda c: (cost(c[1]) <= SUITE.budget) & (jnp.max(jnp.abs(c[1].grad)) > gtol)
    with contextlib.redirect_stdout(io.StringIO()):  # it prints each failed search
        x, state = lax.while_loop(
            going, lambda c: tuple(solver.update(*c)), (x0, solver.init_state(x0))
        )
        return x, int(cost(state))


PEERS = {
    "scipy-cg": functools.partial(rival, "scipy:CG", None),
    "scipy-lbfgsb": functools.partial(rival, "scipy:L-BFGS-B", None),
    "cg_descent-m0": functools.partial(rival, "cg_descent", 0),
    "cg_descent-m11": functools.partial(rival, "cg_descent", 11),
    "optax-lbfgs": functools.partial(rival, "optax:lbfgs", None),
    "jaxopt-cg": jaxopt_cg,
}


def judged(fun, x, cost, gtol):
    """Whether that is a solution, its cost, f and ‖g‖∞."""
    f, g = jax.jit(jax.value_and_grad(fun))(x)
    steepest = float(jnp.max(jnp.abs(g)))
    return steepest <= gtol and cost <= SUITE.budget, cost, float(f), steepest


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=FILE)
    options = parser.parse_args(argv)
    rows = [["problem", "n", "solver", "solved", "cost", "f", "gnorm"]]
    for instance in SUITE.instances:
        problem = SUITE.load(instance)
        for name, peer in PEERS.items():
            ending = peer(problem.fun, problem.x0, SUITE.gtol)
            solved, cost, f, steepest = judged(problem.fun, *ending, SUITE.gtol)
            figures = int(solved), cost, f"{f:.10g}", f"{steepest:.3g}"
            rows.append([instance.problem, problem.x0.size, name, *figures])
        print(instance.problem, flush=True)
        jax.clear_caches()
    with options.output.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
