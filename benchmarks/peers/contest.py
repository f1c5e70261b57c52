"""Solvers' warm times on a workload. Those that fall far behind are cut off."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import solvers
from benchmarks.peers.solvers import OPTAX, OURS, TUNED_OPTAX
from benchmarks.timing import milliseconds, once, race

SHORTEST, LONGEST = 0.1, 10.0  # seconds: the least that a solver gets, and what auto and optax get
CACHE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
NOISE = 1.3  # a run goes this far past a time that it must beat


class Time(NamedTuple):
    """If unsolved, `seconds` is a lower bound: how long it had run, or inf where it gave up."""

    seconds: float
    solved: bool = False

    def __str__(self):
        if self.seconds == math.inf:
            return "fails"
        return f"{'' if self.solved else '> '}{milliseconds(self.seconds)}"

    def over(self, other):
        """This time as a multiple of another, in words."""
        if not other.solved or self.seconds == math.inf:
            return "-"
        return f"{'' if self.solved else '> '}{self.seconds / other.seconds:.2f}"


class Entry:
    """A solver, compiled for a workload."""

    def __init__(self, make, workload):
        self.workload, self.solve = workload, make(workload.fun, workload.gtol)
        self.maxiter = jnp.array(workload.maxiter)
        self.compile_seconds, _ = once(lambda: self.run(jnp.array(0)))

    def run(self, maxiter=None):
        maxiter, args = self.maxiter if maxiter is None else maxiter, self.workload.args
        return [self.solve(x0, maxiter, *args) for x0 in self.workload.starts]

    def loss(self, x):
        return float(self.workload.fun(x, *self.workload.args))

    def time(self, limit):
        """A compiled loop cannot be interrupted, so each run's time sets the next one's maxiter."""
        maxiter, last = 2, None
        while True:
            seconds, points = once(lambda count=jnp.array(maxiter): self.run(count))  # noqa: B008
            if all(map(self.workload.is_solved_at, points)):
                again = race({0: self.run}, 0.05)[0] if seconds < 0.05 else seconds
                return Time(min(seconds, again), solved=True)
            if seconds > limit:
                return Time(seconds)
            points = jax.tree.leaves(points)
            stuck = last is not None and all(map(np.array_equal, points, last))
            if stuck or maxiter == self.workload.maxiter:
                return Time(math.inf)
            maxiter = min(math.ceil(maxiter * NOISE * limit / seconds), self.workload.maxiter)
            last = points


def compile_rest(entrants, workload):
    """{(solver, variant): Entry}. Nobody times these, so they share the cores and JAX's cache."""
    flat, x64 = workload.flat(), jax.config.jax_enable_x64

    def enter(key):
        with jax.enable_x64(x64):
            return Entry(entrants[key[0]][key[1]], workload if key[0] == TUNED_OPTAX else flat)

    keys = [(name, v) for name in entrants if name not in (*OURS, OPTAX) for v in entrants[name]]
    jax.config.update(CACHE_THRESHOLD, 0)
    with ThreadPoolExecutor(2) as pool:
        entries = dict(zip(keys, pool.map(enter, keys), strict=True))
    jax.config.update(CACHE_THRESHOLD, math.inf)
    return entries


def contest(workload, entrants, patience):
    """{solver: Time}, {solver: its best variant} and {solver: seconds to compile}.

    `entrants` is {solver: {variant: make}}, and holds auto, optax.lbfgs and cg before any others.
    """
    reference = Entry(solvers.rival, workload.until(-jnp.inf) if workload.endless else workload)
    if workload.endless:
        loss = reference.loss(*reference.run(jnp.array(workload.endless)))
        reference.workload = workload = workload.until(loss * (1 + 1e-9))
    entries = {(name, ""): Entry(entrants[name][""], workload) for name in OURS}
    entries |= {(OPTAX, ""): reference} | compile_rest(entrants, workload)
    times, best = {}, {}
    for name, makers in entrants.items():
        fastest = min((t.seconds for t in times.values() if t.solved), default=LONGEST)
        limit = LONGEST if name in ("auto", OPTAX) else patience * fastest
        tried = [(times[OPTAX], 10, reference)] if name == TUNED_OPTAX else []
        for variant in makers:
            entry = entries[name, variant]
            own = [NOISE * time.seconds for time, *_ in tried if time.solved]
            tried.append((entry.time(max(SHORTEST, min(own, default=limit))), variant, entry))
        if tried:
            times[name], *best[name] = min(tried, key=lambda t: (not t[0].solved, t[0].seconds))
    finished = {name: best[name][1].run for name, time in times.items() if time.solved}
    for name, seconds in race(finished, seconds=0.2).items():
        times[name] = Time(min(seconds, times[name].seconds), solved=True)
    if TUNED_OPTAX in finished and OPTAX in finished:
        times[TUNED_OPTAX] = min(times[TUNED_OPTAX], times[OPTAX])
    variants = {name: best[name][0] for name in finished}
    return times, variants, {name: best[name][1].compile_seconds for name in (*OURS, OPTAX)}
