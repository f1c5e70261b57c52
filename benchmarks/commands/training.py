"""Networks in float32: what the solver adds to a gradient, and the time to train a wide one."""

import argparse
import functools

import jax
from jax import lax

import jaxcg
from benchmarks.commands import networks
from benchmarks.peers import solvers
from benchmarks.problems import neural
from benchmarks.timing import evaluations, milliseconds, race, table

STEPS = 100


def overhead(name):
    """The time for each evaluation of a solve, against gradient steps of a fixed size."""
    network = neural.NETWORKS[name]()
    inputs = jax.device_put((network.layers, network.args))

    @jax.jit
    def bare(layers, args):
        def step(_, layers):
            gradient = jax.grad(network.loss)(layers, *args)
            return jax.tree.map(lambda x, g: x - 1e-7 * g, layers, gradient)

        return lax.fori_loop(0, STEPS, step, layers)

    solve = jax.jit(functools.partial(jaxcg.minimize, network.loss, gtol=0.0, maxiter=STEPS))
    bare(*inputs)
    count = evaluations(solve(*inputs))
    times = race({"bare": lambda: bare(*inputs), "auto": lambda: solve(*inputs)}, seconds=2.0)
    theirs, ours = times["bare"] / STEPS, times["auto"] / count
    return name, milliseconds(theirs), milliseconds(ours), f"{ours / theirs:.2f}"


def wide(name, maxfev):
    makers = {"optax": functools.partial(solvers.rival, memory=100), "auto": solvers.ours}
    figures = networks.measure(neural.WIDE[name](), makers, maxfev)
    (their_loss, _, their_time), (loss, _, time) = figures.values()
    return name, f"{their_loss:.1e}", f"{loss:.1e}", their_time, time, their_time.over(time)


@jax.enable_x64(False)
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1000)
    options = parser.parse_args(argv)
    header = "ms for an evaluation", "a bare gradient", "auto", "ratio"
    table(header, map(overhead, ("Poisson", "Burgers")))
    header = "9,697 weights", "loss of optax.lbfgs with 100 pairs", "loss of auto"
    header += "optax.lbfgs, ms", "auto, ms to that loss", "times sooner"
    table(header, (wide(name, options.evaluations) for name in neural.WIDE))
