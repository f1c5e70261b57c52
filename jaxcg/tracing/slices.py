"""A compiled loop, run from the host in slices, so that Ctrl-C and a time limit can stop it."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import find_top_trace

T = TypeVar("T")
_SECONDS = 0.2  # a slice: Ctrl-C feels prompt, and the 0.1 ms between slices is nothing
_FLOPS = 1e9  # a second; slow enough that the first slice, which no clock has sized, is short
_OVERHEAD = 2e3  # operations' worth of scalar work for each evaluation
_GROWTH = 8  # a slice may have been quick by luck
_MOST = 2**30
with jax.core.eval_context():
    _EAGER = type(find_top_trace(()))


def is_eager() -> bool:
    """Whether this code runs outside `jit`, `vmap`, `grad` and every other transformation."""
    return type(find_top_trace(())) is _EAGER


def first_share(flops: float) -> int:
    """The evaluations of a first slice, where each takes so many operations."""
    return max(int(_SECONDS * _FLOPS / (flops + _OVERHEAD)), 1)


def run(
    advance: Callable[[T, int], T],
    goes_on: Callable[[T], bool],
    carry: T,
    share: int,
    max_time: float | None = None,
    lockstep: bool = False,
) -> tuple[T, bool]:
    """Repeat `advance(carry, evaluations)` while it `goes_on`. Also whether time ran out first.

    Processes in `lockstep` must make the same calls, so there no clock sizes a slice.
    """
    deadline = math.inf
    if max_time is not None:
        share = 1  # the first slice may compile, so the clock starts after it
    while True:
        started = time.monotonic()
        carry = advance(carry, share)
        try:
            if not goes_on(carry):
                return carry, False
        except KeyboardInterrupt:
            _wait(carry)
            raise
        now = time.monotonic()
        if max_time is not None:
            deadline = min(deadline, now + max_time)
        if now >= deadline:
            return carry, True
        if not lockstep:
            growth = min(_SECONDS, deadline - now) / max(now - started, 1e-9)
            share = max(int(min(share * min(growth, _GROWTH), _MOST)), 1)


def _wait(carry: Any) -> None:
    """Let the slice end: Python crashes if it exits while XLA is running."""
    jax.block_until_ready(carry)
