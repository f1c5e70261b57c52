"""A traced function, which takes the arrays and numbers that it closed over as arguments.

So they are not baked into the compiled program, and `vmap` and the derivative rule can see them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.linalg import precision
from jaxcg.tracing import interpreter, refs, structure
from jaxcg.tracing.literals import Lifted
from jaxcg.tracing.structure import Structure


class Traced:
    """Called as `traced(constants, *arguments)`."""

    def __init__(self, jaxpr: Any, outputs: Any, lift: bool) -> None:
        self.captured = len(jaxpr.constvars)  # these come first among the jaxpr's inputs
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.lifted = Lifted(self.jaxpr) if lift else None
        self._outputs, self._quick = outputs, None

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        captured, numbers = refs.read([*constants[: self.captured]]), [*constants[self.captured :]]
        if self._quick is None:
            self._quick = precision.quickened((self.lifted or self).jaxpr)
        free = self.lifted.bound(numbers) if self.lifted else {}
        outputs = interpreter.run(free, self._quick, *captured, *jax.tree.leaves(arguments))
        return self._outputs.unflatten(outputs)

    def structure(self) -> Structure | None:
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
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    traced = Traced(closed.jaxpr, jax.tree.structure(shapes), lift)
    constants = [*closed.consts, *(traced.lifted.buffers() if traced.lifted else ())]
    with jax.ensure_compile_time_eval():
        return traced, [*map(_on_device, constants)]


def jit_is_off() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _on_device(constant: Any) -> Any:
    if isinstance(constant, jax.Array | jax.Ref):
        return constant
    # A CPU would share the user's buffer, and so keep it alive.
    return jax.device_put(np.array(constant, jax.typeof(constant).dtype))
