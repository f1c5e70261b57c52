"""`Squares`, Levenberg-Marquardt and `fixed`, in float32 and physical units, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Bounds, Squares, Status

pytestmark = pytest.mark.usefixtures("single_precision")

T = np.linspace(0, 4e-6, 30, dtype=np.float32)
SEEN = np.float32(300 * np.exp(-T / 1e-6) + 20 + 8 * np.random.default_rng(0).normal(size=30))
START = {"height": 100.0, "offset": 0.0, "tau": 3e-6}
UNITS = np.array([100, 10, 1e-6])
TIGHT = dict(ftol=1e-14, xtol=1e-14, gtol=1e-14)


def decay(p, seen):
    return p["height"] * jnp.exp(-T / p["tau"]) + p["offset"] - seen


def model(t, *z):
    height, offset, tau = np.array(z) * UNITS
    return height * np.exp(-np.float64(t) / tau) + offset


def by_scipy(seen=SEEN, **options):
    """The parameters and their covariance."""
    options = dict(p0=[2.5, 2.6, 1], method="trf", jac="3-point", **TIGHT, **options)
    z, matrix = scipy.optimize.curve_fit(model, T, np.float64(seen), **options)
    return z * UNITS, matrix * np.outer(UNITS, UNITS)


def flat(tree):
    return np.array(jax.tree.leaves(tree))


def test_a_fit_and_its_errors_are_those_of_curve_fit():
    fit, (best, matrix) = jaxcg.least_squares(decay, START, SEEN), by_scipy()
    assert fit.success
    np.testing.assert_allclose(flat(fit.x), best, rtol=1e-5)
    np.testing.assert_allclose(fit.fun, np.sum((model(T, *best / UNITS) - SEEN) ** 2) / 2, 1e-5)
    errors = jaxcg.covariance(Squares(decay), fit.x, SEEN, rescale=True)
    np.testing.assert_allclose(errors.matrix, matrix, rtol=1e-4)


def test_limits_and_a_start_that_is_not_finite_end_honestly():
    short = jaxcg.least_squares(decay, START, SEEN, maxiter=2)
    assert (short.status, short.nit) == (Status.ITERATION_LIMIT, 2)
    for most in 1, 4, 12, 25:
        poor = jaxcg.least_squares(decay, START, SEEN, maxfev=most)
        assert poor.status == Status.EVALUATION_LIMIT and poor.nfev + poor.nhev <= most
    assert jaxcg.least_squares(decay, START, SEEN * np.nan).status == Status.NOT_FINITE


@pytest.mark.slow
def test_a_saved_solver_steps_to_the_same_bits_as_the_whole_fit():
    solver = jaxcg.Solver(Squares(decay))
    state = solver.step(solver.step(solver.init(START, SEEN), SEEN), SEEN)
    assert solver.result(state).nit == 2
    end = solver.result(solver.run(solver.load(solver.save(state), SEEN), SEEN))
    whole = jaxcg.least_squares(decay, START, SEEN)
    assert (end.nit, end.nfev) == (whole.nit, whole.nfev)
    np.testing.assert_array_equal(flat(end.x), flat(whole.x))


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
def test_the_losses_are_scipys_on_a_tree_of_real_and_complex_residuals(loss):
    parts = np.array([0.1, -3.0, 40.0, 0.0, 1.5, -7.0])
    tree = lambda x: {"a": x * parts[:2], "b": [x * (parts[2:4] + 1j * parts[4:])]}
    cost = scipy.optimize.least_squares(lambda x: x * parts, 1, loss=loss, f_scale=2, max_nfev=1)
    np.testing.assert_allclose(Squares(tree, loss, 2.0)(1.0), cost.cost, rtol=1e-6)


@pytest.mark.slow
def test_a_robust_fit_with_a_bound_and_a_gtol_reports_every_iteration():
    seen, values = SEEN + np.float32(400 * (np.arange(30) % 9 == 4)), []
    robust, bounds = dict(loss="cauchy", f_scale=10.0), Bounds({"offset": 25.0})
    watch = dict(callback=lambda result: values.append(result.fun), history=40, gtol=1e-2)
    # The gradient's entries share one tolerance, so here the variables are given in units.
    scaled = lambda p, seen: decay({**p, "tau": p["tau"] * 1e-6}, seen)
    start = {**START, "tau": 3.0}
    fit = jaxcg.least_squares(scaled, start, seen, method="lm", bounds=bounds, **robust, **watch)
    best, _ = by_scipy(seen, bounds=([-np.inf, 2.5, 0], np.inf), **robust)
    assert fit.x["offset"] == 25 and len(values) == fit.nit
    np.testing.assert_allclose(flat(fit.x) * [1, 1, 1e-6], best, rtol=1e-4)
    np.testing.assert_array_equal(fit.history.fun[: len(values)], values[:40])
    best, matrix = by_scipy(seen, loss="soft_l1", f_scale=10.0)
    x = dict(zip(START, np.float32(best), strict=True))
    errors = jaxcg.covariance(Squares(decay, "soft_l1", 10.0), x, seen, rescale=True)
    np.testing.assert_allclose(errors.matrix, matrix, rtol=1e-3)


@pytest.mark.slow
def test_auto_tries_again_where_levenberg_marquardt_runs_off():
    """From ones, it follows the valley in which the power law tends to a logarithm."""
    t, rng = np.linspace(1, 50, 40, dtype=np.float32), np.random.default_rng(0)
    truths = rng.uniform([0.5, 0.4, 100], [20, 2, 300], (12, 3))
    data = np.float32([a * t**b + c for a, b, c in truths])
    fun = Squares(lambda p, seen: p[0] * t ** p[1] + p[2] - seen)
    fits = jaxcg.minimize_batch(fun, np.ones(3), data, x0_axis=None, args_axes=0, strategy="vmap")
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, truths, rtol=1e-3)


def test_fixed_entries_keep_each_lanes_start_and_have_no_error():
    """A quadratic with a fixed slope and a fixed scale is a linear fit of the other two terms."""
    t = np.linspace(0, 2, 9, dtype=np.float32)
    seen = np.float32(np.cos(t))
    fun = Squares(lambda p: p["scale"] * jnp.polyval(p["terms"], t) - seen)
    starts = {"scale": np.float32([2, 5]), "terms": np.float32([[1, 0.5, 1], [1, -3, 1]])}
    fixed = {"scale": True, "terms": np.array([False, True, False])}
    fits = jaxcg.minimize_batch(fun, starts, fixed=fixed)
    assert fits.success.all() and fits.jac["scale"] is None
    np.testing.assert_array_equal(fits.x["scale"], starts["scale"])
    for scale, slope, terms in zip((2, 5), (0.5, -3), fits.x["terms"], strict=True):
        design = scale * np.float64([t**2, t**0]).T
        (square, constant), [squares], *_ = np.linalg.lstsq(design, seen - scale * slope * t)
        np.testing.assert_allclose(terms, [square, slope, constant], rtol=1e-5)
    errors = jaxcg.covariance(fun, {"scale": 5.0, "terms": terms}, fixed=fixed, rescale=True)
    expected = np.zeros((4, 4))
    expected[1::2, 1::2] = np.linalg.inv(design.T @ design) * squares / (9 - 2)
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-4)
    assert errors.stderr["scale"] == 0 and errors.stderr["terms"][1] == 0


@pytest.mark.slow
def test_the_fit_has_derivatives_in_the_data_and_in_a_fixed_value():
    def tau(offset, seen):
        start = {**START, "offset": offset}
        return jaxcg.least_squares(decay, start, seen, fixed={"offset": True}).x["tau"]

    def exact(offset):
        held = lambda t, height, tau: model(t, height, offset / 10, tau)
        return scipy.optimize.curve_fit(held, T, SEEN, [3, 1], method="trf", **TIGHT)[0][1] * 1e-6

    by_offset, by_data = jax.grad(tau, (0, 1))(20.0, SEEN)
    np.testing.assert_allclose(by_offset, (exact(20.1) - exact(19.9)) / 0.2, rtol=1e-3)
    np.testing.assert_allclose(by_data.sum(), -by_offset, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Squares(decay, "hubert"), ValueError, "Did you mean 'huber'"),
        (lambda: Squares(decay, "huber", 0), ValueError, "f_scale"),
        (lambda: jaxcg.least_squares(lambda x: x[:0], np.ones(2)), ValueError, "no entries"),
        (lambda: jaxcg.least_squares(lambda x: None, 1.0), ValueError, "no entries"),
        (lambda: jaxcg.minimize(jnp.square, 1.0, method="lm"), TypeError, "least_squares"),
        (lambda: jaxcg.least_squares(jnp.sin, 1.0, method="lm", l1=1), ValueError, "l1"),
        (lambda: jaxcg.least_squares(jnp.sin, 1.0, jac=jnp.cos), TypeError, "no Jacobian"),
        (lambda: jaxcg.covariance(jnp.square, 0.0, rescale=True), TypeError, "Squares"),
        (lambda: jaxcg.minimize(jnp.sum, np.ones(3), fixed=[True, False]), ValueError, "shape"),
        (lambda: jaxcg.minimize(jnp.sum, np.ones(3), fixed=True), ValueError, "every variable"),
        (lambda: jaxcg.minimize(len, START, fixed={"tau": 1e-6}), TypeError, "booleans"),
        (lambda: jaxcg.minimize(len, START, fixed={"tao": True}), ValueError, "tao"),
        (lambda: jaxcg.intervals(jnp.square, 0.0, sigma=0), ValueError, "positive"),
        (lambda: jaxcg.intervals(jnp.square, 0.0, gtol=1), TypeError, "no option 'gtol'"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
