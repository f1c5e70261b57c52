"""What a function reads from outside itself, so that a change shows without tracing it again.

The walk goes from a function to its closure, its defaults and the globals that its code names, and
on through containers, the user's own objects and classes, and every wrapper but `jax.jit`.
"""

import argparse
import dis
import functools
import marshal
import os
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_SMALL_BYTES = 2**16  # a NumPy array up to this size is compared in a few microseconds
_SCALARS = frozenset((int, float, complex, bool, str, bytes, types.NoneType, types.EllipsisType))
_SEQUENCES = (tuple, list, set, frozenset)
_WALKED = (types.FunctionType, types.ModuleType, dict, *_SEQUENCES)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
_JITTED = type(jax.jit(id))
_UNBOUND = "<unbound>"
_HOMES = sysconfig.get_path("stdlib"), os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = ("<frozen", *(os.path.join(home, "") for home in _HOMES))


def of(roots: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Marks that stay equal while nothing changes, and the objects whose ids are among them.

    The caller knows the roots themselves, so an equal one may take the place of each.
    """
    marks: list[Any] = []
    named: list[Any] = []
    seen: dict[int, Any] = {}
    modules: list[Any] = []
    names: dict[str, None] = {}  # every attribute that the code so far mentions
    waiting = [part for root in roots for part in _opened(root)]
    while waiting:
        value = waiting.pop()
        kind = type(value)
        if kind in _SCALARS:
            marks.append(_exact(value))
        elif (known := seen.get(id(value))) is not None:
            marks.append(known[0])
        else:
            seen[id(value)] = len(seen), value
            if kind is types.FunctionType:
                named += value, value.__code__
                marks.append((id(value), id(value.__code__)))
                waiting += _read_by(value, names)
            elif isinstance(value, (dict, *_SEQUENCES)):
                items = [*value, *value.values()] if isinstance(value, dict) else [*value]
                plain = _SCALARS.issuperset(map(type, items))
                marks.append((id(kind), _exact(items) if plain else len(items)))
                waiting += () if plain else items
                waiting += _held_by(value) if kind is not dict and kind not in _SEQUENCES else ()
            else:
                named.append(value)
                marks.append((id(value), _contents(value)))
                if not isinstance(value, types.ModuleType):
                    waiting += _held_by(value)
                elif not _is_library(value.__name__):
                    modules.append(value)
        if modules and not waiting:
            found = (vars(m)[name] for m in modules for name in names if name in vars(m))
            waiting += _unseen(found, seen, marks)
    return marks, named


def in_nodes(tree: Any) -> Iterator[Any]:
    """The user's classes among a tree's nodes, and their static data if it could hold code."""
    if (node := tree.node_data()) is not None:
        kind, static = node
        if _is_users(kind):
            yield kind
        parts = static if type(static) in _SEQUENCES else [static]
        yield from (part for part in parts if type(part) not in _SCALARS and part is not kind)
    for child in tree.children():
        yield from in_nodes(child)


def _is_users(kind: type) -> bool:
    return not _is_library(kind.__module__)


def _opened(root: Any) -> list[Any]:
    if type(root) in _SCALARS:
        return []
    return [root] if isinstance(root, _WALKED) else _held_by(root)


def _unseen(values: Iterable[Any], seen: dict[int, Any], marks: list[Any]) -> list[Any]:
    """Those still to be walked. The others are only marked, so that the walk ends."""
    fresh = []
    for value in values:
        if type(value) in _SCALARS:
            marks.append(_exact(value))
        elif id(value) in seen:
            marks.append(seen[id(value)][0])
        else:
            fresh.append(value)
    return fresh


def _read_by(function: Any, names: dict[str, None]) -> list[Any]:
    values = [*function.__dict__.values(), *(function.__defaults__ or ())]
    values += (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            values.append(_UNBOUND)
    scope, (variables, imports, attributes) = function.__globals__, _names(function.__code__)
    names.update(attributes)
    values += [scope.get(name, _UNBOUND) for name in variables]
    return [*values, *map(sys.modules.get, imports)]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[dict[str, None], ...]:
    """The globals, the modules and the attributes that the user's code names, at any depth."""
    if _is_installed(code.co_filename):
        return {}, {}, {}
    found = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    variables = {name: None for op, name in found if op in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {name: None for op, name in found if op == "IMPORT_NAME"}
    own = variables, imports, dict.fromkeys(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            for names, inner in zip(own, _names(constant), strict=True):
                names.update(inner)
    return own


def _held_by(value: Any) -> list[Any]:
    """The parts of an object that a trace could read."""
    kind = type(value)
    if issubclass(kind, type):
        own = (vars(base).items() for base in value.__mro__ if _is_users(base))
        return [part for items in own for name, part in items if _is_behaviour(name, part)]
    if kind in (types.MethodType, staticmethod, classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if kind is property:
        return [value.fget]
    if kind is functools.cached_property:
        return [value.func]
    if issubclass(kind, functools.partial):
        return [value.func, value.args, value.keywords]
    if _is_users(kind):
        slots = (s for c in kind.__mro__ for s in vars(c).values() if _is_slot(s))
        return [kind, _attributes(value), *(getattr(value, s.__name__, _UNBOUND) for s in slots)]
    if kind is not _JITTED and (callable(value) or kind in _NAMESPACES):
        return [_attributes(value)]
    return []


def _attributes(value: Any) -> Any:
    return getattr(value, "__dict__", None)


def _is_behaviour(name: str, part: Any) -> bool:
    """Python and libraries keep their own records of a class under dunder names."""
    return not name.startswith("__") or isinstance(part, types.FunctionType)


def _is_slot(part: Any) -> bool:
    return type(part) is types.MemberDescriptorType


def _contents(value: Any) -> Any:
    is_small = type(value) is np.ndarray and value.nbytes <= _SMALL_BYTES
    return (value.shape, value.tobytes()) if is_small else None


def _exact(value: Any) -> bytes:
    """Unlike ==, it tells 1 from 1.0 and 0.0 from -0.0, and NaN equals itself."""
    return marshal.dumps(value, 2)  # later formats depend on reference counts


@functools.lru_cache(maxsize=1024)
def _is_library(module: str) -> bool:
    path = getattr(sys.modules.get(module), "__file__", None)
    if module == "__main__" or path is None:  # a notebook is the user's, whatever launched it
        return module in sys.builtin_module_names
    return _is_installed(str(path))


def _is_installed(path: str) -> bool:
    return path.startswith(_LIBRARIES) or f"-packages{os.sep}" in path
