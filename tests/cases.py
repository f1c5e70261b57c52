"""Objectives and helpers that several test files use."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def scaled_rosenbrock(x, scale, offset):
    return scale * rosenbrock(x) + offset


def start(n=2, dtype=np.float64):
    return np.resize([-1.2, 1.0], n).astype(dtype)


def quadratic(x, a, b):
    return x @ a @ x / 2 - b @ x


def random_quadratic(n, condition=50.0, seed=0):
    """A and b of a convex quadratic whose eigenvalues run from 1 to `condition`."""
    rng = np.random.default_rng(seed)
    q, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return q @ np.diag(np.geomspace(1, condition, n)) @ q.T, rng.normal(size=n)


def lennard_jones(x):
    i, j = np.triu_indices(len(x), 1)
    inverse6 = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse6 * (inverse6 - 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """The direction rule with this index, so that many rules share one compilation."""

    index: float
    names: tuple = dataclasses.field(metadata={"static": True})

    def __call__(self, p):
        def terms(name):
            answer = jaxcg.Method(name).direction(p)
            return jnp.stack(answer if isinstance(answer, tuple) else (answer, 0 * answer))

        return tuple(jnp.stack([*map(terms, self.names)])[jnp.int32(self.index)])


class Recorder:
    """Wraps an objective, and notes each point at which it runs and each gradient taken."""

    def __init__(self, fun):
        self.points, self.gradients = [], 0

        @jax.custom_vjp
        def marked(x):
            return x

        def backward(_, g):
            jax.debug.callback(self._count, g)
            return (g,)

        marked.defvjp(lambda x: (x, None), backward)
        self._fun, self._marked = fun, marked

    def _count(self, _):
        self.gradients += 1

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self.points.append(np.array(x)), x)
        return self._fun(self._marked(x), *args)
