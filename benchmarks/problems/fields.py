"""Energies of fields on the unit square or cube, each for any number of points a side."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.problems import workloads


class Field(NamedTuple):
    fun: Callable  # (x, *args)
    x0: np.ndarray
    args: tuple = ()
    bounds: jaxcg.Bounds | None = None


def points(side, axes=2):
    """The coordinates of the unknowns, and of the boundary around them."""
    return np.meshgrid(*[np.linspace(0, 1, side + 2)] * axes, indexing="ij")


def inner(u):
    return u[(slice(1, -1),) * u.ndim]


def dirichlet(u):
    """The sum of the squared differences, with 0 on the boundary."""
    u = jnp.pad(u, 1)
    return sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in range(u.ndim)) / 2


def load(side, axes=2):
    """A smooth force with no symmetry, times the area of a cell."""
    x, y, *_ = points(side, axes)
    return inner(1 + np.sin(5 * x + 2 * y) + x * np.cos(7 * y)) / (side + 1) ** 2


def minimal_surface(side):
    def area(u, frame):
        u = (frame + jnp.pad(u, 1)) * (len(u) + 1)
        down, across = jnp.diff(u, axis=0) ** 2, jnp.diff(u, axis=1) ** 2
        upper, lower = down[:, :-1] + across[:-1], down[:, 1:] + across[1:]
        return jnp.mean(jnp.sqrt(1 + upper) + jnp.sqrt(1 + lower)) / 2

    x, y = points(side)
    frame = 0.3 * (np.sin(2 * np.pi * x) + np.cos(3 * np.pi * y) * x)
    frame[1:-1, 1:-1] = 0
    return Field(area, np.zeros((side, side)), (frame,))


def membrane(side, axes=2):
    def energy(u, force):
        return dirichlet(u) + jnp.sum(u**4 / (4 * (len(u) + 1) ** 2) - force * u)

    return Field(energy, np.zeros((side,) * axes), (50 * load(side, axes),))


def diffusion(side):
    """A quadratic, whose coefficient varies 50-fold."""

    def energy(u, k, force):
        v = jnp.pad(u, 1)
        down = (k[1:] + k[:-1]) * jnp.diff(v, axis=0) ** 2
        across = (k[:, 1:] + k[:, :-1]) * jnp.diff(v, axis=1) ** 2
        return (jnp.sum(down) + jnp.sum(across)) / 4 - jnp.sum(force * u)

    x, y = points(side)
    k = 50 ** (np.sin(2 * np.pi * x) * np.sin(3 * np.pi * y) / 2)
    return Field(energy, np.zeros((side, side)), (k, load(side)))


def plate(side):
    """Clamped, and so of fourth order."""

    def energy(u, force):
        v = jnp.pad(u, 2)
        bend = jnp.diff(v, 2, axis=0)[:, 1:-1] + jnp.diff(v, 2, axis=1)[1:-1]
        return (len(u) + 1) ** 2 * jnp.sum(bend**2) / 2 - jnp.sum(force * u)

    return Field(energy, np.zeros((side, side)), (load(side),))


def condensate(side):
    """Gross and Pitaevskii's energy of the normalised field, in a harmonic trap of width 16."""

    def energy(u, trap):
        u, cell = u / jnp.linalg.norm(u), (16 / (len(u) + 1)) ** 2
        return (dirichlet(u) + 250 * jnp.sum(u**4)) / cell + jnp.sum(trap * u**2)

    x, y = (16 * inner(v) - 8 for v in points(side))
    trap = (x**2 + y**2) / 2
    return Field(energy, np.exp(-trap / 4), (trap,))


def scattered(side):
    """A smooth surface through 60 points, with free edges."""

    def energy(u, rows, columns, heights):
        rough = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return rough / 2 + 10 * jnp.sum((u[rows, columns] - heights) ** 2)

    x, y = np.random.default_rng(0).uniform(size=(2, 60))
    places = (side * x).astype(np.int32), (side * y).astype(np.int32)
    return Field(energy, np.zeros((side, side)), (*places, np.sin(5 * x) * np.cos(4 * y)))


def deblurring(side):
    fun, [x0], args, *_ = workloads.deblurring(side)
    return Field(fun, x0, args)


def elasticity(side):
    """A neo-Hookean square that is held along one edge, and sags. Poisson's ratio is 1/3."""

    def energy(u):
        side = len(u)
        v = side * jnp.pad(u, ((1, 0), (0, 0), (0, 0)))
        down, across = jnp.diff(v, axis=0), jnp.diff(v, axis=1)

        def stored(a, b):
            growth = a[..., 0] + b[..., 1] + a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
            stretch = jnp.sum(a**2 + b**2, -1) / 2 + a[..., 0] + b[..., 1]
            return jnp.mean(stretch - jnp.log1p(growth) + jnp.log1p(growth) ** 2)

        triangles = stored(down[:, :-1], across[:-1]) + stored(down[:, 1:], across[1:])
        return triangles / 2 + 0.1 * jnp.mean(u[..., 1])

    return Field(energy, np.zeros((side, side, 2)))


def obstacle(side):
    """A membrane over a dome."""
    x, y = (2 * inner(v) - 1 for v in points(side))
    dome = 0.5 - 2 * (x**2 + y**2)
    return Field(dirichlet, np.zeros((side, side)), bounds=jaxcg.Bounds(dome))


# Each takes the side of a square grid with about as many points as it is to have.
FIELDS = {
    "minimal surface": minimal_surface,
    "membrane": membrane,
    "diffusion": diffusion,
    "plate": plate,
    "condensate": condensate,
    "scattered points": scattered,
    "deblurring": deblurring,
    "membrane in 3D": lambda side: membrane(round(side ** (2 / 3)), 3),
    "elasticity": elasticity,
    "obstacle": obstacle,
}
