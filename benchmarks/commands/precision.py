"""What naming a matrix product's algorithm earns on a CPU, over `precision="highest"`."""

import argparse
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.timing import evaluations, milliseconds, race, table
from jaxcg.linalg import precision

SHAPES = (1000, 12), (1000, 100), (2000, 1000)


def compiled(named, x0, *data):
    fun = lambda w, features, y: jnp.sum((features @ w - y) ** 2) / 2
    solve = lambda x, *data: jaxcg.minimize(fun, x, data, gtol=0.0, maxiter=10)
    jax.clear_caches()
    with mock.patch.object(precision, "_HIGHEST_IS_SLOW", named):
        return jax.jit(solve).lower(x0, *data).compile()


def row(rows, n):
    rng = np.random.default_rng(0)
    inputs = jnp.zeros(n), *(jnp.asarray(rng.normal(size=s), "f") for s in ((rows, n), rows))
    programs = {named: compiled(named, *inputs) for named in (False, True)}
    times = race({named: lambda p=p: p(*inputs) for named, p in programs.items()}, seconds=0.3)
    highest, named = (times[key] / evaluations(p(*inputs)) for key, p in programs.items())
    return f"{rows:,} × {n:,}", milliseconds(highest), milliseconds(named), f"{highest / named:.1f}"


@jax.enable_x64(False)
def main(argv=None):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    header = ["least squares, ms per evaluation", "highest", "named", "ratio"]
    table(header, (row(*shape) for shape in SHAPES))
