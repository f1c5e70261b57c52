"""Derivatives of the solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lennard_jones, rosenbrock, start

import jaxcg
from jaxcg import Bounds

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)), RNG.normal(size=12)


def ridge(penalty, b=B, x0=None):
    def loss(w, b):  # the penalty is closed over, and b is an argument
        misfit = jnp.sum((A @ w - b) ** 2)
        return misfit + penalty * jnp.sum(w**2), misfit

    x0 = np.zeros(4) if x0 is None else x0
    result = jaxcg.minimize(loss, x0, b, has_aux=True, method="ndcg", gtol=1e-11)
    return jnp.hstack([result.x, result.fun, result.aux])


def closed_form(penalty, b=B, x0=None):
    w = jnp.linalg.solve(A.T @ A + penalty * np.eye(4), A.T @ b)
    misfit = jnp.sum((A @ w - b) ** 2)
    return jnp.hstack([w, misfit + penalty * jnp.sum(w**2), misfit])


@pytest.mark.parametrize(
    "derive",
    [
        lambda f: jax.jacrev(f, (0, 1, 2))(0.7, B, np.ones(4)),
        lambda f: jax.jit(jax.jacfwd(f, (0, 1)))(0.7, B),
        lambda f: jax.jit(jax.hessian(f))(0.7),
        lambda f: jax.jit(jax.grad(lambda p: jax.vmap(f)(p).sum()))(np.array([0.1, 2.0])),
    ],
    ids=["reverse", "forward", "hessian", "grad of vmap"],
)
@pytest.mark.varied
def test_x_fun_and_aux_of_ridge_regression(derive):
    for ours, exact in zip(
        *(jax.tree.leaves(derive(f)) for f in (ridge, closed_form)), strict=True
    ):
        np.testing.assert_allclose(ours, exact, atol=1e-9)


@pytest.mark.slow
def test_a_free_cluster_has_a_derivative_of_its_energy():
    x0 = np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.9, 0], [0.5, 0.3, 0.8]])

    @jax.jit
    def derivatives(depth, twist):
        fun = lambda x, depth, twist: depth * lennard_jones(x) + twist * x[0, 0] * x[1, 1]
        solve = lambda *args: jaxcg.minimize(fun, x0, args)
        energy = jax.grad(lambda depth: solve(depth, twist).fun)(depth)
        return energy, jax.jacfwd(lambda twist: solve(depth, twist).x)(twist)

    energy, positions = derivatives(2.0, 0.0)
    assert energy == pytest.approx(-6)  # six bonds
    assert np.all(np.isnan(positions))  # the twist picks an orientation, so x jumps


def test_an_unconverged_solve_gives_nan_unless_it_is_masked_out():
    def total(shift, limits, mask):
        solve = lambda limit: jaxcg.minimize(
            lambda x: rosenbrock(x - shift) + shift, start(), maxiter=limit
        )
        runs = jax.vmap(solve)(limits)
        return jnp.sum(jnp.where(runs.success | ~mask, runs.x[:, 0] + runs.fun, 0))

    slope, limits = jax.jit(jax.grad(total)), np.array([3, 500])
    assert np.isnan(slope(0.5, limits, np.False_))
    assert slope(0.5, limits, np.True_) == pytest.approx(2)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.varied
def test_bounds_and_the_active_set_match_finite_differences(jacobian):
    @jax.jit
    def outputs(p):
        fun = lambda w, gain: jnp.sum((A @ w - gain * B) ** 2) + jnp.sum(w**4)
        lower, upper = jnp.array([p[0], -9, -9, p[2]]), jnp.array([9, p[1], 9, p[2]])
        result = jaxcg.minimize(fun, np.zeros(4), p[3], bounds=Bounds(lower, upper), gtol=1e-11)
        return jnp.hstack([result.x, result.fun, result.jac])

    p = np.array([1.5, -1.5, 0.3, 2.0])
    np.testing.assert_array_equal(outputs(p)[np.array([0, 1, 3])], p[:3])
    differences = [(outputs(p + 1e-5 * e) - outputs(p - 1e-5 * e)) / 2e-5 for e in np.eye(4)]
    np.testing.assert_allclose(jax.jit(jacobian(outputs))(p), np.transpose(differences), atol=1e-5)


@pytest.mark.slow
def test_a_million_variables_with_a_preconditioner_take_little_memory():
    n = 1_000_000
    weights = np.geomspace(1, 1e8, n)

    def loss(penalty, weights):
        fun = lambda x, penalty, w: jnp.sum(w * (x - 1) ** 2 + penalty * x**2) / 2
        inverse = lambda x, v, penalty, w: v / w
        options = dict(preconditioner=inverse, gtol=1e-6)
        return jaxcg.minimize(fun, jnp.zeros(n), (penalty, weights), **options).x.sum()

    compiled = jax.jit(jax.grad(loss)).lower(0.5, weights).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * 8 * n
    assert compiled(0.5, weights) == pytest.approx(-np.sum(weights / (weights + 0.5) ** 2), 1e-6)


def test_complex_variables_and_float32():
    fun = lambda z, a: jnp.sum(abs(z - a * (1 + 2j)) ** 2 + abs(z) ** 2)
    with jax.enable_x64(False):
        slope = jax.jit(jax.jacfwd(lambda a: jaxcg.minimize(fun, np.ones(1, np.complex64), a).x))(
            3.0
        )
    np.testing.assert_allclose(slope, 0.5 + 1j, rtol=1e-4)


@pytest.mark.slow
def test_each_component_is_right_beside_much_larger_ones():
    with jax.enable_x64(False):
        for n in (2, 200):
            gains, weights = np.resize([1.0, 1000], n), np.resize([1.0, 1e4], n)
            fun = lambda x, s, g=gains, w=weights: jnp.sum(w * (x - g * s) ** 2)
            solve = lambda s, fun=fun, n=n: jaxcg.minimize(fun, np.zeros(n), s, gtol=10.0).x
            np.testing.assert_allclose(jax.jacfwd(solve)(1.0), gains, rtol=1e-5)


@pytest.mark.slow
def test_a_regression_with_columns_of_very_different_sizes():
    features = (A[:, :2] * [1, 1e4]).astype(np.float32)
    fun = lambda w, y: jnp.sum((features @ w - y) ** 2)
    with jax.enable_x64(False):
        solve = lambda y: jaxcg.minimize(fun, np.zeros(2), y).x
        _, slope = jax.jvp(solve, (B.astype(np.float32),), (jnp.asarray(features.sum(1)),))
    np.testing.assert_allclose(slope, 1, rtol=2e-3)  # y itself holds the first column to 1e-3


@pytest.mark.slow
def test_the_second_derivative_of_a_logarithm():
    log = lambda t: jaxcg.minimize(lambda x: jnp.exp(x) - t * x, 0.0, gtol=1e-12).x
    assert jax.hessian(log)(2.0) == pytest.approx(-0.25)


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
@pytest.mark.slow
def test_a_stiff_smoother_in_float32_agrees_with_a_sparse_solve(bounds):
    import scipy.sparse

    n, penalty = 20_000, 1e4
    y = np.sin(np.linspace(0, 300, n)) + np.random.default_rng(0).normal(size=n)
    fun = lambda x, penalty: jnp.sum((x - y) ** 2) + penalty * jnp.sum(jnp.diff(x) ** 2)
    size = lambda penalty: jnp.sum(jaxcg.minimize(fun, np.zeros(n), penalty, bounds=bounds).x ** 2)
    with jax.enable_x64(False):
        slope = jax.grad(size)(penalty)
    steps = scipy.sparse.diags([-1.0, 1], [0, 1], (n - 1, n))
    solve = scipy.sparse.linalg.factorized(
        (scipy.sparse.eye(n) + penalty * steps.T @ steps).tocsc()
    )
    assert slope == pytest.approx(-2 * solve(y) @ solve(steps.T @ (steps @ solve(y))), rel=1e-2)
