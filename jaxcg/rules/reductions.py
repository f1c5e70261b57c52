"""Several reductions in one pass over memory.

XLA's CPU back end stores each summand array and then adds it up with two or three kernels of its
own. A reduction with several operands escapes that: it is one kernel with no temporary, which runs
3 to 5 times faster and compiles in a fifth of the time. Elsewhere plain reductions are best.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL = 32  # XLA fuses reductions up to this size by itself
_ROW = 8192  # longer sums go by rows, which bounds their rounding error and lets threads share them


def on_one_cpu() -> bool:
    """Whether the code being traced runs on a CPU, with no array that could be partitioned."""
    whole = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return whole and jax.default_backend() == "cpu"


def sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each of some arrays of one shape."""
    return _reduce(terms, lax.add, jnp.sum)


def maxima(terms: Sequence[Array]) -> list[Array]:
    """The largest entry of each of some arrays of one shape, none of them negative."""
    return _reduce(terms, lax.max, functools.partial(jnp.max, initial=0))


def _reduce(
    terms: Sequence[Array], join: Callable[..., Array], plain: Callable[..., Array]
) -> list[Array]:
    n = terms[0].size
    if n <= _SMALL or not on_one_cpu():
        return [plain(term) for term in terms]
    rows, width = (n // _ROW, _ROW) if n >= 4 * _ROW else (1, n - n % 4)
    flat = [term.reshape(n) for term in terms]

    def quarters(term: Array) -> Sequence[Array]:
        body = lax.slice(term, (0,), (rows * width,))
        return lax.split(
            body.reshape(rows, width) if rows > 1 else body, [width // 4] * 4, int(rows > 1)
        )

    # Joining four entries before each accumulation hides the latency of the running total.
    halves = [(join(a, b), join(c, d)) for a, b, c, d in map(quarters, flat)]
    operands = list(halves[0]) if len(terms) == 1 else [join(*pair) for pair in halves]
    zeros = [jnp.zeros((), term.dtype) for term in operands]
    totals = lax.reduce(operands, zeros, lambda a, b: list(map(join, a, b)), (int(rows > 1),))
    totals = [join(*totals)] if len(terms) == 1 else totals
    if rows > 1:
        totals = _reduce(totals, join, plain)
    if rows * width < n:
        tails = _reduce([lax.slice(term, (rows * width,), (n,)) for term in flat], join, plain)
        totals = list(map(join, totals, tails))
    return totals
