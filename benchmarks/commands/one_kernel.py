"""What marking a small loop as one CPU kernel earns. Only JAX 0.10 needs the mark."""

import argparse
import contextlib
from unittest import mock

import jax
import numpy as np

import jaxcg
from benchmarks.problems.workloads import GTOL, rosenbrock
from benchmarks.timing import milliseconds, once, race, table


def row(n):
    x0, firsts, programs = jax.device_put(np.resize([-1.2, 1.0], n)), [], {}
    unmarked = mock.patch("jaxcg.drivers.schedule.as_one_kernel", lambda f, *args: f(*args))
    for name, context in ("marked", contextlib.nullcontext()), ("unmarked", unmarked):
        jax.clear_caches()
        with context:
            solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, gtol=GTOL).x)
            seconds, program = once(lambda solve=solve: solve.lower(x0).compile())
        firsts.append(f"{seconds:.2f}")
        programs[name] = lambda program=program: program(x0)
    return n, *firsts, *map(milliseconds, race(programs, 0.3).values())


def main(argv=None):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    header = "Rosenbrock, n", "compiled in, s", "unmarked", "warm, ms", "unmarked"
    table(header, map(row, (2, 100)))
