"""Float32 code that `float64.call` runs, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxcg.linalg import float64

X = np.float32([0.3, 1.1, 2.7])
MATRIX = np.float32([[4, 1, 0.5], [1, 3, 0.2], [0.5, 0.2, 2]])
WIDE_X, WIDE_MATRIX = np.float64(X), np.float64(MATRIX)


pytestmark = pytest.mark.usefixtures("single_precision")


def in_two_parts(function):
    """Float32 results whose sum holds 48 bits of the function's value."""

    def parts(*arguments):
        value = function(*arguments)
        high = lax.reduce_precision(value, 8, 23)
        return high, value - high

    return lambda *arguments: float64.call(parts, *arguments)


def assert_precise(parts, expected):
    assert parts[0].dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(np.float64(parts[0]) + np.float64(parts[1]), expected, rtol=1e-13)


def loops(x):
    x = lax.scan(lambda x, _: (jnp.sin(x), None), x, length=2)[0]
    x = lax.while_loop(lambda x: x[0] < 1, lambda x: 3 * x, x)
    return lax.cond(x[0] > 1, jax.checkpoint(jnp.exp), jnp.cos, x)


CASES = {
    "loops": (loops, np.exp(9 * np.sin(np.sin(WIDE_X)))),
    "solve": (lambda x: jnp.linalg.solve(MATRIX, x), np.linalg.solve(WIDE_MATRIX, WIDE_X)),
    "eigh": (
        lambda x: jnp.linalg.eigvalsh(MATRIX + jnp.diag(x)),
        scipy.linalg.eigvalsh(WIDE_MATRIX + np.diag(WIDE_X)),
    ),
    "fft": (lambda x: abs(jnp.fft.fft(x * (1 + 2j))), abs(np.fft.fft(WIDE_X * (1 + 2j)))),
    "interp": (
        lambda x: jnp.interp(x, np.arange(4.0), np.arange(4.0) ** 2),
        np.interp(WIDE_X, np.arange(4), np.arange(4) ** 2),
    ),
    "custom rule": (jax.grad(lambda x: jnp.logaddexp(0, x).sum()), 1 / (1 + np.exp(-WIDE_X))),
    "scatter": (lambda x: x.at[0].add(jnp.max(x) / 3), WIDE_X + np.array([WIDE_X[2] / 3, 0, 0])),
    "bfloat16": (lambda x: (x.astype(jnp.bfloat16) / 3).astype(x.dtype), WIDE_X / 3),
}


@pytest.mark.parametrize("name", CASES)
def test_operations_have_the_accuracy_of_float64(name):
    function, expected = CASES[name]
    assert_precise(in_two_parts(function)(X), expected)


def test_it_works_under_jit_vmap_and_scan_with_values_that_it_closes_over():
    def lane(x, shift):
        step = lambda _, x: (None, in_two_parts(lambda x: jnp.exp(x + shift))(x))
        return lax.scan(step, None, x)[1]

    parts = jax.jit(jax.vmap(lane, (None, 0)))(X, X)
    assert_precise(parts, np.exp(WIDE_X + WIDE_X[:, None]))


def test_random_draws_are_those_of_float32():
    draw = lambda key: jax.random.uniform(key, (5,))
    np.testing.assert_array_equal(float64.call(draw, jax.random.key(0)), draw(jax.random.key(0)))


def test_derivatives_in_both_modes_survive_a_cancellation():
    large = np.float32(1e5)
    function = lambda x: float64.call(lambda x: jnp.sum((x + large) ** 2 - 2 * large * x), x)
    for derivative in jax.grad(function), jax.jacfwd(function):
        np.testing.assert_allclose(derivative(X), 2 * X, rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(function)(X), 2 * np.eye(3), rtol=1e-6)


def test_a_callback_keeps_its_dtype_and_sets_the_rounding_error():
    def on_host(x):
        assert x.dtype == np.float32
        return np.sin(x)

    function = lambda x: jax.pure_callback(on_host, jax.typeof(X), 2 * x)
    np.testing.assert_array_equal(float64.call(function, X), np.sin(2 * X))
    errors = [float64.rounding_error(jax.make_jaxpr(f)(X)) for f in (function, loops)]
    assert errors == [np.finfo(np.float32).eps, np.finfo(np.float64).eps]
