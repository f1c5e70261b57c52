"""The one dense factorisation: Ritz pairs of a symmetric H that is known by noisy products.

The first pass takes a product along each axis, scales H to a unit diagonal, and diagonalises it.
A matrix put together from columns has lost its soft directions to rounding. A product along one of
them has not, since its terms cancel before they are summed. So each later pass measures the soft
directions again (Rayleigh and Ritz). A real curvature repeats, and a symmetry's keeps falling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import rings
from jaxcg.linalg.scalars import in_range, over_or


class Spectrum(NamedTuple):
    """Directions V, as rows, with VHVᵀ = diag(curvatures). The softest come first."""

    directions: Array
    images: Array  # H times each
    curvatures: Array
    ratios: Array  # of each curvature to what the pass before had predicted
    scale: Array  # s, for which SHS has a unit diagonal
    curved: Array  # False for a variable whose row of H is zero. It poses as having H = 1/s².
    soft: Array  # the Ritz value below which one pass is not enough
    passes: Array
    wanted: Array  # the next pass measures so many of the first directions

    @classmethod
    def axes(cls, lengths: Array) -> "Spectrum":
        """Before any product. The `lengths` of the first directions keep products in range."""
        n, ones = len(lengths), jnp.ones_like(lengths)
        directions = jnp.where(jnp.eye(n, dtype=bool), lengths[None], 0)
        counts = jnp.int32(0), jnp.int32(n)
        zeros = jnp.zeros_like(directions)
        return cls(directions, zeros, ones, ones, lengths, ones > 0, 0 * ones[0], *counts)

    @property
    def squares(self) -> Array:
        """Each direction's squared length in x / s."""
        return jnp.sum((self.directions / self.scale[None]) ** 2, 1)

    @property
    def values(self) -> Array:
        """The Ritz values of SHS."""
        return self.curvatures / self.squares

    def repeats(self, factor: float) -> Array:
        """Whether each curvature came out as predicted, within this factor."""
        return (self.ratios < factor) & (self.ratios > 1 / factor)

    def measured(self, index: Array, image: Array) -> "Spectrum":
        return self._replace(images=rings.put(self.images, image, index))

    def refined(self, fallback: Array, eps: float, margin: float, factor: float) -> "Spectrum":
        """The end of a pass.

        Args:
            fallback: The s of a variable that has no curvature.
            eps: The rounding error of one operation.
            margin: A Ritz value within so many times the products' noise is soft.
            factor: The soft directions are measured again until all repeat within it.
        """
        first, n = self.passes == 0, len(self.scale)
        eye, upper = jnp.eye(n, dtype=bool), ~jnp.tri(n, k=-1, dtype=bool)
        # Products of two lengths may underflow, so the diagonal gives a rough scale first.
        own = jnp.abs(_diagonal(self.images))
        rough = jnp.where(first & (own > 0), lax.rsqrt(self.scale) * lax.rsqrt(in_range(own)), 1)
        directions, images = (rough[:, None] * rows for rows in (self.directions, self.images))
        raw = _product(images, directions.T)
        matrix = jnp.where(upper, raw, raw.T)  # each entry from the softer direction's product

        size = _diagonal_sizes(jnp.abs(matrix))
        curved = jnp.where(first, size > 0, self.curved)
        lengths = rough * self.scale
        scale = jnp.where(curved, in_range(lengths * lax.rsqrt(in_range(size))), fallback)
        scale = jnp.where(first, scale, self.scale)
        unit, posing = jnp.where(curved & first, scale / lengths, 1), eye & (first & ~curved)[None]
        matrix = jnp.where(posing, 1, unit[:, None] * matrix * unit[None])
        directions = jnp.where(posing, scale[None], unit[:, None] * directions)
        images = jnp.where(posing, 1 / scale[None], unit[:, None] * images)
        # H − Hᵀ is a sample of the noise, and the eigenvalues have a little of their own.
        noise = jnp.sqrt(jnp.sum((unit[:, None] * (raw - raw.T) * unit[None]) ** 2) / n)
        noise += n**0.5 * eps
        soft = jnp.where(first, jnp.maximum(margin * noise, eps**0.5), self.soft)

        curvatures, rotation = jnp.linalg.eigh(matrix, symmetrize_input=False)
        both = _product(rotation.T, jnp.concatenate([directions, images], 1))
        predicted = jnp.sum(rotation**2 * self.curvatures[:, None], 0)
        squares = jnp.sum((both[:, :n] / scale[None]) ** 2, 1)
        values = curvatures / squares
        ratios = jnp.where(first, jnp.abs(values) >= soft, over_or(0, curvatures, predicted))
        # At curvatures of |θ|^¼ the next eigh is accurate, and still keeps soft and stiff apart.
        stretch = jnp.maximum(jnp.abs(values), eps**2) ** -0.375 * lax.rsqrt(squares)
        both, curvatures = stretch[:, None] * both, curvatures * stretch**2
        new = Spectrum(both[:, :n], both[:, n:], curvatures, ratios, scale, curved, soft, *self[7:])
        again = jnp.any(~new.repeats(factor) & (jnp.abs(values) < soft))
        wanted = jnp.where(again, jnp.sum(values < soft, dtype=jnp.int32), 0)
        return new._replace(passes=self.passes + 1, wanted=wanted)


def _diagonal_sizes(sizes: Array) -> Array:
    """The diagonal of a definite matrix. Of any other, one at which no scaled entry is above 1."""
    own = _diagonal(sizes)
    needed = sizes * over_or(0, sizes, jnp.maximum(own[:, None], sizes))
    return jnp.max(needed, 0)


def _diagonal(matrix: Array) -> Array:
    """As a sum, it fuses with what is around it."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 1)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
