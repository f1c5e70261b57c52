"""The timed problems. Each is solved to ‖g‖∞ ≤ 1e-6 in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GTOL = 1e-6


class Workload(NamedTuple):
    fun: Callable  # (x, *args), with x flat
    starts: list
    args: tuple = ()
    maxiter: int = 20_000

    def is_solved_at(self, x):
        return float(jnp.max(jnp.abs(jax.grad(self.fun)(x, *self.args)))) <= GTOL


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chained_rosenbrock(n):
    return Workload(rosenbrock, [np.resize([-1.2, 1.0], n)], maxiter=50_000)


def digits():
    """Multinomial logistic regression, with scikit-learn's default penalty."""
    from sklearn.datasets import load_digits

    def loss(x, features, one_hot):
        weights = x[10:].reshape(64, 10)
        logits = features @ weights + x[:10]
        misfit = jnp.sum(jax.nn.logsumexp(logits, axis=1)) - jnp.sum(logits * one_hot)
        return (misfit + jnp.sum(weights**2) / 2) / len(features)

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


def photograph():
    """Smoothed total-variation denoising of scikit-image's 512 × 512 camera."""
    from skimage.data import camera

    def energy(x, noisy):
        u = x.reshape(noisy.shape)
        down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))

    noisy = camera() / 255 + 0.1 * np.random.default_rng(0).normal(size=(512, 512))
    return Workload(energy, [noisy.reshape(-1)], (noisy,), maxiter=1000)


def quartic(x, b):
    return jnp.sum(x**4 / 4 + x**2 / 2 - b * x) + 2 * jnp.sum((x[1:] - x[:-1]) ** 2)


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
}
