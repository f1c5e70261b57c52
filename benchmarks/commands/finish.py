"""What the default call spends on its finish, beside the evaluations of its descent.

The first rows have a symmetry or none, in both dtypes. The others are the easy workloads of
`speed`, in float32.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload
from benchmarks.timing import table


def _normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def rayleigh(n=100):
    a = _normal(n, n)
    return Workload(lambda x, a: x @ a @ x / (x @ x), [_normal(n, seed=1)], (a + a.T,))


def charges(count=60):
    def energy(x):
        i, j = np.triu_indices(count, 1)
        x = x / jnp.linalg.norm(x, axis=1, keepdims=True)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))

    return Workload(energy, [_normal(count, 3)])


def factorisation(rows=60, columns=40, rank=4):
    seen = _normal(rows, rank, seed=1) @ _normal(rank, columns, seed=2)
    seen += 0.1 * _normal(rows, columns, seed=3)
    start = _normal(rows, rank, seed=4), _normal(rank, columns, seed=5)
    return Workload(lambda p, seen: jnp.sum((p[0] @ p[1] - seen) ** 2), [start], (seen,))


def _squared_differences(u):
    return sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in (0, 1))


def membrane(side=48):
    energy = lambda u: _squared_differences(jnp.pad(u, 1)) / 2 + jnp.mean(u**4 - 20 * u)
    return Workload(energy, [np.zeros((side, side))])


def orbitals(functions=24, occupied=5):
    """A mean-field energy through QR, which any mixing of the columns leaves as it is."""

    def energy(c, h):
        q, _ = jnp.linalg.qr(c)
        return jnp.sum(q * (h @ q)) + jnp.sum(jnp.sum(q**2, 1) ** 2)

    h = 0.1 * _normal(functions, functions)
    h += h.T + np.diag(np.geomspace(1, 30, functions))
    return Workload(energy, [_normal(functions, occupied, seed=1)], (h,))


def skyrmion(side=48):
    def energy(v):
        m = v / jnp.linalg.norm(v, axis=2, keepdims=True)
        twist = (
            jnp.cross(m[:-1], m[1:])[..., 0].sum() + jnp.cross(m[:, :-1], m[:, 1:])[..., 1].sum()
        )
        return _squared_differences(m) / 2 - 0.3 * twist + 0.07 * jnp.sum(1 - m[..., 2])

    a, b = np.indices((side, side)) - (side - 1) / 2
    r = np.hypot(a, b)
    angle = np.pi * np.exp(-r / 6)
    start = np.stack([-np.sin(angle) * b / r, np.sin(angle) * a / r, np.cos(angle)], 2)
    return Workload(energy, [start])


def pairs_of_rosenbrock(n=1000):
    fun = lambda x: jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)
    return Workload(fun, [np.resize([-1.2, 1.0], n)])


PROBLEMS = {
    "a Rayleigh quotient": rayleigh,
    "60 charges on a sphere": charges,
    "a rank-4 factorisation": factorisation,
    "a membrane": membrane,
    "orbitals through QR": orbitals,
    "a skyrmion": skyrmion,
    "extended Rosenbrock": pairs_of_rosenbrock,
}
EASY = "digits", "breast cancer", "cluster", "photograph", "quartic", "deblurring"
EASY += "Gaussian process", "ODE fit"


def solve(make, dtype):
    with jax.enable_x64(dtype == "float64"):
        workload = make().on_device()
        result = jaxcg.minimize(workload.fun, workload.starts[0], workload.args)
    return int(result.nfev), int(result.nhev), bool(result.success), float(result.fun)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--workloads", nargs="*", choices=workloads.WORKLOADS, default=EASY)
    options = parser.parse_args(argv)

    def row(name, make, dtype):
        nfev, nhev, success, f = solve(make, dtype)
        return name, dtype, nfev, nhev, f"{nhev / (nfev + nhev):.0%}", success, f"{f:.10g}"

    header = "", "dtype", "nfev", "nhev", "the finish's share", "success", "f"
    both = ("float32", "float64")
    if options.problems:
        table(header, (row(name, PROBLEMS[name], d) for name in options.problems for d in both))
    table(header, (row(name, workloads.WORKLOADS[name], both[0]) for name in options.workloads))
