"""The constrained problems, each with its optimum from somewhere other than jaxcg."""

import csv
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree


class Problem(NamedTuple):
    fun: Callable  # (x, *args), with x flat
    x0: np.ndarray
    equal: Callable | None = None  # = 0
    above: Callable | None = None  # ≥ 0
    bounds: tuple | None = None
    args: tuple = ()
    best_f: float = np.nan
    sparse_jacobian: Callable | None = None  # of `equal`, for a peer that can use one

    @property
    def constraints(self):
        """(function, upper limit) for each kind that it has. The lower limit is 0."""
        return [(c, upper) for c, upper in ((self.equal, 0.0), (self.above, np.inf)) if c]

    def violation(self, x):
        limited = [(np.asarray(c(x, *self.args)), 0, upper) for c, upper in self.constraints]
        limited += [(np.asarray(x), *map(np.asarray, self.bounds))] if self.bounds else []
        return np.max([np.max(np.abs(c - np.clip(c, *limits))) for c, *limits in limited])

    def is_feasible_at(self, x):
        return bool(self.violation(x) <= 1e-6)

    def is_solved_at(self, x):
        close = self.fun(x, *self.args) <= self.best_f + 1e-5 * max(1, abs(self.best_f))
        return bool(close) and self.is_feasible_at(x)


def chain(links=1000, span=0.6):
    """A chain of length 1 hangs between two level hooks. x holds the joints, and f their height."""

    def sides(x, xp=jnp):
        return xp.diff(xp.vstack([xp.zeros(2), x.reshape(-1, 2), xp.array([span, 0])]), axis=0)

    def jacobian(x):
        values = 2 * links**2 * sides(x, np).ravel()
        by_side = scipy.sparse.csr_array((values, np.arange(2 * links), 2 * np.arange(links + 1)))
        return by_side[:, :-2] - by_side[:, 2:]

    def hanging(tension):
        """At rest a link's slope is the weight between it and the middle, over the tension."""
        angles = np.arctan((np.arange(links) - (links - 1) / 2) / (links * tension))
        return np.cumsum(np.c_[np.cos(angles), np.sin(angles)], axis=0) / links

    height = lambda x: jnp.sum(x[1::2]) / links
    stretch = lambda x: links**2 * jnp.sum(sides(x) ** 2, axis=1) - 1
    tension = scipy.optimize.brentq(lambda t: hanging(t)[-1, 0] - span, 1e-3, 1e3)
    t = np.arange(1, links) / links
    parabola = np.c_[span * t, t * (t - 1)].ravel()
    best_f = hanging(tension)[:, 1].sum() / links
    return Problem(height, parabola, stretch, best_f=best_f, sparse_jacobian=jacobian)


def discs(count):
    """Each normal point moves to the nearest one in the unit disc."""
    points = np.random.default_rng(0).normal(size=(count, 2))
    fun = lambda x, points: jnp.sum((x.reshape(-1, 2) - points) ** 2) / 2
    inside = lambda x, _: 1 - jnp.sum(x.reshape(-1, 2) ** 2, axis=1)
    best_f = np.sum(np.maximum(np.linalg.norm(points, axis=1) - 1, 0) ** 2) / 2
    return Problem(fun, np.zeros(2 * count), above=inside, args=(points,), best_f=best_f)


def portfolio(assets=5000, factors=20):
    """The highest return at no more variance than equal weights have. Short sales are allowed."""
    rng = np.random.default_rng(0)
    loadings = 0.05 * rng.normal(size=(assets, factors))
    loadings[:, 0] += 0.15  # the market
    own, returns = rng.uniform(0.1, 0.4, assets) ** 2, rng.normal(0.07, 0.03, assets)
    args, equal_weights = (returns, loadings, own), np.full(assets, 1 / assets)
    variance = lambda x, _, loadings, own: jnp.sum((x @ loadings) ** 2) + own @ x**2
    cap = float(variance(equal_weights, *args))

    # Merton's (1972) frontier, with the covariance inverted by Woodbury's identity.
    sides, scaled = np.c_[np.ones(assets), returns], loadings / own[:, None]
    core = np.eye(factors) + loadings.T @ scaled
    solved = sides / own[:, None] - scaled @ np.linalg.solve(core, scaled.T @ sides)
    (a, b), (_, c) = sides.T @ solved
    return Problem(
        lambda x, returns, *_: -returns @ x,
        equal_weights,
        equal=lambda x, *_: jnp.sum(x, keepdims=True) - 1,
        above=lambda x, *args: 1 - variance(x, *args)[None] / cap,
        args=args,
        best_f=-(b + np.sqrt((a * c - b**2) * (a * cap - 1))) / a,
    )


def family(count):
    """Hock and Schittkowski's (1981) problem 71, with `count` pairs of right-hand sides."""
    return Problem(
        lambda x, _: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        np.array([1.0, 5.0, 5.0, 1.0]),
        equal=lambda x, sides: jnp.sum(x**2, keepdims=True) - sides[0],
        above=lambda x, sides: jnp.prod(x, keepdims=True) - sides[1],
        bounds=(np.ones(4), np.full(4, 5.0)),
        args=(np.random.default_rng(0).uniform([36, 20], [44, 30], (count, 2)),),
    )


def recorded_runs():
    """{problem: its row}: the best f known, and SLSQP's run with exact derivatives, ftol=1e-12."""
    with Path(__file__).with_name("constrained_peers.csv").open() as file:
        return {row["problem"]: row for row in csv.DictReader(file)}


def _sif2jax(names):
    """Importing its packages builds every problem, which takes minutes. Empty ones skip that."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent.parent
    packages = ("sif2jax", "sif2jax.cutest", "sif2jax.cutest._constrained_minimisation")
    for package in packages:
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = [str(root.joinpath(*package.split(".")))]
    modules = {name: importlib.import_module(f"{packages[-1]}.{name.lower()}") for name in names}
    for package in packages:
        del sys.modules[package]
    return {name: getattr(module, name)() for name, module in modules.items()}


def from_cutest(rows):
    def posed(p, best_f):
        kind = lambda k: lambda x: ravel_pytree(p.constraint(jnp.asarray(x))[k])[0]
        x0 = np.asarray(p.y0, float)
        equal, above = (kind(k) if kind(k)(x0).size else None for k in (0, 1))
        fun = lambda x: p.objective(jnp.asarray(x), p.args)
        return Problem(fun, x0, equal, above, p.bounds, best_f=best_f)

    return {name: posed(p, float(rows[name]["best_f"])) for name, p in _sif2jax(rows).items()}
