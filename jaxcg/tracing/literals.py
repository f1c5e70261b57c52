"""Make the numbers that are written in a jaxpr its inputs, so that others can take their place."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxcg.tracing import control

# An integer is a quantity where one of these reads it. Elsewhere it counts, or indexes.
_READ_INTEGERS = frozenset(
    ("convert_element_type", "eq", "ne", "jit", "custom_jvp_call", "custom_vjp_call", "random_seed")
)


class Lifted:
    """A jaxpr that reads its numbers from free variables, as only `interpreter` can run it."""

    def __init__(self, jaxpr: Any) -> None:
        self.variables: dict[Any, list[Var]] = {}  # by dtype
        self._values: dict[Any, list[Any]] = {}
        self.jaxpr = self._jaxpr(jaxpr)

    def buffers(self) -> list[np.ndarray]:
        """The numbers, in one array for each dtype."""
        return [np.array(values, dtype) for dtype, values in self._values.items()]

    def bound(self, buffers: list[Any]) -> dict[Var, Any]:
        """The free variables' values, from such arrays."""
        pairs = zip(self.variables.values(), buffers, strict=True)
        return {
            variable: _typed(number, variable.aval)
            for variables, buffer in pairs
            for variable, number in zip(variables, jnp.unstack(buffer), strict=True)
        }

    def _jaxpr(self, jaxpr: Any) -> Any:
        outvars = [self._variable(v) if _is(v, jnp.inexact) else v for v in jaxpr.outvars]
        return jaxpr.replace(eqns=[*map(self._equation, jaxpr.eqns)], outvars=outvars)

    def _equation(self, equation: Any) -> Any:
        name = equation.primitive.name
        invars = [
            self._variable(v) if _is_input(v, name, position) else v
            for position, v in enumerate(equation.invars)
        ]
        equation = equation.replace(invars=invars)
        if name == "jit" or not control.can_open(equation):  # a jitted function is JAX's to key
            return equation
        before = self._count()
        opened = control.opened(equation, self._jaxpr)
        return opened if self._count() > before else equation

    def _variable(self, literal: Any) -> Var:
        variable, dtype = Var(literal.aval), literal.aval.dtype
        self.variables.setdefault(dtype, []).append(variable)
        self._values.setdefault(dtype, []).append(np.asarray(literal.val))
        return variable

    def _count(self) -> int:
        return sum(map(len, self.variables.values()))


def _is_input(atom: Any, reader: str, position: int) -> bool:
    if not _is(atom, jnp.inexact):
        return reader in _READ_INTEGERS and _is(atom, jnp.integer)
    if reader == "pow" and position == 1:  # XLA makes products and roots of these
        power = complex(atom.val)
        return not (power.real.is_integer() or abs(power) == 0.5)
    return not reader.startswith("reduce")  # a reduction's identity must be a constant


def _is(atom: Any, kind: Any) -> bool:
    if not isinstance(atom, Literal):
        return False
    aval: Any = atom.aval
    return not aval.shape and jnp.issubdtype(aval.dtype, kind)


def _typed(number: Any, aval: Any) -> Any:
    if not aval.weak_type:
        return number
    return lax.convert_element_type_p.bind(
        number, new_dtype=aval.dtype, weak_type=True, sharding=None
    )
