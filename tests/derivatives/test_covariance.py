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


def test_a_multinomial_has_its_closed_form_within_the_constraints_that_x_touches():
    counts = np.float32([20, 30, 50])
    fun, p = lambda p, _: -counts @ jnp.log(p), counts / 100
    twice = jaxcg.Constraint(lambda p, _: jnp.array([1, 1e6], p.dtype) * p.sum(), *[[1, 1e6]] * 2)

    def errors(p, most):
        cap = jaxcg.Constraint(lambda p, most: p[0] - most, upper=0)
        return jaxcg.covariance(fun, p, (np.float32(most),), constraints=[twice, cap])

    np.testing.assert_allclose(errors(p, 1).stderr, [0.04, 0.0458258, 0.05], rtol=1e-4)
    np.testing.assert_allclose(errors(p, 1).matrix, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-3)
    # With p₀ held at 0.1, the rest is a binomial of 80 counts.
    held, spread = np.float32([0.1, 0.9 * 3 / 8, 0.9 * 5 / 8]), 0.9 * np.sqrt(3 / 8 * 5 / 8 / 80)
    np.testing.assert_allclose(errors(held, 0.1).stderr, [0, spread, spread], rtol=1e-4)
    assert np.isnan(errors(p, 0.1).stderr).all()


@pytest.mark.parametrize("manifold", [None, pytest.param("sphere", marks=pytest.mark.slow)])
def test_a_curved_constraint_adds_its_curvature(manifold):
    """A von Mises angle has a variance of 1/κ. x₂ is on a bound or fixed, and x₃ is unused."""
    fun, units = lambda x: x[2] - 25 * (0.6 * x[0] / units[0] + 0.8 * x[1] / units[1]), [1, 1]
    if manifold:
        plane = jaxcg.Constraint(lambda x: x[2:], 0, 0)
        options, last = dict(constraints=plane, manifold=jaxcg.manifolds.Sphere()), 0
    else:
        units, last = [1e-6, 1e5], np.inf
        circle = jaxcg.Constraint(lambda x: jnp.sum((x[:2] / np.array(units)) ** 2), upper=1)
        options = dict(constraints=circle, bounds=jaxcg.Bounds([None, None, 0, None]))
    errors = jaxcg.covariance(fun, np.r_[np.multiply([0.6, 0.8], units), 0, 0], **options)
    np.testing.assert_allclose(errors.stderr, [*np.multiply([0.16, 0.12], units), 0, last], 1e-6)
