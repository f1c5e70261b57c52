"""Least-squares problems of Moré, Garbow and Hillstrom (1981) with any number of variables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.lab.problems._definition import (
    OTHER_MINIMA,
    Section,
    Sizes,
    indices,
    mgh,
    neighbours,
    sum_of_squares,
)

problems = Section()


def _parabola(i: np.ndarray) -> np.ndarray:
    t = i / (i.size + 1)
    return t * (t - 1)


@problems.add(
    mgh(20),
    x0=0,
    minimum={6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10},
    kind="approximate",
    sizes=Sizes(most=31, default=6),
)
def watson(x: Array) -> Array:
    powers = jnp.array(np.vander(np.arange(1, 30) / 29, x.size, increasing=True), x.dtype)
    # Sums, not matrix products, which an accelerator may take in reduced precision.
    value = jnp.sum(powers * x[None, :], axis=1)
    slope = jnp.sum(powers[:, :-1] * (indices(x)[:-1] * x[1:])[None, :], axis=1)
    return sum_of_squares(slope - value**2 - 1) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


@problems.add(mgh(23), x0=lambda i: i, minimum={4: 2.24998e-5, 10: 7.08765e-5}, kind="approximate")
def penalty_1(x: Array) -> Array:
    return 1e-5 * sum_of_squares(x - 1) + (sum_of_squares(x) - 0.25) ** 2


@problems.add(
    mgh(24),
    x0=0.5,
    minimum={4: 9.37629e-6, 10: 2.93661e-4},
    kind="approximate",
    note="f grows as exp(n/5): it overflows from about n = 430 in float32 and 3,500 in float64.",
)
def penalty_2(x: Array) -> Array:
    i, e = indices(x), jnp.exp(x / 10)
    y = jnp.exp(i[1:] / 10) + jnp.exp(i[:-1] / 10)
    penalty = sum_of_squares(e[1:] + e[:-1] - y) + sum_of_squares(e[1:] - math.exp(-0.1))
    return (x[0] - 0.2) ** 2 + 1e-5 * penalty + (jnp.sum((x.size - i + 1) * x**2) - 1) ** 2


@problems.add(mgh(25), x0=lambda i: 1 - i / i.size, minimum=0)
def variably_dimensioned(x: Array) -> Array:
    s = jnp.sum(indices(x) * (x - 1))
    return sum_of_squares(x - 1) + s**2 + s**4


@problems.add(mgh(26), x0=lambda i: np.full(i.size, 1 / i.size), minimum=0, note=OTHER_MINIMA)
def trigonometric(x: Array) -> Array:
    # This is 1 - cos(x). Taken literally, n - sum(cos(x)) is all rounding at large n.
    versine = 2 * jnp.sin(x / 2) ** 2
    return sum_of_squares(jnp.sum(versine) + indices(x) * versine - jnp.sin(x))


@problems.add(mgh(27), x0=0.5, minimum=0, note="CUTEst's BROWNAL agrees only at n = 10.")
def brown_almost_linear(x: Array) -> Array:
    return sum_of_squares(x[:-1] - 1 + jnp.sum(x - 1)) + (jnp.prod(x) - 1) ** 2


@problems.add(mgh(28), x0=_parabola, minimum=0)
def discrete_boundary_value(x: Array) -> Array:
    h = 1 / (x.size + 1)
    before, after = neighbours(x)
    return sum_of_squares(2 * x - before - after + h**2 * (x + h * indices(x) + 1) ** 3 / 2)


@problems.add(mgh(29), x0=_parabola, minimum=0)
def discrete_integral_equation(x: Array) -> Array:
    h = 1 / (x.size + 1)
    t = h * indices(x)
    c = (x + t + 1) ** 3
    up_to_i = jnp.cumsum(t * c)
    _, beyond_i = neighbours(lax.cumsum((1 - t) * c, reverse=True))
    return sum_of_squares(x + h / 2 * ((1 - t) * up_to_i + t * beyond_i))


@problems.add(mgh(30), x0=-1, minimum=0, note=OTHER_MINIMA)
def broyden_tridiagonal(x: Array) -> Array:
    before, after = neighbours(x)
    return sum_of_squares((3 - 2 * x) * x - before - 2 * after + 1)
