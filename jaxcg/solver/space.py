"""The map between a user's arrays and the solver's real vectors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.rules import vectors
from jaxcg.rules.vectors import Vector


@dataclasses.dataclass(frozen=True)
class Space:
    """Float and complex arrays, as real blocks of one working dtype that is at least float32.

    A complex array is two blocks. A narrower array's block holds only values that it can store.
    """

    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Space":
        return cls(tuple(jnp.result_type(array) for array in arrays))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if any(i.bits == 64 for i in self.formats) else np.float32)

    @property
    def formats(self) -> list[Any]:
        """The `finfo` of each block's own dtype."""
        return [jnp.finfo(d) for d in self.dtypes for _ in range(1 + _is_complex(d))]

    @property
    def epsilons(self) -> tuple[Any, ...]:
        """The relative rounding error of each block."""
        return tuple(float(info.eps) for info in self.formats)

    @property
    def has_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    def vector(self, arrays: Sequence[Any], *, gradient: bool = False) -> Vector:
        """The blocks of `arrays`. A `gradient` follows `jax.grad`, which conjugates."""
        blocks = []
        for array, dtype in zip(arrays, self.dtypes, strict=True):
            blocks.append(jnp.real(array))
            if _is_complex(dtype):
                blocks.append(-jnp.imag(array) if gradient else jnp.imag(array))
        return tuple(jnp.asarray(block).astype(self.dtype) for block in blocks)

    def arrays(self, vector: Vector, *, gradient: bool = False) -> list[Array]:
        """The inverse of `vector`."""
        blocks, arrays = iter(vector), []
        for dtype in self.dtypes:
            array = next(blocks)
            if _is_complex(dtype):
                array = lax.complex(array, -next(blocks) if gradient else next(blocks))
            arrays.append(array.astype(dtype))
        return arrays

    def round(self, vector: Vector) -> Vector:
        """The nearest finite point that the user's dtypes can store."""

        def nearest(block: Array, info: Any) -> Array:
            block = jnp.clip(block, float(info.min), float(info.max))
            if info.dtype == self.dtype:
                return block
            return lax.reduce_precision(block, exponent_bits=info.nexp, mantissa_bits=info.nmant)

        return tuple(map(nearest, vector, self.formats))

    def norm(self, gradient: Vector, order: float) -> Array:
        """The norm of the gradient as the user sees it, where a complex entry has one modulus."""
        blocks = iter(gradient)
        entries = (
            jnp.hypot(next(blocks), next(blocks)) if _is_complex(dtype) else next(blocks)
            for dtype in self.dtypes
        )
        return vectors.norm(tuple(entries), order)


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c"
