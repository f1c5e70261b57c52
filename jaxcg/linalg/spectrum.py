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
    images: Array  # H times each of those that this pass measures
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
        first, places = self.passes == 0, jnp.arange(len(self.scale), dtype=jnp.int32)
        block = places < self.wanted
        inside, eye = block[:, None] & block[None], places[:, None] == places[None]
        # Products of two lengths may underflow, so the diagonal gives a rough scale first.
        own = jnp.abs(_diagonal(self.images))
        rough = jnp.where(first & (own > 0), lax.rsqrt(self.scale) * lax.rsqrt(in_range(own)), 1)
        directions = rough[:, None] * self.directions
        raw = jnp.where(block[:, None], _product(rough[:, None] * self.images, directions.T), 0)
        # The block is made conjugate to the directions that have settled.
        shares = jnp.where(block[None], 0, over_or(0, raw, self.curvatures[None]))
        directions, raw = directions - _product(shares, directions), raw - _product(shares, raw.T)
        # Each entry comes from the product of the softer direction.
        matrix = jnp.where(inside, jnp.where(places[:, None] <= places[None], raw, raw.T), 0)

        size, lengths = _diagonal_sizes(jnp.abs(matrix)), rough * self.scale
        curved = jnp.where(first, size > 0, self.curved)
        scale = jnp.where(curved, in_range(lengths * lax.rsqrt(in_range(size))), fallback)
        scale = jnp.where(first, scale, self.scale)
        unit, posing = jnp.where(first & curved, scale / lengths, 1), eye & (first & ~curved)[None]
        matrix = jnp.where(posing, 1, unit[:, None] * matrix * unit[None])
        directions = jnp.where(posing, scale[None], unit[:, None] * directions)
        # H − Hᵀ is a sample of the noise, and the eigenvalues have a little of their own.
        noise = jnp.sum((unit[:, None] * (raw - raw.T) * unit[None]) ** 2) / len(scale)
        noise = jnp.sqrt(noise) + len(scale) ** 0.5 * eps
        soft = jnp.where(first, jnp.maximum(margin * noise, eps**0.5), self.soft)

        # The settled directions stand above the block's eigenvalues, and so keep their places.
        top = 2 * jnp.max(jnp.sum(jnp.abs(matrix), 1))
        padded = jnp.where(eye & ~inside, jnp.where(top > 0, top, 1), matrix)
        rotation = jnp.linalg.eigh(padded, symmetrize_input=False)[1]
        rotation = jnp.where(inside, rotation, eye.astype(rotation.dtype))
        curvatures = jnp.sum(rotation * _product(matrix, rotation), 0)  # exact for small ones too
        predicted = jnp.sum(rotation**2 * self.curvatures[:, None], 0)
        ratios = over_or(0, curvatures, predicted)
        ratios = jnp.where(first, (jnp.abs(curvatures) >= soft).astype(ratios.dtype), ratios)
        new = self._replace(
            directions=_product(rotation.T, directions),
            curvatures=jnp.where(block, curvatures, self.curvatures),
            ratios=jnp.where(block, ratios, self.ratios),
            scale=scale,
            curved=curved,
            soft=soft,
            passes=self.passes + 1,
        )
        return new._replace(wanted=jnp.max(jnp.where(new.repeats(factor), 0, places + 1)))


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
