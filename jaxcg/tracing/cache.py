"""Two caches. One knows a call by its functions, and spares their tracing while they are unchanged.

The other knows a program by its structure, and spares its compilation.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.tracing import bindings, identity, refs
from jaxcg.tracing.traced import jit_is_off, trace

__all__ = ["Flat", "context", "is_traced", "jit_is_off", "remembered", "shared", "trace"]

T = TypeVar("T")
_CAPACITY = 64  # of each cache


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
        new = iter(data)
        pairs = zip(self._leaves, self._traced, strict=True)
        leaves = (next(new) if traced else leaf for leaf, traced in pairs)
        return jax.tree.unflatten(self.tree, leaves)

    def statics(self) -> list[Any]:
        """The leaves that are not data."""
        return [leaf for leaf, traced in zip(self._leaves, self._traced, strict=True) if not traced]

    def identity(self) -> tuple[Hashable, list[Any]] | None:
        """A key that is equal for trees with one trace, and the objects whose ids are in it.

        None if the tree holds an object that could change unseen.
        """
        parts: list[Any] = [self.tree]
        named: list[Any] = []
        for leaf, traced in zip(self._leaves, self._traced, strict=True):
            if traced:
                parts.append(type(leaf) if isinstance(leaf, float | complex) else jax.typeof(leaf))
            elif (part := identity.of(leaf, named)) is not None:
                parts.append(part)
            else:
                return None
        return tuple(parts), named


@jax.tree_util.register_static
class Context:
    """One of JAX's trace contexts, with what was traced in it. Only JAX's cache keeps it alive."""

    def __init__(self) -> None:
        self.slots: collections.OrderedDict[Hashable, list[_Entry]] = collections.OrderedDict()
        self.programs: MutableMapping[Hashable, Any] = weakref.WeakValueDictionary()
        self.kept: list[Any] = []  # the programs that were used last


_lock = threading.RLock()
# JAX calls the function again exactly when a setting, a mesh or a named axis makes a trace stale.
context: Callable[[], Context] = jax.jit(lambda: Context(), inline=True)


def shared(key: Hashable, build: Callable[[], T], holds: Callable[[T], bool], keep: bool) -> T:
    """`build()`, or what it gave for an equal key, if that still `holds`.

    Without `keep`, it is shared only while a function that uses it lives.
    """
    here = context()
    try:
        with _lock:
            program = here.programs.get(key)
    except (TypeError, ValueError):  # a part that cannot be hashed or compared
        return build()
    if program is None or not holds(program):
        program = build()
        with _lock:
            here.programs[key] = program
    if keep:
        with _lock:
            here.kept = [*(p for p in here.kept if p is not program), program][-_CAPACITY:]
    return program


def remembered(flat: Flat, extra: Hashable, build: Callable[[], tuple[T, Any]]) -> tuple[T, Any]:
    """`build()`, which returns traces and their constants, or what it gave for an equal tree."""
    slots = None
    if not jit_is_off() and (known := flat.identity()) is not None:
        slots, key = context().slots, (known[0], extra)
        try:
            with _lock:
                slots.move_to_end(key)
                entry = slots[key][0]
        except LookupError:
            pass
        except (TypeError, ValueError):  # a static part that cannot be hashed or compared
            slots = None
        else:
            if (constants := entry.constants_for(flat)) is not None:
                return entry.built, constants
    built, constants = build()
    is_concrete = not any(isinstance(c, jax.core.Tracer) for c in jax.tree.leaves(constants))
    # Tracing may itself have changed an object, as by filling a cache of its own.
    if slots is not None and is_concrete and (known := flat.identity()):
        slot: list[_Entry] = []
        slot.append(_Entry(built, constants, flat, known[1], slot))
        with _lock:
            slots[known[0], extra] = slot
            alive = [pair for pair in slots.items() if pair[1]]
            slots.clear()
            slots.update(alive[-_CAPACITY:])
    return built, refs.read(constants)


class _Entry:
    """What was built for a tree. It leaves its slot when anything that the tree read has died."""

    def __init__(
        self, built: Any, constants: Any, flat: Flat, named: list[Any], slot: list["_Entry"]
    ) -> None:
        self.built = built
        self._statics = [*identity.statics(flat.tree)]
        self._digests = self._digested()
        self._nodes = [*bindings.in_nodes(flat.tree)]
        self._marks, read = bindings.of([*flat.statics(), *self._nodes])
        watches = {id(item): _watch(item, slot) for item in (*named, *read)}
        self._tree: Any
        leaves, self._tree = jax.tree.flatten(constants)
        # The user's own arrays are held weakly, by their watches.
        self._leaves = [watches.get(id(leaf)) or _held(leaf) for leaf in leaves]
        self._watches, self._has_refs = watches, any(map(refs.is_ref, leaves))

    def constants_for(self, flat: Flat) -> Any:
        """The constants, or None if anything has changed since."""
        if self._statics and self._digests != self._digested():
            return None
        if self._marks != bindings.of([*flat.statics(), *self._nodes])[0]:
            return None
        leaves = [leaf() for leaf in self._leaves]
        if any(leaf is None or (not refs.is_ref(leaf) and leaf.is_deleted()) for leaf in leaves):
            return None
        constants = self._tree.unflatten(leaves)
        return refs.read(constants) if self._has_refs else constants

    def _digested(self) -> list[Any]:
        return [identity.digest(static, []) for static in self._statics]


def _watch(item: Any, slot: list[_Entry]) -> Callable[[], Any]:
    """Empty the slot when `item` dies, before its id can be used again; or keep it alive."""
    try:
        return weakref.ref(item, lambda _: slot.clear())
    except TypeError:
        return _held(item)


def _held(item: Any) -> Callable[[], Any]:
    return lambda: item
