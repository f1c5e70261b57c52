"""Apply the multilevel preconditioner to the solver's vectors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.linalg import vectors, xla
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.scalars import safe_scale
from jaxcg.linalg.vectors import Vector
from jaxcg.multilevel import scales
from jaxcg.multilevel.grid import Grid, Pyramid
from jaxcg.multilevel.scales import Scales
from jaxcg.rules.settings import static


@dataclasses.dataclass(frozen=True)
class Fields:
    """Converts between a solver's vector and one real field for each array of x.

    The real and imaginary parts of a complex array become two channels of its field.
    """

    packing: Packing

    @functools.cached_property
    def grids(self) -> list[Grid]:
        pairs = zip(self.packing.shapes, self.packing.dtypes, strict=True)
        return [Grid((2,) * (dtype.kind == "c") + shape) for shape, dtype in pairs]

    def split(self, v: Vector) -> list[Array]:
        # Explicit sharding needs lengths that are multiples of the number of devices. Those of the
        # coarse grids are not, so each device gets the whole field.
        parts = map(vectors.unsplit, self.packing.split(v))
        return [
            jnp.stack([next(parts), next(parts)]) if dtype.kind == "c" else next(parts)
            for dtype in self.packing.dtypes
        ]

    def join(self, fields: list[Array], like: Vector) -> Vector:
        pairs = zip(fields, self.packing.dtypes, strict=True)
        parts = [part for v, dtype in pairs for part in (v if dtype.kind == "c" else [v])]
        # Adding zeros gives the result the sharding of `like`.
        return vectors.add(vectors.filled(like, 0), self.packing.join(parts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multilevel:
    """The preconditioner `(x, v) -> Pv`, which the descent calls as it would a user's.

    Until the scales have been measured they are a guess that ignores the units of f. In that case v
    is normalised first, since g·Pg could otherwise underflow or overflow.
    """

    fields: Fields = static()
    scales: list[Scales] = dataclasses.field(default_factory=list)
    weights: list[Pyramid] = dataclasses.field(default_factory=list)
    is_guess: Any = False

    @classmethod
    def of(cls, fields: Fields, measured: list[Scales], is_guess: Array) -> "Multilevel":
        return cls(
            fields, measured, [*map(scales.coarse_weights, fields.grids, measured)], is_guess
        )

    def __call__(self, x: Vector, v: Vector) -> Vector:
        normaliser = lambda: safe_scale(vectors.largest(v)[0])
        v = vectors.scaled(xla.when(self.is_guess, normaliser, jnp.ones((), v[0].dtype)), v)
        each = self.fields.grids, self.scales, self.weights, self.fields.split(v)
        return self.fields.join([*map(scales.precondition, *each)], v)
