"""Float32 least squares with awkward columns, against the same data in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("single_precision")


def squares(w, features, seen):
    return jnp.sum((features @ w - seen) ** 2) / 2


@jax.jit
def fit(features, seen):
    """The result, and the derivative of x as `seen` moves along itself, which is x."""

    def solve(seen):
        result = jaxcg.minimize(squares, np.zeros(features.shape[1]), (features, seen))
        return result.x, result.success

    x, slope, success = jax.jvp(solve, (seen,), (seen,), has_aux=True)
    return x, success, slope, jaxcg.covariance(squares, x, (features, seen)).stderr


def exactly(features, seen):
    """The solution and its standard errors."""
    norms = np.linalg.norm(features := np.float64(features), axis=0)
    inverse = np.linalg.pinv(features / norms, rtol=1e-13) / norms[:, None]
    return inverse @ seen, np.linalg.norm(inverse, axis=1)


def test_a_calendar_year_among_the_columns():
    for seed in range(50):
        rng = np.random.default_rng(seed)
        features = np.c_[np.ones(1000), rng.integers(2000, 2020, 1000), rng.normal(size=(1000, 4))]
        data = np.float32(features), np.float32(rng.normal(size=1000))
        (_, success, slope, stderr), (x, errors) = fit(*data), exactly(*data)
        assert success
        np.testing.assert_allclose(stderr, errors, rtol=0.01)
        np.testing.assert_allclose(slope / errors, x / errors, rtol=0.01, atol=1e-3)


def test_a_parabola_through_nine_years():
    t = np.arange(1980.0, 2021, 5)
    args = np.c_[t**0, t, t**2] / 0.3, ((t - 2010) / 10) ** 2 / 0.3
    stderr = np.asarray(jaxcg.covariance(squares, np.array([40401, -40.2, 0.01]), args).stderr)
    np.testing.assert_allclose(stderr, [2735, 2.735, 6.84e-4], rtol=0.01)


def awkward(rng, rows, n):
    """Normal columns, of which the first few are offset, collinear or powers of one."""
    columns, kind = rng.normal(size=(rows, n)), rng.integers(3)
    if kind == 0:
        columns[:, 0], few = 1, slice(1, 1 + min(n - 1, 3))
        columns[:, few] += 10 ** rng.uniform(0, 3.3)
    elif kind == 1:
        columns[:, 1] = columns[:, 0] + 10 ** rng.uniform(-4, -1) * columns[:, 1]
    else:
        degree = min(n, rng.integers(3, 8))
        columns[:, :degree] = rng.uniform(0, 10, (rows, 1)) ** np.arange(degree)
    return np.float32(columns * 10 ** rng.uniform(-3, 3, n))


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("rows", "n", "draws", "x64"),
    [
        (1000, 6, 60, False),
        slow(1000, 6, 60, True),
        slow(15_000, 12, 40, False),
        slow(400, 50, 40, False),
        slow(1000, 300, 9, False),
    ],
)
def test_nothing_is_finite_and_wrong_and_most_is_right(rows, n, draws, x64):
    rng, right = np.random.default_rng(n), []
    for draw in range(draws):
        features = awkward(rng, rows, n)
        signal = features @ (rng.normal(size=n) / features.std(0).clip(abs(features).mean(0)))
        seen = np.float32(rng.choice([0, 1]) * signal + rng.normal(size=rows))
        with jax.enable_x64(x64):
            found, success, slope, stderr = jax.device_get(
                fit(np.float64(features), np.float64(seen))
            )
        x, errors = exactly(features, seen)
        misfit = lambda w, a=features, b=seen: np.sum((a @ np.float64(w) - b) ** 2)
        assert not success or misfit(found) < 1.01 * misfit(x), draw
        good_errors = np.abs(stderr / errors - 1) < 0.01
        # An entry of x that is 0 within its error bar has no digits to get right.
        good_slopes = np.abs(slope - x) < 0.01 * np.maximum(np.abs(x), errors)
        assert np.all(good_errors | np.isnan(stderr)) and np.all(good_slopes | np.isnan(slope)), (
            draw
        )
        right.append(success and good_errors.all() and good_slopes.all())
    assert np.mean(right) >= 0.98, np.mean(right)


def test_the_positions_of_a_free_cluster_are_undetermined_even_off_its_minimum():
    def energy(p):
        sides = jnp.linalg.norm(p["atoms"] - jnp.roll(p["atoms"], 1, 0), axis=1)
        return jnp.sum((sides - p["bond"]) ** 2) / 2 + (p["bond"] - 1) ** 2 / 8

    corners = np.exp(2j * np.pi * np.arange(3) / 3 + 0.3j) / 3**0.5
    for stretch in 1, 1.0001, 0.9999:
        p = {"atoms": stretch * np.c_[corners.real, corners.imag], "bond": np.array(1.0)}
        stderr = jaxcg.covariance(energy, p).stderr
        assert np.all(stderr["atoms"] == np.inf) and np.isclose(stderr["bond"], 2, rtol=1e-3)
