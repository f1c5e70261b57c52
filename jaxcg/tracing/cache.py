"""Trace a user's function once, and keep the trace for as long as the function lives.

A trace takes the arrays that the function closes over as arguments. So they are not baked into
the compiled program, and `vmap` and the derivative rule can see them.
"""

import collections
import contextlib
import enum
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
_CAPACITY = 64
_IMMUTABLE = (int, str, bytes, enum.Enum, np.generic, np.dtype, range, frozenset, types.ModuleType)


def is_traced(leaf: Any) -> bool:
    """Whether a leaf is passed as data, or else is part of the program."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, float | complex | jax.Array | np.inexact | jax.ShapeDtypeStruct)


class Flat:
    """A tree, split into its data and the rest."""

    def __init__(self, tree: Any) -> None:
        self._leaves, self._tree = jax.tree.flatten(tree)
        self._traced = [is_traced(leaf) for leaf in self._leaves]
        self.data = [
            leaf for leaf, traced in zip(self._leaves, self._traced, strict=True) if traced
        ]

    def rebuild(self, data: Sequence[Any]) -> Any:
        """The tree, with other data."""
        new = iter(data)
        pairs = zip(self._leaves, self._traced, strict=True)
        leaves = (next(new) if traced else leaf for leaf, traced in pairs)
        return jax.tree.unflatten(self._tree, leaves)

    def identity(self) -> tuple[Hashable, list[Any]] | None:
        """A key that is equal for trees with one trace, and the functions whose ids are in it.

        None if the tree holds an object that could change unseen.
        """
        parts: list[Any] = [self._tree]
        functions = []
        for leaf, traced in zip(self._leaves, self._traced, strict=True):
            if traced:
                parts.append(type(leaf) if isinstance(leaf, float | complex) else jax.typeof(leaf))
            elif isinstance(leaf, _IMMUTABLE):
                parts.append((type(leaf), leaf))
            elif callable(leaf):
                # A bound method is a new object at each access.
                owners = (
                    [leaf.__self__, leaf.__func__] if type(leaf) is types.MethodType else [leaf]
                )
                functions += owners
                parts.append(tuple(map(id, owners)))
            elif type(leaf).__hash__ not in (None, object.__hash__):
                parts.append((type(leaf), leaf))
            else:
                return None
        return tuple(parts), functions


class Program:
    """A traced function, called as `program(constants, *arguments)`."""

    def __init__(self, closed: Any, outputs: Any) -> None:
        self.jaxpr, self._outputs = closed.jaxpr, outputs

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return self._outputs.unflatten(flat)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as a `Program`, and its constants. Without jit, it is called as it is."""
    if jit_is_off():
        return (lambda constants, *arguments: function(*arguments)), []
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    with jax.ensure_compile_time_eval():
        constants = [c if isinstance(c, jax.Array) else jnp.asarray(c) for c in closed.consts]
    return Program(closed, jax.tree.structure(shapes)), constants


_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


def remembered(flat: Flat, extra: Hashable, build: Callable[[], tuple[T, Any]]) -> tuple[T, Any]:
    """`build()`, which returns traces and their constants, or what it gave for an equal tree."""
    identity = flat.identity()
    if identity is None or jit_is_off():
        return build()
    key = (identity[0], extra, _configuration(), jax.sharding.get_abstract_mesh())
    try:
        with _lock:
            _cache.move_to_end(key)
            return _cache[key][0]
    except KeyError:
        pass
    except (TypeError, ValueError):  # a static part that cannot be hashed or compared
        return build()
    built = build()
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(built[1])):
        with _lock:
            _cache[key] = built, [_watch(function, key) for function in identity[1]]
            if len(_cache) > _CAPACITY:
                _cache.popitem(last=False)
    return built


def _watch(function: Any, key: Hashable) -> Any:
    """Drop the entry when `function` dies, before its id can be used again; or keep it alive."""
    try:
        return weakref.ref(function, lambda _, cache=_cache: cache.pop(key, None))  # type: ignore[misc]
    except TypeError:
        return function


# JAX's settings that change a trace, and that a `with` block can set for one thread.
_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def _configuration(names: Sequence[str] = _SETTINGS) -> tuple[Any, ...]:
    return tuple([getattr(jax.config, f"jax_{name}") for name in names])


def jit_is_off() -> bool:
    return _configuration(["disable_jit"])[0]


def thread_context() -> Callable[[], contextlib.AbstractContextManager[Any]]:
    """A context manager that gives another thread the JAX settings of this one."""
    names = (*_SETTINGS, "default_device", "debug_nans")
    values = _configuration(names)

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in zip(names, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            yield

    return context
