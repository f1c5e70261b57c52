"""A compiled loop, run from the host in slices, so that Ctrl-C and a time limit can stop it."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace

T = TypeVar("T")
_SECONDS = 0.2  # The length of a slice: Ctrl-C feels prompt, and dispatch costs only 0.1 ms.
_FLOPS = 1e9  # The assumed speed. It is low, so that the first slice is short on any machine.
_OVERHEAD = 2e3  # The solver's scalar work for each evaluation, in operations.
_GROWTH = 8  # The most that a slice grows over the last, whose time may not have been typical.
_MOST = 2**30
_RESENT_BYTES = 2**14  # Sending a smaller array with each slice costs less than `device_put`.
with jax.core.eval_context():
    _EAGER = type(find_top_trace(()))


def is_eager() -> bool:
    """Whether this code runs outside `jit`, `vmap`, `grad` and every other transformation."""
    return type(find_top_trace(())) is _EAGER


def default_device() -> Any:
    """Where a jitted function runs if none of its arguments is bound to a device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def uploaded(tree: T, device: Any = None) -> T:
    """Move the large NumPy arrays to a device now. Otherwise every slice would upload them."""
    is_large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.nbytes > _RESENT_BYTES
    return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if is_large(leaf) else leaf, tree)


def first_share(flops: float) -> int:
    """The number of evaluations in the first slice, if each takes `flops` operations."""
    return max(int(_SECONDS * _FLOPS / (flops + _OVERHEAD)), 1)


class Clock:
    """The size of the next slice, and the deadline. The loops of one batch share them.

    Processes in `lockstep` must make the same calls, so their slices keep a fixed size. A loop
    that is costly to pause may `stretch` its slices to a multiple of the usual length.
    """

    def __init__(
        self, share: int, max_time: float | None, lockstep: bool, stretch: int = 1
    ) -> None:
        if lockstep and max_time is not None:
            raise ValueError(
                "max_time cannot work across processes, whose clocks differ. Use maxfev."
            )
        # The first slice may compile, so the clock starts after it.
        self._share = share * stretch if max_time is None else 1
        self._seconds = _SECONDS * stretch
        self._max_time, self._lockstep, self._deadline = max_time, lockstep, math.inf

    def stop(self) -> None:
        """End every loop after the slice that it is in."""
        self._deadline = -math.inf

    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def run(
        self, advance: Callable[[T, int], T], goes_on: Callable[[T], bool], carry: T
    ) -> tuple[T, bool]:
        """Repeat `advance(carry, evaluations)` while it `goes_on`. Also say if time ran out."""
        while (started := time.monotonic()) < self._deadline:
            share = self._share
            try:
                carry = advance(carry, share)
                unfinished = goes_on(carry)
            except KeyboardInterrupt:
                _wait(carry)
                raise
            now = time.monotonic()
            if self._max_time is not None:
                self._deadline = min(self._deadline, now + self._max_time)
            if not unfinished:
                return carry, False
            if not self._lockstep:
                growth = min(self._seconds, self._deadline - now) / max(now - started, 1e-9)
                self._share = int(min(max(share * min(growth, _GROWTH), 1), _MOST))
        return carry, True


def _wait(carry: Any) -> None:
    """Let the slice end: Python crashes if it exits while XLA is running."""
    arrays = [leaf for leaf in jax.tree.leaves(carry) if isinstance(leaf, jax.Array)]
    jax.block_until_ready([array for array in arrays if not array.is_deleted()])
