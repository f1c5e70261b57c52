"""Seeded fits and likelihoods from rough starts, each written once for JAX and NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg


class Family(NamedTuple):
    model: Callable  # (np or jnp, parameters, t) -> the expected data
    t: np.ndarray
    draw: Callable  # rng -> the true parameters, the start, and the size of the noise
    counts: bool = False  # whether the data are Poisson counts

    def loss(self, xp, p, seen):
        expected = self.model(xp, p, np.float32(self.t).astype(p.dtype))
        if self.counts:
            return xp.sum(expected - seen * xp.log(expected))
        return xp.sum((expected - seen) ** 2)

    def cases(self, count, seed=0):
        """The truths, the starts and the data. The last two are rounded to float32."""
        rng, rows = np.random.default_rng(seed), []
        for _ in range(count):
            truth, start, noise = map(np.array, self.draw(rng))
            clean = self.model(np, truth, self.t)
            seen = rng.poisson(clean) if self.counts else rng.normal(clean, noise)
            rows.append((truth, np.float32(start), np.float32(seen)))
        return map(np.array, zip(*rows, strict=True))

    def residuals(self, p, seen):
        """Their sum of squares is the loss, up to a constant and a factor."""
        expected = self.model(np, p, np.float64(np.float32(self.t)))
        if not self.counts:
            return expected - seen
        deviance = expected - seen - scipy.special.xlogy(seen, expected / np.maximum(seen, 1))
        return np.sign(expected - seen) * np.sqrt(2 * np.maximum(deviance, 0))

    @np.errstate(all="ignore")
    def descend(self, p, seen):
        """The sums of squares at p and after SciPy has gone on from it in float64, and its fit."""
        p, seen = np.float64(p), np.float64(seen)
        tight = dict(xtol=1e-14, ftol=1e-14, gtol=None, x_scale=abs(p) + 1e-30, max_nfev=300)
        finite = lambda p: np.nan_to_num(self.residuals(p, seen), nan=1e30).clip(-1e30, 1e30)
        fit = scipy.optimize.least_squares(finite, p, "3-point", **tight)
        return np.sum(self.residuals(p, seen) ** 2), 2 * fit.cost, fit

    def judge(self, truth, x, seen):
        """ "best" at the minimum near the truth, "local" at another minimum, or "wrong"."""
        here, lowest, fit = self.descend(x, seen)
        if here < self.descend(truth, seen)[1] * (1 + 1e-3):
            return "best"
        effects = np.linalg.norm(fit.jac * fit.x, axis=0)  # a plateau has a variable with none
        return (
            "local"
            if here < lowest * (1 + 1e-5) and effects.min() > 1e-7 * effects.max()
            else "wrong"
        )

    def solve(self, starts, data, offset=0.0):
        fun = lambda p, seen, offset: self.loss(jnp, p, seen) + offset
        return jax.device_get(
            jaxcg.minimize_batch(fun, starts, (data, offset), args_axes=(0, None))
        )


def _off(rng, truth, factor):
    return np.array(truth) * factor ** rng.uniform(-1, 1, len(truth))


def _rough(low, high, factor, noise):
    """Parameters from a box, and a start that is off by up to a factor."""

    def draw(rng):
        truth = rng.uniform(low, high)
        return truth, _off(rng, truth, factor), noise * abs(truth[0])

    return draw


def _peak(xp, p, t):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


FAMILIES = {
    "Poisson peak": Family(
        lambda xp, p, t: _peak(xp, p, t) + p[3] * xp.exp(-(t - 100) / p[4]),
        np.arange(100.5, 160),
        lambda rng: ([800, 125, 2, 77000, 30], [400, 124, 3, 61600, 20], 0),
        counts=True,
    ),
    "logistic growth": Family(
        lambda xp, p, t: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))),
        np.linspace(0, 60, 40),
        _rough([200, 0.1, 15], [9000, 0.5, 45], 4, 0.02),
    ),
    "decay with an offset": Family(
        lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2],
        np.linspace(0, 4, 50),
        lambda rng: (rng.uniform([-50, 0.3, 0], [50, 3, 700]), np.ones(3), 0.2),
    ),
    "peak on a background": Family(
        lambda xp, p, t: _peak(xp, p, t) + p[3],
        np.linspace(0, 10, 60),
        _rough([5, 3, 0.4, 1], [500, 7, 1.5, 50], 2, 0.03),
    ),
    "dose and response": Family(
        lambda xp, p, t: p[0] / (1 + xp.exp(p[2] * (xp.log(p[1]) - xp.log(t)))) + p[3],
        np.geomspace(1e-9, 1e-4, 30),
        _rough([50, 1e-7, 0.7, 2], [150, 3e-6, 2, 20], 4, 0.03),
    ),
    "two decays, counted": Family(
        lambda xp, p, t: p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]),
        np.linspace(0, 2e-8, 80),
        _rough([1e4, 3e-10, 1e3, 4e-9], [1e5, 1e-9, 1e4, 9e-9], 3, 0),
        counts=True,
    ),
    "power law": Family(
        lambda xp, p, t: p[0] * t ** p[1] + p[2],
        np.linspace(1, 50, 40),
        lambda rng: (rng.uniform([0.5, 0.4, 0], [20, 2, 300]), np.ones(3), 1),
    ),
}
