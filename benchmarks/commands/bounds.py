"""Evaluations on two problems with many active bounds, beside SciPy's L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.problems.workloads import GTOL
from benchmarks.timing import table


def least_squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def membrane(u):
    u = jnp.pad(u.reshape(100, 100), 1)
    return (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) / 2


def row(name, fun, x0, args, lower):
    options = dict(gtol=GTOL, ftol=0, maxiter=10**5, maxfun=10**5)
    both, box = jax.jit(jax.value_and_grad(fun)), scipy.optimize.Bounds(lower, np.inf)
    theirs = scipy.optimize.minimize(both, x0, args, "L-BFGS-B", True, bounds=box, options=options)
    ours = jaxcg.minimize(fun, x0, args, bounds=box, gtol=GTOL)
    assert ours.success
    active, gap = int(jnp.sum(ours.x == lower)), float(jnp.max(jnp.abs(ours.x - theirs.x)))
    return name, active, int(ours.nfev), theirs.nfev, f"{gap:.0e}"


def main(argv=None):
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 102)[1:-1]
    data = jax.device_put((rng.normal(size=(1200, 1000)), rng.normal(size=1200)))
    obstacle = (0.5 - 2 * (t[:, None] ** 2 + t**2)).ravel()
    rows = [
        row("non-negative least squares, n = 1,000", least_squares, np.ones(1000), data, 0.0),
        row("obstacle, n = 10,000", membrane, np.zeros(10_000), (), obstacle),
    ]
    table(["", "active bounds", "auto's evaluations", "L-BFGS-B's", "largest gap in x"], rows)
