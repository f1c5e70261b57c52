"""What a release computed and stored, for test_released.py.

To record it again, run this file with that release on PYTHONPATH. Never record a later commit.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

ITERATES = Path(__file__).parent / "data" / "iterates.json"
STATES = Path(__file__).parent / "data" / "optax_states_v1.npz"
PAPERS = ("ndcg", "dy-family", "clcs", "mprp", "chen-chen", "sun-zhang", "shi-shen")
# A method, the size of the first leaf, and the name of the second. The sizes span auto's memories.
OPTIMISERS = [
    ("auto", 3, "b"),
    ("auto", 40, "b"),
    ("auto", 100, "value"),
    ("auto", 1000, "b"),
    ("auto", 60_000, "b"),
    ("cg", 9, "b"),
    ("ndcg", 9, "value"),
]


def valley(x, stiffness):
    return jnp.sum(stiffness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def iterates(name):
    """x, nfev and njev after 1, 4 and 15 iterations, on a steep valley and on a gentle one."""
    x0, options = np.array([-1.2, 1, 0.3, 2, -0.5]), dict(method=name, gtol=0.0)
    runs = (
        jaxcg.minimize(valley, x0, stiffness, maxiter=k, **options)
        for stiffness in (100.0, 2.0)
        for k in (1, 4, 15)
    )
    return [[*run.x.tolist(), int(run.nfev), int(run.njev)] for run in runs]


def bowls(params):
    """Its entries repeat, so that a large state compresses."""
    bowl = lambda v: (1 + np.arange(v.size) % 13).reshape(v.shape) * jnp.cosh(v - 1)
    return sum(jnp.sum(bowl(v) + v**4) for v in params.values())


def loop(method, n, name):
    """The start of an optax loop on three leaves, and a function that takes three steps of it."""
    opt = jaxcg.nonlinear_cg(method)
    params = {"a": jnp.zeros(n), name: jnp.zeros(()), "c": jnp.full((2, 3), 0.5)}

    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(bowls)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowls)
        return (optax.apply_updates(params, updates), state), None

    return (params, opt.init(params)), jax.jit(lambda carry: jax.lax.scan(step, carry, length=3)[0])


def named(tree, prefix):
    return {prefix + jax.tree_util.keystr(k): v for k, v in jax.tree.leaves_with_path(tree)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f'"{name}": {json.dumps(iterates(name))}' for name in PAPERS)
    ITERATES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    arrays = {}
    for index, case in enumerate(OPTIMISERS):
        start, three_steps = loop(*case)
        saved = three_steps(start)
        arrays |= named(saved, f"{index} saved") | named(three_steps(saved)[0], f"{index} next")
    np.savez_compressed(STATES, **arrays)
