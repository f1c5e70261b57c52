"""Retrace the loops, branches and calls of a jaxpr, so that their bodies can read outer values.

The body of a control-flow primitive must be closed. But `literals` gives it free variables, and
`refs` gives it mutable cells. Running it through `lax` again lets JAX close over both.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg.tracing.refs import Cell

Run = Callable[..., list[Any]]  # (jaxpr, *arguments) -> outputs
RETRACE = "retrace"  # The parameter that marks an equation whose bodies have free variables.
# For each primitive, the parameters that hold its bodies.
_BODIES = {
    "jit": ("jaxpr",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}


def can_retrace(equation: Any) -> bool:
    """Whether the public functions of `lax` can express this equation."""
    name, params = equation.primitive.name, equation.params
    if name == "while":
        return not params["cond_jaxpr"].out_avals[0].shape  # A batched condition has a shape.
    if name == "cond":
        return params.get("branches_platforms") is None
    if name == "remat2":
        return not params["differentiated"] and isinstance(params["prevent_cse"], bool)
    return name in _BODIES


def with_bodies(equation: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to each body of the equation, and mark it as one that `run` must retrace."""

    def changed(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(changed, body))
        if hasattr(body, "consts"):
            return body.replace(jaxpr=change(body.jaxpr))
        return change(body)

    bodies = {key: changed(equation.params[key]) for key in _BODIES[equation.primitive.name]}
    return equation.replace(params={**equation.params, **bodies, RETRACE: True})


def run(equation: Any, operands: list[Any], body: Run) -> list[Any]:
    """Evaluate an equation that passes `can_retrace`, using `body` to evaluate its jaxprs.

    The values of the cells among its operands are threaded through it as an extra carry.
    """
    cells = [operand for operand in operands if isinstance(operand, Cell)]

    def store(values: list[Any]) -> None:
        for cell, value in zip(cells, values, strict=True):
            cell.value = value

    def carrying(jaxpr: Any, values: list[Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
        store(values)
        outputs = body(jaxpr, *arguments)
        return [cell.value for cell in cells], outputs

    rule = _RULES[equation.primitive.name]
    values, outputs = rule(equation, carrying, [cell.value for cell in cells], operands)
    store(values)
    return list(outputs)


def _jit(equation: Any, body: Any, values: Any, operands: list[Any]) -> Any:
    return body(equation.params["jaxpr"], values, *operands)


def _remat(equation: Any, body: Any, values: Any, operands: list[Any]) -> Any:
    options = {name: equation.params[name] for name in ("prevent_cse", "policy")}
    return jax.checkpoint(lambda: _jit(equation, body, values, operands), **options)()


def _cond(equation: Any, body: Any, values: Any, operands: list[Any]) -> Any:
    branch = lambda jaxpr: lambda: body(jaxpr, values, *operands[1:])
    return lax.switch(operands[0], [*map(branch, equation.params["branches"])])


def _while(equation: Any, body: Any, values: Any, operands: list[Any]) -> Any:
    params = equation.params
    # The operands are the condition's constants, the body's constants and then the carry.
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    condition = lambda c: body(params["cond_jaxpr"], c[0], *operands[:first], *c[1])[1][0]
    step = lambda c: body(params["body_jaxpr"], c[0], *operands[first:last], *c[1])
    return lax.while_loop(condition, step, (values, operands[last:]))


def _scan(equation: Any, body: Any, values: Any, operands: list[Any]) -> Any:
    jaxpr = equation.params["jaxpr"]
    # The operands are the constants, the carry and then the scanned arrays. JAX's releases record
    # their counts differently, but only a scanned array has one more axis outside than inside.
    same_rank = lambda outer, inner: sum(
        v.aval.ndim == aval.ndim for v, aval in zip(outer, inner, strict=True)
    )
    carried = same_rank(equation.outvars, jaxpr.out_avals)
    last = same_rank(equation.invars, jaxpr.in_avals)
    first = last - carried

    def step(carry: Any, row: list[Any]) -> Any:
        values, outputs = body(jaxpr, carry[0], *operands[:first], *carry[1], *row)
        return (values, outputs[:carried]), outputs[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, (values, operands[first:last]), operands[last:], **options)
    return carry[0], [*carry[1], *rows]


_RULES = {"jit": _jit, "remat2": _remat, "cond": _cond, "while": _while, "scan": _scan}
