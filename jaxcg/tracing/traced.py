"""A traced function, which takes the arrays and numbers that it closed over as arguments.

So they are not baked into the compiled program, and `vmap` and the derivative rule can see them.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.linalg import precision
from jaxcg.tracing import conversions, interpreter, refs, structure
from jaxcg.tracing.literals import Lifted
from jaxcg.tracing.structure import Structure

_ALIGNMENT = 64  # bytes; JAX uses a host buffer in place if it is aligned like this


class Traced:
    """Called as `traced(constants, *arguments)`."""

    def __init__(self, jaxpr: Any, outputs: Any, lift: bool) -> None:
        self.captured = len(jaxpr.constvars)  # these come first among the jaxpr's inputs
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.lifted = Lifted(self.jaxpr) if lift else None
        self._outputs, self._quick = outputs, None
        self.structure = self._read_structure()

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        captured, numbers = refs.read([*constants[: self.captured]]), [*constants[self.captured :]]
        if self._quick is None:
            self._quick = precision.quickened((self.lifted or self).jaxpr)
        free = self.lifted.bound(numbers) if self.lifted else {}
        outputs = interpreter.run(free, self._quick, *captured, *jax.tree.leaves(arguments))
        return self._outputs.unflatten(outputs)

    def is_current(self) -> bool:
        """Whether its custom rules, which JAX may trace again, still compute what they did."""
        if self.structure is None or not self.structure.has_rules:
            return True
        now = self._read_structure()
        return now is not None and now.key == self.structure.key

    def _read_structure(self) -> Structure | None:
        """Equal for two that may stand for each other, given the other's constants; or None."""
        found = structure.of((self.lifted or self).jaxpr)
        return found and found._replace(key=(found.key, self.captured, self._outputs))


def trace(
    function: Callable[..., Any], *examples: Any, lift: bool = False
) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as a `Traced`, and its constants. Without jit, it is called as it is.

    With `lift`, the numbers that are written in it are among the constants too.
    """
    if jit_is_off():
        return (lambda constants, *arguments: function(*arguments)), []
    traced, constants, originals = _trace(function, examples, lift)
    # A constant that has outlived this trace is held by another, which may be older.
    outlived = [conversions.forget(original()) for original in originals]
    if any(outlived) or (traced.structure and traced.structure.may_be_stale):
        traced, constants, _ = _trace(function, examples, lift)
    return traced, constants


def _trace(
    function: Callable[..., Any], examples: Sequence[Any], lift: bool
) -> tuple[Traced, list[Any], list[weakref.ref[Any]]]:
    """A trace, copies of its constants, and weak references to those that were NumPy arrays."""
    # JAX caches traces by function, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    traced = Traced(closed.jaxpr, jax.tree.structure(shapes), lift)
    constants = [*closed.consts, *(traced.lifted.buffers() if traced.lifted else ())]
    originals = [weakref.ref(c) for c in closed.consts if isinstance(c, np.ndarray)]
    with jax.ensure_compile_time_eval():
        return traced, [*map(_on_device, constants)], originals


def jit_is_off() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _on_device(constant: Any) -> Any:
    if isinstance(constant, jax.Array | jax.Ref):
        return constant
    # The user may change the array later, so it is copied. A CPU then uses that copy in place.
    array = np.asarray(constant, jax.typeof(constant).dtype)
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return jax.device_put(copy)
