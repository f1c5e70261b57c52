"""What the user gave, traced into programs on vectors, with what it returns checked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import methods
from jaxcg.methods import Method
from jaxcg.rules import vectors
from jaxcg.rules.products import Products
from jaxcg.rules.settings import UserFunction
from jaxcg.rules.vectors import Vector
from jaxcg.solver import staging
from jaxcg.solver.objective import as_value
from jaxcg.solver.space import Space
from jaxcg.solver.variables import Variables


class Recipe(NamedTuple):
    """A method that is made inside the trace, as `factory(**values)`."""

    factory: Callable[..., Any]
    values: dict[str, Any]


class Given(NamedTuple):
    """What a solve is made of, other than x and its limits."""

    fun: Any
    jac: Any
    preconditioner: Any
    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not variables
    method: Method | Recipe


def is_users(node: Any) -> bool:
    return isinstance(node, UserFunction)


@dataclasses.dataclass(frozen=True)
class Tracing:
    """A flattened `Given`, as functions of its data and of vectors."""

    flat: staging.Flat
    variables: Variables
    space: Space
    has_aux: bool

    def programs(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each function's trace, and its constants. "0", "1", ... are the method's own."""
        x = jax.eval_shape(self.space.vector, self.variables.arrays)
        given = self.flat.rebuild(self.flat.data)
        programs, constants = {}, {}

        def add(name: str, function: Callable[..., Any], *examples: Any) -> None:
            programs[name], constants[name] = _traced(function, self.flat.data, *examples)

        if given.jac is not True:
            add("fun", self._value, x)
        if given.jac is True or callable(given.jac):
            add("both", self._both, x)
        if given.preconditioner is not None:
            add("preconditioner", self._preconditioner, x, x)
        add("method", self._method_without_functions)
        method = jax.eval_shape(programs["method"], constants["method"], self.flat.data)
        for index, rule in enumerate(_users(method)):
            add(str(index), functools.partial(self._rule, index), *_examples(rule.role, x))
        return programs, constants

    def _value(self, data: list[Any], x: Vector) -> tuple[Array, Any]:
        given, tree = self._open(data, x)
        return self._value_and_aux(given.fun(tree, *given.args))

    def _both(self, data: list[Any], x: Vector) -> tuple[Array, Vector, Any]:
        given, tree = self._open(data, x)
        output = given.fun(tree, *given.args)
        if given.jac is True:
            wanted = "((value, aux), gradient)" if self.has_aux else "(value, gradient)"
            output, g = _pair(output, f"With jac=True, fun must return {wanted}")
        else:
            g = given.jac(tree, *given.args)
        f, aux = self._value_and_aux(output)
        return f, self.space.vector(self.variables.pick(g, "jac"), gradient=True), aux

    def _preconditioner(self, data: list[Any], x: Vector, v: Vector) -> Vector:
        return self._apply(self.flat.rebuild(data).preconditioner, "preconditioner", data, x, v)

    def _apply(self, operator: Any, name: str, data: list[Any], x: Vector, v: Vector) -> Vector:
        given, tree = self._open(data, x)
        v_tree = self.variables.join(self.space.arrays(v), others=False)
        return self.space.vector(self.variables.pick(operator(tree, v_tree, *given.args), name))

    def _method(self, data: list[Any]) -> Method:
        method = self.flat.rebuild(data).method
        if isinstance(method, Recipe):
            return methods.as_method(method.factory(**method.values))
        return method

    def _method_without_functions(self, data: list[Any]) -> Method:
        blank = lambda node: UserFunction(node.role, _blank) if is_users(node) else node
        return jax.tree.map(blank, self._method(data), is_leaf=is_users)

    def _rule(self, index: int, data: list[Any], *arguments: Any) -> Any:
        rule = _users(self._method(data))[index]
        return self._apply(rule, "q", data, *arguments) if rule.role == "q" else rule(*arguments)

    def _open(self, data: list[Any], x: Vector) -> tuple[Given, Any]:
        given = self.flat.rebuild(data)
        return given, self.variables._replace(rest=given.rest).join(self.space.arrays(x))

    def _value_and_aux(self, output: Any) -> tuple[Array, Any]:
        aux = None
        if self.has_aux:
            output, aux = _pair(output, "With has_aux=True, fun must return (value, aux)")
        return as_value(output), jax.tree.map(jnp.asarray, aux)


def example_products(dtype: Any, n: int) -> Products:
    real, count = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, jnp.int32))
    fields: dict[str, Any] = {field.name: real for field in dataclasses.fields(Products)}
    return Products(**{**fields, "k": count, "since_restart": count, "n": n})


def _examples(role: str, x: Vector) -> tuple[Any, ...]:
    p = example_products(x[0].dtype, vectors.size(x))
    return {"q": (x, x), "direction": (p,), "restart": (p, p.g_d)}[role]


def _users(method: Method) -> list[UserFunction]:
    return list(filter(is_users, jax.tree.leaves(method, is_leaf=is_users)))


def _blank() -> None:
    """Holds the place of a user's function, which has a trace of its own."""


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any]]:
    errors = jax.errors
    try:
        return staging.trace(function, *examples)
    except (errors.TracerArrayConversionError, errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX could not trace your function: it hands a traced value to NumPy, float() or an "
            "if. Use jax.numpy and jnp.where. For an objective that must stay in NumPy, call "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error


def _pair(output: Any, demand: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"{demand}, but it returned {output!r}.")
    return output
