"""The driver for SciPy: a Python loop over a solve's compiled stages, where NumPy evaluates f."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.api.scipy.differences import Differences
from jaxcg.api.scipy.options import Tests
from jaxcg.solver.iteration import Solve
from jaxcg.solver.result import Status
from jaxcg.solver.state import Phase, Point, SolverState

Report = Callable[[Point, int], None]  # of each iterate and its number; it may raise StopIteration


class Outcome(NamedTuple):
    """How a solve ended."""

    point: Point
    nit: int
    status: Status
    message: str
    more: dict[str, Any]  # further fields of SciPy's result


def drive(
    solve: Solve, x0: np.ndarray, host: "Host", report: Report, tests: Tests, maxls: int
) -> Outcome:
    """Iterate until the solver, the callback or one of SciPy's own `tests` ends the solve."""
    state, nit, status = _init(solve, x0), 0, Status.RUNNING
    while status == Status.RUNNING:
        searched, state = iterate(solve, state, host, maxls)
        status = Status(int(np.asarray(state.status)))
        met = tests.met(searched, state)
        if np.asarray(state.counts.nit) > nit:
            nit += 1
            status = reported(report, state.point, nit, status)
        if met and status != Status.CONVERGED:
            return Outcome(state.point, nit, Status.CONVERGED, met, {})
    if status != Status.STOPPED:
        status = Status(int(np.asarray(_close(solve, state).status)))
    return Outcome(state.point, nit, status, status.message, {})


def reported(report: Report, point: Point, nit: int, status: Status) -> Status:
    """The status once the callback has seen this iterate. Its stop never undoes a success."""
    try:
        report(point, nit)
    except StopIteration:
        return status if status == Status.CONVERGED else Status.STOPPED
    return status


def iterate(
    solve: Solve, state: SolverState, host: Any, maxls: int
) -> tuple[SolverState, SolverState]:
    """The state at the end of one search, and after its iteration."""
    probes = solve.method.step.needs.probe and np.asarray(state.phase) >= Phase.SEARCH
    probed = host.value(_probe(solve, state)) if probes else np.float64(0)
    state, x = _start(solve, state, probed)
    while not np.asarray(state.search.done):
        point = host.evaluate(x)
        state, x = _tell(solve, state, point, np.int32(maxls))
    return state, _accept(solve, state, point)


def in_float64(stage: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a stage. 64-bit mode is on only while it runs, so the user's code never sees it."""
    jitted = jax.jit(stage)

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jitted(*arguments)

    return run


_close = in_float64(Solve.close)


@in_float64
def _init(solve: Solve, x0: Array) -> SolverState:
    return solve.init((x0,), (jax.ShapeDtypeStruct((), x0.dtype), None))


@in_float64
def _probe(solve: Solve, state: SolverState) -> Array:
    line = solve.line(state)
    return line.position(line.probe_step(state.step))[0]


@in_float64
def _start(solve: Solve, state: SolverState, probed: Array) -> tuple[SolverState, Array]:
    line = solve.line(state)
    search = line.start(state.step, lambda _: probed)
    return state._replace(search=search), line.ask(search)[0]


@in_float64
def _tell(
    solve: Solve, state: SolverState, point: Point, maxls: Array
) -> tuple[SolverState, Array]:
    # The search sees a budget that ends with its trials, its probe and the way back.
    allowed = maxls + solve.method.step.needs.probe + 1
    maxfev = state.counts.nfev + jnp.minimum(solve.criteria.evaluations_left(state.counts), allowed)
    solve = dataclasses.replace(solve, criteria=dataclasses.replace(solve.criteria, maxfev=maxfev))
    line = solve.line(state)
    search = solve.tell(state, line, point)
    return state._replace(search=search), line.ask(search)[0]


@in_float64
def _accept(solve: Solve, state: SolverState, point: Point) -> SolverState:
    return solve.accept(state, point)._replace(search=None)


@dataclasses.dataclass
class Host:
    """The user's NumPy functions, with SciPy's counts: `nfev` includes finite differences."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    differences: Differences
    mapper: Callable[..., Iterable[Any]]
    nfev: int = 0
    njev: int = 0
    _last: tuple[bytes, Any] = (b"", None)

    def value(self, x: Any) -> np.float64:
        output = self._call(np.asarray(x))
        return _scalar(output[0] if self.jac is True else output)

    def evaluate(self, x: Any) -> Point:
        x = np.asarray(x)
        f = self.value(x)
        self.njev += 1
        if self.jac is True:
            _, g = self._call(x)
        elif callable(self.jac):
            g = self.jac(x.copy(), *self.args)
        else:
            g = self.differences.gradient(self._values, x, f)
        g = np.array(g, float).reshape(-1)
        if g.shape != x.shape:
            raise ValueError(f"jac returned {g.size} numbers, but x has {x.size}.")
        return Point((x,), f, (g,))  # type: ignore[arg-type]

    def _call(self, x: np.ndarray) -> Any:
        """As in SciPy, `fun` never sees one point twice in a row."""
        if (key := x.tobytes()) != self._last[0]:
            self.nfev += 1
            self._last = key, self.fun(x.copy(), *self.args)
        return self._last[1]

    def _values(self, points: Iterable[np.ndarray]) -> list[np.float64]:
        fun = functools.partial(_with_args, self.fun, self.args) if self.args else self.fun
        values = [*map(_scalar, self.mapper(fun, points))]
        self.nfev += len(values)
        return values


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


def _scalar(f: Any) -> np.float64:
    if isinstance(f, tuple) or np.size(f) != 1 or np.iscomplexobj(f):
        raise ValueError(f"fun must return one real number, or use jac=True; it returned {f!r}.")
    return np.float64(np.asarray(f).item())
