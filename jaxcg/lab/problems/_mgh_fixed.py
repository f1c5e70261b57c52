"""Least-squares problems of Moré, Garbow and Hillstrom (1981) with a fixed number of variables."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.lab.problems._blocks import ext_beale
from jaxcg.lab.problems._definition import (
    Definition,
    Objective,
    Section,
    Sizes,
    indices,
    mgh,
    sum_of_squares,
)

problems = Section()

# fmt: off
_BARD_Y = (
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39,
)
_GAUSSIAN_Y = (
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989, 0.3521, 0.2420, 0.1295, 0.0540,
    0.0175, 0.0044, 0.0009,
)
_MEYER_Y = (
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307,
    2872,
)
_KOWALIK_OSBORNE_Y = (
    0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246,
)
_KOWALIK_OSBORNE_U = (
    4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625,
)
_OSBORNE_1_Y = (
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751, 0.718, 0.685,
    0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490, 0.478, 0.467, 0.457, 0.448,
    0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
)
_OSBORNE_2_Y = (
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
)
# fmt: on


def _exactly(n: int) -> Sizes:
    return Sizes(least=n, most=n, default=n)


@functools.cache
def _jennrich_sampson_with(m: int) -> Objective:
    def jennrich_sampson(x: Array) -> Array:
        i = indices(x, m)
        return sum_of_squares(2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1]))

    return jennrich_sampson


# The one problem whose size cannot be read from x.
problems["jennrich_sampson"] = Definition(
    objective=_jennrich_sampson_with,
    start=lambda m: np.array([0.3, 0.4]),
    minimum={10: 124.362}.get,
    minimum_kind="approximate",
    sizes=Sizes(default=10),
    source=mgh(6),
    note="Always two variables: n is the number of residuals.",
)


@problems.add(mgh(4), x0=(1, 1), minimum=0, sizes=_exactly(2))
def brown_badly_scaled(x: Array) -> Array:
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


@problems.add(mgh(5), x0=(1, 1), minimum=0, sizes=_exactly(2))
def beale(x: Array) -> Array:
    return ext_beale(x)


@problems.add(mgh(7), x0=(-1, 0, 0), minimum=0, sizes=_exactly(3))
def helical_valley(x: Array) -> Array:
    turns = jnp.arctan2(x[1], x[0]) / (2 * jnp.pi)
    # The source cuts the angle along the negative x2 axis; arctan2's cut would pass through x0.
    theta = jnp.where(turns < -0.25, turns + 1, turns)
    radius = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
    return 100 * (x[2] - 10 * theta) ** 2 + 100 * (radius - 1) ** 2 + x[2] ** 2


@problems.add(mgh(8), x0=(1, 1, 1), minimum=8.21488e-3, kind="approximate", sizes=_exactly(3))
def bard(x: Array) -> Array:
    i, y = indices(x, 15), jnp.array(_BARD_Y, x.dtype)
    return sum_of_squares(y - x[0] - i / ((16 - i) * x[1] + jnp.minimum(i, 16 - i) * x[2]))


@problems.add(mgh(9), x0=(0.4, 1, 0), minimum=1.12793e-8, kind="approximate", sizes=_exactly(3))
def gaussian(x: Array) -> Array:
    t, y = (8 - indices(x, 15)) / 2, jnp.array(_GAUSSIAN_Y, x.dtype)
    return sum_of_squares(x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y)


@problems.add(mgh(10), x0=(0.02, 4000, 250), minimum=87.9459, kind="approximate", sizes=_exactly(3))
def meyer(x: Array) -> Array:
    t, y = 45 + 5 * indices(x, 16), jnp.array(_MEYER_Y, x.dtype)
    return sum_of_squares(x[0] * jnp.exp(x[1] / (t + x[2])) - y)


@problems.add(
    mgh(11),
    x0=(5, 2.5, 0.15),
    minimum=0,
    sizes=_exactly(3),
    note="The source leaves the number of residuals free; it is 10 here. CUTEst has 99.",
)
def gulf(x: Array) -> Array:
    t = indices(x, 10) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return sum_of_squares(jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t)


@problems.add(
    mgh(12),
    x0=(0, 10, 20),
    minimum=0,
    sizes=_exactly(3),
    note="The source leaves the number of residuals free; it is 10 here.",
)
def box_3d(x: Array) -> Array:
    t = indices(x, 10) / 10
    y = jnp.exp(-t) - jnp.exp(-10 * t)
    return sum_of_squares(jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * y)


@problems.add(
    mgh(15), x0=(0.25, 0.39, 0.415, 0.39), minimum=3.07506e-4, kind="approximate", sizes=_exactly(4)
)
def kowalik_osborne(x: Array) -> Array:
    u, y = jnp.array(_KOWALIK_OSBORNE_U, x.dtype), jnp.array(_KOWALIK_OSBORNE_Y, x.dtype)
    return sum_of_squares(y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3]))


@problems.add(
    mgh(16),
    x0=(25, 5, -5, -1),
    minimum=85822.2,
    kind="approximate",
    sizes=_exactly(4),
    note="The source leaves the number of residuals free; it is 20 here.",
)
def brown_dennis(x: Array) -> Array:
    t = indices(x, 20) / 5
    r = (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2
    return sum_of_squares(r)


@problems.add(
    mgh(17),
    x0=(0.5, 1.5, -1, 0.01, 0.02),
    minimum=5.46489e-5,
    kind="approximate",
    sizes=_exactly(5),
)
def osborne_1(x: Array) -> Array:
    t, y = 10 * (indices(x, 33) - 1), jnp.array(_OSBORNE_1_Y, x.dtype)
    return sum_of_squares(y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4]))


@problems.add(
    mgh(18),
    x0=(1, 2, 1, 1, 1, 1),
    minimum=0,
    sizes=_exactly(6),
    note="The source leaves the number of residuals free; it is 13 here. "
    "Descent from x0 often stops at a stationary value of about 5.65565e-3.",
)
def biggs_exp6(x: Array) -> Array:
    t = indices(x, 13) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return sum_of_squares(model - y)


@problems.add(
    mgh(19),
    x0=(1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
    minimum=4.01377e-2,
    kind="approximate",
    sizes=_exactly(11),
)
def osborne_2(x: Array) -> Array:
    t, y = (indices(x, 65) - 1) / 10, jnp.array(_OSBORNE_2_Y, x.dtype)
    peaks = x[1:4, None] * jnp.exp(-((t[None, :] - x[8:11, None]) ** 2) * x[5:8, None])
    return sum_of_squares(y - x[0] * jnp.exp(-t * x[4]) - peaks.sum(axis=0))
