"""Compare the Python callbacks of two traces, such as those of `jax.pure_callback`.

Each trace may create new closures, so comparing them by identity would compile at every call. They
are compared by their code and by the values that they close over instead.
"""

import dataclasses
import dis
import functools
import types
from typing import Any

import numpy as np
from jax.tree_util import PyTreeDef

_VALUES = (int, str, bytes, PyTreeDef, np.dtype, types.MethodType, types.BuiltinMethodType)
_NUMBERS = (float, complex, np.generic)
_SMALL_BYTES = 2**10


class Callback:
    """A cache key for a callback. It compares the code, and what the closure holds at that moment.

    An impure callback may write to a list or an array in its closure, so two impure callbacks are
    equal only if they hold the very same lists and arrays.
    """

    def __init__(self, function: Any, is_pure: bool) -> None:
        self._function, self._is_pure = function, is_pure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and self._same(self._function, other._function, set())

    def __hash__(self) -> int:
        return 0  # The contents of a closure can change, so they cannot be part of a hash.

    def holds_data(self) -> bool:
        """Whether the callback keeps alive anything but code and small values."""
        seen, pending = {}, [self._function]
        while pending:
            value = pending.pop()
            if id(value) not in seen:
                seen[id(value)] = value
                parts = _parts(value, is_pure=True)
                if parts is None and not _is_small(value):
                    return True
                pending += parts or ()
        return False

    def _same(self, a: Any, b: Any, compared: set[tuple[int, int]]) -> bool:
        """Compare two values recursively. `compared` holds the pairs of functions already met."""
        if a is b or type(a) is not type(b):
            return a is b
        if isinstance(a, _VALUES):
            return bool(a == b)
        if isinstance(a, _NUMBERS) or (self._is_pure and isinstance(a, np.ndarray)):
            a, b = np.asarray(a), np.asarray(b)
            return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
        if isinstance(a, types.FunctionType):
            if not _same_code(a, b):
                return False
            if (id(a), id(b)) in compared:  # A recursive function is in its own closure.
                return True
            compared.add((id(a), id(b)))
        own, other = _parts(a, self._is_pure), _parts(b, self._is_pure)
        if own is None or other is None or len(own) != len(other):
            return False
        return all(self._same(u, v, compared) for u, v in zip(own, other, strict=True))


def _same_code(a: Any, b: Any) -> bool:
    """Whether two functions have the same code, and share every nonlocal that they assign."""
    if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    cells = zip(a.__code__.co_freevars, a.__closure__ or (), b.__closure__ or (), strict=True)
    return all(
        own is other or name not in _assigned_names(a.__code__) for name, own, other in cells
    )


@functools.lru_cache(maxsize=256)
def _assigned_names(code: types.CodeType) -> frozenset[str]:
    """Return the closure variables that this code, or a function nested in it, assigns."""
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF")
    inner = (_assigned_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(own).union(*inner)


def _is_small(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= _SMALL_BYTES
    return isinstance(
        value, (int, str, bytes, PyTreeDef, type, np.ufunc, types.NoneType, *_NUMBERS)
    )


def _parts(value: Any, is_pure: bool) -> list[Any] | None:
    """Return the values that a function or a container holds, or None for any other object."""
    if type(value) is tuple or (is_pure and type(value) is list):
        return [*value]
    if is_pure and type(value) is dict:
        return [*value.items()]
    if type(value) is functools.partial:
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, types.FunctionType):
        held = [*map(_cell_contents, value.__closure__ or ())]
        if _is_jax_module(value.__globals__.get("__name__")):
            # JAX's wrappers keep keyword arguments in a dict, which nothing writes to.
            held = [tuple(part.items()) if type(part) is dict else part for part in held]
        return [*held, value.__defaults__, *(value.__kwdefaults__ or {}).items()]
    if dataclasses.is_dataclass(value) and _is_jax_module(type(value).__module__):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been assigned.
        return None


def _is_jax_module(module: str | None) -> bool:
    return str(module).partition(".")[0] in ("jax", "jaxlib")
