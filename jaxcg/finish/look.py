"""A look to either side of a point whose Newton step is done. Values decide what H cannot.

The probes go furthest where f curves least, and mainly along any negative curvature. They come
back, on both sides, until f either falls or is a parabola. That finds saddles and inflections.

A flat variable has no curvature, and a faint one next to none. They may still act through their
products, as a deep network's small weights do. So they then walk alone: each that f pushes back
draws a new sign, and all grow or shrink to where f clearly changes. If that finds no fall, and yet
f pulls a flat one outwards, the point is degenerate: no finite test can call it a minimum.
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
_PAIRS = 16  # of probes, for each part: they come back by seven decades
_FARTHEST = 1e4  # times x's size, for the walk


class Look(NamedTuple):
    direction: Vector  # of the curved variables, then of the walk, and in the end of the fall
    size: Array  # the move of a flat variable
    step: Array
    calm: Array  # whether the probe before was a parabola's
    walk_left: Array  # probes; −1 until the first part has ended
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
        walks, problem = self.walk_left > 0, site.problem
        step = self.step * jnp.where(walks | (taken % 2 == 0), 1.0, -1.0)
        signs = xla.select(walks, self.direction, vectors.scatter(site.point.x, taken // 2))
        flat = vectors.scaled(step * self.size, signs)
        if problem.max_change is not None:
            flat = vectors.each(
                lambda v, most: jnp.clip(v, -most / 2, most / 2), flat, problem.max_change
            )
        # Inwards from a wall: one factor left on a bound at 0 would hide a whole product.
        ahead = problem.space.retract(site.point, flat)
        flat = vectors.each(
            lambda v, x, ahead: jnp.where(ahead == x, -v, v), flat, site.point.x, ahead
        )
        move = lambda curved, d, flat: jnp.where(curved & ~walks, step * d, flat)
        return site.tangent(vectors.each(move, curved, self.direction, flat))

    def seen(
        self, site: Site, sample: Sample, scales: tuple[Vector, Vector], taken: Array, noise: Array
    ) -> tuple["Look", Array]:
        """The look after a probe, and whether it has ended."""
        (scale, curved), clear, walks = scales, NOISE_MARGIN * noise, self.walk_left > 0
        # Among very many variables each is lost in the noise, but one that makes its share of f.
        share = jnp.minimum(jnp.sqrt(LOOK * noise), site.root_f / site.problem.packing.size**0.5)
        faint = vectors.each(lambda s, curved: curved & (share * s > self.size), scale, curved)

        def pushes(curved: Array, faint: Array, d: Array, y: Array) -> tuple[Array, Array]:
            force = jnp.sign(d) * jnp.sign(y)
            flat = jnp.where(curved, 0, force)
            return jnp.abs(jnp.where(faint, force, flat)), jnp.maximum(-flat, 0)

        depends, outwards = vectors.totals(pushes, curved, faint, sample.d, sample.y)
        # A fall that the gradient does not show is that of a variable that the user has frozen.
        falls = (sample.rise < -clear) & (sample.slope < -clear)
        # Beside a rise far above the one intended, any fall would look slight.
        calm = sample.misfit <= _PARABOLA * jnp.abs(sample.rise) + clear
        calm &= jnp.abs(sample.rise) <= LOOK**3 * noise
        second, depends = taken % 2 == 1, self.depends | (depends > 0)
        back = ~walks & second & ((calm & self.calm) | (taken + 1 >= 2 * _PAIRS))
        walk_left = jnp.where(depends, 2 * _PAIRS, 0)
        walk_left = jnp.where(back, walk_left, self.walk_left - jnp.int32(walks))

        def onward(
            old: Array, curved: Array, faint: Array, d: Array, y: Array, sign: Array
        ) -> Array:
            first = jnp.where(curved & ~faint, 0, sign)
            turned = jnp.where(jnp.sign(d) * y < 0, old, sign * (old != 0).astype(sign.dtype))
            walk = jnp.where(back, first, jnp.where(walks, turned, old))
            return jnp.where(falls, jnp.where(curved | (y != 0), d, 0), walk)

        signs, hidden = vectors.scatter(scale, taken), sample.rise <= LOOK * noise
        further = jnp.minimum(self.step * jnp.where(hidden, 1 / _SHRINK, _SHRINK**0.5), _FARTHEST)
        nearer = jnp.where(second, _SHRINK * self.step, self.step)
        new = Look(
            direction=vectors.each(onward, self.direction, curved, faint, *sample[:2], signs),
            size=self.size,
            step=jnp.where(walks, further, jnp.where(back, 1, nearer)),
            calm=calm,
            walk_left=walk_left,
            depends=depends,
            degenerate=self.degenerate | (outwards > 0),
            rough=self.rough | (back & ~(calm & self.calm)),
            fall=jnp.where(falls, -sample.rise, 0),
        )
        return new, falls | (walk_left == 0)
