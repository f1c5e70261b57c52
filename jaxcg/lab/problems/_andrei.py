"""The problems of Andrei (2008) that are neither sums over blocks nor named after CUTE's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.lab.problems._definition import (
    ANDREI,
    OTHER_MINIMA,
    Section,
    indices,
    neighbours,
    sum_of_squares,
)
from jaxcg.lab.problems._mgh_scalable import trigonometric

problems = Section()


def _diagonal_2_minimum(n: int) -> float:
    i = np.arange(1, n + 1)
    return np.sum((1 + np.log(i)) / i)


def _hager_minimum(n: int) -> float:
    i = np.arange(1, n + 1)
    return np.sum(np.sqrt(i) * (1 - np.log(i) / 2))


@problems.add(ANDREI, x0=1, minimum=lambda n: n * (n + 1) / 20)
def raydan_1(x: Array) -> Array:
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


@problems.add(ANDREI, x0=1, minimum=lambda n: n)
def raydan_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


@problems.add(ANDREI, x0=lambda i: 1 / i, minimum=_diagonal_2_minimum)
def diagonal_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x / indices(x))


@problems.add(ANDREI, x0=1, minimum=_hager_minimum)
def hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(indices(x)) * x)


@problems.add(ANDREI, x0=1, minimum=lambda n: -1 / (2 * n))
def qf1(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) / 2 - x[-1]


@problems.add(ANDREI, x0=0.5, minimum=None)
def qf2(x: Array) -> Array:
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


@problems.add(
    ANDREI,
    x0=lambda i: i,
    minimum=None,
    note="Some transcriptions subtract 0.25 from every square, not once from their sum.",
)
def ext_penalty(x: Array) -> Array:
    return sum_of_squares(x[:-1] - 1) + (sum_of_squares(x) - 0.25) ** 2


@problems.add(ANDREI, x0=1, minimum=lambda n: (2 * n - 2.5) ** 2 / n)
def ext_qp1(x: Array) -> Array:
    return sum_of_squares(x[:-1] ** 2 - 2) + (sum_of_squares(x) - 0.5) ** 2


@problems.add(ANDREI, x0=1, minimum=0)
def ext_qp2(x: Array) -> Array:
    return sum_of_squares(x[:-1] ** 2 - jnp.sin(x[:-1])) + (sum_of_squares(x) - 100) ** 2


@problems.add(ANDREI, x0=0.2, minimum=0, note=OTHER_MINIMA)
def ext_trigonometric(x: Array) -> Array:
    return trigonometric(x)


@problems.add(ANDREI, x0=1, minimum=None)
def ext_tridiagonal_2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


@problems.add(ANDREI, x0=2, minimum=None)
def gen_tridiagonal_1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@problems.add(ANDREI, x0=-1, minimum=0, note=OTHER_MINIMA)
def gen_tridiagonal_2(x: Array) -> Array:
    before, after = neighbours(x)
    return sum_of_squares((5 - 3 * x - x**2) * x - before - 3 * after + 1)


@problems.add(ANDREI, x0=(-1.2, 1), minimum=0, note="Not CUTEst's GENROSE.")
def gen_rosenbrock(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@problems.add(
    ANDREI,
    x0=(3, 0.1),
    minimum=None,
    note="Some transcriptions take the sine and the cosine of the same variable.",
)
def gen_psc1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + jnp.sin(a) ** 2 + jnp.cos(b) ** 2)


@problems.add(ANDREI, x0=1, minimum=0)
def gen_quartic(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(a**2 + (b + a**2) ** 2)
