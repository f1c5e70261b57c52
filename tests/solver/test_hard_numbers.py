"""Bad scaling, low precision, and values that are not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock, scaled_rosenbrock, start

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.parametrize("method", ["auto", pytest.param("cg", marks=pytest.mark.slow)])

# Objectives of two variables, behind one switch so that they share a compilation.
PAIRS = {
    "rosenbrock": rosenbrock,
    "quartic": lambda x: jnp.sum(x**4),
    "zero at the start": lambda x: (x[0] - 3) ** 2 + (x[1] + 4) ** 2 - 25,
    "walled": lambda x: jnp.where(jnp.any(abs(x) > 0.05), jnp.inf, jnp.sum((x - 0.04) ** 2)),
    "huber": lambda x: jnp.sum(huber(x - jnp.array([400, -300], x.dtype))),
    "linear": lambda x: -jnp.sum(x),
    "concave": lambda x: -jnp.sum(x**2),
    "logarithm": lambda x: jnp.sum(x - 7 * jnp.log(x)),
    "endless logarithm": lambda x: -jnp.sum(jnp.log(x)),
    "root": lambda x: jnp.sum(jnp.sqrt(x)),
    "kink": lambda x: jnp.abs(x[0] - 2 * x[1]) + 0.01 * jnp.sum((x - 5) ** 2),
    "cancelling": lambda x: jnp.sum((x + 1.1) ** 2 - 2.2 * x),
    "steep": lambda x: jnp.sum(jnp.exp(x) - x),
}


def huber(error):
    return jnp.where(abs(error) < 1, error**2 / 2, abs(error) - 0.5)


def pair(x, index, scale, offset):
    return scale * jax.lax.switch(index, list(PAIRS.values()), x) + offset


def solve(name, x0, method, scale=1.0, offset=0.0, dtype=np.float64):
    args = np.array(list(PAIRS).index(name), np.int32), scale, offset
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jaxcg.minimize(pair, np.array(x0, dtype), args, method=method))


@pytest.mark.parametrize(
    ("name", "x0", "options", "solution", "tolerance"),
    [
        ("rosenbrock", start(), dict(dtype=np.float32), 1, 1e-3),
        ("rosenbrock", start(), dict(dtype=np.float32, offset=1e6), 1, 1e-2),
        ("rosenbrock", start(), dict(dtype=np.float32, scale=1e20), 1, 1e-2),
        ("rosenbrock", start(), dict(dtype=np.float32, scale=1e-20), 1, 1e-2),
        ("rosenbrock", start(), dict(scale=1e200), 1, 1e-4),
        ("rosenbrock", start(), dict(scale=1e-200), 1, 1e-4),
        ("rosenbrock", [-120, 100], dict(scale=1e-12), 1, 1e-4),
        ("rosenbrock", [-120, 100], {}, 1, 1e-4),
        ("quartic", [1, 2], {}, 0, 8e-4),
        ("quartic", [1, 2], dict(dtype=np.float32), 0, 8e-4),
        ("zero at the start", [0, 0], {}, [3, -4], 1e-9),
        ("logarithm", [0.01, 0.01], dict(dtype=np.float32), 7, 1e-4),
        ("logarithm", [1, 1], dict(dtype=np.float32), 7, 1e-4),
        ("logarithm", [200, 200], dict(dtype=np.float32), 7, 1e-4),
        ("logarithm", [0.01, 200], dict(dtype=np.float32), 7, 1e-4),
        ("walled", [-0.04, 0], {}, 0.04, 1e-9),
        ("huber", [0, 0], {}, [400, -300], 1e-8),
        ("cancelling", [1, -2], {}, 0, 1e-9),
        ("cancelling", [1, -2], dict(dtype=np.float32), 0, 1e-5),
        ("steep", [80, -50], dict(dtype=np.float32), 0, 1e-5),
        ("steep", [600, 3], {}, 0, 1e-9),
    ],
)
def test_it_succeeds_at_the_minimum_and_again_from_there(
    method, name, x0, options, solution, tolerance
):
    for _ in range(2):
        result = solve(name, x0, method, **options)
        assert result.status == Status.CONVERGED
        assert np.abs(result.x - solution).max() <= tolerance
        x0 = result.x


def test_the_units_of_f_hardly_change_the_cost(method):
    results = [solve("rosenbrock", start(), method, scale) for scale in (1.0, 1e-12, 1e12)]
    for result in results:
        assert result.success and np.abs(result.x - 1).max() < 1e-4
        assert result.nfev == pytest.approx(results[0].nfev, rel=0.3)


def test_a_start_at_the_minimiser_takes_no_iteration(method):
    result = solve("rosenbrock", [1, 1], method)
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)


@pytest.mark.parametrize(
    ("name", "x0"), [("logarithm", [-1, 1]), ("root", [0, 1]), ("walled", [np.inf, 0])]
)
def test_a_start_that_is_not_finite(method, name, x0):
    result = solve(name, x0, method)
    assert (result.status, result.nfev) == (Status.NOT_FINITE, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["linear", "concave", "endless logarithm"])
def test_unbounded(method, name, dtype):
    result = solve(name, [1, 1], method, dtype=dtype)
    assert result.status == Status.UNBOUNDED
    assert np.all(np.isfinite(result.x)) and np.isfinite(result.fun)
    assert result.nfev <= 200 or name == "endless logarithm"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["kink", "root"])
def test_a_stall_at_a_kink_or_an_edge_is_no_success(method, name, dtype):
    result = solve(name, [1, 3], method, dtype=dtype)
    assert result.status in (Status.PRECISION_LIMIT, Status.SEARCH_FAILED)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_variables_of_mixed_magnitudes(method, dtype):
    c = np.array([1e-4, 1, 1e4], dtype)
    result = jaxcg.minimize(lambda x: jnp.sum((x / c - 1) ** 2), 2 * c, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, c, rtol=1e-4)


@pytest.mark.parametrize("rate", [0.3, 2.1])
def test_a_tolerance_beyond_float32_is_the_precision_limit(method, rate):
    fun = lambda x, c: jnp.sum(jnp.exp(x) - c * x)
    c = rate * np.arange(1, 21, dtype=np.float32)
    result = jaxcg.minimize(fun, np.zeros(20, np.float32), c, method=method, gtol=1e-12)
    # For the first c, some float32 x has a gradient of exactly 0, which meets any tolerance.
    exact = rate == 0.3 and not jnp.any(jax.grad(fun)(result.x, c))
    assert result.status == (Status.CONVERGED if exact else Status.PRECISION_LIMIT)
    assert result.nfev < 300
    np.testing.assert_allclose(result.x, np.log(c), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision(method, dtype):
    centre, weights = jnp.linspace(-2, 2, 300).astype(dtype), jnp.linspace(1, 9, 300).astype(dtype)
    fun = lambda x: jnp.sum(weights * (x - centre) ** 2)
    result = jaxcg.minimize(fun, jnp.zeros(300, dtype), method=method)
    assert result.success and result.x.dtype == result.jac.dtype == dtype
    assert np.abs(np.float32(result.x) - np.float32(centre)).max() <= 4 * float(
        jnp.finfo(dtype).eps
    )


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_gradient_with_the_wrong_sign(method, gtol):
    wrong = lambda x, *args: -jax.grad(scaled_rosenbrock)(x, *args)
    for args in ((1.0, 0.0), (1e-9, 0.0), (1.0, 1e5)):
        options = dict(jac=wrong, method=method, gtol=gtol and gtol * args[0])
        result = jaxcg.minimize(scaled_rosenbrock, start(), args, **options)
        assert result.status == Status.SEARCH_FAILED and "gradient" in result.message
        assert result.fun <= scaled_rosenbrock(start(), *args) * (1 + 1e-15)


def test_a_cusp_gives_the_best_point_and_a_true_status(method):
    result = jaxcg.minimize(lambda x: jnp.abs(x - 0.3) ** 1.1, 2.5, method=method, gtol=1e-12)
    assert abs(result.x - 0.3) < 1e-12 and result.success == (abs(result.jac) <= 1e-12)


def test_the_first_step_does_not_leap_onto_a_plateau(method):
    t = np.array([8.0, 9, 10, 11, 12, 13, 14, 15, 16, 18, 20, 25])
    model = lambda x: x[0] * t ** (x[1] + x[2] * np.log(t))
    truth = np.array([1.5, 0.4, 0.16])
    fun = lambda x: jnp.sum((model(x) - model(truth)) ** 2)
    result = jaxcg.minimize(fun, [100.0, 0, 0], method=method, gtol=1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)


def powell_badly_scaled(x):
    return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2


def hiebert(x):
    return (x[0] - 10) ** 2 + (x[0] * x[1] - 50_000) ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "close"), [(powell_badly_scaled, [0.02, 1.1], 1e-6), (hiebert, [0, 0], 1e-2)]
)
@pytest.mark.varied
def test_a_valley_too_narrow_for_float32_is_followed_to_its_end(method, fun, x0, close):
    """Both minima are 0, and rounding across the valley drowns the slope along it."""
    result = jaxcg.minimize(fun, np.float32(x0), method=method)
    assert result.success and result.fun < close


@pytest.mark.slow
def test_a_ring_of_minima_is_not_taken_for_a_valley(method):
    ring = lambda x: jnp.sum(x**2) ** 2 - 2 * jnp.sum(x**2) + 1
    x0s = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
    runs = jaxcg.minimize_batch(ring, x0s, method=method)
    assert runs.success.all()
    np.testing.assert_allclose(np.linalg.norm(runs.x, axis=1), 1, atol=1e-5)
