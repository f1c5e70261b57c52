"""A traced objective's gradient, and what its trace shows: the cost, and if there is a Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.drivers import slices
from jaxcg.linalg import float64
from jaxcg.linalg.precision import full_precision
from jaxcg.linalg.vectors import Vector
from jaxcg.rules.preconditioners import Cost
from jaxcg.tracing import cache, collectives, cost
from jaxcg.tracing.functions import Traces
from jaxcg.tracing.inputs import Traits

_BATCH_BYTES = 2**25  # of the arrays that Hessian products under one `vmap` make, by `cost`


def completed(
    traces: Traces, constants: Any, data: list[Any], x: Vector, *, forward: bool, curved: bool
) -> Traces:
    """`traces` with "both", and with its findings. `curved` says that the solve uses a Hessian."""
    programs = dict(traces.programs)
    own = programs.get("both") or programs["fun"]
    reverse = "both" not in programs and not forward
    if "both" not in programs:
        programs["both"] = functools.partial(with_gradient, own, forward=forward)
    if cache.jit_is_off() and slices.is_eager():  # then f must only ever see numbers
        return traces._replace(programs=programs, traits=Traits("fun" in programs))

    if jaxpr := getattr(own, "jaxpr", None):
        programs["both"] = collectives.agreed(programs["both"], jaxpr, reverse)
    # As a jitted function, the gradient is traced once for all of its uses.
    programs["both"] = jax.jit(programs["both"])
    examples = constants["both"], data, x
    traced = programs["both"].trace(*examples)
    f, _, aux = traced.out_info
    closed = [traced.jaxpr]
    twice = curved and _has_hessian(programs["both"], *examples)
    if traces.constraints is not None:
        both = functools.partial(_constraints_with_gradient, programs["constraints"])
        examples = constants["constraints"], data, x
        closed.append(jax.make_jaxpr(both)(*examples))
        twice = twice and _has_hessian(both, *examples)
    jaxprs = [own.jaxpr for own in closed]
    total = Cost(*map(sum, zip(*map(cost.of, jaxprs), strict=True)))
    traits = Traits(
        has_values="fun" in programs,
        has_products=twice,
        rounding_error=max(map(float64.rounding_error, closed)),
        products_at_once=_products_at_once(jaxprs, total) if twice else 1,
    )
    return traces._replace(
        programs=programs,
        outputs=(f, aux),
        cost=total,
        traits=traits,
        low_precision=any(map(cost.has_low_precision, jaxprs)),
    )


def with_gradient(
    fun: Callable[..., tuple[Array, Any]], *arguments: Any, forward: bool = False
) -> tuple[Array, Vector, Any]:
    """f, its gradient in the last argument, and aux."""
    *rest, x = arguments

    def twice(x: Vector) -> tuple[Array, tuple[Array, Any]]:
        f, aux = fun(*rest, x)
        return f, (f, aux)

    with full_precision():
        g, (f, aux) = (jax.jacfwd if forward else jax.grad)(twice, has_aux=True)(x)
    return f, tuple(block.astype(x[0].dtype) for block in g), aux


def _products_at_once(jaxprs: list[Any], total: Cost) -> int:
    """Together, products are quicker. But `vmap` may refuse a callback or a foreign function.

    JAX 0.10 fails to lay out some batched FFTs inside a loop.
    """
    names = {equation.primitive.name for jaxpr in jaxprs for equation in cost.equations(jaxpr)}
    refused = float64.FOREIGN | ({"fft"} if jax.__version_info__ < (0, 11) else set())
    return 1 if names & refused else max(int(_BATCH_BYTES / max(total.bytes, 1)), 1)


def _constraints_with_gradient(fun: Any, *arguments: Any) -> tuple[Array, Vector, Any]:
    """The work that the constraints add to an evaluation, with one pass back through them."""
    return with_gradient(lambda *a: (jnp.sum(fun(*a) ** 2), None), *arguments)


def _has_hessian(both: Any, constants: Any, data: Any, x: Vector) -> bool:
    """Whether JAX can differentiate the gradient. A callback or a custom rule may refuse."""

    def product(constants: Any, data: Any, x: Vector) -> Vector:
        with full_precision():
            return jax.jvp(lambda x: both(constants, data, x)[1], (x,), (x,))[1]

    try:
        jaxpr = jax.make_jaxpr(product)(constants, data, x).jaxpr
    except Exception:  # each library refuses with an error of its own
        return False
    # This one stands for a custom_vjp, and would only refuse when it is compiled.
    return not any(equation.primitive.name == "custom_lin" for equation in cost.equations(jaxpr))
