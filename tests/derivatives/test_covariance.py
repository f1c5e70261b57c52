"""Standard errors, against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

RNG = np.random.default_rng(0)
FEATURES = np.c_[np.ones(300), RNG.normal(size=(300, 3)) * [1e-6, 1, 1e5]]
TRUTH = np.array([0.3, 5e5, -0.4, 2e-6])


def minus_log_likelihood(w, labels, counts):
    eta = FEATURES.astype(w.dtype) @ w
    return jnp.sum(jnp.where(counts, jnp.exp(eta), jnp.logaddexp(0, eta)) - labels * eta)


@pytest.mark.parametrize("counts", [False, True], ids=["logit", "Poisson"])
def test_float32_errors_in_odd_units_agree_with_statsmodels(counts):
    from statsmodels.discrete.discrete_model import Logit, Poisson

    rng, rate, units = np.random.default_rng(1), np.exp(FEATURES @ TRUTH), FEATURES.max(0)
    labels = rng.poisson(rate) if counts else rng.random(300) < rate / (1 + rate)
    theirs = (Poisson if counts else Logit)(labels * 1.0, FEATURES / units).fit(disp=0)
    args = labels.astype(np.float32), np.array(counts)
    errors = jaxcg.covariance(minus_log_likelihood, np.float32(theirs.params / units), args)
    np.testing.assert_allclose(errors.stderr * units, theirs.bse, rtol=1e-4)
    np.testing.assert_allclose(
        errors.matrix * np.outer(units, units), theirs.cov_params(), atol=1e-5
    )


def test_undetermined_held_and_saddle_lanes_of_a_tree_with_two_dtypes():
    def fun(p, sign):
        a, b, c = p["a"], p["b"], p["c"]
        return sign * a[0] ** 2 / 8 + (a[1] + 1e3 * b) ** 2 + 50 * (c[0] - a[0]) ** 2 + c[1]

    x = {"a": np.zeros(2), "b": np.zeros((), np.float32), "c": np.zeros(3)}
    bounds = jaxcg.Bounds({"a": None, "b": None, "c": [None, 0, None]})
    errors = jax.vmap(lambda sign: jaxcg.covariance(fun, x, sign, bounds))(np.array([1.0, -1]))
    stderr = np.c_[errors.stderr["a"], errors.stderr["b"], errors.stderr["c"]]
    np.testing.assert_allclose(stderr[0], [2, np.inf, np.inf, 4.01**0.5, 0, np.inf], rtol=1e-6)
    np.testing.assert_allclose(np.diagonal(errors.matrix[0]), stderr[0] ** 2, rtol=1e-6)
    assert errors.matrix[0, 0, 3] == pytest.approx(4) and np.all(np.isnan(stderr[1]))


def test_a_size_that_no_dense_matrix_holds_is_refused():
    with pytest.raises(ValueError, match="at most 10,000 variables"):
        jaxcg.covariance(jnp.sum, np.zeros(10**6))
