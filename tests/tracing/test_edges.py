"""Exports, deleted arrays and guarded transfers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg.api.minimize import compiled, prepare
from jaxcg.tracing.variables import Variables


def squares(w, features, y):
    return jnp.mean((features @ w - y) ** 2)


def test_an_export_takes_any_number_of_rows():
    fit = jax.jit(lambda *data: jaxcg.minimize(squares, jnp.zeros(3), data).x)
    (rows,) = jax.export.symbolic_shape("rows")
    exported = jax.export.export(fit)(
        *(jax.ShapeDtypeStruct(s, float) for s in ((rows, 3), (rows,)))
    )
    features, y = np.split(np.random.default_rng(0).normal(size=(20, 4)), [3], 1)
    expected = np.linalg.lstsq(features, y[:, 0])[0]
    np.testing.assert_allclose(exported.call(features, y[:, 0]), expected, rtol=1e-6)


def test_an_export_for_a_tpu_names_no_algorithm():
    fit = jax.jit(lambda w, *data: jaxcg.minimize(squares, w, data, gtol=1e-3).x)
    inputs = (jax.ShapeDtypeStruct(shape, "f") for shape in ((200,), (300, 200), (300,)))
    module = jax.export.export(fit, platforms=["tpu"])(*inputs).mlir_module()
    assert "HIGHEST" in module and "lhs_precision_type" not in module


def test_tracing_makes_only_explicit_transfers():
    data = np.arange(3.0)
    fun = lambda x: 0.3 * jnp.sum(jax.nn.softplus(x - data))
    call = prepare(fun, Variables.of(jnp.zeros(3)), ())
    with jax.transfer_guard("disallow"):
        for _ in range(2):
            _, constants = compiled(call)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(constants))


def test_the_caches_outlive_every_array():
    script = """
import jax, numpy as np, jaxcg
data = np.array([1.0, 2.0])
fun = lambda x: ((x - 3 * data) ** 2).sum()
solve = lambda x: jaxcg.minimize(fun, x, method="cg", gtol=1e-4).x
for _ in range(2):
    np.testing.assert_allclose(jax.vmap(solve)(np.zeros((1, 2))), [3 * data], rtol=1e-4)
    for array in jax.live_arrays():
        array.delete()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
