"""Cost and time on manifolds, beside pymanopt with its JAX backend and a jitted f.

Each solver runs until f is within 1e-9 of the fall to its own minimum. A value costs 1, its
gradient 2 more, and a Hessian product 6.
"""

import argparse
import collections
import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
from pymanopt import manifolds as peers
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import jaxcg
from benchmarks.timing import milliseconds, once, race, table
from jaxcg.manifolds import Grassmann, PositiveDefinite, Sphere, Stiefel

SHARE = 1e-9


class Case(NamedTuple):
    name: str
    fun: Callable
    x0: Any
    args: tuple
    manifold: Any
    peer: Any


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real


def brockett(x, a):
    return rayleigh(x * jnp.sqrt(jnp.arange(1.0, x.shape[1] + 1)), a)


def kohn_sham(x, hartree):
    density, kinetic = (
        jnp.sum(x**2, 1),
        jnp.sum(jnp.diff(jnp.pad(x, ((1, 1), (0, 0))), axis=0) ** 2),
    )
    return kinetic / 2 + density @ hartree @ density / 4


def procrustes(x, a, b):
    return jnp.sum((a @ x - b) ** 2)


def thomson(x):
    i, j = np.triu_indices(x.shape[1], 1)
    return jnp.sum(1 / jnp.linalg.norm(x[:, i] - x[:, j], axis=0))


def spins(x, field):
    s = x.reshape(field.shape)
    return -jnp.sum(s * (jnp.roll(s, 1, 1) + jnp.roll(s, 1, 2) + field))


def max_cut(x, weights):
    return jnp.sum(weights * (x.T @ x))


def student(x, rows):
    squares = jnp.sum(rows.T * jnp.linalg.solve(x, rows.T), 0)
    return jnp.linalg.slogdet(x)[1] + (3 + len(x)) * jnp.mean(jnp.log1p(squares / 3))


def levels(x, potential):
    return jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(potential[:, None] * x**2)


def cases(large):
    rng = np.random.default_rng(0)
    normal = lambda *shape: rng.normal(size=shape)
    complex_normal = lambda *shape: normal(*shape) + 1j * normal(*shape)
    frame = lambda a: np.linalg.qr(a)[0]
    hermitian = lambda a: (a + a.conj().T) / 2

    def on_spheres(name, fun, shape, *args):
        x0 = normal(*shape)
        x0 /= np.linalg.norm(x0, axis=0)
        return Case(name, fun, x0, args, Sphere(0), peers.Oblique(*shape))

    def on_frames(name, fun, shape, *args, ours=Stiefel, theirs=peers.Stiefel, draw=normal):
        return Case(name, fun, frame(draw(*shape)), args, ours(), theirs(*shape))

    def lattice(side):
        field = normal(3, side, side) / 2 + np.array([0, 0, 0.5])[:, None, None]
        return on_spheres(f"{side**2:,} spins", spins, (3, side**2), field)

    spans = dict(ours=Grassmann, theirs=peers.Grassmann)
    if large:
        yield lattice(317)
        yield on_frames("frame, 2,000 × 50", levels, (2000, 50), np.arange(2000) / 100, **spans)
        return
    yield on_spheres("eigenvector, 100", rayleigh, (100, 1), hermitian(normal(100, 100)))
    yield on_spheres("Thomson, 30", thomson, (3, 30))
    yield lattice(20)
    edges = np.triu(rng.random((60, 60)) < 0.2, 1)
    yield on_spheres("max-cut, 60 of rank 11", max_cut, (11, 60), 1.0 * (edges + edges.T))
    yield on_frames("eigenvectors, 50 × 4", brockett, (50, 4), hermitian(normal(50, 50)))
    a = normal(60, 30)
    yield on_frames(
        "Procrustes, 30 × 5", procrustes, (30, 5), a, a @ frame(normal(30, 5)) + normal(60, 5)
    )
    laplacian = 2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
    hartree = np.linalg.inv(laplacian) / 100
    yield on_frames("Kohn-Sham, 100 × 10", kohn_sham, (100, 10), hartree, **spans)
    spans |= dict(theirs=peers.ComplexGrassmann, draw=complex_normal)
    a = hermitian(complex_normal(60, 60))
    yield on_frames("complex frame, 60 × 5", rayleigh, (60, 5), a, **spans)
    rows, cone = rng.standard_t(3, (500, 10)) @ normal(10, 10), peers.SymmetricPositiveDefinite(10)
    yield Case("robust covariance, 10", student, np.eye(10), (rows,), PositiveDefinite(), cone)


class Reached(Exception):
    pass


def peer(case, optimizer, fun, target=-np.inf):
    """The cost of pymanopt's way to the first value under the target, and its lowest value."""
    seen = dict(cost=0, lowest=np.inf)

    class Counted(pymanopt.Problem):
        def cost(self, x):
            seen["cost"] += 1
            seen["lowest"] = min(seen["lowest"], value := float(super().cost(x)))
            if value <= target:
                raise Reached
            return value

        def riemannian_gradient(self, x):
            seen["cost"] += 2
            return super().riemannian_gradient(x)

    cost = pymanopt.function.jax(case.peer)(lambda x: fun(x, *case.args))
    solver = optimizer(verbosity=0, max_iterations=10**4, min_gradient_norm=1e-9, max_time=60)
    with contextlib.suppress(Reached), np.errstate(all="ignore"):
        solver.run(Counted(case.peer, cost), initial_point=case.x0)
    return seen["cost"], seen["lowest"]


def row(case, timed, ratios):
    case = case._replace(args=jax.device_put(case.args))
    fun, options = jax.jit(case.fun), dict(manifold=case.manifold)
    solve = lambda target: jaxcg.minimize(case.fun, case.x0, case.args, ftarget=target, **options)
    first, whole = float(fun(case.x0, *case.args)), solve(-np.inf)
    assert whole.success
    near = lambda lowest: lowest + SHARE * (first - lowest)
    ours, theirs = near(float(whole.fun)), near(peer(case, ConjugateGradient, fun)[1])
    result, (peers_cost, _) = solve(ours), peer(case, ConjugateGradient, fun, theirs)
    cost = int(result.nfev + 2 * result.njev + 6 * result.nhev)
    ratios[type(case.manifold).__name__].append(cost / peers_cost)
    same = "yes" if abs(ours - theirs) < SHARE * (first - ours) else "no"
    cells = [case.name, same, cost, peers_cost, f"{cost / peers_cost:.2f}"]
    if not timed:
        return cells
    either = max(ours, theirs)
    contestants = dict(
        ours=lambda: solve(ours),
        whole=lambda: solve(-np.inf),
        cg=lambda: peer(case, ConjugateGradient, fun, theirs),
        trust=lambda: peer(case, TrustRegions, fun, either),
    )
    peer(
        case, lambda **kw: TrustRegions(**kw | dict(max_iterations=1)), fun
    )  # compiles its product
    times = race(contestants, seconds=0.3, rounds=3)
    lead = min(times["cg"], times["trust"]) / times["ours"]
    return [*cells, *map(milliseconds, times.values()), f"{lead:.1f}"]


def rotations(lanes=1000, looped=50):
    """pymanopt's loop is timed on the first few, with its default tolerance."""
    rng, peer_manifold = np.random.default_rng(0), peers.SpecialOrthogonalGroup(3)
    a, turns = rng.normal(size=(lanes, 20, 3)), np.linalg.qr(rng.normal(size=(lanes, 3, 3)))[0]
    b = a @ (turns * np.linalg.det(turns)[:, None, None]) + rng.normal(size=a.shape) / 10
    options = dict(x0_axis=None, args_axes=0, manifold=Stiefel())
    fun = jax.jit(procrustes)

    def loop(optimizer, count):
        start = time.perf_counter()
        for data in zip(a[:count], b[:count], strict=True):
            cost = pymanopt.function.jax(peer_manifold)((lambda d: lambda x: fun(x, *d))(data))
            problem = pymanopt.Problem(peer_manifold, cost)
            optimizer(verbosity=0).run(problem, initial_point=np.eye(3))
        return (time.perf_counter() - start) * lanes / count

    loop(TrustRegions, 1)  # compiles f, its gradient and its product
    theirs = min(loop(kind, looped) for kind in (ConjugateGradient, TrustRegions))
    for name, gtol in ("no tolerance", None), ("gtol=1e-6", 1e-6):
        batch = lambda: jaxcg.minimize_batch(procrustes, np.eye(3), (a, b), gtol=gtol, **options)  # noqa: B023
        assert once(batch)[1].success.all()
        ours = race({name: batch})[name]
        yield name, milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.0f}"


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks manifolds", description=__doc__)
    sets = "small", "large", "rotations"
    parser.add_argument("--only", choices=sets, help="run one of the three tables")
    parser.add_argument("--costs", action="store_true", help="count, and do not time")
    options = parser.parse_args(argv)
    header = ["", "same minimum", "cost", "pymanopt's CG", "ratio"]
    if not options.costs:
        header += ["ms", "ms to the end", "its CG, ms", "its trust regions, ms", "times faster"]
    ratios = collections.defaultdict(list)
    for name in [options.only] if options.only else sets:
        if name != "rotations":
            table(header, (row(case, not options.costs, ratios) for case in cases(name == "large")))
        elif not options.costs:
            table(["1,000 rotations", "ms", "pymanopt's loop, ms", "times faster"], rotations())
    if ratios:
        ratios["all"] = [ratio for own in ratios.values() for ratio in own]
        means = [f"{statistics.geometric_mean(own):.2f}" for own in ratios.values()]
        table(["", *ratios], [["geometric mean of the cost ratios", *means]])
