"""Hints to XLA, and control flow that suits both a CPU and lanes that run in step.

A CPU branches for free. On an accelerator each branch waits for the host, and under `vmap` lanes
disagree, so there both sides run and a mask picks one. The flags here are constants by the time
that XLA sees them, so each platform compiles only its own form.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.linalg import varying

T = TypeVar("T")


def once(values: T) -> T:
    """The same values. XLA would otherwise compile their formulas into every reader."""
    return lax.optimization_barrier(values)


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


@jax.jit
def on_accelerator() -> Array:
    """Whether the program is lowered for anything but a CPU."""
    return lax.platform_dependent(cpu=lambda: np.False_, default=lambda: np.True_)


@jax.custom_batching.custom_vmap
def in_step(lane: Array) -> Array:
    """Whether to mask rather than branch. `lane` is any value that differs between lanes."""
    return on_accelerator()


@in_step.def_vmap
def _lanes_are_in_step(size: int, batched: Any, lane: Array) -> tuple[Array, bool]:
    return jnp.asarray(True), False


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane. A loop on it is spared `vmap`'s copy of its whole carry."""
    return flag


@any_lane.def_vmap
def _any_of_the_lanes(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is `needed`. A CPU skips the work where it is not."""
    masks = on_accelerator()
    answer = varying.cond(needed | masks, compute, lambda: otherwise)
    return select(masks & ~needed, otherwise, answer)
