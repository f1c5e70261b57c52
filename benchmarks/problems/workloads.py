"""The timed problems."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems import everyday, neural

GTOL = 1e-6


class Workload(NamedTuple):
    fun: Callable  # (x, *args)
    starts: list  # of pytrees
    args: tuple = ()
    maxiter: int = 20_000
    gtol: float = GTOL
    endless: int | None = None  # the iterations to stop after, if f falls longer than anyone waits

    @property
    def n(self):
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.starts[0]))

    def on_device(self):
        """In float32, unless `jax_enable_x64` is set."""
        starts, args = jax.device_put((self.starts, self.args))
        return self._replace(starts=starts, args=args)

    def flat(self):
        """The same problem in one vector, for the peers that need it or run faster so."""
        if getattr(self.starts[0], "ndim", None) == 1:
            return self
        _, unravel = ravel_pytree(self.starts[0])
        starts = [ravel_pytree(x0)[0] for x0 in self.starts]
        return self._replace(fun=lambda x, *args: self.fun(unravel(x), *args), starts=starts)

    def until(self, target):
        """Solved once f ≤ target. There the gradient reads 0, which stops every solver alike."""

        def fun(x, target, *args):
            f = self.fun(x, *args)
            return jnp.where(f <= target, jax.lax.stop_gradient(f), f)

        return self._replace(fun=fun, args=(jnp.asarray(target, float), *self.args), gtol=0.0)

    def is_solved_at(self, x):
        return bool(_steepness(self.fun, x, *self.args) <= self.gtol)


@functools.partial(jax.jit, static_argnums=0)
def _steepness(fun, x, *args):
    f, g = jax.value_and_grad(fun)(x, *args)
    g, _ = ravel_pytree(g)
    return jnp.where(jnp.isfinite(f + jnp.sum(g)), jnp.max(jnp.abs(g)), jnp.inf)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chained_rosenbrock(n):
    return Workload(rosenbrock, [np.resize([-1.2, 1.0], n)], maxiter=50_000)


def valley(n):
    fun = lambda x: jnp.sum(50 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return Workload(fun, [np.zeros(n)])


def digits():
    """Multinomial logistic regression, with scikit-learn's default penalty."""
    from sklearn.datasets import load_digits

    def loss(x, features, one_hot, penalty=1.0):
        weights = x[10:].reshape(64, 10)
        logits = features @ weights + x[:10]
        misfit = jnp.sum(jax.nn.logsumexp(logits, axis=1)) - jnp.sum(logits * one_hot)
        return (misfit + penalty * jnp.sum(weights**2) / 2) / len(features)

    features, labels = load_digits(return_X_y=True)
    return Workload(loss, [np.zeros(650)], (features / 16, np.eye(10)[labels]))


def breast_cancer():
    """Logistic regression on features whose sizes run from 1e-3 to 1e3."""
    from sklearn.datasets import load_breast_cancer

    def loss(x, features, signs):
        misfit = jnp.sum(jnp.logaddexp(0, -signs * (features @ x[1:] + x[0])))
        return (misfit + jnp.sum(x[1:] ** 2) / 2) / len(features)

    features, labels = load_breast_cancer(return_X_y=True)
    return Workload(loss, [np.zeros(31)], (features, 2.0 * labels - 1))


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    itself = jnp.eye(len(atoms))
    inverse6 = (1 - itself) / (jnp.sum((atoms[:, None] - atoms) ** 2, axis=2) + itself) ** 3
    return 2 * jnp.sum(inverse6 * (inverse6 - 1))


def cluster_starts(atoms, count, seed=0):
    """Atoms on random sites of a small shaken grid, so that no two overlap."""
    rng = np.random.default_rng(seed)
    side = int(np.ceil((1.5 * atoms) ** (1 / 3)))
    sites = 1.1 * np.indices((side,) * 3).reshape(3, -1).T
    chosen = np.array([rng.permutation(sites)[:atoms] for _ in range(count)])
    return (chosen + rng.uniform(-0.1, 0.1, chosen.shape)).reshape(count, -1)


def cluster():
    return Workload(lennard_jones, list(cluster_starts(38, 20)), maxiter=5000)


def total_variation(u):
    down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
    return jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))


def camera(side):
    """scikit-image's 512 × 512 photograph, at another size."""
    import skimage

    return skimage.transform.resize(skimage.data.camera() / 255, (side, side))


def photograph(side=512):
    """Denoising by smoothed total variation."""

    def energy(x, noisy):
        u = x.reshape(noisy.shape)
        return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * total_variation(u)

    noisy = camera(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side))
    return Workload(energy, [noisy.reshape(-1)], (noisy,), maxiter=1000)


def deblurring(side=64):
    """A Gaussian blur of 1.5 pixels and 1% noise, undone with smoothed total variation."""

    def energy(u, blur, blurred):
        return jnp.sum((blur @ u @ blur.T - blurred) ** 2) / 2 + 1e-3 * total_variation(u)

    blur = np.exp(-((np.arange(side)[:, None] - np.arange(side)) ** 2) / (2 * 1.5**2))
    blur /= blur.sum(axis=1, keepdims=True)
    noise = 0.01 * np.random.default_rng(0).normal(size=(side, side))
    blurred = blur @ camera(side) @ blur.T + noise
    return Workload(energy, [blurred], (blur, blurred))


def gaussian_process(count=100):
    """The marginal likelihood of a noisy function of four inputs, with a length for each."""

    def loss(logs, inputs, outputs):
        z = inputs / jnp.exp(logs["lengths"])
        kernel = jnp.exp(2 * logs["amplitude"] - jnp.sum((z[:, None] - z) ** 2, axis=2) / 2)
        factor = jnp.linalg.cholesky(kernel + jnp.exp(2 * logs["noise"]) * jnp.eye(count))
        white = jax.scipy.linalg.solve_triangular(factor, outputs, lower=True)
        return (white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))) / count

    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (count, 4))
    a, b, c, d = inputs.T
    outputs = np.sin(2 * a) + b * np.cos(c) + d**2 / 4 + 0.1 * rng.normal(size=count)
    start = {"lengths": np.zeros(4), "amplitude": np.zeros(()), "noise": np.zeros(())}
    return Workload(loss, [start], (inputs, outputs))


def ode_fit(steps=200, dt=0.05):
    """Lotka and Volterra's rates and first populations, through the classical Runge-Kutta rule."""

    def populations(p):
        rate = lambda u: u * jnp.array([1, -1]) * (p["growth"] - p["predation"] * u[::-1])

        def step(u, _):
            k1 = rate(u)
            k2 = rate(u + dt / 2 * k1)
            k3 = rate(u + dt / 2 * k2)
            u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + dt * k3))
            return u, u

        return jax.lax.scan(step, p["first"], length=steps)[1]

    def parameters(*rows):
        return dict(zip(("growth", "predation", "first"), np.array(rows), strict=True))

    seen = np.asarray(populations(parameters([1.0, 1.5], [0.5, 0.75], [3.0, 1.0])))
    seen = seen + 0.1 * np.random.default_rng(0).normal(size=seen.shape)
    loss = lambda p, seen: jnp.mean((populations(p) - seen) ** 2)
    return Workload(loss, [parameters([1.2, 1.2], [0.6, 0.6], seen[0])], (seen,))


def training(network):
    return Workload(network.loss, [network.layers], network.args, endless=500)


def fit(fun, x0, args):
    return Workload(fun, [x0], args)


def quartic(x, b):
    return (x**4 / 4 + x**2 / 2 - b * x).sum() + 2 * ((x[1:] - x[:-1]) ** 2).sum()


def coupled_quartic(n=10**6):
    b = np.random.default_rng(0).normal(size=n)
    return Workload(quartic, [np.zeros(n)], (b,), maxiter=200)


WORKLOADS = {
    "Rosenbrock 2": lambda: chained_rosenbrock(2),
    "Rosenbrock 100": lambda: chained_rosenbrock(100),
    "Rosenbrock 1,000": lambda: chained_rosenbrock(1000),
    "digits": digits,
    "breast cancer": breast_cancer,
    "cluster": cluster,
    "photograph": photograph,
    "quartic": coupled_quartic,
    "valley 3": lambda: valley(3),
    "valley 60": lambda: valley(60),
    "deblurring": deblurring,
    "Gaussian process": gaussian_process,
    "ODE fit": ode_fit,
    **{name: lambda make=make: training(make()) for name, make in neural.NETWORKS.items()},
    **{name: lambda make=make: fit(*make()) for name, make in everyday.FITS.items()},
}
