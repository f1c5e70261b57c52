"""jaxcg as a method of `scipy.optimize.minimize`: the stages of a solve, driven from Python."""

import dataclasses
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcg import methods
from jaxcg.api import options, scipy_constraints, scipy_options
from jaxcg.api.differences import Differences
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.solver.geometries import Box, FreeSpace
from jaxcg.solver.iteration import Solve
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import Status
from jaxcg.solver.state import MOST, Phase, Point, SolverState
from jaxcg.solver.stopping import Criteria
from jaxcg.tracing.program import require_search


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfun: int | None = None,
    maxls: int | None = None,
    maxcor: int | None = None,
    ftol: float | None = None,
    xrtol: float | None = None,
    ctol: float | None = None,
    hess_inv0: Any = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    disp: bool = False,
    iprint: int = -1,
    return_all: bool = False,
    **unknown: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. `fun` may be any NumPy code.

    It takes the options of SciPy's CG, BFGS and L-BFGS-B, with CG's defaults (`gtol=1e-5`,
    `maxiter=200n`), and `options={"method": ...}` chooses the jaxcg method. `c1` and `c2` replace
    its search's δ and σ. `ftol` is L-BFGS-B's test on one iteration's relative decrease. With no
    `jac`, the gradient comes from central differences. It computes in float64. `constraints`
    are those of SLSQP or trust-constr, and `ctol` is the violation allowed.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    constraints = scipy_constraints.read(constraints, args)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, 3)
    if np.iscomplexobj(x0):
        raise ValueError("SciPy's variables are real. For complex ones, use jaxcg.minimize.")

    x0 = np.array(x0, float).reshape(-1)
    method = scipy_options.with_memory(options.single_method(method), maxcor)
    method = scipy_options.with_constants(method, c1, c2)
    box = (-np.inf, np.inf) if bounds is None else scipy_options.sides(bounds, x0)
    gtol = options.tolerance("gtol", next(v for v in (gtol, tol, 1e-5) if v is not None))
    is_norm = not (isinstance(norm, numbers.Real) and norm < 1 and norm != 0)
    tolerances = options.tolerance("ftol", ftol), options.tolerance("xrtol", xrtol), gtol
    tests = scipy_options.Tests(*tolerances, options.norm_order(norm) if is_norm else norm, *box)
    calls = 1 if jac is True or callable(jac) else 1 + 2 * x0.size  # for one evaluation
    maxiter = scipy_options.count("maxiter", maxiter, 0, 200 * x0.size)
    maxfev = None if maxfun is None else max(scipy_options.count("maxfun", maxfun, 0) // calls, 1)
    maxls = scipy_options.count("maxls", maxls, 1)
    if bounds is not None or constraints:
        require_search(method)
        x0 = np.clip(x0, *box)
    with jax.enable_x64(True):
        packing = Packing.of([x0])
        geometry = FreeSpace() if bounds is None else Box(*(packing.spread([s]) for s in box))
        limits = jnp.int32(maxiter), jnp.int32(maxfev or MOST), jnp.asarray(gtol * is_norm)
        criteria = Criteria(*limits, norm=tests.norm if is_norm else math.inf)
        method, objective = methods.fitted(method, x0.size, packing.dtype), Objective()
        if hess_inv0 is not None:
            matrix = jnp.asarray(scipy_options.inverse_hessian(hess_inv0, x0.size))
            objective = Objective(preconditioner=Partial(_times, matrix))
        solve = Solve(objective, method, geometry, criteria, packing, jnp.asarray(True))

    differences = Differences(box[0], box[1], eps, finite_diff_rel_step, tolerances[-1])
    path = [x0.copy()]

    def heard(point: Point, nit: int) -> None:
        x = np.array(point.x[0])
        if return_all:
            path.append(x.copy())
        if callback is not None and _wants_result(callback):
            callback(
                intermediate_result=OptimizeResult(x=x, fun=float(np.asarray(point.f)), nit=nit)
            )
        elif callback is not None:
            callback(x)

    with scipy_options.mapper(workers) as mapper:
        host = _Host(fun, jac, args, differences, mapper)
        iterate = functools.partial(_iterate, maxls=maxls)
        more: dict[str, Any] = {}
        if constraints:
            rounds = scipy_constraints.Host(solve, host, constraints, x0, box, ctol)
            point, nit, status, message, more = rounds.drive(iterate, heard, tests)
        else:
            point, nit, status, message = _drive(solve, x0, host, heard, tests, maxls)
    result = OptimizeResult(x=np.array(point.x[0]), fun=float(np.asarray(point.f)))
    result.update(jac=np.array(point.g[0]), nit=nit, nfev=host.nfev, njev=host.njev)
    result.update(status=int(status), success=status == Status.CONVERGED, message=message, **more)
    if return_all:
        result.update(allvecs=path)
    if disp or iprint >= 0:
        print(f"{result.message}\n         Current function value: {result.fun:f}")
        print(f"         Iterations: {nit}\n         Function evaluations: {host.nfev}")
        print(f"         Gradient evaluations: {host.njev}")
    return result


def _drive(
    solve: Solve,
    x0: np.ndarray,
    host: "_Host",
    heard: Callable[[Point, int], None],
    tests: scipy_options.Tests,
    maxls: int,
) -> tuple[Point, int, Status, str]:
    """The driver, with every evaluation made by the host."""
    state, nit, status = _init(solve, x0), 0, Status.RUNNING
    while status == Status.RUNNING:
        searched, state = _iterate(solve, state, host, maxls)
        status = Status(int(np.asarray(state.status)))
        met = tests.at(state.point) or tests.on_step(searched, state)
        if np.asarray(state.counts.nit) > nit:
            nit += 1
            try:
                heard(state.point, nit)
            except StopIteration:
                status = status if status == Status.CONVERGED else Status.STOPPED
        if met and status != Status.CONVERGED:
            return state.point, nit, Status.CONVERGED, met
    if status != Status.STOPPED:
        status = Status(int(np.asarray(_close(solve, state).status)))
    return state.point, nit, status, status.message


def _iterate(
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


def _times(matrix: Array, x: Vector, v: Vector) -> Vector:
    return (matrix @ v[0],)


def _in_float64(stage: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a stage. 64-bit mode is on only while it runs, so the user's code never sees it."""
    jitted = jax.jit(stage)

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jitted(*arguments)

    return run


_close = _in_float64(Solve.close)


@_in_float64
def _init(solve: Solve, x0: Array) -> SolverState:
    return solve.init((x0,), (jax.ShapeDtypeStruct((), x0.dtype), None))


@_in_float64
def _probe(solve: Solve, state: SolverState) -> Array:
    line = solve.line(state)
    return line.position(line.probe_step(state.step))[0]


@_in_float64
def _start(solve: Solve, state: SolverState, probed: Array) -> tuple[SolverState, Array]:
    line = solve.line(state)
    search = line.start(state.step, lambda _: probed)
    return state._replace(search=search), line.ask(search)[0]


@_in_float64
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


@_in_float64
def _accept(solve: Solve, state: SolverState, point: Point) -> SolverState:
    return solve.accept(state, point)._replace(search=None)


@dataclasses.dataclass
class _Host:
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


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        return False
