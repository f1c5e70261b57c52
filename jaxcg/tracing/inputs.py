"""A call's options, sorted into those that shape its program and those that do not."""

from typing import Any, NamedTuple

from jaxcg.linalg import float64
from jaxcg.tracing import choice

DEFAULT_MAXITER = -(2**31)  # The program replaces this with the default for its method and size.


class Traits(NamedTuple):
    """What an objective can provide. `Problem` has these fields too, and explains them."""

    has_values: bool = True
    has_products: bool = False
    rounding_error: float = float64.EPS
    products_at_once: int = 1


class StaticOptions(NamedTuple):
    """The options that shape the program."""

    x_tree: Any
    x_types: tuple[Any, ...]
    alone: tuple[bool, ...]  # the arrays of x that are not joined
    has_aux: bool
    norm: float
    history: int
    absent: tuple[bool, ...]  # the `Inputs` that are None
    choices: choice.Allowed
    memory: int | None = None  # what `auto` chose when the solve began
    hosted: Traits | None = None  # of an objective that the host calls
    multilevel: bool = False
    residuals: Any = None  # the `squares.Use` of them, if the objective has any


class Inputs(NamedTuple):
    """The options that do not. Those that are shaped like x0 have an entry for each array."""

    x0: list[Any]
    data: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    l1: list[Any] | None
    max_change: list[Any] | None
    gtol: Any
    ftol: Any
    ftarget: Any
    maxiter: Any
    maxfev: Any
    listener: Any = None
    wanted: Any = None  # False for a lane that only pads a batch
    ctol: Any = None
    manifolds: tuple[Any, ...] | None = None  # `jit` keys on their kinds, as on any tree
