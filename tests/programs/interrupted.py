"""Long solves that the parent interrupts, once each has said that it is running."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import methods

jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
bowl = lambda x: jnp.sum(x**2)
# Steps this short would need hours, except in the lanes that start at the minimum.
starts = np.float32([[0, 0]] * 19 + [[1, 2]])
slow = lambda x: jax.lax.fori_loop(0, 2000, lambda _, f: jnp.sin(f) / 1e9 + bowl(x), 0.0)
options = dict(method=methods.chen_chen(lambda p: 0.0, 1e-7), gtol=1e-9)
solves = {
    "minimize": lambda **more: jaxcg.minimize(slow, starts[-1], **options, **more),
    "map": lambda **more: jaxcg.minimize_batch(slow, starts, **options, **more),
    "vmap": lambda **more: jaxcg.minimize_batch(slow, starts, strategy="vmap", **options, **more),
    "mesh": lambda **more: jaxcg.minimize_batch(slow, starts, mesh=mesh, **options, **more),
}
for name, solve in solves.items():
    solve(maxiter=1)
    try:
        print(name, flush=True)
        solve(maxiter=10**9)
    except KeyboardInterrupt:
        assert np.max(np.asarray(solve(maxiter=3).nit)) == 3
        print("stopped", flush=True)
print("last", flush=True)
solves["map"](maxiter=10**9)
