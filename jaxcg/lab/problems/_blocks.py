"""Problems that sum one small function over pairs or fours of variables."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcg.lab.problems._definition import ANDREI, Section, Sizes, mgh

problems = Section()

_FOURS = Sizes(least=4, multiple_of=4)


def _pairs(x: Array) -> Array:
    # Sellami et al. list odd sizes, which the sources do not define: the last variable is unused.
    return x[: x.size // 2 * 2].reshape(-1, 2).T


def freudenstein_roth(a: Array, b: Array) -> Array:
    return (-13 + a + ((5 - b) * b - 2) * b) ** 2 + (-29 + a + ((b + 1) * b - 14) * b) ** 2


@problems.add(mgh(1, 21), x0=(-1.2, 1), minimum=0)
def ext_rosenbrock(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@problems.add(ANDREI, x0=(-1.2, 1), minimum=0)
def ext_white_holst(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@problems.add(
    f"{mgh(2)}; {ANDREI}",
    x0=(0.5, -2),
    minimum=0,
    note="Descent from x0 commonly reaches a local minimum of about 48.98425 a pair.",
)
def ext_freudenstein_roth(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(freudenstein_roth(a, b))


@problems.add(ANDREI, x0=(1, 0.8), minimum=0)
def ext_beale(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(
        (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
    )


@problems.add(
    mgh(3),
    x0=(0, 1),
    minimum=0,
    note="The source has n = 2; repeating it over pairs is an assumption.",
)
def ext_powell_badly_scaled(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((1e4 * a * b - 1) ** 2 + (jnp.exp(-a) + jnp.exp(-b) - 1.0001) ** 2)


@problems.add(ANDREI, x0=1, minimum=0)
def ext_himmelblau(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


@problems.add(ANDREI, x0=2, minimum=0)
def ext_tridiagonal_1(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@problems.add(ANDREI, x0=0.1, minimum=0)
def ext_bd1(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a**2 + b**2 - 2) ** 2 + (jnp.exp(a - 1) - b) ** 2)


@problems.add(ANDREI, x0=(3, 0.1), minimum=lambda n: 0.7731991 * (n // 2), kind="approximate")
def ext_psc1(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + jnp.sin(a) ** 2 + jnp.cos(b) ** 2)


@problems.add(
    ANDREI,
    x0=(1.1, 0.1),
    minimum=lambda n: -1.000624 * (n // 2),
    kind="approximate",
    note="CUTEst's MARATOSB has 1e6 in place of 100.",
)
def ext_maratos(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


@problems.add(ANDREI, x0=(0, -1), minimum=lambda n: (1 + math.log(20)) / 20 * (n // 2))
def ext_cliff(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(((a - 3) / 100) ** 2 - (a - b) + jnp.exp(20 * (a - b)))


@problems.add(ANDREI, x0=0, minimum=0)
def ext_hiebert(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a - 10) ** 2 + (a * b - 50000) ** 2)


@problems.add(ANDREI, x0=1, minimum=0)
def ext_denschnb(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a - 2) ** 2 + (a - 2) ** 2 * b**2 + (b + 1) ** 2)


@problems.add(ANDREI, x0=(2, 0), minimum=0)
def ext_denschnf(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2)


@problems.add(ANDREI, x0=1, minimum=0)
def diagonal_4(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum(a**2 + 100 * b**2) / 2


@problems.add(
    "Customary in the CG literature",
    x0=-2,
    minimum=0,
    note="Neither the formula nor the start has been confirmed against a source.",
)
def shallow(x: Array) -> Array:
    a, b = _pairs(x)
    return jnp.sum((a**2 - b) ** 2 + (1 - a) ** 2)


@problems.add(mgh(13, 22), x0=(3, -1, 0, 1), minimum=0, sizes=_FOURS)
def ext_powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@problems.add(f"{mgh(14)}; {ANDREI}", x0=(-3, -1), minimum=0, sizes=_FOURS)
def ext_wood(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)
