"""The Jacobian of the residuals, as a matrix and as the Gauss-Newton operator JᵀJ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import vectors
from jaxcg.linalg.cg import Operator
from jaxcg.linalg.vectors import Vector

Residuals = Callable[[Vector], Array]


def columns(residuals: Residuals, x: Vector, at_once: int) -> Array:
    """Jᵀ, by forward mode. `vmap` takes `at_once` of the variables together."""
    product = jax.linearize(residuals, x)[1]
    return _for_unit_vectors(lambda v: product(vectors.unravel(v, x)), vectors.ravel(x), at_once)


def second_derivative(residuals: Residuals, x: Vector, v: Vector) -> Array:
    """The second derivative of the residuals along v."""
    return jax.jvp(lambda x: jax.jvp(residuals, (x,), (v,))[1], (x,), (v,))[1]


def gauss_newton(residuals: Residuals, x: Vector, *, forward: bool, at_once: int) -> Operator:
    """v -> JᵀJv. Without `forward` mode, it takes one reverse pass for each residual."""
    if forward:
        product = jax.linearize(residuals, x)[1]
        return lambda v: jax.linear_transpose(product, x)(product(v))[0]
    r, pull = jax.vjp(residuals, x)
    rows = _for_unit_vectors(lambda unit: vectors.ravel(*pull(unit)), r, at_once)
    return lambda v: vectors.unravel((rows @ vectors.ravel(v)) @ rows, x)


def _for_unit_vectors(function: Callable[[Array], Any], like: Array, at_once: int) -> Array:
    indices = jnp.arange(like.size, dtype=jnp.int32)
    row = lambda index: function(jnp.where(indices == index, 1, jnp.zeros_like(like)))
    if at_once >= like.size:
        return jax.vmap(row)(indices)
    return lax.map(row, indices, batch_size=at_once if at_once > 1 else None)
