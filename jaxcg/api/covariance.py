"""`covariance`: the standard errors of a fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.api.minimize import compiled, prepare
from jaxcg.derivatives import inverse
from jaxcg.linalg import vectors
from jaxcg.solver.curvature import Curvature
from jaxcg.tracing.call import derived
from jaxcg.tracing.inputs import Inputs
from jaxcg.tracing.program import Program
from jaxcg.tracing.variables import Variables

MOST_VARIABLES = 10_000  # the matrix then takes 0.8 GB in float64, and its factors three times that
_TILT_MARGIN = 10  # the products' noise is known only to its order of magnitude
_MOST_TILT = 0.1  # of 1/√n, each variable's share of a flat direction that moves them all alike


class Covariance(NamedTuple):
    """The errors of a fit.

    Attributes:
        matrix: The inverse Hessian, in the order of `ravel_pytree`. An undetermined variable has
            inf on the diagonal, and NaN elsewhere in its row and column.
        stderr: The roots of that diagonal, shaped like x: inf where the data do not determine a
            variable, and 0 where a bound holds it. All is NaN if x is a saddle.
    """

    matrix: Array
    stderr: Any


def covariance(
    fun: Callable[..., Any], x: Any, args: Any = (), bounds: Any = None, *, has_aux: bool = False
) -> Covariance:
    """The covariance of the estimate `x`, which minimises the negative log-likelihood `fun`.

    For least squares with known errors σ, that is half the sum of (residual / σ)².

    >>> seen = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> errors = covariance(lambda mean: jnp.sum((seen - mean) ** 2) / 2, 3.0)
    >>> round(float(errors.stderr), 4)
    0.5

    Args:
        fun, args, bounds, has_aux: As for `minimize`.
        x: The minimiser, such as `result.x`.
    """
    variables = Variables.of(x)
    if any(array.dtype.kind == "c" for array in variables.arrays):
        raise ValueError("covariance needs real variables. Use a real array for each of the parts.")
    if (n := sum(array.size for array in variables.arrays)) > MOST_VARIABLES:
        raise ValueError(
            f"covariance makes an n × n matrix, so it takes at most {MOST_VARIABLES:,} variables, "
            f"not {n:,}. Close fun over the others, or use jax.vmap for independent fits."
        )
    call = prepare(fun, variables, args, method="cg", bounds=bounds, has_aux=has_aux)
    program, constants = compiled(call)
    run = derived(program, covariance, lambda: jax.jit(functools.partial(_errors, program)))
    matrix, stderr = run(constants, call.inputs)
    return Covariance(matrix, variables.join(stderr, others=False))


def _errors(program: Program, constants: Any, inputs: Inputs) -> tuple[Array, list[Array]]:
    solve, state = program.start(constants, inputs)
    packing, point = solve.packing, solve.evaluate(state.point.x)
    at = Curvature(solve.objective, solve.geometry, packing, point)
    _, scale, values, basis, flat = inverse.spectrum(at)
    weighted = basis * jnp.where(flat, 0, 1 / jnp.where(flat, 1, values))[None]
    scaled = jnp.matmul(weighted, basis.T, precision="highest")
    # Rounding tilts a flat direction towards each other one, by its noise over their gap.
    tilt = _TILT_MARGIN * at.product_noise * jnp.sqrt(jnp.sum(weighted**2, 1))
    share = jnp.sqrt(jnp.sum(jnp.where(flat[None], basis**2, 0), 1))
    undetermined = share > jnp.clip(tilt, at.eps**0.5, _MOST_TILT / packing.size**0.5)
    free = jnp.ones_like(flat) if at.free is None else vectors.ravel(at.free)
    sound = jnp.all(flat | (values > 0)) & jnp.isfinite(point.f) & solve.valid

    stderr = jnp.where(undetermined, jnp.inf, scale * jnp.sqrt(jnp.abs(jnp.diagonal(scaled))))
    stderr = jnp.where(sound, jnp.where(free, stderr, 0), jnp.nan)
    unknown = jnp.where(jnp.eye(packing.size, dtype=bool), jnp.inf, jnp.nan)
    matrix = scale[:, None] * scaled * scale[None]
    matrix = jnp.where(undetermined[:, None] | undetermined[None], unknown, matrix)
    matrix = jnp.where(sound, jnp.where(free[:, None] & free[None], matrix, 0), jnp.nan)
    if not np.array_equal(order := packing.order(), np.arange(packing.size)):
        matrix = matrix[order][:, order]
    return matrix, packing.arrays(vectors.unravel(stderr, point.x))
