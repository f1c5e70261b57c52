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
from jaxcg.rules.steps.formulas import Formula
from jaxcg.solver import plan, staging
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
    options.function("fun", fun, "(x, *args) -> value")
    if preconditioner is not None:
        options.function("preconditioner", preconditioner, "(x, v, *args) -> v")
    if callback is not None:
        options.function("callback", callback, "of a Result")
    method, settings, method_tree = options.single_method(method)
    if bounds is not None and isinstance(method.step, Formula):
        raise ValueError('bounds need a method with a search, such as "auto" or "cg".')
    variables = Variables.of(x0)
    args = args if type(args) is tuple else (args,)
    jac = options.gradient_source(jac)
    flat = staging.Flat(plan.Functions(fun, jac, preconditioner, args, variables.rest))
    shape = plan.Shape(
        variables.tree,
        tuple(jax.typeof(array).update(weak_type=False) for array in variables.arrays),
        method_tree,
        bool(has_aux),
        options.norm_order(norm),
        options.size("history", history, 0),
    )
    inputs = plan.Inputs(
        variables.arrays,
        flat.data,
        settings,
        None if bounds is None else variables.bounds(bounds),
        options.tolerance(gtol),
        options.limit("maxiter", maxiter, 0),
        options.limit("maxfev", maxfev, 1),
        None,
    )
    run, constants = staging.remembered(
        flat, shape, lambda: plan.build(flat, variables, shape, report)
    )
    if callback is None and not progress:
        return _as_trees(variables, run(constants, inputs))

    # The host cannot see a traced leaf that is no variable, so the callback gets a placeholder.
    rest = [_Unseen() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in variables.rest]
    listener = Listener(
        callback, progress, functools.partial(_as_trees, Variables([], rest, variables.tree))
    )
    inputs = inputs._replace(listener=listener.number)
    return _as_trees(variables, listener.attend(lambda: run(constants, inputs)))


class _Unseen:
    def __repr__(self) -> str:
        return "<traced>"


def _as_trees(variables: Variables, result: Result) -> Result:
    x, jac = variables.join(result.x), variables.join(result.jac, others=False)
    return dataclasses.replace(result, x=x, jac=jac)
