"""The kinds of constrained problem that people bring, each with the default call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Bounds, Constraint, Status
from jaxcg.linalg import qp


def work(result):
    return result.nfev + result.nhev


@pytest.mark.slow
def test_a_pendulum_swings_up_at_slsqps_cost():
    def end(torques):
        def step(state, torque):
            speed = state[1] + 0.1 * (torque - jnp.sin(state[0]))
            return jnp.array([state[0] + 0.1 * speed, speed]), None

        return jax.lax.scan(step, jnp.zeros(2), torques)[0]

    options = dict(bounds=Bounds(-0.9, 0.9), constraints=Constraint(end, *[[np.pi, 0]] * 2))
    for start in 0.01, 0, 0.1, 0.5:
        result = jaxcg.minimize(lambda u: 0.1 * u @ u, np.full(60, float(start)), **options)
        assert result.success and work(result) < 3 * 132  # SLSQP takes 132 from 0.01
        assert start != 0.01 or result.fun == pytest.approx(2.337851, abs=1e-6)


@pytest.mark.slow
def test_charges_held_to_a_sphere_by_equalities():
    i, j = np.triu_indices(100, 1)
    energy = lambda x: jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))
    x0 = np.random.default_rng(0).normal(size=(100, 3))
    result = jaxcg.minimize(energy, x0, constraints=Constraint(lambda x: jnp.sum(x * x, 1), 1, 1))
    # The best known energy is 4448.3506 (Wales and Ulker, 2006), and other minima lie just above.
    assert result.success and 4448.35 < result.fun < 4449 and work(result) < 2500


@pytest.mark.slow
def test_redundant_equalities_cost_little_more_than_the_independent_ones():
    rng, upper = np.random.default_rng(0), np.triu_indices(5)
    h = (h := rng.normal(size=(24, 24))) + h.T
    whole = Constraint(lambda c: c.T @ c - np.eye(5), 0, 0)
    half = Constraint(lambda c: whole.fun(c)[upper], 0, 0)
    starts, energy = rng.normal(size=(4, 24, 5)), lambda c: jnp.sum(c * (h @ c))
    runs = [[jaxcg.minimize(energy, x0, constraints=c) for x0 in starts] for c in (whole, half)]
    for result in runs[0] + runs[1]:
        assert result.success and np.isclose(result.fun, np.linalg.eigvalsh(h)[:5].sum(), 1e-7)
    assert sum(map(work, runs[0])) < 2 * sum(map(work, runs[1])) < 4 * 1000


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_entropy_that_is_not_finite_on_its_bounds(dtype):
    fun, total = lambda p, e: jnp.sum(p * e + p * jnp.log(p)), lambda p, _: p.sum()
    options = dict(bounds=Bounds(0), constraints=Constraint(total, 1, 1))
    for e in 10 * np.random.default_rng(0).normal(size=(20, 20)).astype(dtype):
        result = jaxcg.minimize(fun, np.full(20, 0.05, dtype), (e,), **options)
        assert result.success
        np.testing.assert_allclose(result.x, jax.nn.softmax(-e), atol=2e-4)


@pytest.mark.parametrize("k", [100, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_many_inequalities_take_no_more_evaluations(k):
    points = np.random.default_rng(0).normal(size=(k, 2))
    inside = Constraint(lambda x: jnp.sum(x * x, 1), upper=1)
    result = jaxcg.minimize(lambda x: jnp.sum((x - points) ** 2), 0 * points, constraints=inside)
    assert result.success and work(result) < 600
    nearest = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(result.x, nearest, atol=1e-6)


@pytest.mark.slow
def test_a_large_budget_and_a_large_supply_in_float32():
    rng = np.random.default_rng(0)
    risks = rng.uniform(0.01, 0.1, 20).astype("f")
    budget = Constraint(jnp.sum, 250_000, 250_000)
    result = jaxcg.minimize(lambda w: risks @ w**2, np.ones(20, "f"), constraints=budget)
    assert result.success
    np.testing.assert_allclose(result.x, 250_000 / risks / np.sum(1 / risks), rtol=1e-3)

    costs = rng.uniform(1, 5, (5, 8)).astype("f")
    sides = 1e4 * np.r_[rng.dirichlet(np.full(5, 5)), rng.dirichlet(np.full(8, 5))]
    sums = np.r_[np.kron(np.eye(5), np.ones(8)), np.kron(np.ones(5), np.eye(8))]
    options = dict(
        bounds=Bounds(0), constraints=scipy.optimize.LinearConstraint(sums, sides, sides)
    )
    result = jaxcg.minimize(lambda x: jnp.sum(costs * x), 0 * costs, **options)
    best = scipy.optimize.linprog(costs.ravel(), A_eq=sums, b_eq=sides).fun
    assert result.success and np.isclose(result.fun, best, rtol=1e-4)


@pytest.mark.slow
def test_random_convex_problems_agree_with_slsqp():
    fun = lambda x, a, b, _: x @ a @ x / 2 - b @ x + jnp.sum(jnp.logaddexp(0, x))
    c = lambda x, a, b, rows: jnp.r_[rows @ x, x @ x]
    lower, upper = np.array([0.3, -np.inf, -0.2, -np.inf]), np.array([0.3, 0.1, 0.2, 2])
    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(fun))
    for _ in range(30):
        root, rows = rng.normal(size=(6, 6)), rng.normal(size=(3, 6))
        args, x0 = (root @ root.T / 6, 3 * rng.normal(size=6), rows), rng.normal(size=6)
        result = jaxcg.minimize(
            fun, x0, args, bounds=Bounds(-1, 1), constraints=Constraint(c, lower, upper)
        )
        limits = [
            scipy.optimize.LinearConstraint(rows[:1], 0.3, 0.3),
            scipy.optimize.LinearConstraint(rows[1:], lower[1:3], upper[1:3]),
            scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 2, lambda x: 2 * x),
        ]
        settings = dict(jac=True, bounds=[(-1, 1)] * 6, constraints=limits, tol=1e-13)
        on_host = lambda x, *args: jax.tree.map(np.array, both(x, *args))
        theirs = scipy.optimize.minimize(on_host, x0, args, "SLSQP", **settings)
        assert result.status == Status.CONVERGED and abs(result.fun - theirs.fun) < 1e-6
        np.testing.assert_allclose(result.x, theirs.x, atol=1e-4)


def test_the_quadratic_programme_meets_its_optimality_conditions():
    rng, solve = np.random.default_rng(0), jax.jit(qp.solve)
    for _ in range(50):
        rows = rng.normal(size=(8, 12))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        free, lower = 2 * rng.normal(size=8), rng.normal(size=8)
        upper = lower + rng.choice([0, 1, np.inf], 8)
        mu = np.asarray(solve(rows @ rows.T, free, lower, upper).multipliers)
        values = free - rows @ rows.T @ mu
        np.testing.assert_allclose(np.clip(values + mu, lower, upper), values, atol=1e-10)


def test_a_function_that_takes_no_args_is_told_the_fix():
    with pytest.raises(TypeError, match=r"lambda x, \*args"):
        jaxcg.minimize(
            lambda x, a: a * x @ x, np.ones(2), 2.0, constraints=Constraint(jnp.sum, 1, 1)
        )
