"""jaxcg as a method of `scipy.optimize.minimize`: the stages of a solve, driven from Python."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import methods
from jaxcg.api import options
from jaxcg.linalg.packing import Packing
from jaxcg.methods import Method
from jaxcg.solver.geometries import Box, FreeSpace
from jaxcg.solver.iteration import Solve
from jaxcg.solver.objective import Objective
from jaxcg.solver.result import Status
from jaxcg.solver.state import Phase, Point, SolverState
from jaxcg.solver.stopping import Criteria
from jaxcg.tracing.program import require_search
from jaxcg.tracing.variables import Bounds, Variables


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
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    disp: bool = False,
    return_all: bool = False,
    **unknown: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. `fun` may be any NumPy code.

    It takes the options of SciPy's CG, with its defaults (`gtol=1e-5`, `maxiter=200n`), and
    `options={"method": ...}` chooses the jaxcg method. `c1` and `c2` replace its search's δ and
    σ. With no `jac`, the gradient comes from central differences. It computes in float64.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError('jaxcg takes bounds but no constraints. Use "SLSQP" or "trust-constr".')
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, 3)
    if np.iscomplexobj(x0):
        raise ValueError("SciPy's variables are real. For complex ones, use jaxcg.minimize.")

    x0 = np.array(x0, float).reshape(-1)
    method = _with_constants(options.single_method(method), c1, c2)
    sides = None if bounds is None else _sides(bounds, x0)
    gtol = options.tolerance(
        "gtol", next(value for value in (gtol, tol, 1e-5) if value is not None)
    )
    maxiter = options.limit("maxiter", 200 * x0.size if maxiter is None else maxiter, 0)
    if sides is not None:
        require_search(method)
        x0 = np.clip(x0, *sides)
    with jax.enable_x64(True):
        packing = Packing.of([x0])
        geometry = FreeSpace() if sides is None else Box(*(packing.spread([s]) for s in sides))
        criteria = Criteria(
            jnp.int32(maxiter), gtol=jnp.asarray(gtol), norm=options.norm_order(norm)
        )
        method = methods.fitted(method, x0.size, packing.dtype)
        solve = Solve(Objective(), method, geometry, criteria, packing, jnp.asarray(True))

    host = _Host(fun, jac, args, sides, eps, finite_diff_rel_step)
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

    point, nit, status = _drive(solve, x0, host, heard)
    result = OptimizeResult(x=np.array(point.x[0]), fun=float(np.asarray(point.f)))
    result.update(jac=np.array(point.g[0]), nit=nit, nfev=host.nfev, njev=host.njev)
    result.update(status=int(status), success=status == Status.CONVERGED, message=status.message)
    if return_all:
        result.update(allvecs=path)
    if disp:
        print(f"{result.message}\n         Current function value: {result.fun:f}")
        print(f"         Iterations: {nit}\n         Function evaluations: {host.nfev}")
        print(f"         Gradient evaluations: {host.njev}")
    return result


def _drive(
    solve: Solve, x0: np.ndarray, host: "_Host", heard: Callable[[Point, int], None]
) -> tuple[Point, int, Status]:
    """The driver, with every evaluation made by the host."""
    status = lambda state: Status(int(np.asarray(state.status)))
    state, nit = _init(solve, x0), 0
    while status(state) == Status.RUNNING:
        probes = solve.method.step.needs.probe and np.asarray(state.phase) >= Phase.SEARCH
        state, x = _start(
            solve, state, host.value(_probe(solve, state)) if probes else np.float64(0)
        )
        while not np.asarray(state.search.done):
            point = host.evaluate(x)
            state, x = _tell(solve, state, point)
        state = _accept(solve, state, point)
        if np.asarray(state.counts.nit) > nit:
            nit += 1
            try:
                heard(state.point, nit)
            except StopIteration:
                converged = status(state) == Status.CONVERGED
                return state.point, nit, Status.CONVERGED if converged else Status.STOPPED
    return state.point, nit, status(_close(solve, state))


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
def _tell(solve: Solve, state: SolverState, point: Point) -> tuple[SolverState, Array]:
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
    sides: tuple[np.ndarray, np.ndarray] | None
    absolute_step: Any
    relative_step: Any
    nfev: int = 0
    njev: int = 0

    def value(self, x: Any) -> np.float64:
        output = self._call(x)
        return _scalar(output[0] if self.jac is True else output)

    def evaluate(self, x: Any) -> Point:
        x = np.asarray(x)
        self.njev += 1
        if self.jac is True:
            f, g = self._call(x)
        else:
            f = self.value(x)
            g = self.jac(x.copy(), *self.args) if callable(self.jac) else self._differences(x, f)
        g = np.array(g, float).reshape(-1)
        if g.shape != x.shape:
            raise ValueError(f"jac returned {g.size} numbers, but x has {x.size}.")
        return Point((x,), _scalar(f), (g,))  # type: ignore[arg-type]

    def _call(self, x: Any) -> Any:
        self.nfev += 1
        return self.fun(np.array(x), *self.args)

    def _differences(self, x: np.ndarray, f: float) -> np.ndarray:
        """Central differences, cut short at the bounds. Forward ones are too rough for gtol."""
        relative = (
            np.finfo(float).eps ** (1 / 3) if self.relative_step is None else self.relative_step
        )
        step = (
            relative * np.maximum(1, np.abs(x))
            if self.absolute_step is None
            else self.absolute_step
        )
        low, high = (
            np.clip(end, *(self.sides or (-np.inf, np.inf))) for end in (x - step, x + step)
        )

        def at(i: int, coordinate: float) -> float:
            moved = x.copy()
            moved[i] = coordinate
            return float(f if coordinate == x[i] else self.value(moved))

        return np.array(
            [
                (at(i, b) - at(i, a)) / float(b - a) if b > a else 0.0
                for i, (a, b) in enumerate(zip(low, high, strict=True))
            ]
        )


def _scalar(f: Any) -> np.float64:
    if isinstance(f, tuple) or np.size(f) != 1 or np.iscomplexobj(f):
        raise ValueError(f"fun must return one real number, or use jac=True; it returned {f!r}.")
    return np.float64(np.asarray(f).item())


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        return False


def _sides(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(bounds, Bounds) or hasattr(bounds, "lb")):
        pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
        if len(pairs) not in (1, x0.size) or any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"bounds must be a (min, max) pair for each of {x0.size} variables.")
        bounds = Bounds(*zip(*pairs, strict=True))
    [low], [high] = Variables.of(x0).bounds(bounds)
    return np.broadcast_to(low, x0.shape), np.broadcast_to(high, x0.shape)


def _with_constants(method: Method, c1: float | None, c2: float | None) -> Method:
    step = method.step
    if step.needs.hessian or step.needs.operator:
        raise ValueError("A step with a q needs a JAX objective. Use jaxcg.minimize.")
    if c1 is None and c2 is None:
        return method
    if not step.needs.wolfe:
        raise ValueError(f"c1 and c2 are settings of a Wolfe search, but this method has {step!r}.")
    wanted = dict(delta=c1, sigma=c2, sigma1=c2, sigma2=c2)
    changes = {name: v for name, v in wanted.items() if v is not None and hasattr(step, name)}
    if c1 is None and c2 is not None and c2 <= step.delta:
        changes["delta"] = min(1e-4, c2 / 2)  # SciPy's default, since the user chose no δ
    return dataclasses.replace(method, step=dataclasses.replace(step, **changes))
