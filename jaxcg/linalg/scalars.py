"""Scalar arithmetic that is safe from division by zero, overflow and underflow."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def over(numerator: Array, denominator: Array) -> Array:
    """The quotient, or NaN where the denominator is zero or not finite.

    Unlike ±inf, NaN passes through `maximum` and `clip`, so the iteration sees it and restarts.
    """
    usable = jnp.isfinite(denominator) & (denominator != 0)
    return jnp.where(usable, numerator, 0) / jnp.where(usable, denominator, 0)


def over_or(default: Array | float, numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or `default` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, default, numerator / jnp.where(zero, 1, denominator))


def is_normal(value: Array) -> Array:
    """Whether `value` is positive, and both it and its reciprocal are normal floats."""
    tiny = jnp.finfo(value.dtype).tiny
    return (value > tiny) & (value < 1 / tiny)


def in_range(value: Array) -> Array:
    """Clip `value` so that it is positive, and both it and its reciprocal are normal floats."""
    tiny = float(jnp.finfo(value.dtype).tiny)
    return jnp.clip(value, 4 * tiny, 0.25 / tiny)


def power_of_two(value: Array) -> Array:
    """A power of two near `value`, whose reciprocal is also a normal number."""
    exponent_bits = jnp.finfo(value.dtype).nexp
    return lax.reduce_precision(in_range(value), exponent_bits=exponent_bits, mantissa_bits=0)


def safe_scale(length: Array) -> Array:
    """A factor that keeps the fourth power of `length` from overflowing or underflowing.

    It is 1 for a moderate length. Otherwise it is a power of two near 1 / `length`, so that scaling
    by it is exact.
    """
    limit = 2.0 ** (jnp.finfo(length.dtype).maxexp * 5 // 32)
    return jnp.where((length < limit) & (length > 1 / limit), 1, 1 / power_of_two(length))


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """Return the code of the first `(condition, code)` pair whose condition is true.

    The codes are integers, or members of an `IntEnum`.
    """
    plain = lambda code: np.int32(code) if isinstance(code, int) else code
    code = plain(otherwise)
    for holds, value in reversed(cases):
        if holds is not False:
            code = jnp.where(holds, plain(value), code)
    return jnp.asarray(code)


def among(code: Array, members: tuple[int, ...]) -> Array:
    """Whether `code` equals one of the `members`."""
    return functools.reduce(operator.or_, (code == int(member) for member in members))
