"""Evaluations along a path of 50 ridge penalties for the digits fit, with and without `warm=`."""

import argparse

import jax
import numpy as np

import jaxcg
from benchmarks.problems.workloads import GTOL, digits
from benchmarks.timing import evaluations, table


def path(pose, keep_x=True, keep_curvature=True):
    """`follow(values, x0, *data) -> results`, with a Solver and args from `pose(value, *data)`."""

    @jax.jit
    def solve(value, x, warm, *data):
        solver, args = pose(value, *data)
        state = solver.run(solver.init(x, args, warm=warm), args)
        return solver.result(state), state

    def follow(values, x, *data):
        results, warm = [], None
        for value in values:
            result, state = solve(value, x, warm, *data)
            x, warm = result.x if keep_x else x, state if keep_curvature else None
            results.append(result)
        return results

    return follow


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    workload, rows = digits().on_device(), []
    starts = {
        "zero": (False, False),
        "the last solution": (True, False),
        "the last solution, with warm=": (True, True),
    }
    for method in parser.parse_args(argv).methods:
        solver = jaxcg.Solver(workload.fun, method=method, gtol=GTOL)
        pose = lambda penalty, *data, solver=solver: (solver, (*data, penalty))
        for start, keep in starts.items():
            results = path(pose, *keep)(
                np.geomspace(100, 0.01, 50), *workload.starts, *workload.args
            )
            solved = sum(bool(result.success) for result in results)
            rows.append([method, start, solved, sum(map(evaluations, results))])
    table(["method", "each solve starts from", "solved of 50", "evaluations"], rows)
