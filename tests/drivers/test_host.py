"""`jit=False`: the driver on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock, start
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Bounds, Constraint, Status

X0 = start(3)


def test_f_may_branch_and_each_call_is_counted():
    calls = []

    def fun(x):
        calls.append(None)
        return rosenbrock(x) if x[0] < 50 else 1e9 * x[0]

    result, same = jaxcg.minimize(fun, X0, jit=False), jaxcg.minimize(rosenbrock, X0)
    assert result.success and result.nfev + result.nhev == len(calls)
    np.testing.assert_allclose(result.x, same.x, rtol=1e-10)


def test_numpy_with_jac_takes_differences_and_leaves_a_saddle():
    def both(x):
        x = np.asarray(x)
        return x @ x - 3 * x[1] ** 2 + x[1] ** 4, 2 * x + np.array([0, 4 * x[1] ** 3 - 6 * x[1], 0])

    result = jaxcg.minimize(both, np.array([1.0, 0, 1]), jac=True, jit=False)
    assert result.success and result.nhev > 0
    np.testing.assert_allclose(abs(result.x), [0, 1, 0], atol=1e-8)


def test_a_new_jitted_formula_compiles_only_itself(caplog):
    jaxcg.minimize(jax.jit(rosenbrock), X0, jit=False)
    with jax.log_compiles():
        result = jaxcg.minimize(jax.jit(lambda x: jnp.cosh(x - 2).sum()), X0, jit=False)
    assert result.success and np.allclose(result.x, 2)
    assert caplog.text.count("Compiling") == 2  # the gradient, and the product


def test_a_tree_with_aux_bounds_l1_a_constraint_and_a_callback():
    def fun(p, target):
        assert p["a"] <= 0.25
        return (p["a"] - 1) ** 2 + jnp.sum((p["b"] - target) ** 2), {"twice": 2 * p["a"]}

    options = dict(bounds=Bounds(upper={"a": 0.25, "b": None}), l1=1.0, has_aux=True, gtol=1e-9)
    limit, seen = Constraint(lambda p, _: p["b"].sum(), upper=1), []
    x0, target = {"a": np.array(3.0), "b": np.zeros(2)}, np.array([3, 0.1])
    result = jaxcg.minimize(
        fun, x0, target, constraints=limit, callback=seen.append, jit=False, **options
    )
    assert result.success and len(seen) == result.nit and result.aux["twice"] == 0.5
    # With b₁ < 0: 2(b₀ − 3) + 1 = 2(b₁ − 0.1) − 1 = −λ, and b₀ + b₁ = 1.
    np.testing.assert_allclose([*result.x["b"], result.multipliers], [1.45, -0.45, 2.1], atol=1e-7)


def test_a_solver_steps_and_saves_and_limits_hold():
    options = dict(jac=lambda x: rosen_der(np.asarray(x)), method="cg", gtol=1e-8, jit=False)
    fun = lambda x: rosen(np.asarray(x))
    solver, whole = jaxcg.Solver(fun, **options), jaxcg.minimize(fun, X0, **options)
    state = solver.run(solver.init(X0), steps=5)
    assert solver.result(state).nit == 5 and whole.success
    end = solver.result(solver.run(solver.load(solver.save(state))))
    jax.tree.map(np.testing.assert_array_equal, end, whole)
    assert jaxcg.minimize(fun, X0, max_time=0, **options).status == Status.TIME_LIMIT
    cut = jaxcg.minimize(fun, X0, maxfev=9, **options)
    assert cut.status == Status.EVALUATION_LIMIT and cut.nfev <= 9


def test_an_exception_arrives_unchanged_and_a_transformation_is_refused():
    class Mine(Exception):
        pass

    def fun(x):
        if x[0] > 0:
            raise Mine
        return rosenbrock(x)

    with pytest.raises(Mine):
        jaxcg.minimize(fun, X0, jit=False)
    for transformation in (jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])):
        with pytest.raises(ValueError, match="jit=False calls f from Python"):
            transformation(lambda x: jaxcg.minimize(rosenbrock, x, jit=False).fun)(X0)
