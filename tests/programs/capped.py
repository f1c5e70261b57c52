"""Sizes past their limits, and large ones within them, in a process that cannot hold much."""

import resource

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import methods

bowl = lambda x: jnp.sum((x - 1) ** 2 + x**4)
cheap = dict(method="cg", gtol=1e-3)
assert jaxcg.minimize_batch(bowl, np.zeros((64, 2)), **cheap).success.all()
# The threads have their stacks and arenas by now, and those depend on the machine.
with open("/proc/self/statm") as statm:
    cap = int(statm.read().split()[0]) * resource.getpagesize() + 3 * 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

axis, huge = np.linspace(0.1, 0.9, 10**5), np.zeros(10**6, np.float32)
for call, words in (
    (lambda: jaxcg.minimize(bowl, np.zeros(10), history=10**10), "history.*10,000,000,"),
    (lambda: jaxcg.minimize(bowl, np.zeros(10), method=methods.auto(10**6)), "memory.*1,000"),
    (lambda: jaxcg.scipy_method(bowl, np.zeros(10), maxcor=10**6), "maxcor.*1,000"),
    (lambda: jaxcg.minimize(bowl, huge, method="bfgs"), "dense.*30,000"),
    (lambda: jaxcg.minimize_batch(bowl, huge[None], method="ssbroyden"), "dense.*30,000"),
    (lambda: jaxcg.nonlinear_cg("bfgs").init(huge), "dense.*30,000"),
    (lambda: jaxcg.sweep(bowl, 0.0, "ndcg", {"lam": axis, "sigma": axis}), "grid.*100,000,000"),
):
    with pytest.raises(ValueError, match=words):
        call()

assert jaxcg.minimize(bowl, np.zeros(10), history=10**7, **cheap).success
# All at once, these lanes' matrices would take 4 GB.
dense = dict(method="bfgs", maxiter=1, gtol=0.0, strategy="vmap")
assert np.all(jaxcg.minimize_batch(bowl, np.zeros((250, 2000)), **dense).nit == 1)
print("checked")
