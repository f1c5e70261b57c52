"""Bounds, against SciPy's L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import Recorder, quadratic, random_quadratic, rosenbrock, start

import jaxcg
from jaxcg import Bounds, Method, steps


def lbfgsb(fun, x0, args, lower, upper, gtol):
    both = jax.jit(jax.value_and_grad(fun))
    options = dict(gtol=gtol, ftol=0, maxiter=10**5, maxfun=10**5)
    bounds = scipy.optimize.Bounds(lower, upper)
    return scipy.optimize.minimize(both, x0, args, "L-BFGS-B", True, bounds=bounds, options=options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["auto", "cg", "mprp", "prp3", Method("dk", steps.Goldstein()), Method("hs", steps.Armijo())],
)
def test_random_boxes(method):
    a, b = random_quadratic(10)
    fun, rng = Recorder(quadratic), np.random.default_rng(0)
    for _ in range(5):
        lower = rng.normal(size=10) / 5
        upper = lower + rng.choice([0, 0.1, 1, np.inf], 10)
        fun.points.clear()
        options = dict(bounds=Bounds(lower, upper), method=method, gtol=1e-6)
        result = jaxcg.minimize(fun, rng.normal(size=10), (a, b), **options)
        assert result.success and np.all((lower <= fun.points) & (fun.points <= upper))
        theirs = lbfgsb(quadratic, lower, (a, b), lower, upper, 1e-9)
        np.testing.assert_allclose(result.x, theirs.x, atol=1e-5)


def least_squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def membrane(u):
    u = jnp.pad(u.reshape(100, 100), 1)
    return (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) / 2


def large_problems():
    rng = np.random.default_rng(0)
    yield least_squares, np.ones(1000), (rng.normal(size=(1200, 1000)), rng.normal(size=1200)), 0.0
    t = np.linspace(-1, 1, 102)[1:-1]
    yield membrane, np.zeros(10_000), (), (0.5 - 2 * (t[:, None] ** 2 + t**2)).ravel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0", "args", "lower"), [*large_problems()], ids=["nnls", "obstacle"]
)
def test_many_bounds_cost_no_more_than_half_again_lbfgsb(fun, x0, args, lower):
    theirs = lbfgsb(fun, x0, args, lower, np.inf, 1e-5)
    ours = jaxcg.minimize(fun, x0, args, bounds=Bounds(lower), gtol=1e-5)
    assert ours.success and np.sum(ours.x == lower) > 400
    assert ours.fun == pytest.approx(theirs.fun, rel=1e-5)
    assert ours.nfev <= 1.5 * theirs.nfev


def test_trees_scalars_and_scipys_bounds_with_the_default_stop():
    fun = lambda p: rosenbrock(p["x"]) + jnp.sum(p["y"])
    bounds = Bounds({"x": None, "y": -2}, {"x": [0.5, None], "y": None})
    result = jaxcg.minimize(
        fun, {"x": start(2, np.float32), "y": np.ones(3, np.float32)}, bounds=bounds
    )
    assert result.success
    np.testing.assert_allclose(jnp.hstack(jax.tree.leaves(result.x)), [0.5, 0.25, -2, -2, -2], 1e-5)
    result = jaxcg.minimize(rosenbrock, start(), bounds=scipy.optimize.Bounds(1.5, 2))
    assert result.success
    np.testing.assert_allclose(result.x, [1.5, 2])


@pytest.mark.slow
def test_traced_bounds_that_cross_fail_their_lane_alone():
    solve = lambda upper: jaxcg.minimize(lambda x: -x, 0.5, bounds=Bounds(0, upper))
    runs = jax.vmap(solve)(np.array([3.0, -1.0]))
    assert runs.status.tolist() == [0, jaxcg.Status.INVALID_SETTING] and runs.x[0] == 3
