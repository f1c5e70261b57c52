"""A look to either side of a point whose Newton step is done. Values decide what H cannot.

The probes go furthest where f curves least, and mainly along any negative curvature. They come
back, on both sides, until f either falls or is a parabola. That finds saddles and inflections.

A flat variable, which has no curvature at all, may still act through products with others. So if
f depends on any, they also try other signs. If none of those lowers f, and yet f does not push each
of them back, the point is degenerate: no finite test can call it a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.measurement import LOOK, NOISE_MARGIN, Levels
from jaxcg.finish.site import Sample, Site
from jaxcg.linalg import vectors, xla
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.state import SolverState

_SHRINK = 1 / 3  # a dip beside an inflection is wider than this
_PARABOLA = 0.1  # of the rise: the misfit that terms of higher order may cause
_PAIRS = 16  # of probes, for each part: they come back by seven decades, or miss a sign once in 2¹⁶


class Look(NamedTuple):
    direction: Vector  # of the curved variables; in the end, of the fall
    size: Array  # the move of a flat variable
    step: Array
    calm: Array  # whether the probe before was a parabola's
    signs_left: Array  # probes of the flat variables alone; −1 until the first part has ended
    depends: Array  # whether f depends on a flat variable
    degenerate: Array
    rough: Array  # whether f was no parabola even at the last probes
    fall: Array  # of f, or 0

    @classmethod
    def along(cls, direction: Vector, size: Array, step: Array) -> "Look":
        no = jnp.asarray(False)
        return cls(direction, size, step, no, jnp.int32(-1), no, no, no, jnp.zeros_like(size))

    @classmethod
    def start(
        cls,
        site: Site,
        state: SolverState,
        levels: Levels,
        scale: Vector,
        across: Vector,
        negative: Array,
    ) -> "Look":
        """Along `across`, and along the Newton step, which shows what has slowed the descent."""
        newton, most_change = state.descent.direction, site.problem.max_change
        size = jnp.maximum(vectors.largest(site.extent)[0], state.finish.start_size)
        size = jnp.where(size > 0, size, 1) / 2
        d_d = vectors.total(lambda d, s: (d / s) ** 2, newton.d, scale)
        # A step that is far below the noise level may be noise itself, and must not hide the rest.
        decrement = jnp.maximum(jnp.abs(newton.slope), levels.noise / LOOK)
        curvature = jnp.maximum(decrement / LOOK, levels.least_curvature * d_d)
        root, per_d = jnp.sqrt(LOOK * levels.noise), over_or(0, 1.0, jnp.sqrt(curvature))
        most = jnp.where(negative, jnp.inf, size * site.problem.packing.size**0.5)
        w = vectors.each(
            lambda a, d: jnp.clip(root * (a + per_d * d), -most, most), across, newton.d
        )
        step = jnp.full_like(size, 1 / _SHRINK)
        if most_change is not None:
            step = jnp.minimum(
                step, over_or(1, 0.5, *vectors.largest(vectors.divide(w, most_change)))
            )
        return cls.along(w, size, step)

    def probe(self, site: Site, curved: Vector, taken: Array) -> Vector:
        """The next step to try."""
        alone, problem = self.signs_left > 0, site.problem
        step = jnp.where(alone, 1, self.step) * jnp.where(taken % 2 == 0, 1.0, -1.0)
        flat = vectors.scaled(step * self.size, vectors.scatter(site.point.x, taken // 2))
        if problem.max_change is not None:
            flat = vectors.each(
                lambda v, most: jnp.clip(v, -most / 2, most / 2), flat, problem.max_change
            )
        # Inwards from a wall: one factor left on a bound at 0 would hide a whole product.
        ahead = problem.space.retract(site.point, flat)
        flat = vectors.each(
            lambda v, x, ahead: jnp.where(ahead == x, -v, v), flat, site.point.x, ahead
        )
        along = vectors.scaled(jnp.where(alone, 0, step), self.direction)
        return site.tangent(vectors.each(jnp.where, curved, along, flat))

    def seen(
        self, sample: Sample, curved: Vector, taken: Array, noise: Array
    ) -> tuple["Look", Array]:
        """The look after a probe, and whether it has ended."""

        def pushes(curved: Array, d: Array, y: Array) -> tuple[Array, Array]:
            force = jnp.where(curved, 0, jnp.sign(d) * jnp.sign(y))
            return jnp.abs(force), jnp.maximum(-force, 0)

        depends, outwards = vectors.totals(pushes, curved, sample.d, sample.y)
        clear, alone = NOISE_MARGIN * noise, self.signs_left > 0
        # A fall that the gradient does not show is that of a variable that the user has frozen.
        falls = (sample.rise < -clear) & (sample.slope < -clear)
        calm = sample.misfit <= _PARABOLA * jnp.abs(sample.rise) + clear
        calm &= jnp.isfinite(sample.rise)
        second, depends = taken % 2 == 1, self.depends | (depends > 0)
        lost = taken + 1 >= 2 * _PAIRS
        back = ~alone & second & ((calm & self.calm) | lost)
        signs_left = jnp.where(
            back, jnp.where(depends, 2 * _PAIRS, 0), self.signs_left - jnp.int32(alone)
        )
        moved = vectors.each(
            lambda curved, d, y: jnp.where(curved | (y != 0), d, 0), curved, *sample[:2]
        )
        new = Look(
            direction=xla.select(falls, moved, self.direction),
            size=self.size,
            step=jnp.where(second, _SHRINK * self.step, self.step),
            calm=calm,
            signs_left=signs_left,
            depends=depends,
            degenerate=self.degenerate | (outwards > 0),
            rough=self.rough | (back & ~(calm & self.calm)),
            fall=jnp.where(falls, -sample.rise, 0),
        )
        return new, falls | (signs_left == 0)
