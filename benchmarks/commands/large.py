"""What the solver adds to a cheap objective at n = 10⁶ and 10⁷: time, and work vectors."""

import argparse
import collections

import jax

import jaxcg
from benchmarks.problems.workloads import GTOL, coupled_quartic
from benchmarks.timing import milliseconds, race, table

METHODS = ("cg", "ndcg", "clcs", "mprp", "chen-chen", "auto")
FLOOR = "steps of fixed size"
SIZES = {"1e6": "10⁶", "1e7": "10⁷"}
Descent = collections.namedtuple("Descent", ["path", "nfev"])


def measure(n, methods):
    """{name: (seconds per evaluation, vectors)}, with steps of fixed size first."""
    fun, [x0], args, *_ = coupled_quartic(n).on_device()

    def solver(method):
        return lambda x, *args: jaxcg.minimize(fun, x, args, method=method, gtol=GTOL, maxiter=40)

    def descend(x, *args):
        """The least that any solver does."""

        def step(x, _):
            f, g = jax.value_and_grad(fun)(x, *args)
            return x - 0.01 * g, f

        return Descent(jax.lax.scan(step, x, length=40), 40)

    functions = {FLOOR: descend} | {method: solver(method) for method in methods}
    programs = {name: jax.jit(f).lower(x0, *args).compile() for name, f in functions.items()}
    evaluations = {name: int(p(x0, *args).nfev) for name, p in programs.items()}
    times = race({name: lambda p=p: p(x0, *args) for name, p in programs.items()}, seconds=2.0)
    vectors = lambda program: program.memory_analysis().temp_size_in_bytes / x0.nbytes
    return {name: (times[name] / evaluations[name], vectors(p)) for name, p in programs.items()}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--methods", nargs="+", default=METHODS)
    options = parser.parse_args(argv)
    for size in options.sizes:
        figures = measure(int(float(size)), options.methods)
        rows = [
            [name, milliseconds(seconds), f"{seconds / figures[FLOOR][0]:.2f}", f"{vectors:.1f}"]
            for name, (seconds, vectors) in figures.items()
        ]
        table([f"n = {SIZES[size]}", "ms per evaluation", f"× {FLOOR}", "work vectors"], rows)
