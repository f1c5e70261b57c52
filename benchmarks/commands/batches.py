"""Many solves at once, on Rosenbrock's function at n = 10 unless a row says otherwise."""

import contextlib
import functools
import io
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.peers import solvers
from benchmarks.problems import workloads
from benchmarks.problems.workloads import GTOL, rosenbrock
from benchmarks.timing import milliseconds, once, race, table

MILLION = """
from benchmarks.commands import batches
assert batches.batch(batches.starts(10**6)).success.all()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def starts(count):
    return np.random.default_rng(0).uniform(-2, 2, (count, 10))


def batch(x0s, **options):
    return jaxcg.minimize_batch(rosenbrock, x0s, gtol=GTOL, **options)


def warm_race(functions):
    for function in functions.values():
        once(function)
    return race(functions, seconds=3.0)


def against_peers():
    """jaxopt needs about 7,000 iterations, so its time for 2,000 is a lower bound."""
    x0s = jnp.asarray(starts(4096))
    peers = {"optax.lbfgs": solvers.rival(rosenbrock, GTOL)}
    for search in solvers.JAXOPT_SEARCHES:
        peers[f"jaxopt NonlinearCG, {search}"] = solvers.jaxopt_cg(rosenbrock, GTOL, search)
    runs = {
        "minimize_batch": lambda: batch(x0s).x,
        'minimize_batch, strategy="vmap"': lambda: batch(x0s, strategy="vmap").x,
        'minimize_batch, method="cg"': lambda: batch(x0s, method="cg").x,
    }
    for name, solve in peers.items():
        runs[f"vmap of {name}"] = functools.partial(jax.jit(jax.vmap(solve, (0, None))), x0s, 2000)
    norms = jax.vmap(lambda x: jnp.max(jnp.abs(jax.grad(rosenbrock)(x))))
    with contextlib.redirect_stdout(io.StringIO()):  # jaxopt prints each failed search
        solved = {name: int(jnp.sum(norms(run()) <= GTOL)) for name, run in runs.items()}
        times = race(runs, seconds=3.0)
    ours = times["minimize_batch"]
    rows = [[name, solved[name], milliseconds(t), f"{t / ours:.1f}"] for name, t in times.items()]
    table(["4,096 starts", "solved", "ms", "× minimize_batch"], rows)


def small_fits(count=10_000):
    """The default call in float32, on decays with an offset, from starts up to 30% off."""
    import optimistix

    rng, t = np.random.default_rng(0), np.linspace(0, 4, 50, dtype=np.float32)
    truths = rng.uniform([1, 0.5, 0.2], [10, 3, 2], (count, 3))
    clean = truths[:, :1] * np.exp(-truths[:, 1:2] * t) + truths[:, 2:]
    residuals = lambda p, seen: p[0] * jnp.exp(-p[1] * t) + p[2] - seen
    squares = lambda p, seen: jnp.sum(residuals(p, seen) ** 2)
    fit = jaxcg.Squares(residuals)
    solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-6)
    peer = jax.jit(
        jax.vmap(lambda p, y: optimistix.least_squares(residuals, solver, p, y, throw=False).value)
    )
    with jax.enable_x64(False):
        x0s = jnp.asarray(truths * rng.uniform(0.7, 1.3, truths.shape))
        data = jnp.asarray(rng.normal(clean, 0.05))
        runs = {
            "minimize_batch": lambda: jaxcg.minimize_batch(squares, x0s, data, args_axes=0).x,
            "minimize_batch of a Squares": lambda: (
                jaxcg.minimize_batch(fit, x0s, data, args_axes=0).x
            ),
            "vmap of Optimistix's Levenberg-Marquardt": lambda: peer(x0s, data),
        }
        values = {name: jax.vmap(squares)(run(), data) for name, run in runs.items()}
        times = race(runs, seconds=2.0)
    least = np.min([*values.values()], 0)
    solved = {name: int(np.sum(own <= least * (1 + 1e-4))) for name, own in values.items()}
    ours = times["minimize_batch"]
    rows = [[name, solved[name], milliseconds(t), f"{t / ours:.1f}"] for name, t in times.items()]
    table([f"{count:,} fits of three variables", "solved", "ms", "× minimize_batch"], rows)


def cores():
    x0s = starts(40960)
    batch(x0s)
    busy = time.process_time()
    seconds, _ = once(lambda: batch(x0s))
    return "cores kept busy", f"{(time.process_time() - busy) / seconds:.2f}"


def sweep():
    grid = {"lam": np.linspace(0, 1, 32), "sigma": np.linspace(0.01, 0.9, 32)}
    x0, ndcg = jnp.asarray(np.resize([-1.2, 1.0], 10)), jaxcg.methods.ndcg
    one = jax.jit(lambda *point: jaxcg.minimize(rosenbrock, x0, method=ndcg(*point), gtol=GTOL))
    runs = {
        "sweep": lambda: jaxcg.sweep(rosenbrock, x0, ndcg, grid, gtol=GTOL),
        "loop": lambda: [one(lam, sigma) for lam in grid["lam"] for sigma in grid["sigma"]],
    }
    times, solved = warm_race(runs), int(runs["sweep"]().success.sum())
    return (
        f"32 × 32 sweep of NDCG ({solved} converge), and a Python loop of jitted solves",
        f"{milliseconds(times['sweep'])} ms and {milliseconds(times['loop'])} ms",
    )


def straggler():
    """At n = 200, where a start near the minimum takes a hundredth of the usual start's work."""
    easy = 1 + 1e-8 * np.random.default_rng(0).normal(size=(127, 200))
    hard = np.resize([-1.2, 1.0], (1, 200))
    groups = {"easy": easy, "hard": hard, "both": np.r_[easy, hard]}
    times = warm_race({name: lambda x0s=x0s: batch(x0s) for name, x0s in groups.items()})
    longer = int(batch(hard).nfev[0]) / float(batch(easy).nfev.mean())
    return (
        f"127 easy lanes with one that takes {longer:.0f} times longer, against the two apart",
        f"{times['both'] / (times['easy'] + times['hard']):.2f}",
    )


def scaling():
    times = warm_race({count: lambda x0s=starts(count): batch(x0s) for count in (4096, 40960)})  # noqa: B008
    return "40,960 lanes against 4,096", f"{times[40960] / times[4096]:.1f}"


def million_lanes():
    """Linux only. `getrusage` would count the memory of this process in the child's peak."""
    output = subprocess.run([sys.executable, "-c", MILLION], capture_output=True, check=True)
    return "peak memory of a process that solves 10⁶ lanes", f"{int(output.stdout) / 1e6:.2f} GB"


def cluster():
    runs = jaxcg.minimize_batch(workloads.lennard_jones, workloads.cluster_starts(13, 1024))
    found = int(jnp.sum(jnp.abs(runs.fun + 44.326801) < 1e-5))
    return (
        "13 Lennard-Jones atoms, best of 1,024 starts",
        f"{runs.best().fun:.6f}, from {found} starts",
    )


def main(argv=None):
    against_peers()
    small_fits()
    table(["", "measured"], [cores(), sweep(), straggler(), scaling(), million_lanes(), cluster()])
