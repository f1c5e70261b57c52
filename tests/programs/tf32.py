"""Lowers each matrix product that asks for no more as a GPU runs it: from 10 bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import mlir

import jaxcg
from jaxcg.linalg import xla

UNROUNDED = (lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32


def product(a, b, **params):
    if a.dtype == np.float32 and params["precision"] not in UNROUNDED:
        a, b = (lax.reduce_precision(v, 8, 10) for v in (a, b))
    (own, other), (mine, yours) = params["dimension_numbers"]
    left, right = list("abcd"[: a.ndim]), list("efgh"[: b.ndim])
    for i, j in zip((*own, *mine), (*other, *yours), strict=True):
        right[j] = left[i]
    alone = [name for name in left + right if (left + right).count(name) == 1]
    axes = [*(left[i] for i in mine), *alone, *(left[i] for i in own)]
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    shape = [sizes[name] for name in axes]

    def spread(v, names):
        order = np.argsort([axes.index(name) for name in names])
        return lax.broadcast_in_dim(v.transpose(order), shape, sorted(map(axes.index, names)))

    return jnp.sum(
        spread(a, left) * spread(b, right), tuple(range(len(axes) - len(own), len(axes)))
    )


mlir.register_lowering(lax.dot_general_p, mlir.lower_fun(product, False), platform="cpu")
xla.on_accelerator = lambda: np.True_  # The solver knows that a real CPU rounds no product.
rng = np.random.default_rng(0)
a, truths = rng.normal(size=(60, 10)).astype("f"), rng.normal(size=(32, 10)).astype("f")


def solve(precision, **options):
    fun = lambda x, b: jnp.sum((jnp.matmul(a, x, precision=precision) - b) ** 2)
    return jax.vmap(lambda b: jaxcg.minimize(fun, np.zeros(10, "f"), b, **options))(truths @ a.T)


for precision in None, "default":  # the finish is in float64, which no GPU rounds
    runs = solve(precision)
    assert runs.success.all() and np.median(runs.nfev) < 80
    np.testing.assert_allclose(runs.x, truths, atol=1e-5)
assert solve(None, gtol=1e-3).success.all()
runs = solve("default", gtol=1e-3)
assert not runs.success.any() and "TF32" in runs.message
print("checked")
