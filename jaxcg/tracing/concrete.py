"""`jit=False`: the user's functions as the host's driver calls them, on concrete arrays.

The solver's own program is made for stand-ins that return zeros of the same types. So every
objective of one size shares it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.drivers import slices
from jaxcg.drivers.host import Replies, reply
from jaxcg.linalg import float64, precision
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.objective import Objective
from jaxcg.tracing import cache, constraints, squares
from jaxcg.tracing.call import Call, derived
from jaxcg.tracing.functions import Tracing
from jaxcg.tracing.gradients import with_gradient
from jaxcg.tracing.inputs import Traits
from jaxcg.tracing.program import Program

Compile = Callable[[Call], tuple[Program, Any]]


class Types(NamedTuple):
    """Of what the user's functions return."""

    tree: Any  # of (f, aux)
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    constraints: tuple[jax.ShapeDtypeStruct, ...]


def hosted(call: Call, compile_: Compile, types: Types | None = None) -> tuple[Call, Any, Types]:
    """The stand-ins' call, the functions that reply to its requests, and the `types`.

    If those are not known, f is evaluated at the start, which then answers the first request.
    """
    if not slices.is_eager():
        raise ValueError(
            "jit=False calls f from Python, so it cannot work under jit, vmap or grad. Leave it "
            "out, or call minimize outside them."
        )
    if call.options.residuals is squares.Use.LM:
        raise ValueError('method="lm" compiles the residuals. With jit=False, use method="auto".')
    given = call.flat.rebuild(call.flat.data)
    functions = [given.fun, *(c.fun for c in constraints.as_list(given.constraints or []))]
    if all(isinstance(f, jax.stages.Wrapped) for f in [*functions, *filter(callable, [given.jac])]):
        return _jitted(call, *compile_(call))
    packing = Packing.of(call.variables.arrays, call.options.alone)
    tracing = Tracing(call.flat, call.variables, packing, call.options.has_aux)
    objective, traits = _eager(tracing), Traits(given.jac is not True, not _has_jac(given))
    if types is None:
        bare = Types(jax.tree.structure((0, None)), (jax.ShapeDtypeStruct((), packing.dtype),), ())
        start = _stand_in(call, bare, traits, bare=True)
        program, constants = compile_(start)
        first = derived(program, hosted, lambda: jax.jit(lambda *a: program.start(*a)[2].point.x))
        x = first(constants, start.inputs)
        f, g, aux = objective.both(x)
        values = tracing.constraint_values(call.flat.data, x) if given.constraints else []
        types, waiting = _types((f, aux), values), [(f, g, aux)]
        both = objective.both
        objective = dataclasses.replace(
            objective, both=lambda x: waiting.pop() if waiting else both(x)
        )
    wide = None
    if packing.dtype != np.float64:
        dtypes = tuple(map(float64.wide_dtype, packing.dtypes))
        wide_packing = dataclasses.replace(packing, dtypes=dtypes)
        wide = functools.partial(reply, _eager(dataclasses.replace(tracing, packing=wide_packing)))
    replies = Replies(functools.partial(reply, objective), wide, is_opaque=True)
    return _stand_in(call, types, traits), replies, types


def _jitted(call: Call, program: Program, constants: Any) -> tuple[Call, Any, Types]:
    """Nobody can see into a jitted function, so each kind of reply is one compiled program."""
    traces, layout = program.traces, program.traces.constraints
    dtype = next(
        (t for t in ("float32", "float64") if layout and jnp.finfo(t).eps <= layout.eps), ""
    )
    types = _types(
        traces.outputs, [jax.ShapeDtypeStruct(s, dtype) for s in layout.shapes] if layout else []
    )
    replies = program.stepper.replies(constants, slices.uploaded(call.flat.data))
    return _stand_in(call, types, traces.traits._replace(products_at_once=1)), replies, types


def _eager(tracing: Tracing) -> Objective:
    data, dtype = tracing.flat.data, tracing.packing.dtype
    given, value = tracing.flat.rebuild(data), functools.partial(tracing.value, data)
    both = functools.partial(with_gradient, value, forward=given.jac == "forward")
    if _has_jac(given):
        both = functools.partial(tracing.both, data)

    def joined(x: Vector) -> Array:
        return constraints.joined(tracing.constraint_values(data, x), dtype)

    functions: list[Any] = [
        None if given.jac is True else value,
        both,
        given.constraints and joined,
    ]
    if jax.default_backend() != "cpu":  # A CPU never rounds, and the setting can slow it down.
        functions = [f and precision.at_full_precision(f) for f in functions]
    return Objective(*functions)


def _has_jac(given: Any) -> bool:
    return given.jac is True or callable(given.jac)


def _types(outputs: Any, values: list[Any]) -> Types:
    leaves, tree = jax.tree.flatten(outputs)
    kinds = lambda arrays: tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in arrays)
    return Types(tree, kinds(leaves), kinds(values))


def _stand_in(call: Call, types: Types, traits: Traits, bare: bool = False) -> Call:
    """A `bare` one only finds the first point."""
    given = call.flat.rebuild(call.flat.data)
    limited: Any = None
    if given.constraints is not None and not bare:
        pairs = zip(constraints.as_list(given.constraints), types.constraints, strict=True)
        limited = [dataclasses.replace(c, fun=_zeros(_LEAF, (like,))) for c, like in pairs]
        limited = limited if isinstance(given.constraints, list) else limited[0]
    # A preconditioner and a step's operator are still traced, and take `args`.
    reads_args = given.preconditioner is not None or given.method.step.needs.operator
    zeros = given._replace(
        fun=_zeros(types.tree, types.leaves),
        jac=None,
        args=given.args if reads_args else (),
        constraints=limited,
    )
    flat = cache.Flat(zeros)
    options = call.options._replace(has_aux=True, hosted=traits, residuals=None)
    return Call(flat, call.variables, options, call.inputs._replace(data=flat.data))


_LEAF = jax.tree.structure(0)


@functools.lru_cache(maxsize=64)
def _zeros(tree: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Callable[..., Any]:
    return lambda *_: tree.unflatten(jnp.zeros(like.shape, like.dtype) for like in leaves)
