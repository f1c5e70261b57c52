"""Constraints on vectors, and the augmented Lagrangian (Rockafellar, 1974) as an `Objective`.

For lower ≤ c(x) ≤ upper it is f + Σ (λr + ρr²/2), where the residual r is c less the limit that
c + λ/ρ lies beyond, or else −λ/ρ. Its gradient is the Lagrangian's at the multipliers λ + ρr.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg.linalg import symmetric, varying, vectors, xla
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.settings import static
from jaxcg.solver.geometries import Geometry
from jaxcg.solver.objective import Objective, full_precision

_PROBES, _LUCK = 8, 3  # so many random directions give a gradient's length within this factor
_ONE_UNIT = 2.0  # a `spread` of x within which its entries seem to share a unit: about a decade


class Parts(NamedTuple):
    """What an evaluation of the augmented Lagrangian was made of. It stands in `Point.aux`."""

    f: Array
    g: Vector
    aux: Any
    multipliers: Array  # λ + ρr
    residual: Array
    excess: Array  # how far c is beyond its nearer limit, which is negative inside them

    @property
    def violation(self) -> Array:
        return jnp.maximum(self.excess, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """lower ≤ fun(x) ≤ upper, as one flat array each. `eps` is the rounding error of `fun`."""

    fun: Callable[[Vector], Array]
    lower: Array
    upper: Array
    eps: float = static()

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def binds(self, multipliers: Array) -> Array:
        return (multipliers != 0) | (self.lower == self.upper)

    def slopes(
        self, x: Vector, lengths: Vector, geometry: Geometry, packing: Packing, wanted: Array
    ) -> tuple[Array, Array]:
        """c(x), and how much each entry changes when the variables move by their `lengths`.

        Differences serve, since a user's function may have no forward derivative.
        """
        step, count = self.eps**0.5, min(packing.size, _PROBES)

        def probe(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            if packing.size <= _PROBES:
                z = vectors.unravel(jnp.arange(count) == k - 1, x)
            else:
                z = vectors.scaled((12 / 7 / count) ** 0.5, vectors.scatter(x, k))  # E[z²] is 7/12
            move = vectors.each(lambda z, d: jnp.where(k == 0, 0, step * z * d), z, lengths)
            ahead = vectors.add(x, move)
            inward = lambda x, move, a, b: jnp.where(a == b, a, x - move)
            near = vectors.each(inward, x, move, ahead, geometry.project(ahead))
            there = self.fun(xla.once(geometry.project(packing.round(near))))
            c = jnp.where(k == 0, there, carry[0])
            return c, jnp.hypot(carry[1], jnp.where(jnp.isfinite(there - c), (there - c) / step, 0))

        trips = jnp.where(xla.any_lane(wanted), jnp.int32(count + 1), 0)
        c, slopes = varying.fori_loop(jnp.int32(0), trips, probe, (jnp.zeros_like(self.lower),) * 2)
        if packing.size <= _PROBES:
            return c, slopes
        # Like constraints should get one ρ, so what the probes' luck can explain is evened out.
        return c, jnp.clip(symmetric.spread((slopes,))[0], slopes / _LUCK, slopes * _LUCK)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Augmented:
    """The function that one round minimises. It holds √ρ, since ρ has the unit of c squared."""

    objective: Objective
    constraints: Constraints
    multipliers: Array
    root_penalty: Array
    margin: Array  # how far inside its limits an inequality aims
    weight: Array  # of f: 1, or 0 to lower the violation alone

    def as_objective(self) -> Objective:
        fun = None if self.objective.fun is None else Partial(Augmented._value, self)
        return dataclasses.replace(self.objective, fun=fun, both=Partial(Augmented._both, self))

    def _value(self, x: Vector) -> tuple[Array, None]:
        f, term = self.objective.value(x), self._terms(self.constraints.fun(x))[0]
        return (self.weight * f + term).astype(f.dtype), None

    def _both(self, x: Vector) -> tuple[Array, Vector, Parts]:
        _, f, g, aux = self.objective.evaluate(x)
        with full_precision():
            c, pull = jax.vjp(self.constraints.fun, x)
            term, multipliers, residual = self._terms(c)
            whole = vectors.add(vectors.scaled(self.weight, g), *pull(multipliers))
        excess = jnp.maximum(c - self.constraints.upper, self.constraints.lower - c)
        parts = Parts(f, g, aux, multipliers, residual, excess)
        return (self.weight * f + term).astype(f.dtype), whole, parts

    def _terms(self, c: Array) -> tuple[Array, Array, Array]:
        """Σ (λr + ρr²/2), λ + ρr and r."""
        lower, upper, root = self.constraints.lower, self.constraints.upper, self.root_penalty
        over, under = c - upper + self.margin, c - lower - self.margin
        slack = -over_or(0, over_or(0, self.multipliers, root), root)
        idle = (over <= slack) & (under >= slack) & (lower < upper)  # never where c is NaN
        r = jnp.where(idle, slack, jnp.where(over > slack, over, under))
        term = jnp.sum(self.multipliers * r + (root * r) ** 2 / 2)
        return term, jnp.where(idle, 0, self.multipliers + root * (root * r)), r


def lengths(x: Vector) -> Vector:
    """A length in each variable's unit: their mean size, unless their sizes lie far apart."""
    middle, spread = symmetric.spread(x)
    mean = vectors.total(jnp.abs, x) / vectors.size(x)
    shared = jnp.where(spread < _ONE_UNIT, jnp.maximum(mean, middle), middle)
    return vectors.each(lambda x: jnp.where((spread < _ONE_UNIT) | (x == 0), shared, abs(x)), x)
