"""Every solver's time to a common accuracy in float64, and the default call's times in float32.

The accuracy is ‖g‖∞ ≤ 1e-6. On a network it is the loss of optax.lbfgs after 500 iterations.
"""

import argparse
import contextlib
import io
import math
import tempfile
from itertools import product

import jax
import jax.numpy as jnp
from jax.experimental.compilation_cache import compilation_cache

import jaxcg
from benchmarks.commands.first import default_call
from benchmarks.peers import solvers
from benchmarks.peers.contest import CACHE_THRESHOLD, Entry, contest
from benchmarks.peers.solvers import OPTAX, OURS, TUNED_OPTAX
from benchmarks.problems import everyday
from benchmarks.problems.workloads import WORKLOADS
from benchmarks.timing import evaluations, milliseconds, once, race, summary, table


def groups(names):
    """The means are given with and without the everyday fits."""
    others = [name for name in names if name not in everyday.FITS]
    return {"all": list(names)} | ({"less the everyday fits": others} if others != [*names] else {})


def measure_default(workload):
    """A row on `minimize(f, x0)`, and its times over that of optax.lbfgs, if that gets there.

    optax.lbfgs is told the f at which to stop.
    """
    workload = workload._replace(starts=workload.starts[:1])
    first, result = once(call := default_call(workload))
    solve = jax.jit(
        lambda x0, args: jaxcg.minimize(workload.fun, x0, args, maxiter=workload.endless)
    )
    once(jitted := lambda: solve(*workload.starts, workload.args))
    warm = list(race({0: call, 1: jitted}, seconds=0.2).values())
    start, eps = workload.fun(*workload.starts, *workload.args), jnp.finfo(result.fun.dtype).eps
    rounding = eps * (100 * abs(result.fun) + abs(start))
    peer = Entry(solvers.rival, workload.until(result.fun + rounding))
    time = peer.time(max(1.0, 2 * warm[0]))
    ratios = [seconds / time.seconds for seconds in warm] if time.solved else None
    ours = f"{first:.2f}", *map(milliseconds, warm), evaluations(result), bool(result.success)
    theirs = f"{peer.compile_seconds + (time.seconds if time.solved else 0):.2f}", time
    cells = [f"{ratio:.2f}" for ratio in ratios] if ratios else ["-", "-"]
    jax.clear_caches()
    return [*ours, f"{result.fun:.6g}", *theirs, *cells], ratios if result.success else None


def report_default(names, dtype):
    ratios = {}

    def row(name):
        cells, ratios[name] = measure_default(WORKLOADS[name]().on_device())
        return [name, *cells]

    header = ["first call, s", "warm, ms", "under jit", "evaluations", "success", "f"]
    header += [f"{OPTAX}: first call, s", "warm, ms, to that f", "ours over that", "under jit"]
    with jax.enable_x64(dtype == "float64"):
        table([f"the default call, {dtype}", *header], map(row, names))
    rows = []
    for group, members in groups([name for name in names if ratios[name]]).items():
        for i, call in enumerate(["a warm call", "under jit"]):
            own = [ratios[name][i] for name in members]
            rows.append([call, group, len(own), *summary(own), f"{max(own, default=0):.2f}"])
    header = ["workloads that both solve", "how many", "geometric mean", "median", "largest"]
    table([f"our time over that of {OPTAX}", *header], rows)


def lead(name, times, peers):
    """A row on how many times faster auto is."""
    auto, best = times["auto"], min(peers & times.keys(), key=lambda peer: times[peer].seconds)
    ratios = [times[s].over(auto) if s in times else "-" for s in ("cg", OPTAX, TUNED_OPTAX, best)]
    return name, auto, *ratios, best


def report(times, variants, compiles, names):
    def cell(workload, name):
        variant = variants[workload].get(name, "")
        return f"{times[workload].get(name, 'too large')}{f' ({variant})' * (variant != '')}"

    table(["warm, ms", *names], [[w, *(cell(w, name) for name in names)] for w in times])
    print("\nBrackets give the best memory size or search. > marks a run cut off at that time.")
    rows = [[w, *(f"{seconds:.2f}" for seconds in own.values())] for w, own in compiles.items()]
    table(["a first call adds, s", *OURS, OPTAX], rows)
    peers = set(names) - set(OURS)
    header = [
        "times auto's time",
        "auto, ms",
        "cg",
        OPTAX,
        TUNED_OPTAX,
        "the best peer",
        "which is",
    ]
    table(header, [lead(w, own, peers) for w, own in times.items()])

    rows, solved = [], {w: own for w, own in times.items() if own["auto"].solved}
    rivals = {peer: {peer} for peer in (OPTAX, TUNED_OPTAX) if peer in peers}
    rivals["the best peer of each workload"] = peers
    for (label, rival), (group, members) in product(rivals.items(), groups(solved).items()):
        best = {w: min(solved[w][p].seconds for p in rival & solved[w].keys()) for w in members}
        ratios = {w: t / solved[w]["auto"].seconds for w, t in best.items() if t < math.inf}
        slower = ", ".join(w for w, ratio in ratios.items() if ratio < 1) or "none"
        rows.append([label, group, len(ratios), *summary(list(ratios.values())), slower])
    header = ["workloads", "how many", "geometric mean", "median", "auto is slower on"]
    table(["auto's lead over", *header], rows)
    unsolved = ", ".join(w for w in times if w not in solved) or "none"
    print(f"\nA run that was cut off counts at that time. Workloads that auto fails: {unsolved}.")


def main(argv=None):
    others = [name for name in solvers.variants(1) if name not in (*OURS, OPTAX)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", choices=[OPTAX, *others], default=others, help=f"{OPTAX} always runs"
    )
    parser.add_argument(
        "--patience", type=float, default=2, help="a peer's limit, over the best time so far"
    )
    parser.add_argument(
        "--default-call", nargs="*", choices=["float32", "float64"], default=["float32"]
    )
    parser.add_argument("--cache", help="a directory that keeps the peers' programs for later runs")
    options = parser.parse_args(argv)
    names = ["auto", OPTAX, "cg", *(peer for peer in options.peers if peer != OPTAX)]
    print(f"\nA peer is cut off after {options.patience:g} times the best time so far.", flush=True)
    times, variants, compiles = {}, {}, {}
    # jaxopt prints each failed search.
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        jax.config.update(CACHE_THRESHOLD, math.inf)
        jax.config.update("jax_compilation_cache_dir", options.cache or scratch)
        compilation_cache.reset_cache()
        for w in options.workloads:
            workload = WORKLOADS[w]().on_device()
            entrants = {name: solvers.variants(workload.n)[name] for name in names}
            times[w], variants[w], compiles[w] = contest(workload, entrants, options.patience)
            jax.clear_caches()
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
    report(times, variants, compiles, names)

    for dtype in options.default_call:
        report_default(options.workloads, dtype)
