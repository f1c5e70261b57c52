"""Compute a cache key for a jaxpr. Equal keys mean equal values and equal derivatives.

A custom derivative or batching rule is Python code that JAX has not traced yet, so it is traced
here and compared by what it computes. A jaxpr has no key if such a rule closes over a tracer, or if
a nested jaxpr closes over a ref.
"""

import dataclasses
import enum
import hashlib
import itertools
import os
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import PyTreeDef

from jaxcg.linalg.xla import bind
from jaxcg.tracing import control, conversions
from jaxcg.tracing.callbacks import Callback

# How deeply to follow custom rules within custom rules. A solve takes second derivatives of f, as
# does the derivative of its solution.
_RULE_DEPTH = 3
# A nested constant up to this size is taken for a table of coefficients, and not the user's data.
_TABLE_BYTES = 2**10
_IN_JAX = f" at {os.path.dirname(jax.__file__)}{os.sep}"
_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_VALUES = (int, str, bytes, enum.Enum, np.dtype, np.ufunc, type, range, types.NoneType)
# The parameter that holds a Python function, for each primitive that does not trace it.
_CALLBACK_PARAMS = {
    "pure_callback": "callback",
    "io_callback": "callback",
    "debug_callback": "callback",
    "remat2": "policy",
}


class _NoKeyError(Exception):
    """The jaxpr holds something that cannot be compared."""


class Key:
    """A large key whose hash is computed once."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


@dataclasses.dataclass(frozen=True)
class _Identity:
    """An object that is compared by its id. Holding it keeps that id from being used again."""

    id: int
    value: Any = dataclasses.field(compare=False)


def as_key(value: Any) -> Any:
    """A key that compares `value` as `jax.jit` does a static argument, or else by identity."""
    try:
        hash(value)
    except TypeError:
        return _Identity(id(value), value)
    return type(value), value


class Structure(NamedTuple):
    """The key of a jaxpr, and what the cache must know about a program that is made from it.

    Attributes:
        holds_data: The jaxpr refers to the user's data, so it must not outlive their function.
        has_rules: It has custom rules outside any `jax.jit`, which JAX may trace again later.
        may_be_stale: An inner constant came from JAX's cache of `conversions`, so trace again.
    """

    key: Hashable
    holds_data: bool = False
    has_rules: bool = False
    may_be_stale: bool = False


def of(jaxpr: Any) -> Structure | None:
    """The structure of a jaxpr, or None if it cannot be compared with another."""
    try:
        return _read(jaxpr, _RULE_DEPTH)
    except _NoKeyError:
        return None


def of_function(function: Callable[..., Any], *examples: Any) -> Structure | None:
    """Trace a function and return its structure, including the values of its constants.

    This serves code that the solver calls directly, and whose constants are therefore compiled in.
    """
    read = lambda: of(jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples))
    found = read()
    return read() if found and found.may_be_stale else found


def _read(jaxpr: Any, depth: int) -> Structure:
    if any(isinstance(constant, jax.core.Tracer) for constant in getattr(jaxpr, "consts", ())):
        raise _NoKeyError
    builder = _KeyBuilder(depth)
    key = Key(builder.value(jaxpr))
    return Structure(key, builder.holds_data, builder.has_rules, builder.may_be_stale)


# JAX reuses the jaxpr of a jitted function, and its derivatives, so its key is computed only once.
_jitted_structures: weakref.WeakKeyDictionary[Any, dict[int, Structure]] = (
    weakref.WeakKeyDictionary()
)


def _read_jitted(jaxpr: Any, depth: int) -> Structure:
    known = _jitted_structures.setdefault(jaxpr, {})
    found = known.get(depth) or _read(jaxpr, depth)._replace(has_rules=False)
    known[depth] = found._replace(may_be_stale=False)
    return found


class _KeyBuilder:
    """Builds the key of one jaxpr, following custom rules `depth` levels deep."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self.holds_data = self.has_rules = self.may_be_stale = False
        self._free: dict[Any, int] = {}

    def _include(self, part: Structure) -> Hashable:
        """Merge the flags of a nested structure into this one, and return its key."""
        self.holds_data |= part.holds_data
        self.has_rules |= part.has_rules
        self.may_be_stale |= part.may_be_stale
        return part.key

    def _jaxpr(self, jaxpr: Any) -> Hashable:
        """Return the key of a jaxpr, with its variables numbered in the order of definition."""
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
        """Return the key of an operand, which is a literal, a local variable or a free variable."""
        if isinstance(atom, Literal):
            value = atom.val if isinstance(atom.val, jax.Array) else np.asarray(atom.val)
            return atom.aval, self.value(value)
        if atom in numbers:
            return numbers[atom]
        return self._free.setdefault(atom, len(self._free)), atom.aval

    def _params(self, equation: Any) -> Hashable:
        """Return the key of an equation's parameters, including any Python functions among them."""
        name, params = equation.primitive.name, equation.params
        if name == "jit" and control.RETRACE not in params:
            body = self._include(_read_jitted(params["jaxpr"], self._depth))
            return body, self.value({**params, "jaxpr": None})
        if name in _DERIVATIVES:
            # The rule replaces every derivative of the body, so the rules within it do not count.
            body = self._include(_read(params["call_jaxpr"], 0))
            if rule := _jaxs_own_rule(params):
                return body, params["num_consts"], rule
            return body, params["num_consts"], self._rule(_trace_derivative_rule, equation)
        if name == "custom_vmap_call":
            return self.value({**params, "rule": None}), self._rule(_trace_batching_rule, equation)
        if name in _CALLBACK_PARAMS:
            function = Callback(params[_CALLBACK_PARAMS[name]], is_pure=not equation.effects)
            self.holds_data |= function.holds_data()
            return function, self.value({**params, _CALLBACK_PARAMS[name]: None})
        return self.value(params)

    def _rule(self, trace: Any, equation: Any) -> Any:
        """Return the key of the jaxpr that `trace` makes from an equation's custom rule."""
        if not self._depth:
            return None
        self.has_rules = True
        try:
            jaxpr = trace(equation)
        except Exception as error:  # A rule may refuse a transformation, with any kind of error.
            return type(error)
        return self._include(_read(jaxpr, self._depth - 1))

    def value(self, value: Any) -> Any:
        """The key of a jaxpr, a constant or a parameter of an equation."""
        if isinstance(value, _VALUES):
            return type(value), value
        if isinstance(value, tuple | list):
            return tuple([self.value(item) for item in value])
        if isinstance(value, dict):
            return tuple([(name, self.value(item)) for name, item in value.items()])
        if isinstance(value, Jaxpr | ClosedJaxpr):
            constants = self.value([*getattr(value, "consts", ())])
            return self._jaxpr(getattr(value, "jaxpr", value)), constants
        if isinstance(value, float | complex | np.generic | np.ndarray):
            self.may_be_stale |= conversions.forget(value)
            return self._contents(np.asarray(value))
        if isinstance(value, jax.Ref):
            raise _NoKeyError
        if isinstance(value, jax.core.Tracer):  # A library left it here, and passes its value in.
            return jax.typeof(value)
        if isinstance(value, jax.Array) and _is_table(value):
            return self._contents(jax.device_get(value))
        if isinstance(value, PyTreeDef):
            return self.value(value.node_data()), self.value(value.children())
        if fields := _field_names(value):
            return type(value), self.value([getattr(value, name, None) for name in fields])
        self.holds_data |= isinstance(value, jax.Array) or bool(getattr(value, "__closure__", None))
        return as_key(value)

    def _contents(self, array: np.ndarray) -> Hashable:
        """Return the key of an array: its bytes if it is small, and otherwise their digest."""
        if array.nbytes <= _TABLE_BYTES:
            return array.dtype, array.shape, array.tobytes()
        self.holds_data = True
        digest = hashlib.sha256(np.ascontiguousarray(array).view(np.uint8).data).digest()
        return array.dtype, array.shape, digest


def _jaxs_own_rule(params: dict[str, Any]) -> str | None:
    """The source location of a derivative rule of JAX's own, such as that of `logsumexp`.

    Such a rule reads nothing of the user's, so the time to trace it can be saved.
    """
    parts = (
        getattr(params["call_jaxpr"], "jaxpr", params["call_jaxpr"]),
        params.get("jvp_jaxpr_fun"),
    )
    sources = [getattr(getattr(p, "debug_info", None), "func_src_info", "") for p in parts]
    # `defjvps` wraps the user's functions in one of JAX's own.
    is_wrapper = "custom_derivatives" in sources[1]
    return sources[1] if all(_IN_JAX in source for source in sources) and not is_wrapper else None


def _field_names(value: Any) -> list[str]:
    """Return the field names of a dataclass or slotted record, or [] for any other value.

    Equinox creates new records for its primitives in every trace, so they are compared by field.
    """
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    if type(value).__eq__ is not object.__eq__ or hasattr(value, "__dict__"):
        return []
    return [name for name in getattr(value, "__slots__", ()) if name != "__weakref__"]


def _is_table(array: jax.Array) -> bool:
    """Whether a device array is small enough to be compared by its values."""
    is_plain = not jnp.issubdtype(array.dtype, jax.dtypes.extended)
    return is_plain and array.is_fully_addressable and array.nbytes <= _TABLE_BYTES


def _trace_batching_rule(equation: Any) -> Any:
    """What the `custom_vmap` rule of an equation computes for a batch of two, as a jaxpr."""

    def batched(operands: list[Any]) -> Any:
        # The function's own constants come first, and cannot be batched.
        count = equation.params["in_tree"].children()[0].num_leaves
        call = lambda *rest: bind(equation, *operands[:count], *rest)
        return jax.vmap(call, axis_size=2)(*(jnp.stack([v, v]) for v in operands[count:]))

    return jax.make_jaxpr(batched)([v.aval for v in equation.invars])


def _trace_derivative_rule(equation: Any) -> Any:
    """What the custom rule of an equation computes, as a jaxpr."""
    is_float = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    operands = list(enumerate(equation.invars))[equation.params["num_consts"] :]
    float_positions = [i for i, v in operands if is_float(v)]

    def derivative(operands: list[Any], tangents: list[Any], cotangents: list[Any]) -> Any:
        def function(floats: list[Any]) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(float_positions, floats, strict=True))
            outputs = bind(equation, *given.values())
            return [out for out, v in zip(outputs, equation.outvars, strict=True) if is_float(v)]

        floats = [operands[i] for i in float_positions]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (floats,), (tangents,))
        outputs, pull_back = jax.vjp(function, floats)
        return outputs, pull_back(cotangents)

    avals = [v.aval for v in equation.invars]
    cotangents = [v.aval for v in equation.outvars if is_float(v)]
    return jax.make_jaxpr(derivative)(avals, [avals[i] for i in float_positions], cotangents)
