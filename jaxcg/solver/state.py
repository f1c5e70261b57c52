"""The state of a solve, and what it asks of a driver."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg.linalg.vectors import Vector
from jaxcg.solver.result import History
from jaxcg.spaces.space import Point

MOST = 2**31 - 100  # counts are int32, with room for the last search


class Kind(enum.Enum):
    """What a request is for, and what the reply is."""

    VALUE = "f"
    GRADIENT = "a Point"
    PRODUCT = "a Point, and the Hessian times v"
    CONSTRAINTS = "c"
    PULL = "the transposed Jacobian of c times v"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    kind: Kind = dataclasses.field(metadata={"static": True})
    x: Vector
    v: Vector | None = None
    note: Any = None  # for the machine that asked


class Turn(enum.IntEnum):
    """The machine that acts next."""

    DESCENT = 0
    FINISH = 1
    CONSTRAINTS = 2
    MULTILEVEL = 3
    FIT = 4  # Levenberg-Marquardt


class Move(enum.IntEnum):
    """The descent's next search. The `FRESH` ones evaluate f at x, and then head along −Pg."""

    START = 0
    WARM_START = 1  # keeps the memory
    RESTART = 2  # of a solve that has stalled
    RESUME = 3  # a restart that keeps the memory
    SEARCH = 4  # along the descent's own direction
    NEWTON = 5  # along the step of SQP
    JUMP = 6  # a resumption at the x to which the finish has moved, which counts as an iteration


STARTS = Move.START, Move.WARM_START
FRESH = *STARTS, Move.RESTART, Move.RESUME, Move.JUMP
FORGETFUL = Move.START, Move.RESTART


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    restarts: Array


class Noise(NamedTuple):
    """What the searches know of the rounding error in f."""

    seen: Array  # the largest that one has met
    ceiling: Array  # f at the start, plus rounding: noise excuses no value above it


class Reference(NamedTuple):
    """The C and Q of a nonmonotone search."""

    value: Array
    weight: Array


class DirectionState(NamedTuple):
    """A direction, and what the next one needs to know."""

    d: Vector
    scale: Array  # a power of two; see `conjugate`
    slope: Array  # g·d
    g_g: Array
    d_d: Array
    since_restart: Array
    restart: Any  # the restart's state
    memory: Any  # the learned preconditioner's state


class DescentState(NamedTuple):
    move: Array
    direction: DirectionState
    step: Array  # the first trial of the next search
    allowance: Array | None  # the first trial of a NEWTON move stands if f rises by less
    search: Any  # a `SearchState`, while a driver is within an iteration
    failures: Array  # of searches, lately
    noise: Noise
    reference: Reference | None


class SolverState(NamedTuple):
    """Everything that a solve carries from one request to the next."""

    status: Array
    turn: Array
    point: Point
    counts: Counts
    descent: DescentState
    finish: Any
    rounds: Any  # None with no constraints
    history: History | None
    next_report: Array | None  # the iteration after which the host wants to hear again
    multilevel: Any = None
    fit: Any = None

    def with_descent(self, **changes: Any) -> "SolverState":
        return self._replace(descent=self.descent._replace(**changes))
