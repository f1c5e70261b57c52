"""No false success, on seeded random objectives whose one stationary point is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, Status, methods, steps

N, LANES = 6, 300


def objective(x, centre, mix, weights, scale, offset):
    z = mix @ (x - centre)
    shapes = jnp.stack([z**2, z**4, jnp.sqrt(1 + z**2) - 1, jnp.log1p(z**2), jnp.expm1(z) - z])
    return scale * (jnp.sum(weights * shapes) + offset)


def problems(dtype, seed=0):
    rng = np.random.default_rng(seed)
    length = 10 ** rng.uniform(-4, 4, (LANES, 1))
    centre = length * rng.normal(size=(LANES, N)) * (rng.random((LANES, N)) < 0.8)
    rotation = np.linalg.qr(rng.normal(size=(LANES, N, N)))[0]
    mix = rotation * 10 ** rng.uniform(-1, 0.3, (LANES, N, 1)) / length[..., None]
    weights = rng.random((LANES, 5, N)) * (rng.random((LANES, 5, N)) < 0.6)
    weights[:, 0] += 0.1
    scale = 10 ** rng.uniform(-12, 12, LANES)
    offset = rng.normal(size=LANES) * 10 ** rng.uniform(-2, 5, LANES) * (rng.random(LANES) < 0.6)
    x0 = centre + length * rng.normal(size=(LANES, N)) * 10 ** rng.uniform(-1, 0.7, (LANES, 1))
    return (
        length,
        x0.astype(dtype),
        tuple(a.astype(dtype) for a in (centre, mix, weights, scale, offset)),
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "method",
    ["auto", "cg", methods.auto(0), "clcs", "chen-chen", Method("dy", steps.Armijo())],
    ids=["auto", "cg", "diagonal", "clcs", "chen-chen", "armijo"],
)
def test_success_means_the_minimum(method, dtype):
    length, x0, args = problems(dtype)
    options = dict(args_axes=0, method=method, maxiter=5000, history=0)
    result = jaxcg.minimize_batch(objective, x0, args, **options)
    x, success, eps = np.asarray(result.x), np.asarray(result.success), np.finfo(dtype).eps
    assert np.all(np.isfinite(x)) and Status.RUNNING not in result.status
    assert np.all((np.abs(x - args[0]) / length)[success] < (2e-2 if dtype == np.float32 else 1e-6))
    first = np.asarray(jaxcg.minimize_batch(objective, x0, args, **{**options, "maxiter": 0}).fun)
    assert np.all(result.fun <= first + 16 * eps * abs(first))
    if method in ("auto", "cg"):
        assert np.all(success)
