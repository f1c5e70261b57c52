"""Solves that the release of commit f5ed613 saved, in format version 1.

To record them again, run this file with that release on PYTHONPATH. Never record a later commit.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

SAVES = Path(__file__).parent / "data" / "solver_saves_v1.npz"
MOMENTS = ("early", "in the Hessian test", "ended")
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


def stored(name, moment):
    prefix = f"{name}/{moment}/"
    with np.load(SAVES) as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


def record(name):
    """{moment: what `save` gave}. That release's private stepper pauses within an iteration."""
    from unittest import mock

    from jaxcg.tracing import slices

    own, x0 = solver(name), jnp.linspace(-1, 0, CASES[name][0])
    state = own.init(x0)
    saves = dict(early=own.save(own.run(state, steps=3)), ended=own.save(own.run(state)))
    one_evaluation = lambda advance, goes_on, carry, *_: (advance(carry, 1), False)
    with mock.patch.object(slices, "run", one_evaluation):
        tested = 0
        while tested < 3:
            state = own.run(state)
            tested += int(own.save(state)["phase"]) == 7
    return saves | {MOMENTS[1]: own.save(state)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arrays = {
        f"{name}/{moment}/{key}": value
        for name in CASES
        for moment, saved in record(name).items()
        for key, value in saved.items()
    }
    np.savez_compressed(SAVES, **arrays)
