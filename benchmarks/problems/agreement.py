"""Solves of every kind, whose answers must not depend on the device or, much, on the dtype.

Each fits the same logistic regression, so each has matrix products that TF32 would spoil.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

N = 16


def loss(x, features, signs, penalty=0.01):
    return jnp.mean(jnp.logaddexp(0, -signs * (features @ x))) + penalty * jnp.sum(x**2)


def _solved(result):
    return result.x, result.success


def sweep(x0, data, gtol):
    grid = {"lam": np.linspace(0, 1, 4), "sigma": np.linspace(0.1, 0.4, 4)}
    return _solved(jaxcg.sweep(loss, x0, jaxcg.methods.ndcg, grid, data, gtol=gtol))


def derivative(x0, data, gtol):
    fit = lambda penalty: _solved(jaxcg.minimize(loss, x0, (*data, penalty), gtol=gtol))
    return jax.jit(jax.jacrev(fit, has_aux=True))(0.01)


CHECKS = {
    "the default call": lambda x0, data, _: _solved(jaxcg.minimize(loss, x0, data)),
    "a batch": lambda x0, data, gtol: _solved(
        jaxcg.minimize_batch(loss, x0 + jnp.eye(N), data, gtol=gtol)
    ),
    "a sweep": sweep,
    "bounds": lambda x0, data, gtol: _solved(
        jaxcg.minimize(loss, x0, data, bounds=jaxcg.Bounds(0.0), gtol=gtol)
    ),
    "a dense method": lambda x0, data, gtol: _solved(
        jaxcg.minimize(loss, x0, data, method="ssbroyden", gtol=gtol)
    ),
    "a derivative": derivative,
}
# The tolerance of a solve, and the relative gap allowed. The Hessian's eigenvalues exceed 0.02.
TOLERANCES = {"float32": (1e-5, 2e-3), "float64": (1e-10, 1e-7)}


def answer(check, device, dtype):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(256, N))
    signs = np.sign(features @ rng.normal(size=N) + rng.logistic(size=256))
    with jax.enable_x64(dtype == "float64"), jax.default_device(device):
        x0, *data = jax.device_put((np.zeros(N), features, signs), device)
        return jax.device_get(CHECKS[check](x0, tuple(data), TOLERANCES[dtype][0]))


def row(check, device):
    """The gap to the CPU's float64 answer in each dtype, and whether all is well."""
    truth, right = answer(check, jax.devices("cpu")[0], "float64")
    gaps, right = [], right.all()
    for dtype, (_, allowed) in TOLERANCES.items():
        x, success = answer(check, device, dtype)
        gaps.append(np.max(np.abs(x - truth)) / np.max(np.abs(truth)))
        right &= success.all() and gaps[-1] <= allowed
    return check, *(f"{gap:.0e}" for gap in gaps), bool(right)
