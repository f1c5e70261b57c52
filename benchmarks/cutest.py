"""Evaluations on 88 CUTEst problems, beside the peers' runs in cutest_peers.csv.

A value costs 1, and a value with its gradient 3. A problem is solved when ‖g‖∞ ≤ 1e-6, recomputed
at the returned point, at a cost of at most 60,000. Relative cost is the geometric mean of the
ratios, over the problems that both solved.
"""

import argparse
import csv
import importlib
import importlib.util
import statistics
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
BUDGET = 60_000


def peer_runs():
    """{solver: {problem: row}}"""
    runs = {}
    with Path(__file__).with_name("cutest_peers.csv").open() as file:
        for row in csv.DictReader(file):
            run = dict(solved=row["solved"] == "1", cost=float(row["cost"]), f=float(row["f"]))
            runs.setdefault(row["solver"], {})[row["problem"]] = run
    return runs


def problems(names):
    """sif2jax builds every problem on import, so load its unconstrained ones alone."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(path)]
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    return {name: getattr(module, name)() for name in names}


def run(fun, x0, method, gtol=1e-6):
    result = jaxcg.minimize(fun, x0, method=method, gtol=gtol, maxiter=BUDGET, maxfev=BUDGET // 2)
    cost = int(result.nfev + 2 * result.njev)
    norm = float(jnp.max(jnp.abs(jax.jit(jax.grad(fun))(result.x))))
    solved = norm <= gtol and cost <= BUDGET
    return dict(solved=solved, cost=cost, f=float(result.fun), norm=norm, status=int(result.status))


def relative_cost(ours, theirs):
    both = [name for name in ours if ours[name]["solved"] and theirs[name]["solved"]]
    return statistics.geometric_mean(ours[name]["cost"] / theirs[name]["cost"] for name in both)
