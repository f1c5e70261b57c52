"""Several reductions in one pass over memory.

On a CPU, XLA stores each array of summands, and then adds it up with two or three more kernels. A
reduction with several operands is instead a single kernel with no temporary array. It runs 3 to 5
times faster, and compiles in a fifth of the time. On other platforms, plain reductions are best.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.linalg import xla

Combine = Callable[[Array, Array], Array]

SMALL = 32  # XLA fuses reductions up to this size without help.
_SHORT = 128  # Up to this size, a single accumulator is fast enough.
# Few iterations take a maximum, so up to this size compilation time matters more than speed.
_SHORT_MAXIMUM = 2**10
# Longer sums are taken row by row, which limits rounding error and lets threads share the work.
_LONG = 2**15


def may_be_split() -> bool:
    """Whether an array in the code being traced could lie on several devices."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual


def sums(terms: Sequence[Array]) -> list[Array]:
    """Sum each of several arrays of one shape."""
    # JAX 0.10 vectorises a single accumulator. Later versions vectorise only across several.
    columns = terms[0].size < _LONG and jax.__version_info__ >= (0, 11)
    return _reduce(terms, jnp.sum, _by_columns if columns else _by_rows, lax.add)


def maxima(terms: Sequence[Array]) -> list[Array]:
    """Find the largest entry of each of several nonnegative arrays of one shape."""
    on_cpu = _in_one_stage if terms[0].size <= _SHORT_MAXIMUM else _by_rows
    return _reduce(terms, lambda term: jnp.max(term, initial=0), on_cpu, lax.max)


def _reduce(terms: Sequence[Array], plain: Any, on_cpu: Any, combine: Combine) -> list[Array]:
    """Reduce the terms in the way that suits their size and the platform."""
    separately = lambda terms: [*map(plain, terms)]
    small = terms[0].size <= SMALL
    if may_be_split() or (small and (len(terms) == 1 or not xla.is_for_one_cpu())):
        return separately(terms)
    if xla.is_for_one_cpu():
        return (_in_one_stage if small else on_cpu)(terms, combine)
    # On a GPU, XLA fuses sums that read the same array, but not the maxima of different arrays.
    elsewhere = (lambda terms: _in_one_stage(terms, combine)) if combine is lax.max else separately
    cpu = lambda terms: on_cpu(terms, combine)
    return lax.platform_dependent(terms, cpu=cpu, default=elsewhere)


def _in_one_stage(terms: Sequence[Array], combine: Combine) -> list[Array]:
    """Reduce each term in a single stage, with one accumulator."""
    return _reduce_jointly([term.reshape(-1) for term in terms], combine, 0)


def _by_columns(terms: Sequence[Array], combine: Combine) -> list[Array]:
    """Reshape each term to 8 to 16 rows, reduce its columns, and then reduce the result."""
    matrices, with_remainder = _as_matrices(terms, combine, range(16, 7, -1))
    row = _reduce_jointly(matrices, combine, 0)
    if len(row) == 1:
        row = lax.optimization_barrier(row)  # Otherwise XLA would merge the two stages.
    is_long = row[0].size > _SHORT
    return with_remainder(_by_rows(row, combine) if is_long else _reduce_jointly(row, combine, 0))


def _by_rows(terms: Sequence[Array], combine: Combine) -> list[Array]:
    """Reshape each term to a matrix, reduce its rows, and then reduce the result."""
    n = terms[0].size
    least = max(n // _LONG, 16)
    row_counts = range(least, 2 * least) if n >= _LONG else [1]
    matrices, with_remainder = _as_matrices(terms, combine, row_counts, 4)
    # Combining four entries before each accumulation hides the accumulator's latency.
    quarters = (lax.split(matrix, [matrix.shape[1] // 4] * 4, 1) for matrix in matrices)
    halves = [(combine(a, b), combine(c, d)) for a, b, c, d in quarters]
    reduced = lambda parts: _reduce_jointly(_reduce_jointly(parts, combine, 1), combine, 0)
    if len(terms) == 1:  # The two halves stay apart, so that the reduction has several operands.
        return with_remainder([combine(*reduced(halves[0]))])
    return with_remainder(reduced([combine(*pair) for pair in halves]))


def _as_matrices(
    terms: Sequence[Array], combine: Combine, choices: Sequence[int], multiple: int = 1
) -> tuple[list[Array], Callable[[list[Array]], list[Array]]]:
    """Reshape the terms to matrices whose number of rows is one of `choices`.

    The number of columns is a multiple of `multiple`, so some entries may be left over. The
    function that is also returned combines those entries with the matrices' totals.
    """
    n = terms[0].size
    rows = min(choices, key=lambda rows: n % (rows * multiple))
    used = n - n % (rows * multiple)
    flat = [term.reshape(n) for term in terms]

    def with_remainder(totals: list[Array]) -> list[Array]:
        if used == n:
            return totals
        remainders = _reduce_jointly([term[used:] for term in flat], combine, 0)
        return list(map(combine, totals, remainders))

    return [lax.slice(term, (0,), (used,)).reshape(rows, -1) for term in flat], with_remainder


def _reduce_jointly(terms: Sequence[Array], combine: Combine, axis: int) -> list[Array]:
    """Reduce all the terms along an axis, in one operation."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(combine, a, b)), (axis,))
