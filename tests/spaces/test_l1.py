"""L1 terms, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

linear_model = pytest.importorskip("sklearn.linear_model")


def squares(p, features, targets):
    return jnp.mean((features @ p["w"] + p["b"] - targets) ** 2) / 2


def data(seed, rows=60, columns=90):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return features, features[:, :6] @ rng.normal(size=6) + 2 + 0.3 * rng.normal(size=rows)


def lasso(weight, arrays, **options):
    return linear_model.Lasso(weight, tol=1e-14, max_iter=10**5, **options).fit(*arrays)


def zeros(dtype=np.float64):
    return {"w": np.zeros(90, dtype), "b": np.zeros((), dtype)}


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.varied
def test_the_default_call_in_float32_gives_scikit_learns_lasso_in_any_units(positive):
    for seed in range(12):
        (features, targets), rng = data(seed), np.random.default_rng(seed)
        weight, units = rng.uniform(0.03, 0.3), 10 ** (seed % 2 * rng.uniform(-3, 3, 90))
        model = lasso(weight, (features, targets), positive=positive)
        result = jaxcg.minimize(
            squares,
            zeros(np.float32),
            (np.float32(features * units), np.float32(targets)),
            l1={"w": weight * units, "b": None},
            bounds=jaxcg.Bounds({"w": 0.0 if positive else -np.inf, "b": None}),
        )
        assert result.success, seed
        np.testing.assert_array_equal(result.x["w"] != 0, model.coef_ != 0)
        np.testing.assert_allclose(result.x["w"] * units, model.coef_, atol=1e-4)
        smooth = squares({"w": model.coef_, "b": model.intercept_}, features, targets)
        assert np.isclose(result.fun, smooth + weight * np.abs(model.coef_).sum(), rtol=1e-5)


def test_a_path_with_warm_starts_gives_scikit_learns():
    arrays, state, x = data(0), None, zeros()
    for weight in np.geomspace(3, 0.02, 10):
        solver = jaxcg.Solver(squares, l1={"w": weight, "b": 0.0}, gtol=1e-10)
        state = solver.run(solver.init(x, arrays, warm=state), arrays)
        result, theirs = solver.result(state), lasso(weight, arrays).coef_
        x = result.x
        assert result.success
        np.testing.assert_array_equal(x["w"] != 0, theirs != 0)
        np.testing.assert_allclose(x["w"], theirs, atol=1e-8)


def test_a_separable_problem_and_its_derivatives_are_those_of_a_clipped_shrinkage():
    def ours(centre, weights, lower, upper, x0):
        f, bounds = lambda x: jnp.sum((x - centre) ** 2) / 2, jaxcg.Bounds(lower, upper)
        result = jaxcg.minimize(f, x0, l1=weights, bounds=bounds, method="cg", gtol=1e-12)
        return jnp.append(result.x, result.fun)

    def exact(centre, weights, lower, upper, x0):
        x = jnp.clip(jnp.sign(centre) * jnp.maximum(abs(centre) - weights, 0), lower, upper)
        return jnp.append(x, jnp.sum((x - centre) ** 2 / 2 + weights * abs(x)))

    with_slopes = lambda f: jax.jit(lambda *a: (f(*a), jax.jacrev(f, (0, 1, 2, 3))(*a)))
    ours, exact, rng = with_slopes(ours), with_slopes(exact), np.random.default_rng(0)
    for _ in range(40):
        limits = np.sort(2 * rng.normal(size=(2, 8)), axis=0)
        case = 2 * rng.normal(size=8), rng.uniform(0, 2, 8), *limits, 3 * rng.normal(size=8)
        for a, b in zip(*map(jax.tree.leaves, (ours(*case), exact(*case))), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-10)


def test_a_wrong_l1_is_named():
    f = lambda x: jnp.sum(abs(x) ** 2)
    with pytest.raises(ValueError, match="real variables"):
        jaxcg.minimize(f, np.ones(2, complex), l1=1.0)
    with pytest.raises(ValueError, match="at least 0"):
        jaxcg.minimize(f, np.ones(2), l1=-1.0)
    with pytest.raises(ValueError, match="shaped like x0"):
        jaxcg.minimize(f, np.ones(2), l1=np.ones(3))
