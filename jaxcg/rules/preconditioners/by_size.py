"""How much curvature `auto` keeps."""

from typing import NamedTuple

from jaxcg.rules.preconditioners.dense import MOST_VARIABLES, Dense
from jaxcg.rules.preconditioners.diagonal import Diagonal
from jaxcg.rules.preconditioners.limited_memory import LimitedMemory
from jaxcg.rules.preconditioners.protocol import Preconditioner
from jaxcg.rules.settings import settings

_BYTES = 2**28  # the most to hold, unless the objective itself works with more
_PAIR_FLOPS = 160  # for each variable: a ring's products are slow, and more pairs save little
_CHEAP_FLOPS = 64  # a variable; CG's extra value of f then costs less than the passes over a pair
_FREE_ENTRIES = 200  # a ring this small costs less than an evaluation's scalar work
_MOST_PAIRS = 32  # more save few evaluations, and their triangle grows as the square
_CACHED = 50_000  # variables; beyond, each vector comes from main memory at several times the cost
# Below this many operations a variable, or up to `_MOST_PAIRS` variables, pairs on the learned
# diagonal take no longer than the dense matrix, which is slow to learn a scale.
_DENSE_FLOPS = 1000


class Cost(NamedTuple):
    """What one value and gradient take."""

    flops: float
    bytes: float  # of working memory


@settings
class BySize:
    """The default: as much memory as pays at the problem's size, and at the objective's cost."""

    def pick(self, n: int, itemsize: int, cost: Cost | None) -> Preconditioner:
        """Spend on curvature about what an evaluation costs."""
        if cost is None:  # these sizes are part of the optax state's format
            return LimitedMemory(
                min(n + 1, 32) if n <= 64 else 8 if n <= 256 else 3 if n <= 50_000 else 1
            )
        room = max(_BYTES, cost.bytes) / (n * itemsize)  # in vectors
        if (
            n > _MOST_PAIRS
            and cost.flops >= n * max(n, _DENSE_FLOPS)
            and n <= min(room, MOST_VARIABLES)
        ):
            return Dense()
        is_cheap = cost.flops < n * _CHEAP_FLOPS
        if n > _CACHED and is_cheap:
            return Diagonal()
        pairs = (cost.flops / _PAIR_FLOPS + _FREE_ENTRIES) / n
        pairs = max(pairs, 3) if n <= _CACHED else pairs / 2
        useful = n + 1 if is_cheap else 2 * n  # the others save a tenth of the evaluations
        return LimitedMemory(max(int(min(pairs, useful, _MOST_PAIRS, room / 2 - 5)), 1))
