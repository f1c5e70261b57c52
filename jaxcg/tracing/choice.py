"""The choices that method="auto" makes once it sees the problem.

It chooses how much curvature information to store, and how to treat constraints.
"""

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

_PAIRS_INSTEAD_OF_DENSE = 10  # The L-BFGS memory for a call that rules out the dense matrix.


class Allowed(NamedTuple):
    """The alternatives to L-BFGS that the options of a call leave open."""

    dense: bool  # A dense quasi-Newton matrix.
    no_memory: bool  # CG with a diagonal preconditioner.
    sqp: bool  # Sequential quadratic programming for the constraints.


def allowed(
    method: Any, *, l1: Any, bounds: Any, preconditioner: Any, constraints: Any, manifolds: Any
) -> Allowed:
    """Decide which alternatives suit these options of `minimize`."""
    none_of = lambda *options: all(option is None for option in options)
    return Allowed(
        # With an L1 penalty, most of the matrix would describe variables that are zero. With the
        # multilevel preconditioner, it would be discarded whenever the scales are measured.
        dense=l1 is None and not isinstance(preconditioner, str),
        # CG restarts whenever a bound becomes active, and preconditions and retracts more often.
        # It also has another line search, so it would lose any setting that the user has changed.
        no_memory=none_of(l1, bounds, preconditioner, constraints, manifolds) and is_auto(method),
        sqp=none_of(l1, preconditioner, manifolds) and constraints is not None,
    )


def is_auto(method: Any) -> bool:
    """Whether `method` is the default one, with none of its settings changed or traced."""
    auto = methods.as_method("auto")
    if method is auto:
        return True
    is_concrete = all(type(leaf) is float for leaf in jax.tree.leaves(method))
    return is_concrete and method == auto


def outer_iteration(method: Method, n: int, m: int, allowed: Allowed) -> type[OuterIteration]:
    """Choose SQP or the augmented Lagrangian for n variables and m constraints."""
    is_small = n <= sqp.MOST_VARIABLES and m <= sqp.MOST_CONSTRAINTS
    is_automatic = isinstance(method.preconditioner, BySize)
    return sqp.Sequential if is_small and is_automatic and allowed.sqp else OuterIteration


def hosted_cost(packing: Packing) -> Cost:
    """Return the cost to assume for an objective that is called from Python.

    Such a call is never cheap. With this cost, "auto" uses the dense matrix up to n = 1,000.
    """
    return Cost(1e3 * packing.size, 0)


def memory(method: Method, packing: Packing, cost: Cost | None, allowed: Allowed) -> int:
    """Return the number of L-BFGS pairs to store, or `DENSE_MEMORY` for a dense matrix."""
    learner = methods.learner(method, packing.size, packing.dtype, cost)
    is_automatic = isinstance(method.preconditioner, BySize)
    if isinstance(learner, Dense):
        return _PAIRS_INSTEAD_OF_DENSE if is_automatic and not allowed.dense else DENSE_MEMORY
    if is_automatic and isinstance(learner, Diagonal) and not allowed.no_memory:
        return 1
    return getattr(learner, "memory", 0)


def with_memory(method: Method, memory: int) -> Method:
    """Return the method with this memory, if it left the choice of its memory open."""
    if not isinstance(method.preconditioner, BySize):
        return method
    if memory == 0:
        return methods.auto(memory=0)
    learner = Dense() if memory == DENSE_MEMORY else LimitedMemory(memory)
    return settings.replace(method, preconditioner=learner)
