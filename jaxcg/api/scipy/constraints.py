"""SciPy's constraints, on NumPy arrays. Their Jacobian is held dense."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcg.api.constraints import check_limits, refuse_keep_feasible
from jaxcg.api.scipy.differences import RELATIVE_STEP
from jaxcg.tracing.constraints import Constraint, check_shape


class _Given(NamedTuple):
    """One constraint on NumPy arrays. With no `jac`, differences serve."""

    fun: Callable[[np.ndarray], Any]
    jac: Callable[[np.ndarray], Any] | None
    lower: Any
    upper: Any

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.array(self.fun(x.copy()), float, ndmin=1)

    def jacobian(self, x: np.ndarray, rows: int, box: Any) -> np.ndarray:
        if self.jac is not None:
            matrix = self.jac(x.copy())
            matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
            if matrix.size != rows * x.size:
                raise ValueError(
                    f"A constraint's jac must have shape {rows, x.size}, not {matrix.shape}."
                )
            return matrix.reshape(rows, x.size)
        steps, matrix = RELATIVE_STEP * np.maximum(np.abs(x), 1), np.zeros((rows, x.size))
        low, high = np.clip(x - steps, *box), np.clip(x + steps, *box)
        for j in np.flatnonzero(low < high):
            a, b = (self.value(np.where(np.arange(x.size) == j, end, x)) for end in (low, high))
            matrix[:, j] = (b - a).ravel() / (high[j] - low[j])
        return matrix


def read(constraints: Any, args: tuple[Any, ...]) -> list[_Given]:
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    return [_read(given, args) for given in constraints]


def _read(given: Any, args: tuple[Any, ...]) -> _Given:
    bind = lambda f, args: (lambda x: f(x, *args)) if callable(f) else None
    refuse_keep_feasible(given)
    limits: tuple[Any, Any]
    if isinstance(given, dict):
        upper = {"eq": 0, "ineq": np.inf}.get(str(given.get("type")).lower())
        if upper is None:
            raise ValueError(f'A constraint\'s "type" must be "eq" or "ineq": {given!r}')
        fun, jac = (bind(given.get(key), given.get("args", ())) for key in ("fun", "jac"))
        limits = 0, upper
    elif isinstance(given, Constraint):
        fun, jac, limits = bind(given.fun, args), None, (given.lower, given.upper)
    elif hasattr(given, "A"):
        fun, jac, limits = lambda x: given.A @ x, lambda _: given.A, (given.lb, given.ub)
    else:
        fun, jac = (bind(getattr(given, key, None), ()) for key in ("fun", "jac"))
        limits = getattr(given, "lb", None), getattr(given, "ub", None)
    if fun is None:
        raise TypeError(
            'A constraint must be a dict with a "type" and a function "fun", a LinearConstraint or '
            f"a NonlinearConstraint, not {given!r}."
        )
    return _Given(fun, jac, *check_limits(*limits))


class Constraints:
    """All of them, as one function."""

    def __init__(self, given: list[_Given], x0: np.ndarray, box: Any) -> None:
        self._given, self._box = given, box
        self._shapes = [c.value(x0).shape for c in given]
        for index, (c, shape) in enumerate(zip(given, self._shapes, strict=True)):
            check_shape(c, shape, index)
        pairs = list(zip(given, self._shapes, strict=True))
        side = lambda name: _joined(np.broadcast_to(getattr(c, name), s) for c, s in pairs)
        self.lower, self.upper = side("lower"), side("upper")

    def values(self, x: np.ndarray) -> np.ndarray:
        return _joined(c.value(x) for c in self._given)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self._given, self._shapes, strict=True)
        return np.concatenate([c.jacobian(x, int(np.prod(s)), self._box) for c, s in pairs])

    def fields(self, multipliers: np.ndarray, violation: np.ndarray) -> dict[str, Any]:
        """What trust-constr and SLSQP add to a result."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])[:-1].tolist()
        pieces = zip(np.split(multipliers, ends), self._shapes, strict=True)
        # SLSQP has the equalities, then c − lower ≥ 0 and upper − c ≥ 0 of each constraint in turn.
        rows = [np.split(side, ends) for side in (multipliers, self.lower, self.upper)]
        equal, unequal = [], []
        for v, low, high in zip(*rows, strict=True):
            equal.append(-v[low == high])
            unequal.append(np.maximum(-v, 0)[(low < high) & np.isfinite(low)])
            unequal.append(np.maximum(v, 0)[(low < high) & np.isfinite(high)])
        return dict(
            v=[v.reshape(shape) for v, shape in pieces],
            multipliers=_joined(equal + unequal),
            constr_violation=violation.max(),
        )


def _joined(arrays: Any) -> np.ndarray:
    return np.concatenate([*map(np.ravel, arrays)], dtype=float)
