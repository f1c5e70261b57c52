"""What `auto` leaves open until it sees the call: its memory, and its way with constraints."""

from typing import Any, NamedTuple

import jax

from jaxcg import methods
from jaxcg.constraints import sqp
from jaxcg.constraints.outer import OuterIteration
from jaxcg.linalg.packing import Packing
from jaxcg.methods import Method
from jaxcg.rules import settings
from jaxcg.rules.preconditioners import BySize, Cost, Dense, Diagonal, LimitedMemory
from jaxcg.solver.result import DENSE_MEMORY

_L1_PAIRS = 10  # in place of a dense matrix, most of which would be spent on zeros


class Allowed(NamedTuple):
    """What a call lets `auto` choose besides pairs."""

    dense: bool
    no_memory: bool
    sqp: bool


def allowed(
    method: Any, *, l1: Any, bounds: Any, preconditioner: Any, constraints: Any, manifolds: Any
) -> Allowed:
    """With no memory, `auto` is another method, so it must carry no setting of the user's.

    That one is CG, which starts afresh at every wall, and preconditions and retracts more often.
    """
    free = all(option is None for option in (l1, bounds, preconditioner, constraints, manifolds))
    plain = all(option is None for option in (l1, preconditioner, manifolds))
    # A dense matrix would have to start again whenever the multilevel scales are measured.
    dense = l1 is None and not isinstance(preconditioner, str)
    return Allowed(dense, free and is_auto(method), plain and constraints is not None)


def is_auto(method: Any) -> bool:
    auto = methods.as_method("auto")
    known = lambda: all(type(leaf) is float for leaf in jax.tree.leaves(method))
    return method is auto or (known() and method == auto)


def outer_iteration(method: Method, n: int, m: int, may: Allowed) -> type[OuterIteration]:
    """`auto` begins a small constrained problem with SQP."""
    small = n <= sqp.MOST_VARIABLES and m <= sqp.MOST_CONSTRAINTS
    return (
        sqp.Sequential
        if small and may.sqp and isinstance(method.preconditioner, BySize)
        else OuterIteration
    )


def hosted_cost(packing: Packing) -> Cost:
    """A call from Python is never cheap. This buys the dense matrix up to n = 1,000."""
    return Cost(1e3 * packing.size, 0)


def memory(method: Method, packing: Packing, cost: Cost | None, may: Allowed) -> int:
    """The number of pairs, or `DENSE_MEMORY`."""
    learner = methods.learner(method, packing.size, packing.dtype, cost)
    is_open = isinstance(method.preconditioner, BySize)
    if isinstance(learner, Dense):
        return _L1_PAIRS if is_open and not may.dense else DENSE_MEMORY
    if is_open and isinstance(learner, Diagonal) and not may.no_memory:
        return 1
    return getattr(learner, "memory", 0)


def with_memory(method: Method, memory: int) -> Method:
    if not isinstance(method.preconditioner, BySize):
        return method
    if memory == 0:
        return methods.auto(memory=0)
    learner = Dense() if memory == DENSE_MEMORY else LimitedMemory(memory)
    return settings.replace(method, preconditioner=learner)
