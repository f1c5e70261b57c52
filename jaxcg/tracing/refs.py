"""Functions that use refs, made pure. JAX cannot lower a ref inside a custom derivative."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_WRITES = {"WriteEffect", "AccumEffect"}
_KINDS = {"ReadEffect", "InternalMutableArrayEffect", *_WRITES}


def are_in(closed: Any) -> bool:
    return bool(_effects(closed) & _KINDS) or any(map(is_ref, closed.consts))


def is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def discharged(closed: Any, arguments: list[Any]) -> Callable[..., list[Any]]:
    """A traced function as one of `(constants, *arguments)`, with a value for each ref."""
    from jax._src.state.discharge import discharge_state  # JAX has no public name for it

    if _effects(closed) & _WRITES:
        raise TypeError(
            "f writes to a ref from outside it, but it must be pure: the solver evaluates it at "
            "trial points, and differentiates it. Return the value with has_aux=True. Result.nfev "
            "counts the evaluations."
        )
    run = lambda constants, *flat: jax.core.eval_jaxpr(closed.jaxpr, constants, *flat)
    pure = discharge_state(jax.make_jaxpr(run)(closed.consts, *arguments))
    count, constants = len(closed.out_avals), pure.consts

    def call(values: list[Any], *flat: Any) -> list[Any]:
        return jax.core.eval_jaxpr(pure.jaxpr, constants, *values, *flat)[:count]

    return call


def read(tree: T) -> T:
    """`tree`, with each ref's present value in its place."""
    return jax.tree.map(lambda leaf: leaf[...] if is_ref(leaf) else leaf, tree)


def _effects(closed: Any) -> set[str]:
    return {type(effect).__name__ for effect in closed.effects}
