"""The memory that `auto` chooses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import methods, restarts
from jaxcg.api.minimize import compiled, prepare
from jaxcg.tracing.variables import Variables

LARGE = 60_000
cheap = lambda x: jnp.sum(x**4)


def test_auto_takes_the_dense_matrix_for_a_network_and_gains_by_it():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 100)[:, None]
    x0 = dict(zip("abc", rng.normal(size=(3, 15)), strict=True))
    loss = lambda p: jnp.mean((jnp.tanh(t * p["a"] + p["b"]) @ p["c"] - np.sin(4 * t[:, 0])) ** 2)
    dense, pairs = (
        jaxcg.minimize(loss, x0, method=method, gtol=0.0, maxfev=1000)
        for method in ("auto", methods.auto(memory=10))
    )
    assert (dense.memory, pairs.memory) == ("dense", 10) and dense.fun < pairs.fun / 100


def chosen(fun, n, **options):
    """What `auto` would hold, with nothing compiled."""
    variables = Variables.of(jax.ShapeDtypeStruct((n,), np.float64))
    return compiled(prepare(fun, variables, (), gtol=0.0, **options))[0].memory


def test_auto_spends_by_the_cost_and_within_its_memory():
    costly = lambda x: jax.lax.fori_loop(0, 10**6, lambda _, x: x / 2, x).sum()
    assert [chosen(cheap, n) for n in (3, 60, 10**4, 10**7)] == [4, 3, 3, 0]
    assert chosen(costly, 5000) == -1  # dense: 200 MB
    for n in (6000, 10**6, 10**7):
        assert 1 <= (pairs := chosen(costly, n)) <= 32
        assert (2 * pairs + 10) * 8 * n <= max(2**28, 12 * 8 * n)


@pytest.mark.parametrize(
    "options",
    [
        dict(bounds=jaxcg.Bounds(0)),
        dict(l1=1.0),
        dict(preconditioner=lambda x, v: v),
        dict(method=dataclasses.replace(methods.auto(), restart=restarts.Every(7, True))),
    ],
)
def test_a_pair_stays_where_cg_would_not_serve(options):
    assert chosen(cheap, LARGE, method=methods.auto()) == 0
    assert chosen(cheap, LARGE, **options) == 1


@pytest.mark.slow
def test_with_no_memory_units_do_not_matter_and_a_saved_solve_goes_on():
    rng = np.random.default_rng(0)
    unit, z = np.float32(10 ** rng.uniform(-6, 6, LARGE)), np.float32(rng.uniform(1, 2, LARGE))

    def fun(x):
        error = x / unit - z
        return jnp.sum(error**2 + error**4) + jnp.sum(jnp.diff(error) ** 2)

    solver = jaxcg.Solver(fun)
    state = solver.run(solver.init(3 * unit), steps=3)
    result = solver.result(solver.run(solver.load(solver.save(state))))
    assert result.success and result.memory == 0
    np.testing.assert_allclose(result.x / unit, z, rtol=1e-5)
