"""Solves that earlier releases saved: format version 1 by commit f5ed613, and 2 by cd79ef7.

To record the format of a release, run this file with that release on PYTHONPATH. Never record a
commit that was not released. Version 1 also has states from the middle of its Hessian test.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

MOMENTS = {1: ("early", "in the Hessian test", "ended"), 2: ("early", "late", "ended")}
# name: the number of variables, and the solver's options.
CASES = {
    "pairs": (5, {}),
    "one pair": (70, dict(method=jaxcg.methods.auto(memory=1))),
    "dense": (6, dict(method="ssbroyden", history=4)),
    "bounds": (6, dict(bounds=jaxcg.Bounds(-2.0, 0.8))),
    "l1": (8, dict(l1=6.0)),
    "cg": (6, dict(method="cg")),
    "constraints": (5, dict(constraints=jaxcg.Constraint(jnp.sum, 2, 2))),
}


def bowl(x):
    centre = jnp.linspace(0.5, 1.5, x.size)
    return jnp.linspace(1, 30, x.size) @ jnp.cosh(x - centre) + jnp.sum(jnp.diff(x) ** 2)


def solver(name):
    return jaxcg.Solver(bowl, **CASES[name][1])


def path(version):
    return Path(__file__).parent / "data" / f"solver_saves_v{version}.npz"


def stored(version, name, moment):
    prefix = f"{name}/{moment}/"
    with np.load(path(version)) as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


def record(name):
    """What `save` gives after three iterations, one before the last, and at the end."""
    own = solver(name)
    start = own.init(jnp.linspace(-1, 0, CASES[name][0]))
    last = int(own.result(own.run(start)).nit)
    steps = dict(early=3, late=last - 1, ended=None)
    return {moment: own.save(own.run(start, steps=count)) for moment, count in steps.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arrays = {
        f"{name}/{moment}/{key}": value
        for name in CASES
        for moment, saved in record(name).items()
        for key, value in saved.items()
    }
    np.savez_compressed(path(int(arrays["pairs/early/version"])), **arrays)
