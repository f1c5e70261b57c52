"""The state of a solve."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxcg.linalg.vectors import Vector
from jaxcg.solver.result import History
from jaxcg.spaces.space import Point

MOST = 2**31 - 100  # The largest count. Counts are int32, and the last search needs some room.


class Turn(enum.IntEnum):
    """The part of the solve that acts next."""

    DESCENT = 0
    FINISH = 1
    CONSTRAINTS = 2
    MULTILEVEL = 3
    FIT = 4  # Levenberg-Marquardt


class Move(enum.IntEnum):
    """What the descent does next.

    A `FRESH` move evaluates f at the current x, and makes the next direction −Pg, where P is the
    preconditioner. The other moves are line searches.
    """

    START = 0
    WARM_START = 1  # a start that keeps the curvature memory
    RESTART = 2  # after a stall
    RESUME = 3  # a restart that keeps the curvature memory
    SEARCH = 4  # along the descent's own direction
    NEWTON = 5  # along the step of SQP
    JUMP = 6  # like RESUME, at the x to which the finish has moved; it counts as an iteration


STARTS = Move.START, Move.WARM_START
FRESH = *STARTS, Move.RESTART, Move.RESUME, Move.JUMP
CLEARS_MEMORY = Move.START, Move.RESTART


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    restarts: Array

    @property
    def work(self) -> Array:
        """The evaluations and Hessian-vector products, which `maxfev` limits."""
        return self.nfev + self.nhev


class Noise(NamedTuple):
    """What the line searches know about the rounding error in f."""

    seen: Array  # the largest error that a search has observed
    ceiling: Array  # f at the start plus its rounding error; no higher value is ever accepted


class Reference(NamedTuple):
    """The C and Q of the nonmonotone search of Zhang and Hager (2004)."""

    value: Array
    weight: Array


class DirectionState(NamedTuple):
    """A search direction, and what is needed to compute the next one."""

    d: Vector
    scale: Array  # a power of two that keeps the inner products in range; see `Descent`
    slope: Array  # g·d
    g_g: Array
    d_d: Array
    since_restart: Array
    restart: Any  # the state of the restart rule
    memory: Any  # the state of the learned preconditioner


class DescentState(NamedTuple):
    move: Array
    direction: DirectionState
    step: Array  # the first trial step of the next search
    allowance: Array | None  # a NEWTON move accepts its first trial if f increases by less
    search: Any  # a `SearchState` inside the descent's loop, and None outside it
    failures: Array  # a fading count of failed searches
    noise: Noise
    reference: Reference | None


class SolverState(NamedTuple):
    """Everything that a solve carries between iterations. A part that is not in use has None."""

    status: Array
    turn: Array
    point: Point
    counts: Counts
    descent: DescentState
    finish: Any
    outer: Any  # the state of the constraints' outer iteration
    history: History | None
    next_report: Array | None  # the iteration after which to call `Solve.report` again
    multilevel: Any = None
    fit: Any = None

    def with_descent(self, **changes: Any) -> "SolverState":
        return self._replace(descent=self.descent._replace(**changes))
