"""Points where the Hessian is singular: some are minima, and some only look like one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

# name: the objective, the start, and its least value. They share a compilation through a switch.
MINIMA = {
    "product": (lambda x, y: (x * y - 2) ** 2, [0, 0], 0),
    "quartic": (lambda x, y: x**4 + y**4, [1, -2], 0),
    "sixth power": (lambda x, y: (x - 1) ** 6 + (y - x) ** 2, [3, -2], 0),
    "unused": (lambda x, y: (x - 1) ** 2, [0, 3], 0),
    "hinge": (lambda x, y: 5 + (x - 1) ** 2 + jnp.maximum(0, y - 2) ** 2, [0, 3], 5),
    "cubed hinge": (lambda x, y: (x - 1) ** 2 + jnp.maximum(0, y - 2) ** 3, [0, 30], 0),
    "hinge of a sum": (lambda x, y: jnp.maximum(0, x + y) ** 2, [7, 3], 0),
    "squared product": (lambda x, y: (x * y) ** 2, [1, 2], 0),
    "modulus": (
        lambda x, y: abs(x + 1j * y - (0.3 + 7j)) ** 2 + abs((x - 0.3) * 1j) ** 2,
        [1, 2],
        0,
    ),
    "norm": (lambda x, y: jnp.hypot(x + y - 0.3, x - y) ** 2, [100, 2], 0),
    "ring": (lambda x, y: (x**2 + y**2 - 1) ** 2, [3, 0.1], 0),
}
RUNAWAYS = {
    "exponential": (lambda x, y: jnp.exp(-x) + y**2, [0, 1]),
    "diagonal exponential": (lambda x, y: jnp.exp(-x - y) + (x - y) ** 2, [0, 1]),
    "reciprocal": (lambda x, y: 1 / x + y**2, [1, 1]),
    "tanh": (lambda x, y: (jnp.tanh(x) - 2) ** 2 + (y - 1) ** 2, [0, 0]),
    "saturated start": (lambda x, y: (jnp.tanh(x) - 2) ** 2 + (y - 1) ** 2, [50, 0]),
    "Gaussian tail": (lambda x, y: jnp.exp(-(x**2)) + y**2, [1, 1]),
}
UNBOUNDED = {
    "cube": (lambda x, y: x**3 + y**2, [1, 1]),
    "late cube": (lambda x, y: (x - 5) ** 3 + y**2, [6, 1]),
}
CASES = MINIMA | RUNAWAYS | UNBOUNDED


def objective(x, index, offset):
    return jax.lax.switch(index, [case[0] for case in CASES.values()], *x) + offset


@pytest.fixture(params=[False, pytest.param(True, marks=pytest.mark.slow)], ids=["32", "64"])
def solve(request):
    def solve(name, offset):
        args = np.int32(list(CASES).index(name)), offset
        return jax.device_get(jaxcg.minimize(objective, CASES[name][1], jax.device_put(args)))

    with jax.enable_x64(request.param):
        yield solve


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("name", MINIMA)
def test_a_singular_minimum_is_a_success(solve, name, offset):
    fun, _, least = MINIMA[name]
    result = solve(name, offset)
    with jax.enable_x64(True):
        assert result.success and fun(*np.float64(result.x)) < least + 1e-10, result


@pytest.mark.parametrize("offset", [0.0, 1e3])
@pytest.mark.parametrize("name", RUNAWAYS)
def test_an_asymptote_is_no_minimum(solve, name, offset):
    result = solve(name, offset)
    assert result.status == Status.NO_MINIMUM and np.isfinite(result.x).all(), result


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_inflection_is_passed(solve, name, offset):
    assert solve(name, offset).status == Status.UNBOUNDED


def test_a_start_where_f_is_constant_even_in_float64_is_no_success():
    t = np.linspace(0, 10, 50)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    misfit = lambda p: jnp.sum((peak(p) - peak(jnp.array([3, 5, 1, 0.5]))) ** 2)
    starts = np.float32([[1, 60, 1, 0], [2, -80, 1, 1], [5, 200, 2, 0], [1, 30, 0.3, 0]])
    with jax.enable_x64(False):
        runs = jaxcg.minimize_batch(misfit, starts)
    assert not np.any(runs.success & (runs.fun > 1e-8))
    assert set(np.asarray(runs.status)) <= {Status.CONVERGED, Status.NO_MINIMUM}


@pytest.mark.varied
@pytest.mark.parametrize("n", [2, 100])
def test_a_linear_variable_beside_stiff_ones_is_unbounded(n):
    fun = lambda x, stiffness: stiffness * jnp.sum((x[1:] - 1) ** 2) - x[0]
    for stiffness in 1.0, 1e8, 1e16:
        result = jaxcg.minimize(fun, np.linspace(1.5, 0.5, n, dtype="f"), stiffness)
        assert result.status == Status.UNBOUNDED
