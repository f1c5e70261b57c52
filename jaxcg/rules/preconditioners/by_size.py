"""How much curvature `auto` keeps."""

from typing import NamedTuple

from jaxcg.rules.preconditioners.limited_memory import LimitedMemory
from jaxcg.rules.preconditioners.protocol import Preconditioner
from jaxcg.rules.settings import settings

_BYTES = 2**28  # the most to hold, unless the objective itself works with more


class Cost(NamedTuple):
    """What one value and gradient take."""

    flops: float
    bytes: float  # of working memory


@settings
class BySize:
    """The default: as much memory as pays at the problem's size, and at the objective's cost."""

    def pick(self, n: int, itemsize: int, cost: Cost | None) -> Preconditioner:
        """With no `cost` the sizes are part of the optax state's format, and must not change."""
        if n <= 64:
            return LimitedMemory(min(n + 1, 32))
        return LimitedMemory(8 if n <= 256 else 3 if n <= 50_000 else 1)
