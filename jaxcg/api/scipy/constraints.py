"""SciPy's constraints for `scipy_method`: the same rounds, with the host evaluating everything.

The compiled stages see f and c as their linear models at the last point, so J is held dense.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcg.api import options
from jaxcg.api.scipy.differences import RELATIVE_STEP
from jaxcg.api.scipy.functions import Host, Outcome, Report, in_float64, iterate, reported
from jaxcg.api.scipy.options import Tests
from jaxcg.constraints import rounds
from jaxcg.constraints.lagrangian import Constraints
from jaxcg.constraints.multipliers import Stage
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.iteration import Solve
from jaxcg.solver.result import Status, message
from jaxcg.solver.state import Point, SolverState
from jaxcg.tracing.constraints import Constraint, check_limits, check_shape, refuse_keep_feasible

_EPS = float(np.finfo(float).eps)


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
    if not isinstance(constraints, list | tuple):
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


class Lagrangian:
    """Stands in for the objective's `host`, and evaluates the round's augmented Lagrangian."""

    def __init__(
        self, solve: Solve, host: Host, given: list[_Given], x0: np.ndarray, box: Any, ctol: Any
    ) -> None:
        self._host, self._given, self._box = host, given, box
        self._shapes = [c.value(x0).shape for c in given]
        for index, (c, shape) in enumerate(zip(given, self._shapes, strict=True)):
            check_shape(c, shape, index)
        pairs = list(zip(given, self._shapes, strict=True))
        side = lambda name: _joined(np.broadcast_to(getattr(c, name), s) for c, s in pairs)
        lower, upper = side("lower"), side("upper")
        ctol = options.tolerance("ctol", rounds.default_ctol(_EPS) if ctol is None else ctol)
        self._modelled = functools.partial(_modelled, solve, lower, upper, np.float64(ctol))
        m = lower.size
        self._solve = self._modelled(x0, np.float64(0), x0, np.zeros(m), np.zeros((m, x0.size)))
        self._state = _init(self._solve, x0)

    def value(self, x: Any) -> Array:
        x, jacobian = np.asarray(x), self._solve.outer.constraints.fun.args[-1]
        solve = self._modelled(x, self._host.value(x), x, _joined(self._values(x)), jacobian)
        return _evaluate(solve, self._state.outer, x).f

    def evaluate(self, x: Any) -> Point:
        x, (_, f, (g,), _) = np.asarray(x), self._host.evaluate(x)
        values = self._values(x)
        blocks = [
            c.jacobian(x, v.size, self._box) for c, v in zip(self._given, values, strict=True)
        ]
        self._solve = self._modelled(x, f, g, _joined(values), np.concatenate(blocks))
        return _evaluate(self._solve, self._state.outer, x)

    def drive(self, report: Report, tests: Tests, maxls: int) -> Outcome:
        """As the driver without constraints, but the end of a subproblem starts the next round."""
        nit, status, met = 0, Status.RUNNING, None
        while status == Status.RUNNING:
            inner = _subproblem(self._solve, self._state.outer)
            searched, state = iterate(inner, self._state, self, maxls)
            parts = jax.device_get(state.point.aux)
            point = state.point._replace(f=parts.f, g=parts.g)
            met = tests.met(searched, state) if _is_met(inner, state) else None
            moved = int(state.counts.nit) > nit
            if int(state.status) != Status.RUNNING:
                state = _next(self._solve, state)
            self._state, status = state, Status.CONVERGED if met else Status(int(state.status))
            if moved:
                nit += 1
                status = reported(report, point, nit, status)
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])[:-1].tolist()
        pieces = zip(np.split(np.array(parts.multipliers), ends), self._shapes, strict=True)
        more = dict(v=[v.reshape(s) for v, s in pieces], constr_violation=parts.violation.max())
        return Outcome(
            point, nit, status, met or message(status, int(rounds.cause(state, 0))), more
        )

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        return [c.value(x) for c in self._given]


def _joined(arrays: Any) -> np.ndarray:
    return np.concatenate([*map(np.ravel, arrays)], dtype=float)


def _modelled(
    solve: Solve, lower: Any, upper: Any, ctol: Any, x: Any, f: Any, g: Any, c: Any, jacobian: Any
) -> Solve:
    """The solve with f and c as their linear models at x."""
    objective = dataclasses.replace(solve.objective, both=Partial(_constant, f, g))
    constraints = Constraints(Partial(_linear, x, c, jacobian), lower, upper, _EPS)
    return dataclasses.replace(solve, objective=objective, outer=rounds.Rounds(constraints, ctol))


def _constant(f: Array, g: Array, x: Vector) -> tuple[Array, Vector, None]:
    return f, (g,), None


def _linear(origin: Array, c: Array, jacobian: Array, x: Vector) -> Array:
    return c + jacobian @ (x[0] - origin)


@in_float64
def _init(solve: Solve, x0: Array) -> SolverState:
    return solve.outer.init(solve, (x0,), (jax.ShapeDtypeStruct((), x0.dtype), None))


@in_float64
def _subproblem(solve: Solve, outer: Any) -> Solve:
    """For the stages that evaluate nothing, and so need no copy of J."""
    inner = solve.outer.subproblem(solve, outer)
    objective = dataclasses.replace(inner.objective, both=None)
    whole = dataclasses.replace(solve, objective=objective, outer=None)
    return dataclasses.replace(inner, objective=objective, whole=whole)


@in_float64
def _evaluate(solve: Solve, outer: Any, x: Array) -> Point:
    return solve.outer.subproblem(solve, outer).evaluate((x,))


@in_float64
def _is_met(inner: Any, state: SolverState) -> Array:
    return inner.goal.is_met(state.point.aux) & (state.outer.stage == Stage.USUAL.value)


@in_float64
def _next(solve: Solve, state: SolverState) -> SolverState:
    return solve.outer.after_round(solve, state, jnp.asarray(True))
