"""The default call on inputs that people bring: clusters, regressions, and problems with no end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lennard_jones, rosenbrock

import jaxcg
from jaxcg import Status, methods

both_dtypes = pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])


pytestmark = pytest.mark.usefixtures("single_precision")


def squares(w, features, seen):
    return jnp.sum((features @ w - seen) ** 2) / 2


def logit(w, features, labels):
    eta = features @ w
    return jnp.sum(jnp.logaddexp(0, eta) - labels * eta)


@pytest.mark.slow
@both_dtypes
def test_overlapping_atoms_end_as_one_cluster(x64):
    starts = np.random.default_rng(0).uniform(-1.3, 1.3, (64, 13, 3))
    with jax.enable_x64(x64):
        runs = jax.device_get([jaxcg.minimize(lennard_jones, x0) for x0 in starts])
    distances = [np.linalg.norm(r.x[:, None] - r.x, axis=2) + 9 * np.eye(13) for r in runs]
    assert np.max(np.min(distances, axis=2)) < 1.3 and all(r.success for r in runs)
    assert min(r.fun for r in runs) == pytest.approx(-44.326801, abs=1e-4)  # Hoare and Pal (1971)


@pytest.mark.slow
@both_dtypes
def test_a_logit_with_an_intercept_and_every_dummy(x64):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        groups = rng.integers(0, 3, 15_000)
        features = np.c_[np.ones(15_000), np.eye(3)[groups]]
        labels = 1.0 * (rng.random(15_000) < np.array([0.2, 0.5, 0.7])[groups])
        with jax.enable_x64(x64):
            result = jaxcg.minimize(logit, np.zeros(4), (features, labels))
            errors = jaxcg.covariance(logit, result.x, (features, labels)).stderr
        x, shares = np.asarray(result.x), [labels[groups == k].mean() for k in range(3)]
        assert result.success and np.abs(x).max() < 5 and np.all(np.asarray(errors) == np.inf)
        np.testing.assert_allclose(1 / (1 + np.exp(-x[0] - x[1:])), shares, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "memory"),
    [(33, None), (100, None), (32, None), (64, None), (33, 10), (64, 10), (100, 10)],
)
def test_a_parabola_in_the_calendar_year(n, memory):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        t = rng.integers(1995, 2025, 1000) * 1.0
        features = np.c_[t**0, t, t**2, rng.normal(size=(1000, n - 3))].astype(np.float32)
        seen = np.float32(((t - 2010) / 10) ** 2 + 0.3 * rng.normal(size=1000))
        result = jaxcg.minimize(squares, np.zeros(n), (features, seen), method=methods.auto(memory))
        centred = np.c_[t**0, t - 2010, (t - 2010) ** 2, features[:, 3:]]
        least = np.linalg.lstsq(centred, seen)[1][0]
        reached = np.sum((features @ np.float64(result.x) - seen) ** 2)
        assert result.success and reached < 1.01 * least, (seed, result)


@pytest.mark.slow
def test_collinear_columns_that_explain_little_are_solved():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        features, seen = rng.normal(size=(15_000, 4)), rng.normal(size=15_000)
        features[:, 1] = features[:, 0] + 1e-3 * features[:, 1]
        result = jaxcg.minimize(squares, np.zeros(4), (features, seen))
        reached = np.sum((features @ np.float64(result.x) - seen) ** 2)
        assert result.success and reached < np.linalg.lstsq(features, seen)[1][0] + 1e-3, seed


def test_a_quintic_among_many_columns_is_solved_to_its_last_valley():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        powers = rng.uniform(1, 2, (1000, 1)) ** np.arange(6)
        features = np.float32(np.c_[powers, rng.normal(size=(1000, 94))])
        basis = np.linalg.qr(np.float64(features))[0]
        seen = np.float32(basis @ np.full(100, 7) + rng.normal(size=1000))
        result = jaxcg.minimize(squares, np.zeros(100), (features, seen))
        least = np.sum((seen - basis @ (seen @ basis)) ** 2)
        reached = np.sum((features @ np.float64(result.x) - seen) ** 2)
        assert result.success and reached < 1.01 * least, (seed, result)


@pytest.mark.slow
def test_a_subspace_through_qr_succeeds_despite_the_noise_along_its_symmetries():
    def energy(columns, matrix):
        frame = jnp.linalg.qr(columns)[0]
        return jnp.sum(frame * (matrix @ frame))

    rng = np.random.default_rng(0)
    coupling = 0.1 * rng.normal(size=(24, 24))
    matrix = np.diag(np.geomspace(1, 30, 24)) + coupling + coupling.T
    values = np.linalg.eigvalsh(matrix)
    results = [jaxcg.minimize(energy, x0, (matrix,)) for x0 in rng.normal(size=(20, 24, 5))]
    np.testing.assert_allclose([r.fun for r in results], values[:5].sum(), rtol=1e-5)
    assert all(r.success for r in results)


@pytest.mark.slow
def test_a_decay_whose_variables_run_off_has_no_minimum():
    t = np.linspace(0, 3, 40)
    fun = lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - 640 + 4 * np.exp(-7 * t)) ** 2)
    with jax.enable_x64(True):
        starts = [np.ones(3), *np.exp(0.3 * np.random.default_rng(0).normal(size=(10, 3)))]
        results = [jaxcg.minimize(fun, x0) for x0 in starts]
    for result in results:
        if result.success:
            np.testing.assert_allclose(result.x, [-4, 7, 640], rtol=1e-8)
        else:
            assert result.status == Status.NO_MINIMUM


@both_dtypes
def test_separable_classes_have_no_minimum(x64):
    for seed in range(24):
        features = np.c_[np.ones(100), np.random.default_rng(seed).normal(size=(100, 3))]
        labels = 1.0 * (features @ [0.3, 1, -2, 0.5] > 0)
        with jax.enable_x64(x64):
            result = jaxcg.minimize(logit, np.zeros(4), (features, labels))
        assert result.status == Status.NO_MINIMUM, (seed, result)


def test_a_relu_network_suspects_a_kink():
    def loss(p, inputs, seen):
        return jnp.mean((jax.nn.relu(inputs @ p["w"] + p["b"]) @ p["v"] - seen) ** 2)

    for seed in range(4):
        rng = np.random.default_rng(seed)
        inputs = rng.normal(size=(200, 4))
        seen = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + 0.1 * rng.normal(size=200)
        x0 = dict(w=rng.normal(size=(4, 16)) / 2, b=np.zeros(16), v=rng.normal(size=16) / 4)
        result = jaxcg.minimize(loss, x0, (inputs, seen))
        assert result.status == Status.PRECISION_LIMIT and "kink" in result.message, (seed, result)


@pytest.mark.slow
def test_softmax_regression_on_unscaled_digits():
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    def loss(p, images, one_hot):
        logits = jax.nn.log_softmax(images @ p["w"] + p["b"])
        return -jnp.sum(logits * one_hot) + jnp.sum(p["w"] ** 2) / 2

    images, labels = load_digits(return_X_y=True)
    args = images, np.eye(10)[labels]
    result = jaxcg.minimize(loss, {"w": np.zeros((64, 10)), "b": np.zeros(10)}, args)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-9).fit(images, labels)
    least = float(loss({"w": theirs.coef_.T, "b": theirs.intercept_}, *args))
    assert result.success and float(result.fun) == pytest.approx(least, rel=1e-4), result


@pytest.mark.slow
def test_the_first_twenty_iterations_are_those_with_a_gtol():
    units = np.geomspace(1e-1, 1e1, 6)
    fun = lambda x: rosenbrock(x * units)
    with jax.enable_x64(True):
        solve = lambda gtol: jaxcg.minimize(fun, np.zeros(6), gtol=gtol, maxiter=20)
        ours, theirs = jax.device_get((solve(None), solve(0.0)))
    assert (ours.nit, ours.nfev, ours.nhev) == (20, theirs.nfev, 0)
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-8)
