"""`scipy_method`, through SciPy itself and with 64-bit mode off."""

import jax
import numpy as np
import pytest
from cases import rosenbrock, start
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxcg


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def solve(fun=rosen, x0=(-1.2, 1), **keywords):
    return optimize.minimize(fun, x0, method=jaxcg.scipy_method, **keywords)


@pytest.mark.parametrize("jac", [lambda x, shift: rosen_der(x - shift), True, None])
def test_each_form_of_jac_in_float64(jac):
    calls = []

    def fun(x, shift):
        calls.append(x)
        assert type(x) is np.ndarray and x.dtype == np.float64 and not jax.config.jax_enable_x64
        return (rosen(x - shift), rosen_der(x - shift)) if jac is True else rosen(x - shift)

    result = solve(fun, args=(0.1,), jac=jac, tol=1e-7 if jac is None else 1e-11)
    assert isinstance(result, optimize.OptimizeResult) and result.success is True
    assert result.nfev == len(calls) and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 1.1, atol=1e-6 if jac is None else 1e-10)


@pytest.mark.parametrize("method", ["cg", jaxcg.methods.mprp()])
def test_it_takes_the_same_steps_as_minimize(method):
    ours = solve(jac=rosen_der, options=dict(method=method, maxiter=10))
    with jax.enable_x64(True):
        same = jaxcg.minimize(rosenbrock, start(), method=method, gtol=1e-5, maxiter=10)
    np.testing.assert_allclose(ours.x, same.x, rtol=1e-8)
    assert (ours.status, ours.nit, ours.nfev, ours.njev) == (1, 10, same.nfev, same.njev)


def test_scipys_options_and_both_callbacks(capsys):
    seen = []
    options = dict(gtol=1e-3, c1=0.01, c2=0.05, disp=True, return_all=True)
    result = solve(jac=rosen_der, callback=seen.append, options=options)
    assert (
        np.abs(result.jac).max() <= 1e-3 and f"Iterations: {result.nit}" in capsys.readouterr().out
    )
    np.testing.assert_array_equal(result.allvecs, [start(), *seen])
    for x, s in zip(result.allvecs, np.diff(result.allvecs, axis=0), strict=False):
        assert abs(rosen_der(x + s) @ s) <= -0.05 * rosen_der(x) @ s

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(jac=rosen_der, callback=stop)
    assert (result.status, result.success) == (99, False) and 0.01 < result.fun < 1
    assert np.abs(solve(jac=rosen_der, options=dict(norm=1, gtol=1e-2)).jac).sum() <= 1e-2


def test_bounds_hold_for_finite_differences_too():
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0
        return rosen(x)

    for bounds in ([(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], [0.5, np.inf])):
        np.testing.assert_allclose(solve(fun, (2, -1), bounds=bounds).x, [0.5, 0.25], atol=1e-6)


def test_basinhopping():
    fun = lambda x: np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + x[1] ** 2
    inner = dict(method=jaxcg.scipy_method)
    result = optimize.basinhopping(fun, [1.0, 1.0], niter=60, minimizer_kwargs=inner, rng=0)
    assert result.fun == pytest.approx(-1.0009, abs=1e-4)  # as in SciPy's own example


def test_errors_and_warnings():
    class Mine(Exception):
        pass

    def fun(x):
        if x[0] > 0:
            raise Mine
        return rosen(x)

    with pytest.raises(Mine):
        solve(fun)
    with pytest.raises(ValueError, match="no constraints"):
        solve(constraints={"type": "eq", "fun": sum})
    with pytest.raises(ValueError, match="pair for each"):
        solve(bounds=[(0, 1)] * 3)
    with pytest.raises(ValueError, match="Wolfe"):
        solve(options=dict(method="chen-chen", c2=0.5))
    with pytest.warns(optimize.OptimizeWarning, match="xtol"):
        assert solve(lambda x: np.nan, options=dict(xtol=1)).status == 3
