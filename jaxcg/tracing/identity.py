"""Telling whether the static objects of a call are what they were when it was traced.

As for `jax.jit`, a function is known by its id. Any other object is known by its contents, which
`pickle` knows how to walk.
"""

import enum
import hashlib
import io
import pickle
import threading
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_VALUES = (int, str, bytes, enum.Enum, np.generic, np.dtype, range, types.NoneType)
_BY_ID = (
    types.FunctionType,
    types.ModuleType,
    type,
    np.ufunc,
    jax.Array,
    jax.Ref,
    io.IOBase,
    type(threading.Lock()),
    type(threading.RLock()),
)


def of(leaf: Any, named: list[Any]) -> Any:
    """A key for a static leaf, or None if it has none. Objects known by id are added to `named`."""
    if isinstance(leaf, _VALUES):
        return type(leaf), leaf
    if isinstance(leaf, _BY_ID) or (callable(leaf) and _is_jaxs(leaf)):
        named.append(leaf)
        return id(leaf)
    if callable(leaf):
        # A bound method is a new object at each access.
        owners = [leaf.__self__, leaf.__func__] if type(leaf) is types.MethodType else [leaf]
        named += owners
        contents = digest(owners, named)
        return contents and (contents, *map(id, owners))
    if type(leaf).__hash__ in (None, object.__hash__):
        return None
    return (type(leaf), leaf) if _is_jaxs(leaf) else digest(leaf, named)


def digest(value: Any, named: list[Any]) -> bytes | None:
    """A hash of all that `value` holds, or None if some of it cannot be read."""
    hasher = hashlib.sha1(usedforsecurity=False)
    try:
        _Reader(types.SimpleNamespace(write=hasher.update), named).dump(value)
    except Exception:  # each type refuses with an error of its own
        return None
    return hasher.digest()


def statics(tree: Any) -> Iterator[Any]:
    """The static data in a tree's nodes that could be changed in place."""
    if (node := tree.node_data()) is not None and not _is_value(node[1]):
        yield node[1]
    for child in tree.children():
        yield from statics(child)


class _Reader(pickle.Pickler):
    def __init__(self, sink: Any, named: list[Any]) -> None:
        super().__init__(sink, pickle.HIGHEST_PROTOCOL)
        self._named = named

    def persistent_id(self, value: Any) -> int | None:
        if not (isinstance(value, _BY_ID) or _is_jaxs(value)):
            return None
        self._named.append(value)
        return id(value)


def _is_jaxs(value: Any) -> bool:
    """A jitted function, a mesh and the like, which do not change."""
    package = str(type(value).__module__).partition(".")[0]
    return package in ("jax", "jaxlib") and not isinstance(value, jax.tree_util.Partial)


def _is_value(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_value, value))
    return isinstance(value, (*_VALUES, float, *_BY_ID))
