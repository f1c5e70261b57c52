"""`minimize`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxcg.api import options
from jaxcg.api.progress import Listener, report
from jaxcg.methods import Method
from jaxcg.solver import plan, staging
from jaxcg.solver.given import Given, Recipe
from jaxcg.solver.result import Result
from jaxcg.solver.variables import Variables


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    gtol: Any = None,
    norm: float = math.inf,
    maxiter: Any = None,
    maxfev: Any = None,
    bounds: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    It is a pure JAX function: `jit`, `vmap`, `scan` and `grad` go through it. As with `jax.jit`,
    `fun` must be pure and is traced once, so whatever changes between calls goes in `args`.

    >>> result = minimize(lambda x: ((x - 3) ** 2).sum(), [0.0, 1.0])
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [3.0, 3.0])

    Args:
        fun: Returns one real number.
        x0: Any pytree. If it holds float or complex arrays, only they are variables. If it holds
            none, its numbers become floats, and a list of them is one array.
        args: More arguments for `fun`, `jac` and `preconditioner`. Arrays and floats are traced,
            and the rest is static. Anything but a tuple is one argument.
        method: A name from `methods.names()`, or a `Method`.
        jac: None for `jax.grad`, "forward" for forward mode, a function `(x, *args)`, or True if
            `fun` returns `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        gtol: Succeed exactly when the gradient's norm is at most this. With None, go as far as
            the dtype reasonably allows, whatever the units of f.
        norm: The order of that norm, at least 1.
        maxiter: The most iterations. None is max(20,000, 200n), or 200,000 with no search.
        maxfev: The most evaluations of `fun`.
        bounds: A `Bounds`, or SciPy's.
        preconditioner: `(x, v, *args)` -> an approximate inverse Hessian times v.
        callback: Called on the host with a `Result` after each iteration. It may raise
            `StopIteration` to stop.
        history: The number of iterations to record in `Result.history`.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Result`. Numerical trouble is a status there, and never raises.
    """
    variables = Variables.of(x0)
    call = prepare(
        fun,
        variables,
        args,
        method=method,
        jac=jac,
        has_aux=has_aux,
        gtol=gtol,
        norm=norm,
        maxiter=maxiter,
        maxfev=maxfev,
        bounds=bounds,
        preconditioner=preconditioner,
        history=history,
    )
    run, constants = call.compiled(report)
    if callback is None and not progress:
        return as_trees(variables, run(constants, call.inputs))

    if callback is not None:
        options.function("callback", callback, "of a Result")
    # The host cannot see a traced leaf that is no variable, so the callback gets a placeholder.
    rest = ["<traced>" if isinstance(leaf, jax.core.Tracer) else leaf for leaf in variables.rest]
    finish = functools.partial(as_trees, Variables([], rest, variables.tree))
    listener = Listener(callback, progress, finish)
    inputs = call.inputs._replace(listener=listener.number)
    return as_trees(variables, listener.attend(lambda: run(constants, inputs)))


def prepare(
    fun: Any,
    variables: Variables,
    args: Any,
    *,
    method: Any = "auto",
    jac: Any = None,
    has_aux: bool = False,
    gtol: Any = None,
    norm: float = math.inf,
    maxiter: Any = None,
    maxfev: Any = None,
    bounds: Any = None,
    preconditioner: Any = None,
    history: int = 0,
) -> plan.Call:
    """Check `minimize`'s options, and sort them into those that shape the program and the rest."""
    options.function("fun", fun, "(x, *args) -> value")
    if preconditioner is not None:
        options.function("preconditioner", preconditioner, "(x, v, *args) -> v")
    if not isinstance(method, Recipe):
        method = options.single_method(method)
    jac = options.gradient_source(jac)
    flat = staging.Flat(Given(fun, jac, preconditioner, as_tuple(args), variables.rest, method))
    shape = plan.Shape(
        variables.tree,
        tuple(jax.typeof(array).update(weak_type=False) for array in variables.arrays),
        bool(has_aux),
        options.norm_order(norm),
        options.size("history", history, 0),
    )
    inputs = plan.Inputs(
        variables.arrays,
        flat.data,
        None if bounds is None else variables.bounds(bounds),
        options.tolerance(gtol),
        options.limit("maxiter", maxiter, 0),
        options.limit("maxfev", maxfev, 1),
    )
    return plan.Call(flat, variables, shape, inputs)


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def as_trees(variables: Variables, result: Result) -> Result:
    """A result whose x and jac are lists of arrays, with those shaped like x0."""
    x, jac = variables.join(result.x), variables.join(result.jac, others=False)
    return dataclasses.replace(result, x=x, jac=jac)
