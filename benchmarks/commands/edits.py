"""The wait after an edit to f, as a ratio to SciPy's L-BFGS-B on a jitted gradient of the new f.

It also measures what the trace of f adds to a warm eager call, with and without `jax.jit` around f,
and the first call of a second process with JAX's persistent cache. Everything is in float32.
"""

import argparse
import functools
import multiprocessing
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks.timing import milliseconds, once, race, table

PENALTIES = (
    jnp.square,
    lambda v: v**2 + v**4,
    lambda v: jnp.sqrt(1 + v**2),
    lambda v: jnp.log1p(v**2),
    lambda v: v * jnp.arctan(v),
    lambda v: v * jnp.arcsinh(v),
)


def fit(rng):
    t = jnp.linspace(0, 3, 40)
    y = 3 * jnp.exp(-2 * t) + 1 + 0.05 * rng.normal(size=40)
    return lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2), jnp.ones(3)


def regression(n, rng):
    features = jnp.asarray(rng.normal(size=(1000, n)) / n**0.5)
    signs = jnp.sign(features @ rng.normal(size=n) + rng.normal(size=1000))
    return lambda w: jnp.sum(jax.nn.softplus(-signs * (features @ w))), jnp.zeros(n)


def model(rng):
    """Lines for 20 groups, drawn towards one line."""
    t, group = jnp.asarray(rng.normal(size=400)), jnp.arange(400) % 20
    y = (1 + 0.3 * rng.normal(size=20))[group] * t + 2 + 0.1 * rng.normal(size=400)

    def loss(p):
        slope, level = (p["shared"][k] + p["own"][k][group] for k in ("slope", "level"))
        spread = sum(jnp.sum(v**2) for v in p["own"].values())
        return jnp.sum(jnp.sqrt(1 + (slope * t + level - y) ** 2)) + spread

    line = lambda shape: {"slope": jnp.zeros(shape), "level": jnp.zeros(shape)}
    return loss, {"shared": line(()), "own": line(20)}


WORKLOADS = {
    "fit of 3": fit,
    **{f"regression of {n}": functools.partial(regression, n) for n in (12, 100, 1000)},
    "pytree model": model,
}


def edited(name, numbers=0, formula=0):
    """A new function, with its own data and its own weight on one of the penalties; and x0."""
    loss, x0 = WORKLOADS[name](np.random.default_rng(numbers))
    weight, penalty = 0.1 + 0.01 * numbers, PENALTIES[formula]
    return lambda x: loss(x) + weight * sum(jnp.sum(penalty(v)) for v in jax.tree.leaves(x)), x0


def with_scipy(fun, x0):
    flat, unravel = ravel_pytree(x0)
    both = jax.jit(jax.value_and_grad(lambda v: fun(unravel(v))))
    on_host = lambda v: [np.asarray(out, float) for out in both(v.astype(flat.dtype))]
    return scipy.optimize.minimize(on_host, np.asarray(flat), jac=True, method="L-BFGS-B").x


def waits(solve, problems):
    """The medians of our seconds and of SciPy's. The first problem only warms both up."""
    times = [[once(functools.partial(s, *p))[0] for s in (solve, with_scipy)] for p in problems]
    ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
    return milliseconds(ours), milliseconds(theirs), f"{ours / theirs:.2f}"


def new_numbers(name):
    return waits(jaxcg.minimize, [edited(name, numbers=i) for i in range(6)])


def new_formula(name):
    solve = lambda fun, x0: jaxcg.minimize(jax.jit(fun), x0, jit=False)
    return waits(solve, [edited(name, formula=i) for i in range(len(PENALTIES))])


def warm_call(name, wrap=lambda fun: fun):
    """No iterations, so that the solve's own noise does not hide the cost of tracing f."""
    fun, x0 = edited(name)
    eager = functools.partial(jaxcg.minimize, wrap(fun), maxiter=0)
    calls = {f: functools.partial(f, x0) for f in (eager, jax.jit(eager))}
    for call in calls.values():
        once(call)
    ours, jitted = race(calls, seconds=0.3).values()
    return milliseconds(ours), milliseconds(jitted), f"adds {milliseconds(ours - jitted)} ms"


def first_call(name, numbers, folder):
    jax.config.update("jax_enable_x64", False)
    problem = jax.block_until_ready(edited(name, numbers))
    jax.config.update("jax_compilation_cache_dir", folder)
    seconds, _ = once(lambda: jaxcg.minimize(*problem))
    return seconds, len(list(Path(folder).iterdir()))


def second_process(name):
    """It has other numbers than the first, and hits the cache if it adds no entry."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        runs = [pool.submit(first_call, name, numbers, folder).result() for numbers in (0, 1)]
    (first, stored), (second, entries) = runs
    verdict = "a hit" if entries == stored > 0 else "a miss" if stored else "nothing stored"
    return milliseconds(second), milliseconds(first), f"{second / first:.2f}, {verdict}"


ROWS = {
    "numbers": (new_numbers, "new numbers in a new lambda", "SciPy"),
    "formula": (new_formula, "a new formula, with jit=False", "SciPy"),
    "warm": (warm_call, "a warm call of an unchanged f", "under jax.jit"),
    "jitted": (
        functools.partial(warm_call, wrap=jax.jit),
        "the same with jax.jit(f)",
        "under jax.jit",
    ),
    "process": (second_process, "a second process, with the persistent cache", "the first"),
}


@jax.enable_x64(False)
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options = parser.parse_args(argv)
    for measure, title, other in map(ROWS.get, options.rows):
        rows = ([name, *measure(name)] for name in options.workloads)
        table([title, "ms", f"{other}, ms", "compared"], rows)
