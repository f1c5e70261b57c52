"""Small tanh networks, as lists of layers: two that solve a PDE, and one that fits a surface.

Each but the `WIDE` ones has more points than weights, so that a lower loss means a better solution.
The PDEs' boundary conditions are built into u, as Urbán, Stefanou and Pons (2025) do.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

VISCOSITY = 0.05


class Network(NamedTuple):
    loss: Callable  # (layers, *args)
    layers: list
    args: tuple
    model: Callable  # (layers, points)
    truth: Callable  # (points)

    def error(self, layers):
        """The relative L2 error against the true solution, at points that the loss never saw."""
        points = np.random.default_rng(1).uniform(size=(4096, 2))
        truth = self.truth(points)
        return float(np.linalg.norm(self.model(layers, points) - truth) / np.linalg.norm(truth))


def glorot(*widths):
    rng = np.random.default_rng(0)
    return [
        {"w": rng.normal(size=(m, n)) * np.sqrt(2 / (m + n)), "b": np.zeros(n)}
        for m, n in itertools.pairwise(widths)
    ]


def mlp(layers, points):
    h = 2 * points - 1
    for layer in layers[:-1]:
        h = jnp.tanh(h @ layer["w"] + layer["b"])
    return (h @ layers[-1]["w"] + layers[-1]["b"])[:, 0]


def halton(count):
    """Points spread evenly over the unit square."""
    index, places = np.arange(1, count + 1)[:, None], np.arange(count.bit_length())
    return np.stack([(index // b**places % b) @ (1 / b ** (places + 1)) for b in (2, 3)], axis=1)


def derivatives(u, points, axis):
    """u, and its first two derivatives along an axis."""
    along = jnp.zeros_like(points).at[:, axis].set(1)
    (value, slope), (_, bend) = jax.jvp(lambda p: jax.jvp(u, (p,), (along,)), (points,), (along,))
    return value, slope, bend


def poisson(hidden=(20, 20), count=600):
    """−Δu = 5π² sin πx sin 2πy on the unit square, and u = 0 on its edge."""

    def model(layers, points):
        x, y = points.T
        return 16 * x * (1 - x) * y * (1 - y) * mlp(layers, points)

    def truth(points):
        return np.sin(np.pi * points[:, 0]) * np.sin(2 * np.pi * points[:, 1])

    def loss(layers, points, source):
        bends = [derivatives(lambda p: model(layers, p), points, axis)[2] for axis in (0, 1)]
        return jnp.mean((sum(bends) + source) ** 2)

    points = halton(count)
    return Network(
        loss, glorot(2, *hidden, 1), (points, 5 * np.pi**2 * truth(points)), model, truth
    )


def burgers():
    """uₜ + uuₓ = νuₓₓ for |x| < 1 and t < 1, from u = −sin πx. A point is ((x + 1) / 2, t)."""

    def model(layers, points):
        x, t = 2 * points[:, 0] - 1, points[:, 1]
        return t * (1 - x**2) * mlp(layers, points) - jnp.sin(jnp.pi * x)

    def truth(points):
        """Cole and Hopf's solution, by Gauss-Hermite quadrature."""
        nodes, weights = np.polynomial.hermite.hermgauss(100)
        y = 2 * points[:, :1] - 1 - np.sqrt(4 * VISCOSITY * points[:, 1:]) * nodes
        heat = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * VISCOSITY))
        return -np.sum(np.sin(np.pi * y) * heat, axis=1) / np.sum(heat, axis=1)

    def loss(layers, points):
        solution = lambda p: model(layers, p)
        u, slope, bend = derivatives(solution, points, 0)
        rate = derivatives(solution, points, 1)[1]
        return jnp.mean((rate + u * slope / 2 - VISCOSITY * bend / 4) ** 2)

    return Network(loss, glorot(2, 16, 16, 16, 1), (halton(700),), model, truth)


def franke(points):
    """Franke's (1979) surface."""
    x, y = 9 * points.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def misfit(layers, points, heights):
    return jnp.mean((mlp(layers, points) - heights) ** 2)


def surface(hidden=(30, 30), count=1200):
    points = halton(count)
    return Network(misfit, glorot(2, *hidden, 1), (points, franke(points)), mlp, franke)


NETWORKS = {"Poisson": poisson, "Burgers": burgers, "surface": surface}
# These have 9,697 weights.
WIDE = {
    "Poisson": functools.partial(poisson, (96, 96), 1000),
    "surface": functools.partial(surface, (96, 96), 4000),
}
