"""A user's functions, traced and checked, and the compiled solve that calls them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg.rules import settings
from jaxcg.rules.products import Products
from jaxcg.rules.settings import UserFunction
from jaxcg.rules.steps.formulas import Formula
from jaxcg.rules.vectors import Vector
from jaxcg.solver import implicit, staging
from jaxcg.solver.bounds import Box
from jaxcg.solver.objective import Objective, as_value
from jaxcg.solver.result import Result
from jaxcg.solver.solve import MOST, Solve, fitted
from jaxcg.solver.space import Space
from jaxcg.solver.variables import Variables


class Functions(NamedTuple):
    """What the user's functions are made of, other than x."""

    fun: Any
    jac: Any
    preconditioner: Any
    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not variables


class Shape(NamedTuple):
    """The options that shape the program."""

    x_tree: Any
    x_types: tuple[Any, ...]
    method_tree: Any
    has_aux: bool
    norm: float
    history: int


class Inputs(NamedTuple):
    """The options that do not."""

    x0: list[Any]
    data: list[Any]
    method: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    gtol: Any
    maxiter: Any
    maxfev: Any
    listener: Any


def build(flat: staging.Flat, variables: Variables, shape: Shape, report: Any) -> tuple[Any, Any]:
    """`run(constants, inputs) -> Result`, whose x and jac are lists of arrays, and the constants.

    `run` refers to no function of the user's, so that a cache of it keeps none alive.
    """
    space = Space.of(variables.arrays)
    x = tuple(jax.eval_shape(space.vector, variables.arrays))
    n = sum(block.size for block in x)
    user = _User(flat, variables, space, shape.has_aux)
    jac, preconditioner = (
        getattr(flat.rebuild(flat.data), name) for name in ("jac", "preconditioner")
    )
    wanted: dict[Any, tuple[Any, ...]] = {}
    if jac is not True:
        wanted["fun"] = user.value, x
    if jac is True or callable(jac):
        wanted["both"] = user.both, x
    if preconditioner is not None:
        wanted["preconditioner"] = functools.partial(user.operator, None), x, x
    method = shape.method_tree.unflatten([0.0] * shape.method_tree.num_leaves)
    for index, rule in enumerate(filter(_is_users, jax.tree.leaves(method, is_leaf=_is_users))):
        wanted[index] = _example_call(rule, user, x, n)

    programs, constants = {}, {}
    for name, (function, *examples) in wanted.items():
        programs[name], constants[str(name)] = _traced(function, flat.data, *examples)
    forward = isinstance(jac, str)
    return jax.jit(functools.partial(_run, programs, forward, space, shape, report)), constants


def _run(
    programs: dict[Any, Any],
    forward: bool,
    space: Space,
    shape: Shape,
    report: Any,
    constants: dict[str, Any],
    inputs: Inputs,
) -> Result:
    bound = {name: Partial(p, constants[str(name)], inputs.data) for name, p in programs.items()}
    objective = Objective(bound.get("fun"), bound.get("both"), bound.get("preconditioner"), forward)
    x0 = space.vector(inputs.x0)
    n = sum(block.size for block in x0)

    method = fitted(shape.method_tree.unflatten(inputs.method), space, n)
    valid = jnp.asarray(settings.all_valid(method))
    own = (bound[index] for index in range(len(bound)))
    method = jax.tree.map(lambda r: next(own) if _is_users(r) else r, method, is_leaf=_is_users)
    box = None if inputs.bounds is None else Box.of(*inputs.bounds, space)
    gtol = None if inputs.gtol is None else jnp.asarray(inputs.gtol).astype(space.dtype)
    maxiter = default_maxiter(method, n) if inputs.maxiter is None else inputs.maxiter
    maxiter, maxfev = _count(maxiter), None if inputs.maxfev is None else _count(inputs.maxfev)
    valid &= (maxiter >= 0) & (box is None or box.is_valid())
    valid &= (gtol is None or gtol >= 0) & (maxfev is None or maxfev >= 1)
    tell = (
        None
        if inputs.listener is None
        else Partial(functools.partial(_tell, report, space), inputs.listener)
    )

    solve = Solve(
        objective, method, box, gtol, maxiter, maxfev, valid, tell, space, shape.norm, shape.history
    )
    result = _result(space, *implicit.run(solve, x0))
    if tell is not None:
        report(inputs.listener, jax.lax.stop_gradient(result), last=True)
    return result


def default_maxiter(method: Any, n: int) -> int:
    """Steps with no search are about as slow as gradient descent, so they get more."""
    return min(max(200 * n, 200_000 if isinstance(method.step, Formula) else 20_000), MOST)


def _result(space: Space, point: Any, tally: Any) -> Result:
    x, jac = space.arrays(point.x), space.arrays(point.g, gradient=True)
    return Result(
        x, point.f, jac, tally.nit, tally.nfev, tally.njev, tally.status, point.aux, tally.history
    )


def _tell(report: Any, space: Space, listener: Array, point: Any, tally: Any) -> Array:
    return report(listener, _result(space, point, tally), last=False)


def _count(limit: Any) -> Array:
    limit = jnp.asarray(limit)
    if jnp.issubdtype(limit.dtype, jnp.floating):
        return jnp.where(limit >= 0, jnp.minimum(limit, 2e9), -1).astype(jnp.int32)
    return (jnp.minimum(limit, MOST) if limit.dtype.itemsize >= 4 else limit).astype(jnp.int32)


def _is_users(node: Any) -> bool:
    return isinstance(node, UserFunction)


def _example_call(rule: UserFunction, user: "_User", x: Vector, n: int) -> tuple[Any, ...]:
    if rule.role == "q":
        return functools.partial(user.operator, rule), x, x
    real, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (x[0].dtype, jnp.int32))
    fields: dict[str, Any] = {field.name: real for field in dataclasses.fields(Products)}
    p = Products(**{**fields, "k": count, "since_restart": count, "n": n})
    call = lambda data, *arguments: rule(*arguments)
    return (call, p) if rule.role == "direction" else (call, p, real)


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any]]:
    errors = jax.errors
    try:
        return staging.trace(function, *examples)
    except (errors.TracerArrayConversionError, errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX could not trace your function: it hands a traced value to NumPy, float() or an "
            "if. Use jax.numpy and jnp.where. For a function that must stay in NumPy, call "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error


@dataclasses.dataclass(frozen=True)
class _User:
    """The user's functions, as functions of (data, vectors)."""

    flat: staging.Flat
    variables: Variables
    space: Space
    has_aux: bool

    def value(self, data: list[Any], x: Vector) -> tuple[Array, Any]:
        user, tree = self._open(data, x)
        return self._value_and_aux(user.fun(tree, *user.args))

    def both(self, data: list[Any], x: Vector) -> tuple[Array, Vector, Any]:
        user, tree = self._open(data, x)
        output = user.fun(tree, *user.args)
        if user.jac is True:
            wanted = "((value, aux), gradient)" if self.has_aux else "(value, gradient)"
            output, g = _pair(output, f"With jac=True, fun must return {wanted}")
        else:
            g = user.jac(tree, *user.args)
        f, aux = self._value_and_aux(output)
        return f, self.space.vector(self.variables.pick(g, "The gradient"), gradient=True), aux

    def operator(self, q: UserFunction | None, data: list[Any], x: Vector, v: Vector) -> Vector:
        """The preconditioner, or `q`. Each maps the real problem's vectors, written as complex."""
        user, tree = self._open(data, x)
        function, name = (user.preconditioner, "preconditioner") if q is None else (q, "q")
        v_tree = self.variables.join(self.space.arrays(v), others=False)
        return self.space.vector(self.variables.pick(function(tree, v_tree, *user.args), name))

    def _open(self, data: list[Any], x: Vector) -> tuple[Functions, Any]:
        user = self.flat.rebuild(data)
        return user, self.variables._replace(rest=user.rest).join(self.space.arrays(x))

    def _value_and_aux(self, output: Any) -> tuple[Array, Any]:
        aux = None
        if self.has_aux:
            output, aux = _pair(output, "With has_aux=True, fun must return (value, aux)")
        return as_value(output), jax.tree.map(jnp.asarray, aux)


def _pair(output: Any, demand: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"{demand}, but it returned {output!r}.")
    return output
