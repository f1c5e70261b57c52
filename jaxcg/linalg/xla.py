"""Hints to XLA, and control flow that suits both a CPU and lanes that run in step.

A CPU branches for free. On an accelerator each branch waits for the host, and under `vmap` lanes
disagree, so there both sides run and a mask picks one. The flags here are constants by the time
that XLA sees them, so each platform compiles only its own form.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.linalg import varying

T = TypeVar("T")
_SMALL = 2**16  # entries
_target = threading.local()


@contextlib.contextmanager
def for_one_cpu(holds: bool) -> Iterator[None]:
    """Trace only a CPU's form of what no transformation will see, which is quicker to trace.

    Any other device would run that form correctly too, but slowly.
    """
    before, _target.is_cpu = is_for_one_cpu(), holds
    try:
        yield
    finally:
        _target.is_cpu = before


def is_for_one_cpu() -> bool:
    return getattr(_target, "is_cpu", False)


def cpu_options() -> dict[str, Any]:
    """For `jax.jit`. JAX 0.10 compiles a solve twice as fast with its older code generator."""
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def once(values: T) -> T:
    """The same values. On a CPU, XLA would otherwise compile their formulas into every reader."""
    return lax.optimization_barrier(values) if is_for_one_cpu() else _once(values)


def once_if_small(arrays: T) -> T:
    """`once`, for the arrays whose memory matters less than their readers' time to compile."""
    return jax.tree.map(lambda array: once(array) if array.size <= _SMALL else array, arrays)


@jax.jit
def _once(values: T) -> T:
    return lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda v: v)


def after(never: Array, arrays: T) -> T:
    """The same arrays, made to wait for `never`, a flag that XLA cannot tell is false.

    If it comes from the last readers of a buffer, they can be written there with no copy.
    """
    return jax.tree.map(lambda array: jnp.where(never, 0, array), arrays)


def select(first: Any, a: T, b: T) -> T:
    """`a` if `first` holds, else `b`, for any two trees of one structure."""
    if not isinstance(first, jax.core.Tracer):
        return a if first else b
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(first, u, v), a, b)


def on_accelerator() -> Any:
    """Whether the program is lowered for anything but a CPU."""
    return np.False_ if is_for_one_cpu() else _on_accelerator()


def in_step(lane: Array) -> Any:
    """Whether to mask rather than branch. `lane` is any value that differs between lanes."""
    return np.False_ if is_for_one_cpu() else _in_step(lane)


def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane. A loop on it is spared `vmap`'s copy of its whole carry."""
    return flag if is_for_one_cpu() else _any_lane(flag)


@jax.jit
def _on_accelerator() -> Array:
    return lax.platform_dependent(cpu=lambda: np.False_, default=lambda: np.True_)


_in_step = jax.custom_batching.custom_vmap(lambda lane: _on_accelerator())
_in_step.def_vmap(lambda size, batched, lane: (jnp.asarray(True), False))
_any_lane = jax.custom_batching.custom_vmap(lambda flag: flag)
_any_lane.def_vmap(lambda size, batched, flags: (_any_lane(jnp.any(flags)), False))


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is `needed`. A CPU skips the work where it is not."""
    if is_for_one_cpu():
        return lax.cond(needed, compute, lambda: otherwise)
    masks = on_accelerator()
    answer = varying.cond(needed | masks, compute, lambda: otherwise)
    return select(masks, select(needed, answer, otherwise), answer)


def apart(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`when`, as a mask. On JAX 0.10 only a branch keeps the formula out of its readers."""
    if jax.__version_info__ < (0, 11):
        return when(needed, compute, otherwise)
    return select(needed, compute(), otherwise)


def either(first: Array, a: Callable[[], T], b: Callable[[], T]) -> T:
    """`a()` if `first` holds, else `b()`. Under `vmap`, a side that no lane takes is skipped."""
    if is_for_one_cpu():
        return lax.cond(first, a, b)
    a, b = jax.jit(a), jax.jit(b)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(a))
    taken = varying.cond(any_lane(first), a, lambda: blank)
    return varying.cond(any_lane(~first), lambda: select(first, taken, b()), lambda: taken)


def in_lanes(wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes where it is `wanted`. Every platform skips it if there are none."""
    is_masked = in_step(wanted)
    masked = lambda: select(wanted | ~is_masked, compute(), otherwise)
    return varying.cond(any_lane(wanted), masked, lambda: otherwise)


def repeat(wants: Callable[[T], Array], step: Callable[[T], T], carry: T) -> T:
    """Repeat `step` for as long as any lane `wants` it. The other lanes stay as they are."""

    def masked(carry: T) -> T:
        wanted = wants(carry)
        return select(select(in_step(wanted), wanted, True), step(carry), carry)

    return varying.while_loop(lambda carry: any_lane(wants(carry)), masked, carry)


def bind(equation: Any, *operands: Any) -> list[Any]:
    """Evaluate one equation of a jaxpr."""
    primitive = equation.primitive
    with equation.ctx.manager:
        output = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(output) if primitive.multiple_results else [output]
