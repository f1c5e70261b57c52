"""Whether two traces call back the same code. JAX wraps it anew in each."""

import dataclasses
import functools
import operator
import types
from typing import Any

import numpy as np
from jax.tree_util import PyTreeDef

_VALUES = (int, str, bytes, PyTreeDef, types.MethodType, types.BuiltinMethodType)


class Callback:
    """A key. A callback runs when the program does, so what its variables hold is no part of it."""

    def __init__(self, wrapper: Any) -> None:
        self._wrapper = wrapper

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self._wrapper, other._wrapper)

    def __hash__(self) -> int:
        return 0

    def holds_data(self) -> bool:
        return _holds_data(self._wrapper)


def is_jaxs(definition: Any) -> bool:
    """Whether a class or a function is JAX's own."""
    scope = getattr(definition, "__globals__", None)  # a wrapper copies its function's module
    module = scope.get("__name__") if isinstance(scope, dict) else None
    module = module or getattr(definition, "__module__", "")
    return str(module).partition(".")[0] in ("jax", "jaxlib")


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, _VALUES):
        return bool(a == b)
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        if not is_jaxs(a) and not all(map(operator.is_, a.__closure__ or (), b.__closure__ or ())):
            return False
    own, other = _parts(a), _parts(b)
    if own is None or other is None:
        return False
    return len(own) == len(other) and all(map(_same, own, other))


def _holds_data(value: Any) -> bool:
    if isinstance(value, types.FunctionType) and value.__closure__ and not is_jaxs(value):
        return True
    if (parts := _parts(value)) is not None:
        return any(map(_holds_data, parts))
    return not isinstance(value, int | str | PyTreeDef | np.ufunc | None)


def _parts(value: Any) -> list[Any] | None:
    """What a wrapper wraps, or None for anything else."""
    if type(value) is tuple:
        return [*value]
    if type(value) is functools.partial:
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()] if is_jaxs(value) else []
        held = [tuple(part.items()) if type(part) is dict else part for part in held]
        return [*held, value.__defaults__, *(value.__kwdefaults__ or {}).items()]
    if dataclasses.is_dataclass(value) and is_jaxs(type(value)):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
