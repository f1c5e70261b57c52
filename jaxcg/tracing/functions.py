"""What the user gave, traced into programs on vectors, with what it returns checked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcg import methods
from jaxcg.linalg import vectors
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.precision import full_precision
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules.preconditioners import Cost
from jaxcg.rules.products import Products
from jaxcg.rules.settings import UserFunction
from jaxcg.rules.steps.line import Trial
from jaxcg.tracing import cache, constraints, refs, signatures
from jaxcg.tracing.inputs import Traits
from jaxcg.tracing.traced import Traced
from jaxcg.tracing.variables import Variables


class Recipe(NamedTuple):
    """A method that is made inside the trace, as `factory(**values)`."""

    factory: Callable[..., Any]
    values: dict[str, Any]


class UserFunctions(NamedTuple):
    """What a solve is made of, other than x and its limits."""

    fun: Any
    jac: Any
    preconditioner: Any
    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not variables
    method: Method | Recipe
    constraints: Any = None  # a `Constraint` or a list


class Traces(NamedTuple):
    """The user's functions as programs of `(constants, data, ...)`, and what tracing showed."""

    programs: dict[str, Any]  # "0", "1", ... are the method's own
    method: Method  # of types, for its structure
    outputs: tuple[Any, Any]  # the types of f and aux
    cost: Cost | None = None
    traits: Traits = Traits()
    low_precision: bool = False
    frozen: tuple[str, ...] = ()  # the Python floats of x0 that f reads
    constraints: Any = None  # their `Layout`


def is_users(node: Any) -> bool:
    return isinstance(node, UserFunction)


@dataclasses.dataclass(frozen=True)
class Tracing:
    """A flattened `UserFunctions`, as functions of its data and of vectors."""

    flat: cache.Flat
    variables: Variables
    packing: Packing
    has_aux: bool

    def all(self) -> tuple[Traces, dict[str, Any]]:
        """The user's own functions as programs, and each one's constants."""
        x, given = self.x, self.flat.rebuild(self.flat.data)
        programs: dict[str, Any] = {}
        constants = {}

        def add(name: str, function: Callable[..., Any], *examples: Any) -> None:
            with full_precision():
                programs[name], constants[name] = _traced(function, self.flat.data, *examples)

        signatures.require_arguments(given.fun, given.args)
        if given.jac is not True:
            add("fun", self.value, x)
        if given.jac is True or callable(given.jac):
            add("both", self.both, x)
        else:
            constants["both"] = constants["fun"]
        if given.preconditioner is not None:
            add("preconditioner", self._preconditioner, x, x)
        layout = None
        if given.constraints is not None:
            layout = self._add_constraints(add, x, given.constraints)
        add("method", self._method_without_functions)
        method = jax.eval_shape(programs["method"], refs.read(constants["method"]), self.flat.data)
        for index, rule in enumerate(_users(method)):
            add(str(index), functools.partial(self._rule, index), *_examples(rule.role, x, method))
        outputs = jax.ShapeDtypeStruct((), self.packing.dtype), None  # until f is differentiated
        frozen = self._frozen(programs.get("fun"))
        return Traces(programs, method, outputs, frozen=frozen, constraints=layout), constants

    @functools.cached_property
    def x(self) -> Vector:
        """The type of the variables."""
        return jax.eval_shape(self.packing.vector, self.variables.arrays)

    def _add_constraints(self, add: Any, x: Vector, given: Any) -> constraints.Layout:
        """Trace the constraints as one function, and their limits as another."""
        dtype = self.packing.dtype
        types: list[Any] = []

        def joined(data: list[Any], x: Vector) -> Array:
            values = self.constraint_values(data, x)
            types[:] = map(jax.typeof, values)
            return constraints.joined(values, dtype)

        add("constraints", joined, x)
        if not types:  # without jit, nothing has called it yet
            jax.eval_shape(joined, self.flat.data, x)
        eps = max(*self.packing.epsilons, *(float(jnp.finfo(t.dtype).eps) for t in types))
        layout = constraints.Layout(tuple(t.shape for t in types), not isinstance(given, list), eps)
        read = lambda data: constraints.limits(self.flat.rebuild(data).constraints, layout, dtype)
        add("limits", read)
        return layout

    def _frozen(self, fun: Any) -> tuple[str, ...]:
        """The floats in plain containers of x0 that f depends on: they look like variables."""
        floats = self.variables.plain_floats()
        if not floats or not isinstance(fun, Traced):
            return ()
        _, used = dce_jaxpr(fun.jaxpr, [i == 0 for i in range(len(fun.jaxpr.outvars))])
        read = self.flat.rebuild(used[fun.captured :]).rest
        return tuple(name for index, name in floats.items() if read[index])

    def value(self, data: list[Any], x: Vector) -> tuple[Array, Any]:
        given, tree = self._open(data, x)
        return self._value_and_aux(given.fun(tree, *given.args))

    def both(self, data: list[Any], x: Vector) -> tuple[Array, Vector, Any]:
        given, tree = self._open(data, x)
        output = given.fun(tree, *given.args)
        if given.jac is True:
            wanted = "((value, aux), gradient)" if self.has_aux else "(value, gradient)"
            output, g = signatures.pair(output, f"With jac=True, fun must return {wanted}")
        else:
            g = given.jac(tree, *given.args)
        f, aux = self._value_and_aux(output)
        return f, self.packing.vector(self.variables.pick(g, "jac"), gradient=True), aux

    def constraint_values(self, data: list[Any], x: Vector) -> list[Array]:
        given, tree = self._open(data, x)
        return constraints.values(given.constraints, tree, given.args)

    def _preconditioner(self, data: list[Any], x: Vector, v: Vector) -> Vector:
        return self._apply(self.flat.rebuild(data).preconditioner, "preconditioner", data, x, v)

    def _apply(self, operator: Any, name: str, data: list[Any], x: Vector, v: Vector) -> Vector:
        given, tree = self._open(data, x)
        v_tree = self.variables.join(self.packing.arrays(v), others=False)
        return self.packing.vector(self.variables.pick(operator(tree, v_tree, *given.args), name))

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

    def _open(self, data: list[Any], x: Vector) -> tuple[UserFunctions, Any]:
        given = self.flat.rebuild(data)
        return given, self.variables._replace(rest=given.rest).join(self.packing.arrays(x))

    def _value_and_aux(self, output: Any) -> tuple[Array, Any]:
        aux = None
        if self.has_aux:
            output, aux = signatures.pair(output, "With has_aux=True, fun must return (value, aux)")
        return signatures.as_value(output), jax.tree.map(jnp.asarray, aux)


def example_products(dtype: Any, n: int) -> Products:
    real, count = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, jnp.int32))
    fields: dict[str, Any] = {field.name: real for field in dataclasses.fields(Products)}
    return Products(**{**fields, "k": count, "since_restart": count, "n": n})


def _examples(role: str, x: Vector, method: Method) -> tuple[Any, ...]:
    p = example_products(x[0].dtype, vectors.size(x))
    if role == "search":
        trial = Trial(p.alpha, p.alpha, p.alpha, p.alpha, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type]
        return trial, jax.ShapeDtypeStruct((method.step.size,), x[0].dtype)
    return {"q": (x, x), "direction": (p,), "restart": (p, p.g_d)}[role]


def _users(method: Method) -> list[UserFunction]:
    return list(filter(is_users, jax.tree.leaves(method, is_leaf=is_users)))


def _blank() -> None:
    """Holds the place of a user's function, which has a trace of its own."""


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any]]:
    errors = jax.errors
    try:
        return cache.trace(function, *examples, lift=True)
    except (
        errors.TracerArrayConversionError,
        errors.TracerIntegerConversionError,
        errors.ConcretizationTypeError,
        errors.NonConcreteBooleanIndexError,
    ) as error:
        raise TypeError(
            "JAX could not trace your function: it hands a traced value to NumPy, float() or an "
            "if. Use jax.numpy and jnp.where, or pass jit=False to have it called with concrete "
            "arrays. An objective that must stay in NumPy needs jit=False and jac=, or "
            "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error
