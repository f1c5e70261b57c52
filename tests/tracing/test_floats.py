"""Which Python floats in x0 are variables."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

CHEAP = dict(method="cg", gtol=1e-8)
X0 = {"w": np.zeros(2), "b": 0.0}


class Line(NamedTuple):
    w: Any
    b: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    w: Any
    b: Any


def fun(p):
    return jnp.sum((p["w"] - 1) ** 2) + 2 * (p["b"] - 5) ** 2


def test_a_float_beside_an_array_varies_in_every_interface():
    result = jaxcg.minimize(fun, X0, **CHEAP)
    assert result.success and result.x["b"] == pytest.approx(5)
    errors = jaxcg.covariance(fun, {"w": np.ones(2), "b": 5.0}).stderr
    assert errors["b"] == pytest.approx(0.5)
    runs = jaxcg.minimize_batch(fun, {"w": np.zeros((3, 2)), "b": 0.0}, **CHEAP)
    np.testing.assert_allclose(runs.x["b"], [5, 5, 5])


@pytest.mark.parametrize(
    "x0", [[jnp.max(np.ones(3)), 0.0], (np.ones(2), [0.0, 1j]), Line(np.ones(2), {"b": 0.0})]
)
def test_every_float_in_plain_containers_has_a_gradient(x0):
    total = lambda x: sum(jnp.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(x))
    jac = jax.eval_shape(lambda: jaxcg.minimize(total, x0, **CHEAP).jac)
    assert jax.tree.structure(jac) == jax.tree.structure(x0)


@pytest.mark.parametrize("like", [None, X0])
def test_a_saved_float_goes_on_as_a_variable(like):
    solver = jaxcg.Solver(fun, **CHEAP)
    state = solver.step(solver.init(X0))
    loaded = solver.load(solver.save(state), like=like)
    assert solver.result(loaded).x["b"] == solver.result(state).x["b"] != 0
    assert solver.result(solver.run(loaded)).x["b"] == pytest.approx(5)


@pytest.mark.parametrize("like", [None, X0])
def test_a_float_that_an_earlier_release_saved_as_fixed_stays_fixed(like):
    """Those releases saved the float in x, and vectors with no entry for it."""
    earlier = jaxcg.Solver(lambda p: fun(p | {"b": 0.0}), **CHEAP)
    saved = earlier.save(earlier.init({"w": X0["w"]}))
    saved["x"]["b"] = 0.0 if like is None else np.zeros(())
    solver = jaxcg.Solver(fun, **CHEAP)
    with pytest.warns(UserWarning, match=r"x0\['b'\]"):
        state = solver.load(saved, like=like)
    result = solver.result(solver.run(state))
    assert result.success and result.x["b"] == 0 and np.allclose(result.x["w"], 1)


def test_a_float_in_a_class_stays_fixed_and_warns_if_f_depends_on_it():
    with pytest.warns(UserWarning, match=r"on x0\.b, but.*jnp.asarray") as caught:
        result = jaxcg.minimize(lambda m: fun(vars(m)), Model(**X0), **CHEAP)
    assert result.x.b == 0 and np.allclose(result.x.w, 1) and caught[0].filename == __file__


def test_a_dropout_rate_passes_through():
    model = [eqx.nn.Linear(2, 2, key=jax.random.key(0)), eqx.nn.Dropout(0.25)]
    loss = lambda m: jnp.sum(m[1](m[0](jnp.ones(2)), inference=True) ** 2)

    def rate():
        assert jaxcg.minimize(loss, model, **CHEAP).x[1].p == 0.25

    with warnings.catch_warnings(action="error"):
        jax.eval_shape(rate)
