"""Whole methods, against theorems and plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import OneOf, quadratic, random_quadratic, rosenbrock, scaled_rosenbrock, start

import jaxcg
from jaxcg import Method, Status, directions, methods, restarts, steps

RULES = tuple(
    n
    for n in methods.names()
    if n not in ("auto", "cg", "bfgs", "ssbroyden", "chen-chen", "sun-zhang", "shi-shen")
)
CHEN = ("cd", "fr", "prp", "ls", "dy")


def one_of(names, name, step, restart=None):
    return Method(OneOf(float(names.index(name)), names), step, restart)


def linear_cg(a, b, iterations, inverse=None):
    inverse = np.eye(len(b)) if inverse is None else inverse
    x, r = np.zeros(len(b)), b
    d = inverse @ r
    for _ in range(iterations):
        alpha = r @ inverse @ r / (d @ a @ d)
        x, old, r = x + alpha * d, r, r - alpha * a @ d
        d = inverse @ r + r @ inverse @ r / (old @ inverse @ old) * d
    return x


def jacobi(x, v, a, b):
    return v / a.diagonal()


@pytest.mark.parametrize("preconditioner", [None, jacobi])
@pytest.mark.parametrize("name", [rule for rule in RULES if rule != "rmil"])
def test_exact_steps_on_a_quadratic_give_linear_cg(name, preconditioner):
    a, b = random_quadratic(12)
    method = one_of(RULES, name, steps.SunZhang(1.0, "hessian"))
    options = dict(method=method, preconditioner=preconditioner, gtol=0.0, maxiter=6)
    result = jaxcg.minimize(quadratic, np.zeros(12), (a, b), **options)
    inverse = preconditioner and np.diag(1 / a.diagonal())
    np.testing.assert_allclose(result.x, linear_cg(a, b, 6, inverse), atol=1e-9)


@pytest.mark.parametrize("name", RULES)
def test_every_rule_solves_rosenbrock_and_huber_under_wolfe(name):
    method = one_of(RULES, name, steps.StrongWolfe(approximate=True), restarts.Powell())
    for weight, x0, solution in ((0.0, start(), [1, 1]), (1.0, np.zeros(2), [400, -300])):
        result = jaxcg.minimize(rosenbrock_or_huber, x0, weight, method=method, gtol=1e-8)
        assert result.success
        np.testing.assert_allclose(result.x, solution, atol=1e-6)


def rosenbrock_or_huber(x, weight):
    error = abs(x - np.array([400.0, -300.0]))
    huber = jax.numpy.where(error < 1, error**2 / 2, error - 0.5).sum()
    return jax.numpy.where(weight == 1, huber, rosenbrock(x))


@pytest.mark.parametrize("name", ["ndcg", "clcs", "mprp", "chen-chen", "sun-zhang", "shi-shen"])
@pytest.mark.varied
def test_the_papers_methods_solve_rosenbrock_with_their_defaults(name):
    result = jaxcg.minimize(rosenbrock, start(), method=name.upper())
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_the_papers_settings():
    wolfe = lambda delta, sigma, first="ratio": steps.StrongWolfe(delta, sigma, True, first)
    assert methods.ndcg() == Method(directions.NDCG(0.5), wolfe(1e-4, 0.1), restarts.Uphill())
    assert methods.clcs() == Method("clcs", wolfe(1e-4, 1e-3, "unit"), restarts.Powell(0.2))
    assert methods.mprp() == Method(directions.MPRP(0), wolfe(0.01, 0.1), restarts.Never())
    assert methods.get("DL+", t=0.2) == Method(directions.DLPlus(0.2), wolfe(1e-4, 0.1))
    assert methods.ndcg(sigma2=np.inf).step.sigmas() == (0.1, np.inf)


@pytest.mark.parametrize("name", CHEN)
def test_chen_chen_follows_its_formula_and_decreases_as_proved(name):
    a, b = random_quadratic(6, condition=10)
    delta, lipschitz = 0.09, 10
    method = one_of(CHEN, name, steps.ChenChen(delta))
    options = dict(method=method, gtol=0.0, maxiter=30, history=30)
    result = jaxcg.minimize(quadratic, np.zeros(6), (a, b), **options)
    assert result.nfev == 31

    x, g, d, f = np.zeros(6), -b, b, 0.0
    for new_f in result.history.fun:
        alpha = -delta * (g @ d) / (g @ g + d @ d)
        decrease = (delta - lipschitz * delta**2 / 2) * (g @ d) ** 2 / (g @ g + d @ d)
        assert new_f <= f - decrease + 1e-14  # (2.10)
        x, g0, f = x + alpha * d, g, new_f
        g = a @ x - b
        top = g @ (g - g0) if name in ("prp", "ls") else g @ g
        bottom = dict(cd=-g0 @ d, ls=-g0 @ d, dy=d @ (g - g0)).get(name, g0 @ g0)
        d = -g + top / bottom * d
    np.testing.assert_allclose(result.x, x, rtol=1e-9)


@pytest.mark.parametrize("name", CHEN)
def test_chen_chen_with_an_estimated_delta_never_raises_f(name):
    method = one_of(CHEN, name, steps.ChenChen())
    options = dict(method=method, gtol=1e-6, history=200)
    result = jaxcg.minimize(quadratic, np.zeros(6), random_quadratic(6), **options)
    assert result.success and np.all(np.diff(result.history.fun) <= 1e-9)


def test_a_given_constant_that_is_too_bold_ends_at_a_finite_point():
    result = jaxcg.minimize(rosenbrock, start(), method=methods.shi_shen("fr", 1e-3), gtol=1e-6)
    assert result.status == Status.NOT_FINITE and np.all(np.isfinite(result.x))


def test_sun_zhang_takes_the_users_operator():
    a, b = random_quadratic(5)
    method = methods.sun_zhang("fr", 1.0, q=lambda x, v, a, b: a @ v)
    result = jaxcg.minimize(quadratic, np.zeros(5), (a, b), method=method, gtol=1e-9)
    assert (result.success, result.nit, result.nfev) == (True, 5, 6)


def test_a_users_beta_is_one_line():
    own = Method(direction=lambda p: p.g_y / p.g0_g0, restart=lambda p, slope: p.since_restart >= 5)
    results = [
        jaxcg.minimize(rosenbrock, start(), method=method, gtol=0.0, maxiter=8, history=8)
        for method in (own, Method("prp", restart=restarts.Every(5)))
    ]
    np.testing.assert_allclose(results[0].x, results[1].x, rtol=1e-9)
    assert 2 <= np.sum(results[0].history.beta == 0) < 8


@pytest.mark.parametrize("name", ["clcs", "dl", "dl+", "hz+"])
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_rules_that_feel_the_units_of_f_keep_their_iterates_when_float32_must_scale(name, scale):
    names = ("clcs", "dl", "dl+", "hz+")
    method = one_of(names, name, steps.ShiShen(2000 * scale))
    single, double = (
        jaxcg.minimize(
            scaled_rosenbrock, start(2, t), (scale, 0.0), method=method, gtol=0.0, maxiter=2
        )
        for t in (np.float32, np.float64)
    )
    assert single.nit == 2
    np.testing.assert_allclose(single.x, double.x, rtol=1e-4)


def test_a_method_is_a_tree_of_numbers():
    method = dataclasses.replace(methods.ndcg(0.3), restart=lambda p, slope: slope > 0)
    assert jax.tree.leaves(method) == [0.3, 1e-4, 0.1]
