"""Evaluate a jaxpr that may have free variables, and replace any refs in it by pure operations."""

from collections.abc import Mapping
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

from jaxcg.linalg.xla import bind
from jaxcg.tracing import control, cost, refs


def run(free: Mapping[Any, Any], jaxpr: Any, *arguments: Any) -> list[Any]:
    """Return the outputs of `jaxpr`. `free` maps each of its free variables to a value."""
    constants, jaxpr = refs.read([*getattr(jaxpr, "consts", ())]), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.val
        return values[atom] if atom in values else free[atom]

    for equation in jaxpr.eqns:
        operands, source = [*map(read, equation.invars)], equation.source_info
        scope = source_info_util.current_name_stack() + source.name_stack
        with source_info_util.user_context(source.traceback, name_stack=scope):
            if _needs_retracing(equation):
                outputs = control.run(equation, operands, lambda *call: run(free, *call))
            elif refs.are_in(equation):
                outputs = refs.run(equation, operands)
            else:
                outputs = bind(equation, *operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _needs_retracing(equation: Any) -> bool:
    """Whether this is control flow whose body reads free variables or uses refs."""
    has_free_variables = control.RETRACE in equation.params
    return has_free_variables or (control.can_retrace(equation) and _has_refs(equation))


def _has_refs(equation: Any) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in cost.equations(jaxpr))
    return refs.are_in(equation) or any(map(refs.are_in, inner))
