"""Solves inside a user's own `shard_map` and `pmap`, on two simulated devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P, lax

import jaxcg

jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
centres, cheap = np.float32([[1, 2], [3, 60]]), dict(method="cg", gtol=1e-3)
bowl = lambda x, c: jnp.sum((x - c) ** 2 + (x - c) ** 4 / 100)
mean_bowl = lambda x, c: lax.pmean(bowl(x, c), "i")
zeros, middle = np.zeros_like(centres), centres.mean(0)


def split(function, x_spec, out_spec, x0):
    specs = dict(in_specs=(x_spec, P("i")), out_specs=out_spec)
    return jax.jit(jax.shard_map(function, mesh=mesh, **specs))(x0, centres)


def loop(opt, fun, x):
    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x + updates, state), None

    return lax.scan(step, (x, opt.init(x)), length=30)[0][0]


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-3)


# Each device has a solve of its own: from its own start, or from a shared one with its own data.
close(split(lambda x, c: jaxcg.minimize(bowl, x, c).x, P("i"), P("i"), zeros), centres)
solve = lambda x, c: jaxcg.minimize(bowl, x, c, bounds=jaxcg.Bounds(0, 50), history=2, **cheap).x
close(split(solve, P(), P("i"), zeros[:1]), np.minimum(centres, 50))
solve = lambda x, c: loop(jaxcg.nonlinear_cg(), lambda x: bowl(x, c), x)
close(split(solve, P("i"), P("i"), zeros), centres)
solve = lambda x, c: jaxcg.minimize_batch(bowl, x, c, args_axes=0, strategy="map", **cheap).x
close(split(solve, P(), P("i"), zeros[:1]), centres)
solve = lambda x: jaxcg.minimize_batch(bowl, x, 1.0, strategy="vmap", **cheap).x  # as on a GPU
traced = jax.eval_shape(jax.shard_map(solve, mesh=mesh, in_specs=P("i"), out_specs=P("i")), zeros)
assert traced.shape == zeros.shape
limit = jaxcg.Constraint(lambda x, c: x[0, 1], upper=50)
solve = lambda x, c: jaxcg.minimize(bowl, x, c, constraints=limit).x
specs = dict(mesh=mesh, in_specs=P("i"), out_specs=P("i"))
assert jax.eval_shape(jax.shard_map(solve, **specs), zeros, centres).shape == (2, 2)
solver = jaxcg.Solver(bowl, **cheap)
solve = lambda x, c: solver.result(solver.run(solver.init(x, c), c)).x
close(split(solve, P(), P("i"), zeros[:1]), centres)
solve = lambda x: jaxcg.minimize_batch(bowl, x, 1.0, strategy="vmap", **cheap).x  # as on a GPU
traced = jax.eval_shape(jax.shard_map(solve, mesh=mesh, in_specs=P("i"), out_specs=P("i")), zeros)
assert traced.shape == zeros.shape

# They share one solve.
close(split(lambda x, c: jaxcg.minimize(mean_bowl, x, c, **cheap).x, P(), P(), zeros[0]), middle)

for solve in (
    lambda x, c: jaxcg.minimize(mean_bowl, x, c).x,
    lambda x, c: loop(jaxcg.nonlinear_cg(), lambda x: mean_bowl(x, c), x),
):
    with pytest.raises(ValueError, match=r"Use jax\.shard_map"):
        jax.pmap(solve, "i")(zeros, centres)
with pytest.raises(ValueError, match="differs along that axis"):
    split(lambda x, c: jaxcg.minimize(mean_bowl, x, c).x, P("i"), P("i"), zeros)


def given(c, averaged):
    """Under pmap, the user's own gradient serves if it is the same on every device."""
    own = lambda x: jax.grad(bowl)(x, c)
    jac = lambda x: jnp.where(averaged, lax.pmean(own(x), "i"), own(x))
    return jaxcg.minimize(lambda x: mean_bowl(x, c), zeros[0], jac=jac, **cheap)


solve = jax.pmap(given, "i", in_axes=(0, None))
close(solve(centres, True).x, [middle] * 2)
assert np.all(solve(centres, False).status == jaxcg.Status.NOT_FINITE)

# A batch's results lie where its inputs do.
second = jax.devices()[1]
for size in (1, 2):
    runs = jaxcg.minimize_batch(bowl, jax.device_put(zeros, second), 1.0, chunk_size=size, **cheap)
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(runs)) and runs.success.all()
print("checked")
