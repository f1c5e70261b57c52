"""What the solver adds to a cheap objective at n = 10⁶ and 10⁷: time, and work vectors."""

import collections

import jax

import jaxcg
from benchmarks.timing import milliseconds, race, table
from benchmarks.workloads import GTOL, coupled_quartic

METHODS = ("cg", "ndcg", "clcs", "mprp", "chen-chen", "auto")
Descent = collections.namedtuple("Descent", ["path", "nfev"])


def measure(n):
    """{name: (seconds per evaluation, vectors)}, with the bare `value_and_grad` first."""
    fun, [x0], args, _ = coupled_quartic(n)
    x0, args = jax.device_put((x0, args))

    def solver(method):
        return lambda x, *args: jaxcg.minimize(fun, x, args, method=method, gtol=GTOL, maxiter=40)

    def descend(x, *args):
        """The least that any solver does. Unlike a bare call, it reuses its buffers."""

        def step(x, _):
            f, g = jax.value_and_grad(fun)(x, *args)
            return x - 0.01 * g, f

        return Descent(jax.lax.scan(step, x, length=40), 40)

    functions = {"value_and_grad": jax.value_and_grad(fun), "steps of fixed size": descend}
    functions |= {method: solver(method) for method in METHODS}
    programs = {name: jax.jit(f).lower(x0, *args).compile() for name, f in functions.items()}
    evaluations = {name: int(getattr(p(x0, *args), "nfev", 1)) for name, p in programs.items()}
    times = race({name: lambda p=p: p(x0, *args) for name, p in programs.items()}, seconds=2.0)
    vectors = lambda program: program.memory_analysis().temp_size_in_bytes / x0.nbytes
    return {name: (times[name] / evaluations[name], vectors(p)) for name, p in programs.items()}


def main(argv=None):
    million, ten_million = measure(10**6), measure(10**7)
    rows = []
    for name in million:
        rows.append([name])
        for figures in (million, ten_million):
            seconds, vectors = figures[name]
            ratio = seconds / figures["value_and_grad"][0]
            rows[-1] += [milliseconds(seconds), f"{ratio:.2f}", f"{vectors:.1f}"]
    columns = ("ms per evaluation", "× bare", "work vectors")
    table(["", *(f"{n}: {column}" for n in ("10⁶", "10⁷") for column in columns)], rows)


if __name__ == "__main__":
    main()
