"""Fits that float32 alone cannot judge, against SciPy and NumPy in float64."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from rough_fits import FAMILIES

import jaxcg
from jaxcg import Bounds, Status

pytestmark = pytest.mark.usefixtures("single_precision")
# The least share of the rough starts that must end at the best fit.
RIGHT = {"Poisson peak": 0.75, "logistic growth": 0.7, "decay with an offset": 0.3}


@pytest.mark.varied
@pytest.mark.parametrize("name", FAMILIES)
def test_rough_starts_give_no_false_success(name):
    family, outcomes = FAMILIES[name], collections.Counter()
    truths, starts, data = family.cases(40)
    runs = family.solve(starts, data)
    for truth, x, seen, status in zip(truths, runs.x, data, runs.status, strict=True):
        outcomes[
            family.judge(truth, x, seen) if status == Status.CONVERGED else Status(status)
        ] += 1
    assert not outcomes["wrong"] and outcomes["best"] >= 40 * RIGHT.get(name, 0.7), outcomes
    if name in ("logistic growth", "decay with an offset"):
        assert outcomes["best"] + outcomes[Status.NO_MINIMUM] == 40, outcomes
    # A constant hides f's changes from float32, so another basin may be found, but no other answer.
    shifted = family.solve(runs.x * np.float32(1.001), data, offset=1e9)
    best = [family.judge(*case) == "best" for case in zip(truths, runs.x, data, strict=True)]
    assert shifted.success[best].all()
    np.testing.assert_allclose(shifted.x[best], runs.x[best], rtol=1e-5)


def squares(w, features, seen):
    return jnp.sum((features @ w - seen) ** 2)


def exactly(features, seen):
    norms = np.linalg.norm(features := np.float64(features), axis=0)
    return np.linalg.lstsq(features / norms, np.float64(seen), rcond=1e-15)[0] / norms


def test_a_line_in_unix_seconds_and_a_parabola_in_calendar_years():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        seconds, years = (
            1.7e9 + 10 ** rng.uniform(4, 7) * rng.random(50),
            rng.uniform(1995, 2025, 50),
        )
        third = rng.normal(size=50)
        columns = (seconds, third) if seed % 2 else (years, years**2)
        features = np.float32(np.c_[np.ones(50), *columns])
        t = (columns[0] - columns[0].mean()) / columns[0].std()
        seen = np.float32(20 + 3 * t + t**2 + 0.3 * rng.normal(size=50))
        result = jaxcg.minimize(squares, np.zeros(3), (features, seen))
        assert result.success, seed
        np.testing.assert_allclose(result.x, exactly(features, seen), rtol=1e-6)


def test_ninety_columns_with_a_polynomial_in_raw_units():
    for seed in (*range(24), 137, 161):  # the last two have a valley with very little slope
        rng = np.random.default_rng(seed)
        t, degree = (rng.integers(1995, 2025, 600), 2) if seed % 2 else (rng.uniform(5, 10, 600), 5)
        powers = (1.0 * t[:, None]) ** np.arange(degree + 1)
        features = np.float32(np.c_[powers, rng.normal(size=(600, 89 - degree))])
        seen = np.float32(
            np.sin(2 * (t - t.mean()) / t.std()) + features[:, -1] + rng.normal(size=600) / 3
        )
        result = jaxcg.minimize(squares, np.zeros(90), (features, seen))
        assert result.success, seed
        best, wide = exactly(features, seen), np.float64(features)
        # The fitted values differ from the best ones by no more than a few roundings of x do.
        rounding = np.finfo(np.float32).eps * np.linalg.norm(abs(wide) @ abs(best))
        assert np.linalg.norm(wide @ (np.float64(result.x) - best)) < 3 * rounding, seed


def test_a_line_whose_squares_underflow():
    t = np.linspace(-3, 3, 60)
    line = lambda p: p["height"] * jnp.exp(-(((t - p["centre"]) / p["width"]) ** 2) / 2)
    truth = dict(height=1e-20, centre=0.3, width=0.7)
    fun = lambda p: jnp.sum((line(p) - line(truth)) ** 2)
    result = jaxcg.minimize(fun, dict(height=2e-20, centre=0.0, width=1.0))
    assert result.success and result.x == pytest.approx(truth, rel=1e-6, abs=0)


def test_non_negative_least_squares_with_offset_columns_in_mixed_units():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units = 10 ** rng.uniform(-3, 3, 30)
        features = np.float32((rng.normal(size=(60, 30)) + 10 ** rng.uniform(0, 2)) * units)
        seen = np.float32(
            features @ (np.maximum(rng.normal(size=30), 0) / units) + rng.normal(size=60)
        )
        result = jaxcg.minimize(squares, np.zeros(30), (features, seen), bounds=Bounds(0))
        assert result.success, seed
        theirs = scipy.optimize.nnls(features / units, np.float64(seen), maxiter=1000)[0]
        np.testing.assert_allclose(result.x * units, theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_richards_growth_from_a_far_end_of_its_valley():
    t = np.linspace(0, 20, 50)

    def curve(xp, p):
        first, rate, limit, shape = p
        return limit / (1 + ((limit / first) ** shape - 1) * xp.exp(-rate * shape * t)) ** (
            1 / shape
        )

    for seed in range(4):
        truth = [0.004, 1.1, 0.8, 0.6]
        seen = curve(np, truth) + 0.004 * np.random.default_rng(seed).normal(size=50)
        fun = lambda p, seen: jnp.sum((curve(jnp, p) - seen) ** 2)
        result = jaxcg.minimize(fun, [0.01, 500, 0.75, 0.001], (seen,), bounds=Bounds(1e-8))
        theirs = scipy.optimize.least_squares(lambda p, seen=seen: curve(np, p) - seen, truth)
        assert result.success and result.fun == pytest.approx(2 * theirs.cost, rel=1e-3)


def test_a_geodesic_mean_and_a_start_at_the_maximum_of_a_sphere():
    def fun(x, directions, slope):
        return (1 - slope) * jnp.sum(jnp.arccos(directions @ x) ** 2) + slope * jnp.sum(x)

    solve = lambda x0, *args: jaxcg.minimize(fun, x0, args, manifold=jaxcg.manifolds.Sphere())
    for seed in range(10):
        directions = np.array([0.6, 0, 0.8]) + 0.03 * np.random.default_rng(seed).normal(
            size=(30, 3)
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        result = solve(np.array([0.0, 1, 1]), directions, 0.0)
        mean = directions.mean(0)
        assert result.success and np.allclose(result.x, mean / np.linalg.norm(mean), atol=1e-5)
    result = solve(np.ones(3), directions, 1.0)
    assert result.success and np.allclose(result.x, -(3**-0.5))


@pytest.mark.slow
def test_a_start_at_the_maximum_of_a_sphere_in_float64():
    with jax.enable_x64(True):
        result = jaxcg.minimize(jnp.sum, np.ones(3), manifold=jaxcg.manifolds.Sphere())
    assert result.success and np.allclose(result.x, -(3**-0.5), rtol=1e-12)


@pytest.mark.slow
def test_a_gaussian_process_whose_shape_parameter_runs_to_infinity():
    """The rational quadratic kernel tends to the Gaussian one, which fits a sine best."""
    t = np.linspace(0, 5, 30)

    def fun(logs, seen):
        height, width, shape, noise = jnp.exp(logs)
        kernel = height**2 * (1 + ((t[:, None] - t) / width) ** 2 / (2 * shape)) ** -shape
        root = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(30))
        white = jax.scipy.linalg.solve_triangular(root, seen, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diagonal(root)))

    for seed in range(6):
        seen = np.sin(2 * t) + 0.1 * np.random.default_rng(seed).normal(size=30)
        assert jaxcg.minimize(fun, np.zeros(4), (seen,)).status == Status.NO_MINIMUM, seed


@pytest.mark.parametrize("n", [6, pytest.param(100, marks=pytest.mark.slow)])
def test_a_logit_whose_baseline_group_has_no_events(n):
    """The intercept runs off against the other group's dummy, while the other weights settle."""
    fun = lambda w, features, signs: jnp.sum(jnp.logaddexp(0, -signs * (features @ w)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        other = np.arange(1000) >= 50
        features = np.c_[np.ones(1000), other, rng.normal(size=(1000, n - 2))]
        signs = np.where(other & (rng.random(1000) < 0.4), 1.0, -1.0)
        assert jaxcg.minimize(fun, np.zeros(n), (features, signs)).status == Status.NO_MINIMUM, seed
