"""`covariance`: the standard errors of a fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg.api.minimize import compiled, prepare
from jaxcg.derivatives import errors
from jaxcg.linalg import float64, vectors
from jaxcg.linalg.precision import full_precision
from jaxcg.tracing import manifolds
from jaxcg.tracing.call import derived
from jaxcg.tracing.inputs import Inputs
from jaxcg.tracing.program import Program
from jaxcg.tracing.variables import Variables

MOST_VARIABLES = 10_000  # the matrix then takes 0.8 GB in float64, and its factors three times that


class Covariance(NamedTuple):
    """The errors of a fit.

    Attributes:
        matrix: The inverse Hessian, in the order of `ravel_pytree`. An undetermined variable has
            inf on the diagonal, and NaN elsewhere in its row and column. On a manifold it is
            that of the entries of x, and so is singular along the normals.
        stderr: The roots of that diagonal, shaped like x: inf where the data do not determine a
            variable, NaN where even float64 cannot resolve its error, and 0 where bounds or
            constraints fix it. All is NaN if x is a saddle, or is not feasible.
    """

    matrix: Array
    stderr: Any


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    bounds: Any = None,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    manifold: Any = None,
    constraints: Any = (),
    ctol: Any = None,
) -> Covariance:
    """The covariance of the estimate `x`, which minimises the negative log-likelihood `fun`.

    For least squares with known errors σ, that is half the sum of (residual / σ)².

    >>> import jax.numpy as jnp
    >>> seen = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> errors = covariance(lambda mean: jnp.sum((seen - mean) ** 2) / 2, 3.0)
    >>> round(float(errors.stderr), 4)
    0.5

    Args:
        fun, args, bounds, jac, has_aux, manifold: As for `minimize`.
        constraints, ctol: As for `minimize`. The errors lie within the constraints that x touches.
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
    options = dict(bounds=bounds, has_aux=has_aux, manifold=manifold, constraints=constraints)
    call = prepare(fun, variables, args, method="cg", jac=jac, ctol=ctol, **options)
    manifolds.require_start(variables, call.inputs)
    program, constants = compiled(call)
    run = derived(program, covariance, lambda: jax.jit(functools.partial(_errors, program)))
    matrix, stderr = run(constants, call.inputs)
    return Covariance(matrix, variables.join(stderr, others=False))


def _errors(program: Program, constants: Any, inputs: Inputs) -> tuple[Array, list[Array]]:
    solve, objective, state = program.start(constants, inputs)
    packing, x = solve.problem.packing, state.point.x
    if solve.rounds is not None and (m := solve.rounds.limits.lower.size) > MOST_VARIABLES:
        raise ValueError(
            f"covariance holds the constraints' Jacobian, so it takes at most {MOST_VARIABLES:,} "
            f"of them, not {m:,}. Pass only those that x touches."
        )
    with full_precision():
        matrix, stderr = float64.call(lambda: errors.covariance(solve, objective, state))
    if not np.array_equal(order := packing.order(), np.arange(packing.size)):
        matrix = matrix[order][:, order]
    return matrix, packing.arrays(vectors.unravel(stderr, x))
