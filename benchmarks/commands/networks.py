"""Small networks in float64: the loss after 3,000 evaluations, and the time to optax.lbfgs's.

The error is the relative L2 distance from the true solution, at points that the loss never saw.
"""

import argparse
import functools

import jax.numpy as jnp

from benchmarks.peers import solvers
from benchmarks.peers.contest import Entry, Time
from benchmarks.peers.solvers import OPTAX
from benchmarks.problems import neural, workloads
from benchmarks.timing import once, race, summary, table

PEERS = {
    **{f"{OPTAX}, memory {m}": dict(memory=m) for m in (30, 100)},
    "SciPy L-BFGS-B, memory 100": dict(name="scipy:L-BFGS-B", memory=100),
    "SciPy BFGS": dict(name="scipy:BFGS"),
}


def measure(network, makers, maxfev):
    """{solver: (loss, error, Time)}, where the first solver sets the loss to reach."""
    workload = workloads.training(network).on_device()
    endless, figures = workload.until(-jnp.inf), {}
    for name, make in makers.items():
        entry = Entry(functools.partial(make, maxfev=maxfev), endless)
        seconds, [x] = once(entry.run)
        loss = entry.loss(x)
        target = next(iter(figures.values()))[0] if figures else loss
        entry.workload = workload.until(target * (1 + 1e-9))
        if loss <= target:
            seconds = min(seconds, race({name: entry.run})[name])
        figures[name] = loss, network.error(x), Time(seconds, solved=loss <= target)
    return figures


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(neural.NETWORKS)
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", default=["auto"], help="such as ssbroyden or bfgs")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=PEERS,
        default=[f"{OPTAX}, memory 100"],
        help=f"{OPTAX} always runs",
    )
    parser.add_argument("--evaluations", type=int, default=3000)
    options = parser.parse_args(argv)
    makers = {OPTAX: solvers.rival}
    makers |= {method: functools.partial(solvers.ours, method=method) for method in options.methods}
    makers |= {peer: functools.partial(solvers.rival, **PEERS[peer]) for peer in options.peers}
    lower, faster = ({name: [] for name in makers} for _ in range(2))
    for name in options.workloads:
        figures, rows = measure(neural.NETWORKS[name](), makers, options.evaluations), []
        their_loss, _, their_time = figures[OPTAX]
        for solver, (loss, error, time) in figures.items():
            lower[solver].append(their_loss / loss)
            faster[solver] += [their_time.seconds / time.seconds] * time.solved
            ratios = f"{their_loss / loss:,.1f}", time, their_time.over(time)
            rows.append([solver, f"{loss:.1e}", f"{error:.1e}", *ratios])
        table([name, "loss", "error", "times lower", f"ms to {OPTAX}'s loss", "times faster"], rows)
    header = ["times lower: geometric mean", "median", "times faster: geometric mean", "median"]
    rows = [[s, *summary(lower[s]), *summary(faster[s]), len(faster[s])] for s in list(makers)[1:]]
    table([f"against {OPTAX}", *header, "networks where it reaches that loss"], rows)
