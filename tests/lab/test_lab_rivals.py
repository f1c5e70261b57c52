import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

from jaxcg.lab import _rivals, suites

X0 = np.tile([-1.2, 1.0], 10)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("name", _rivals.defaults())
def test_a_rival_keeps_our_rule_and_counts_every_evaluation(name):
    if name == "cg_descent":
        pytest.importorskip("pycgdescent")
    calls = []

    def fun(x, factor):
        jax.debug.callback(lambda: calls.append(1))
        return factor * rosenbrock(x)

    solve = _rivals.get(name).solver(fun, gtol=1e-3, norm=1)
    size = lambda outcome: np.abs(2 * rosen_der(np.asarray(outcome.x))).sum()
    outcome = jax.device_get(solve(X0, 2.0))
    jax.effects_barrier()
    uncounted = name != "optax:lbfgs"  # our own look at the start
    assert outcome.nit < outcome.njev <= outcome.nfev == len(calls) - uncounted
    earlier = solve(X0, 2.0, maxiter=int(outcome.nit) - 1)
    assert size(outcome) <= 1e-3 < size(earlier) and earlier.nit == outcome.nit - 1
    assert solve(np.ones(20), 2.0)[1:] == (0, 1, 1)


def test_scipy_takes_the_steps_that_it_takes_alone():
    options = dict(gtol=1e-5, ftol=0, maxcor=3, maxiter=15)
    alone = scipy.optimize.minimize(rosen, X0, jac=rosen_der, method="L-BFGS-B", options=options)
    solve = _rivals.get("SciPy:lbfgsb", memory=3).solver(rosenbrock, gtol=1e-5, maxiter=15)
    outcome = solve(X0)
    assert (outcome.nit, outcome.nfev) == (alone.nit, alone.nfev)
    np.testing.assert_allclose(outcome.x, alone.x, rtol=1e-8)
    assert 10 <= _rivals.get("scipy:CG").solver(rosenbrock, gtol=0, maxfev=10)(X0).nfev < 15


def test_optax_takes_a_pytree_in_its_own_dtype():
    fun = lambda p: jnp.sum((p["a"] - 1) ** 2) + 4 * (p["b"] + 2) ** 2
    x0 = {"a": jnp.zeros((2, 2), jnp.float32), "b": jnp.float32(0)}
    x = _rivals.get("optax:lbfgs", 2).solver(fun, gtol=1e-4)(x0).x
    assert x["a"].dtype == jnp.float32 and np.allclose([*x["a"].ravel(), -x["b"] / 2], 1, atol=1e-4)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycgdescent", None)
    with pytest.raises(ImportError, match="pip install pycgdescent"):
        _rivals.get("cg_descent")


def test_cutest_is_sif2jaxs_and_leaves_no_half_imported_package():
    suite = suites.get("cutest")
    assert len(suite.instances) == 88
    try:
        beale = suite.load(suites.Instance("BEALE", "BEALE", 2))
    except ImportError as error:
        pytest.skip(str(error))
    assert beale.fun(beale.x0) == 1.5**2 + 2.25**2 + 2.625**2
    assert "sif2jax" not in sys.modules
