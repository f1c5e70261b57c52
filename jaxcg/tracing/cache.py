"""The cache of compiled programs, which are looked up by the structure of their traces.

The user's functions are traced at every call, so the cache never has to guess what they read.
"""

import collections
import copy
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.tracing import refs, structure
from jaxcg.tracing.traced import Traced, jit_is_off, trace

__all__ = ["Flat", "context", "is_traced", "jit_is_off", "shared", "shared_trace", "trace"]

T = TypeVar("T")
_CAPACITY = 64


def is_traced(leaf: Any) -> bool:
    """Whether a leaf is passed as data, or else is part of the program."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, float | complex | jax.Array | np.inexact | jax.ShapeDtypeStruct)


class Flat:
    """A tree, split into its data and the rest."""

    def __init__(self, tree: Any) -> None:
        self._leaves, self.tree = jax.tree.flatten(tree)
        self._traced = [is_traced(leaf) for leaf in self._leaves]
        self.data = [
            leaf for leaf, traced in zip(self._leaves, self._traced, strict=True) if traced
        ]

    def rebuild(self, data: Sequence[Any]) -> Any:
        """The tree, with other data."""
        return jax.tree.unflatten(self.tree, self._with_data(data))

    def without_data(self) -> "Flat":
        """A copy that can rebuild the tree, and that keeps none of its arrays alive."""
        empty = copy.copy(self)
        empty._leaves, empty.data = self._with_data([None] * len(self.data)), []
        return empty

    def signature(self) -> Hashable:
        """A key that is equal for trees that differ only in the values of their data."""
        pairs = zip(self._leaves, self._traced, strict=True)
        keys = [jax.typeof(leaf) if traced else structure.as_key(leaf) for leaf, traced in pairs]
        return self.tree, tuple(keys)

    def functions(self) -> list[Any]:
        """The callable leaves. A bound method is a temporary object, so its owner replaces it."""
        return [getattr(leaf, "__self__", leaf) for leaf in self._leaves if callable(leaf)]

    def _with_data(self, data: Sequence[Any]) -> list[Any]:
        new = iter(data)
        pairs = zip(self._leaves, self._traced, strict=True)
        return [next(new) if traced else leaf for leaf, traced in pairs]


@jax.tree_util.register_static
class Context:
    """One of JAX's trace contexts, with what was traced in it. Only JAX's cache keeps it alive."""

    def __init__(self) -> None:
        self.entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()


class _Entry:
    """A program, with weak references to the objects that it must not outlive."""

    def __init__(self, program: Any, key: Hashable) -> None:
        self.program, self.key = program, key
        self.owners: list[Any] = []


_lock = threading.RLock()
# JAX calls the function again exactly when a setting, a mesh or a named axis makes a trace stale.
context: Callable[[], Context] = jax.jit(lambda: Context(), inline=True)


def shared(
    key: Hashable,
    build: Callable[[], T],
    owners: Sequence[Any] = (),
    is_current: Callable[[T], bool] = lambda _: True,
) -> T:
    """Return the program that is cached under `key` if it `is_current`, or else `build()`.

    A program that holds the user's data leaves the cache as soon as one of its `owners` dies.
    """
    try:
        key = structure.Key(key)
        with _lock:
            entries = context().entries
            entry = entries.get(key)
    except (TypeError, ValueError):  # A static part of a pytree cannot be hashed or compared.
        return build()
    new = entry
    if new is None or not is_current(new.program):
        new = _Entry(build(), key)
    with _lock:
        # If another thread has built the same program meanwhile, both use that one.
        other = entries.pop(new.key, entry)
        new = new if other is entry or other is None else other
        entries[new.key] = new
        while len(entries) > _CAPACITY:
            entries.popitem(last=False)
        new.owners = _watch(owners, new.key)
    return new.program


def shared_trace(
    function: Callable[..., Any], flat: Flat, *examples: Any
) -> tuple[Callable[..., Any], list[Any], list[Any]]:
    """Trace `function(flat.data, *examples)`, and return the trace, its constants and its owners.

    Equal formulas give the same object, so `jax.jit` compiles them once.
    """
    new, constants = trace(function, flat.data, *examples, lift=True)
    constants = refs.read(constants)
    if not isinstance(new, Traced) or (found := new.structure) is None:
        return new, constants, flat.functions()
    owners = flat.functions() if found.holds_data else []
    return shared(found.key, lambda: new, owners, Traced.is_current), constants, owners


def _watch(owners: Sequence[Any], key: Hashable) -> list[Any]:
    """Weak references that remove `key` from the cache when their object dies."""
    if not owners:
        return []
    entries: Any = weakref.ref(context().entries)
    remove = lambda _: (entries() or {}).pop(key, None)
    return [weakref.ref(owner, remove) for owner in owners if type(owner).__weakrefoffset__]
