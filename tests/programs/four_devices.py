"""Checks that need several devices, which JAX can only simulate from the start of a process."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
kind = AxisType[sys.argv[1]]
rng = np.random.default_rng(0)


def collectives(text, name):
    return len(re.findall(rf" {name}(?:-start)?\(", text))


def quartic(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


grid = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
for lanes in (8, 7):
    centres = rng.normal(size=(lanes, 3))
    solve = lambda c: jaxcg.minimize_batch(
        quartic, np.zeros(3), c, x0_axis=None, args_axes=0, mesh=grid, method="ndcg", gtol=1e-9
    )
    runs = solve(centres)
    np.testing.assert_allclose(runs.x, centres, atol=1e-8)
    assert len(runs.x.sharding.device_set) == 4 and runs.best().success and "lanes" in repr(runs)
text = jax.jit(solve).lower(np.zeros((8, 3))).compile().as_text()
assert collectives(text, "all-reduce") == collectives(text, "all-gather") == 0
axes = {"lam": [0, 0.5], "sigma": [0.1, 0.2, 0.3, 0.4]}
runs = jaxcg.sweep(quartic, [0.0, 1.0], "ndcg", axes, 2.0, mesh=grid, gtol=1e-9, strategy="vmap")
assert runs.success.shape == (2, 4) and runs.success.all()

mesh = jax.make_mesh((4,), ("x",), (kind,))
split = NamedSharding(mesh, PartitionSpec("x"))
x0, centre = jax.device_put((np.zeros(400), rng.normal(size=400)), split)
for method, options, most in (
    ("auto", dict(gtol=1e-9), 10),
    ("auto", {}, 35),  # most belong to the finish, which seldom runs
    ("cg", dict(gtol=1e-9), 9),
):
    solve = jax.jit(lambda x, c, m=method, o=options: jaxcg.minimize(quartic, x, c, method=m, **o))
    compiled = solve.lower(x0, centre).compile()
    result, text = compiled(x0, centre), compiled.as_text()
    np.testing.assert_allclose(result.x, centre, atol=1e-8)
    assert result.success and result.x.sharding.is_equivalent_to(split, 1)
    assert collectives(text, "all-gather") == 0
    assert 0 < collectives(text, "all-reduce") <= most, collectives(text, "all-reduce")

for n in 40, 400:  # by SQP, and matrix-free
    x0, centre = jax.device_put((np.zeros(n), rng.normal(size=n)), split)
    ball = jaxcg.Constraint(lambda x, _: jnp.sum(x * x), upper=1)
    result = jaxcg.minimize(lambda x, c: jnp.sum((x - c) ** 2), x0, centre, constraints=ball)
    np.testing.assert_allclose(result.x, np.array(centre) / np.linalg.norm(centre), atol=1e-7)
    assert result.success and result.x.sharding.is_equivalent_to(split, 1)

truth = rng.normal(size=(32, 20))
x0, centre = jax.device_put((0 * truth, truth), split)
field = lambda u, c: jnp.sum(jnp.diff(u - c, axis=1) ** 2) + jnp.sum((u - c) ** 2)
result = jaxcg.minimize(field, x0, centre, preconditioner="multilevel", gtol=1e-9)
np.testing.assert_allclose(result.x, truth, atol=1e-8)
assert result.success and result.x.sharding.is_equivalent_to(split, 2)

rows, truth = rng.normal(size=(400, 3)), np.array([1.0, 2, 3])
misfit = lambda w, rows, seen: jnp.sum((jnp.sum(rows * w, 1) - seen) ** 2)
with jax.set_mesh(mesh):
    result = jaxcg.minimize(misfit, np.zeros(3), jax.device_put((rows, rows @ truth), split))
np.testing.assert_allclose(result.x, truth)
print("checked")
