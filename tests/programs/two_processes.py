"""One of two processes that share a batch, and then one sharded solve."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcg

jax.distributed.initialize(
    f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]), initialization_timeout=90
)
mesh = jax.make_mesh((2,), ("lanes",))
fun = lambda x, centre: jnp.sum((x - centre) ** 2)

centres = np.arange(5.0, dtype=np.float32)
runs = jaxcg.minimize_batch(fun, 0.5, centres, x0_axis=None, args_axes=0, mesh=mesh, gtol=1e-4)
np.testing.assert_allclose(runs.x, centres, atol=1e-4)
assert "5 CONVERGED" in repr(runs) and runs.best().success

x0 = jax.device_put(np.zeros(8, np.float32), NamedSharding(mesh, PartitionSpec("lanes")))
result = jaxcg.minimize(fun, x0, 3.0, gtol=1e-4)
assert result.success and not result.x.is_fully_addressable and "CONVERGED" in repr(result)
np.testing.assert_allclose(result.x.addressable_data(0), np.full(4, 3), atol=1e-4)
print("checked")
