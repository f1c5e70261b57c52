"""Turn the scalar literals of a jaxpr into inputs.

Two functions that differ only in a number, such as a regularisation weight in a closure, then have
the same jaxpr and share one compiled program.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxcg.tracing import control

# An integer operand of these primitives is data. Elsewhere it is a count or an index, which XLA
# should see as a constant.
_TAKE_INTEGER_DATA = frozenset(
    ("convert_element_type", "eq", "ne", "jit", "custom_jvp_call", "custom_vjp_call", "random_seed")
)


class Lifted:
    """A jaxpr whose literals have become free variables. Only `interpreter.run` can evaluate it."""

    def __init__(self, jaxpr: Any) -> None:
        self.variables: dict[Any, list[Var]] = {}  # The free variables, grouped by dtype.
        self._values: dict[Any, list[Any]] = {}
        self.jaxpr = self._lift_jaxpr(jaxpr)

    def buffers(self) -> list[np.ndarray]:
        """Return the values of the literals, packed into one array for each dtype."""
        return [np.array(values, dtype) for dtype, values in self._values.items()]

    def free_values(self, buffers: list[Any]) -> dict[Var, Any]:
        """Map each free variable to its value, given arrays laid out as `buffers` returns them."""
        pairs = zip(self.variables.values(), buffers, strict=True)
        return {
            variable: _with_weak_type(number, variable.aval)
            for variables, buffer in pairs
            for variable, number in zip(variables, jnp.unstack(buffer), strict=True)
        }

    def _lift_jaxpr(self, jaxpr: Any) -> Any:
        outvars = [
            self._lift_literal(v) if _is_scalar_literal(v, jnp.inexact) else v
            for v in jaxpr.outvars
        ]
        return jaxpr.replace(eqns=[*map(self._lift_equation, jaxpr.eqns)], outvars=outvars)

    def _lift_equation(self, equation: Any) -> Any:
        name = equation.primitive.name
        invars = [
            self._lift_literal(v) if _should_lift(v, name, position) else v
            for position, v in enumerate(equation.invars)
        ]
        equation = equation.replace(invars=invars)
        # JAX caches the trace of a jitted function, so its literals do not change between calls.
        if name == "jit" or not control.can_retrace(equation):
            return equation
        before = self._count()
        lifted = control.with_bodies(equation, self._lift_jaxpr)
        return lifted if self._count() > before else equation

    def _lift_literal(self, literal: Any) -> Var:
        variable, dtype = Var(literal.aval), literal.aval.dtype
        self.variables.setdefault(dtype, []).append(variable)
        self._values.setdefault(dtype, []).append(np.asarray(literal.val))
        return variable

    def _count(self) -> int:
        return sum(map(len, self.variables.values()))


def _should_lift(atom: Any, primitive: str, position: int) -> bool:
    """Whether the operand at this position of a primitive is a literal that can become an input."""
    if not _is_scalar_literal(atom, jnp.inexact):
        return primitive in _TAKE_INTEGER_DATA and _is_scalar_literal(atom, jnp.integer)
    if primitive == "pow" and position == 1:  # XLA simplifies these constant exponents.
        power = complex(atom.val)
        return not (power.real.is_integer() or abs(power) == 0.5)
    return not primitive.startswith("reduce")  # A reduction's identity must be a constant.


def _is_scalar_literal(atom: Any, kind: Any) -> bool:
    if not isinstance(atom, Literal):
        return False
    aval: Any = atom.aval
    return not aval.shape and jnp.issubdtype(aval.dtype, kind)


def _with_weak_type(number: Any, aval: Any) -> Any:
    """Restore the weak type of a Python scalar, so that dtype promotion is unchanged."""
    if not aval.weak_type:
        return number
    return lax.convert_element_type_p.bind(
        number, new_dtype=aval.dtype, weak_type=True, sharding=None
    )
