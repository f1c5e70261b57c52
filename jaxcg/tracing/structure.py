"""A key for a jaxpr that is equal only for jaxprs that compute alike, derivatives included.

A jaxpr that holds anything unknown has no key.
"""

import dataclasses
import enum
import itertools
import sys
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcg.tracing import interpreter
from jaxcg.tracing.callbacks import Callback, is_jaxs

_ORDERS = 3  # of custom rules within rules: a solve takes two, as does its solution's derivative
_TABLE_BYTES = 2**10  # an inner constant up to this size is a table of coefficients, and not data
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_VALUES = (int, str, bytes, enum.Enum, np.dtype, np.ufunc, type, range, types.NoneType)


class _UnknownError(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class _Array:
    """Known by its id, which it keeps from being used again."""

    id: int
    array: Any = dataclasses.field(compare=False)


class Structure(NamedTuple):
    key: Hashable
    holds_data: bool  # of the user's, so that it must not outlive their function


def of(jaxpr: Any) -> Structure | None:
    reader = _Reader()
    try:
        return Structure(reader.key(jaxpr), reader.holds_data)
    except _UnknownError:
        return None


class _Reader:
    def __init__(self, orders: int = _ORDERS) -> None:
        self._orders, self.holds_data = orders, False
        self._customs: list[Any] = []
        self._bodies: dict[int, Hashable] = {}
        self._free: dict[Any, int] = {}

    def key(self, jaxpr: Any) -> Hashable:
        body = self._value(jaxpr)
        # Rules come last, since tracing them is wasted if anything else is unknown.
        rules = []
        for equation in self._customs if self._orders else ():
            reader = _Reader(self._orders - 1)
            rules.append(reader.key(_derivative(equation)))
            self.holds_data |= reader.holds_data
        return body, tuple(rules)

    def _body(self, jaxpr: Any) -> Hashable:
        """JAX shares the body of a function that is called many times. It is read once."""
        if id(jaxpr) not in self._bodies:
            customs, constants = len(self._customs), [*getattr(jaxpr, "consts", ())]
            key = self._jaxpr(getattr(jaxpr, "jaxpr", jaxpr)), self._value(constants)
            self._bodies[id(jaxpr)] = key, range(customs, len(self._customs))  # its own rules
        return self._bodies[id(jaxpr)]

    def _jaxpr(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}
        count = itertools.count()

        def define(variables: Any) -> Hashable:
            numbers.update(zip(variables, count, strict=False))
            return tuple([v.aval for v in variables])

        def read(atoms: Any) -> Hashable:
            return tuple([self._atom(atom, numbers) for atom in atoms])

        inputs = define([*jaxpr.constvars, *jaxpr.invars])
        equations = [
            (e.primitive, e.ctx, read(e.invars), self._params(e), define(e.outvars))
            for e in jaxpr.eqns
        ]
        return inputs, tuple(equations), read(jaxpr.outvars)

    def _atom(self, atom: Any, numbers: dict[Any, int]) -> Hashable:
        if isinstance(atom, Literal):
            value = atom.val if isinstance(atom.val, jax.Array) else np.asarray(atom.val)
            return atom.aval, self._value(value)
        if atom in numbers:
            return numbers[atom]
        return self._free.setdefault(atom, len(self._free)), atom.aval

    def _params(self, equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CALLBACKS:
            callback = Callback(params["callback"])
            self.holds_data |= callback.holds_data()
            return callback, self._value({**params, "callback": None})
        if equation.primitive.name not in _CUSTOM:
            return self._value(params)
        if params["symbolic_zeros"]:  # such a rule differs with the tangents that it is given
            raise _UnknownError
        self._customs.append(equation)
        return self._value(params["call_jaxpr"]), params["num_consts"]

    def _value(self, value: Any) -> Any:
        if isinstance(value, _VALUES):
            return type(value), value
        if isinstance(value, tuple | list):
            return tuple([self._value(item) for item in value])
        if isinstance(value, dict):
            return tuple([(name, self._value(item)) for name, item in value.items()])
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._body(value)
        if isinstance(value, float | complex | np.generic | np.ndarray):
            if (array := np.asarray(value)).nbytes > _TABLE_BYTES:
                raise _UnknownError
            return array.dtype, array.shape, array.tobytes()
        if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            self.holds_data = True
            return _Array(id(value), value)
        if isinstance(value, frozenset):
            return frozenset(map(self._value, value))
        if isinstance(value, jax.sharding.Mesh) or _is_jaxs_function(value):
            return value
        if not is_jaxs(type(value)) or isinstance(value, jax.Array | jax.Ref):
            raise _UnknownError
        if not callable(value) and isinstance(value, Hashable):  # a sharding, a tree and the like
            return value
        if type(value).__eq__ is not object.__eq__ and getattr(value, "__dict__", None):
            return type(value), self._value(vars(value))  # an operation that is an object
        raise _UnknownError


def _is_jaxs_function(value: Any) -> bool:
    """One from the top level of a module, which cannot wrap a function of the user's."""
    if not (callable(value) and is_jaxs(value) and hasattr(value, "__name__")):
        return False
    return getattr(sys.modules.get(value.__module__), value.__name__, None) is value


def _derivative(equation: Any) -> Any:
    """What the custom rule of an equation computes, as a jaxpr."""
    is_float = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    operands = list(enumerate(equation.invars))[equation.params["num_consts"] :]
    places = [i for i, v in operands if is_float(v)]

    def derivative(operands: list[Any], tangents: list[Any], cotangents: list[Any]) -> Any:
        def function(floats: list[Any]) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(places, floats, strict=True))
            outputs = interpreter.bind(equation, *given.values())
            return [out for out, v in zip(outputs, equation.outvars, strict=True) if is_float(v)]

        floats = [operands[i] for i in places]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (floats,), (tangents,))
        outputs, pull_back = jax.vjp(function, floats)
        return outputs, pull_back(cotangents)

    try:
        avals = [v.aval for v in equation.invars]
        cotangents = [v.aval for v in equation.outvars if is_float(v)]
        return jax.make_jaxpr(derivative)(avals, [avals[i] for i in places], cotangents)
    except Exception:  # a rule may refuse, with an error of its own
        raise _UnknownError from None
