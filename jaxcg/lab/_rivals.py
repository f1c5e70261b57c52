"""Other libraries' solvers, under jaxcg's stopping rule and its counting.

    solve = get("scipy:L-BFGS-B", memory=5).solver(fun, gtol=1e-6)
    outcome = solve(x0, *args)

`solve` keeps what it compiles, so a second call can be timed. optax takes any pytree and runs as
one jitted loop. The others take one array, and call the jitted objective from the host.
"""

import dataclasses
import functools
import importlib
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax


class Outcome(NamedTuple):
    """Where a rival ended. `nfev` counts every evaluation, and `njev` those with a gradient."""

    x: Any
    nit: Any
    nfev: Any
    njev: Any


class _Rule(NamedTuple):
    gtol: float
    norm: float
    maxfev: int


Solve = Callable[..., Outcome]
_NO_LIMIT = 2**31 - 1
# Each one's module, and its default memory: None where it has no such setting.
_LIBRARIES = {
    "cg_descent": ("pycgdescent", 11),
    "scipy:CG": ("scipy.optimize", None),
    "scipy:BFGS": ("scipy.optimize", None),
    "scipy:L-BFGS-B": ("scipy.optimize", 10),
    "optax:lbfgs": ("optax", 10),
}


@dataclasses.dataclass(frozen=True)
class Rival:
    name: str
    memory: int | None

    def solver(
        self,
        fun: Callable[..., Any],
        *,
        gtol: float,
        norm: float = math.inf,
        maxiter: int = 10_000,
        maxfev: int = _NO_LIMIT,
    ) -> Solve:
        """`solve(x0, *args, maxiter=maxiter)`. With `maxiter=0` it only compiles.

        It stops at ‖g‖ ≤ `gtol` in that `norm`, or once an iteration has passed a limit.
        """
        make = _optax if self.name == "optax:lbfgs" else _on_host
        return functools.partial(make(self, fun, _Rule(gtol, norm, maxfev)), maxiter=maxiter)


def defaults() -> dict[str, int | None]:
    """Each rival's name, and its default memory."""
    return {name: memory for name, (_, memory) in _LIBRARIES.items()}


def spelling(name: str) -> str | None:
    """The rival that `name` stands for, in any letter case and with or without - and _."""
    plain = lambda text: text.lower().replace("-", "").replace("_", "")
    return next((known for known in _LIBRARIES if plain(known) == plain(name)), None)


def get(name: str, memory: int | None = None) -> Rival:
    """The rival called `name`, with its library's default memory unless one is given.

    Raises:
        ValueError: There is no such rival, or it takes no such memory.
        ImportError: Its library is not installed.
    """
    known = spelling(name)
    if known is None:
        raise ValueError(f"There is no rival {name!r}. Choose from {', '.join(_LIBRARIES)}.")
    module, default = _LIBRARIES[known]
    if memory is not None:
        _check_memory(known, memory)
    try:
        importlib.import_module(module)  # now, or the first solve's time would include it
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{known} needs {package}: pip install {package}") from error
    return Rival(known, default if memory is None else memory)


def _check_memory(name: str, memory: Any) -> None:
    if _LIBRARIES[name][1] is None:
        raise ValueError(f"{name} takes no settings.")
    whole = isinstance(memory, int) and not isinstance(memory, bool)
    if name == "cg_descent" and not (whole and (memory == 0 or memory >= 3)):
        raise ValueError(f"{name} takes a memory of 0, or a whole number from 3, not {memory!r}.")
    if name != "cg_descent" and not (whole and memory >= 1):
        raise ValueError(f"{name} takes a memory that is a whole number from 1, not {memory!r}.")


def _optax(rival: Any, fun: Callable[..., Any], rule: _Rule) -> Solve:
    optimiser = optax.lbfgs(memory_size=rival.memory)

    def size(g: Any) -> jax.Array:
        norms = [jnp.linalg.norm(leaf.ravel(), rule.norm) for leaf in jax.tree.leaves(g)]
        return jnp.linalg.norm(jnp.stack(norms), rule.norm)

    @jax.jit
    def solve(x0: Any, *args: Any, maxiter: int) -> Outcome:
        objective = lambda x: fun(x, *args)

        def going(carry: Any) -> jax.Array:
            (_, nit, nfev, _), f, g, _ = carry
            within_limits = (nit < maxiter) & (nfev < rule.maxfev)
            return within_limits & jnp.isfinite(f) & (size(g) > rule.gtol)

        def step(carry: Any) -> Any:
            (x, nit, nfev, _), f, g, state = carry
            update, state = optimiser.update(g, state, x, value=f, grad=g, value_fn=objective)
            search = state[-1]  # it ends with the value and the gradient at the new point
            nfev += search.info.num_linesearch_steps
            outcome = Outcome(optax.apply_updates(x, update), nit + 1, nfev, nfev)
            return outcome, search.value.astype(f.dtype), search.grad, state

        start = Outcome(x0, 0, 1, 1), *jax.value_and_grad(objective)(x0), optimiser.init(x0)
        return lax.while_loop(going, step, start)[0]

    return solve


class _Counted:
    """The objective on flat float64 arrays, for one solve."""

    def __init__(self, value: Any, both: Any, x0: np.ndarray, args: Any, rule: _Rule) -> None:
        self._value, self._both, self._x0, self._args, self.rule = value, both, x0, args, rule
        self.nfev = self.njev = 0

    def shaped(self, x: np.ndarray) -> np.ndarray:
        return x.astype(self._x0.dtype, copy=False).reshape(self._x0.shape)

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return float(self._value(self.shaped(x), *self._args))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.nfev, self.njev = self.nfev + 1, self.njev + 1
        f, g = self._both(self.shaped(x), *self._args)
        self._g = np.asarray(g, float).ravel()
        return float(f), self._g

    @property
    def own_gtol(self) -> float:
        """The tolerance for the library's own test, which is in the ∞-norm."""
        return self.rule.gtol if self.rule.norm == math.inf else 0.0

    @property
    def watched(self) -> bool:
        """Whether the library needs a callback. One costs time, so it gets none otherwise."""
        return self.rule.norm != math.inf or self.rule.maxfev != _NO_LIMIT

    def must_stop(self) -> bool:
        """Between iterations, when the last gradient taken is the iterate's."""
        met = np.linalg.norm(self._g, self.rule.norm) <= self.rule.gtol
        return bool(met) or self.nfev >= self.rule.maxfev


def _on_host(rival: Rival, fun: Callable[..., Any], rule: _Rule) -> Solve:
    value, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
    run = _cg_descent if rival.name == "cg_descent" else _scipy

    def solve(x0: Any, *args: Any, maxiter: int) -> Outcome:
        x0 = np.asarray(x0)
        start = x0.astype(float).ravel()
        counted = lambda: _Counted(value, both, x0, args, rule)
        # A callback comes only after a step, too late for a start that meets the rule.
        if maxiter == 0 or rule.norm != math.inf:
            first = counted()
            first.both(start)
            if maxiter == 0 and run is _cg_descent:
                first.value(start)
            if maxiter == 0 or first.must_stop():
                return Outcome(x0, 0, 1, 1)
        objective = counted()
        x, nit = run(rival, objective, start, maxiter)
        return Outcome(objective.shaped(x), nit, objective.nfev, objective.njev)

    return solve


def _scipy(rival: Rival, objective: _Counted, x0: np.ndarray, maxiter: int) -> tuple[Any, int]:
    import scipy.optimize

    def callback(intermediate_result: Any) -> None:
        if objective.must_stop():
            raise StopIteration

    options: dict[str, Any] = dict(gtol=objective.own_gtol, maxiter=maxiter)
    if rival.name == "scipy:L-BFGS-B":
        options.update(maxcor=rival.memory, ftol=0, maxfun=_NO_LIMIT)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = scipy.optimize.minimize(
            objective.both,
            x0,
            jac=True,
            method=rival.name.removeprefix("scipy:"),
            callback=callback if objective.watched else None,
            options=options,
        )
    return result.x, result.nit


def _cg_descent(rival: Rival, objective: _Counted, x0: np.ndarray, maxiter: int) -> tuple[Any, int]:
    import pycgdescent

    def both(g: np.ndarray, x: np.ndarray) -> float:
        f, g[:] = objective.both(x)
        return f

    def gradient(g: np.ndarray, x: np.ndarray) -> None:
        both(g, x)

    result = pycgdescent.minimize(
        objective.value,
        x0,
        jac=gradient,
        funjac=both,
        tol=objective.own_gtol,
        callback=(lambda _: int(not objective.must_stop())) if objective.watched else None,
        options=pycgdescent.OptimizeOptions(memory=rival.memory, maxit=maxiter, PrintLevel=0),
    )
    return result.x, min(result.nit, maxiter)  # at its limit it reports one more
