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
from jaxcg.rules import restarts
from jaxcg.rules.preconditioners import Cost
from jaxcg.rules.products import Products
from jaxcg.rules.settings import UserFunction
from jaxcg.rules.steps.line import Trial
from jaxcg.tracing import cache, constraints, refs, signatures, structure
from jaxcg.tracing.inputs import Traits
from jaxcg.tracing.structure import Structure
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
    rule_classes: Structure | None = None  # None if the program cannot be shared
    fit: Any = None  # a `squares.Fit`, if the residuals are used


def is_users(node: Any) -> bool:
    return isinstance(node, UserFunction)


class _Settings:
    """A method as a program of `(constants, data)`. It only picks out the method's numbers."""

    def __init__(self, method: Method, start: int) -> None:
        flat = cache.Flat(method)
        self._flat, self._place = flat.without_data(), slice(start, start + len(flat.data))
        self.structure = Structure((flat.signature(), start))

    def __call__(self, constants: Any, data: list[Any]) -> Method:
        return self._flat.rebuild(data[self._place])


@dataclasses.dataclass(frozen=True)
class Tracing:
    """A flattened `UserFunctions`, as functions of its data and of vectors."""

    flat: cache.Flat
    variables: Variables
    packing: Packing
    has_aux: bool

    def all(self, with_residuals: bool = False) -> tuple[Traces, dict[str, Any]]:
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
        if with_residuals:
            add("residuals", self._residuals, x)
        if given.preconditioner is not None:
            add("preconditioner", self._preconditioner, x, x)
        layout = None
        if given.constraints is not None:
            layout = self._add_constraints(add, x, given.constraints)
        if isinstance(given.method, Recipe):
            add("method", lambda data: _without_functions(self._method(data)))
            method = jax.eval_shape(
                programs["method"], refs.read(constants["method"]), self.flat.data
            )
        else:
            settings = _without_functions(given.method)
            method = jax.tree.map(_as_type, settings)
            start = len(cache.Flat(given[: given._fields.index("method")]).data)
            programs["method"], constants["method"] = _Settings(settings, start), []
        for index, rule in enumerate(user_functions(method)):
            add(
                str(index),
                functools.partial(self._rule, index),
                *rule_examples(rule.role, x, method),
            )
        outputs = jax.ShapeDtypeStruct((), self.packing.dtype), None  # until f is differentiated
        frozen = self._frozen(programs.get("fun") or programs["both"])
        found: Any = dict(
            frozen=frozen, constraints=layout, rule_classes=self._rule_classes(method)
        )
        return Traces(programs, method, outputs, **found), constants

    @functools.cached_property
    def x(self) -> Vector:
        """The type of the variables."""
        return _as_vector.eval_shape(self.packing, self.variables.arrays)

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

    def _rule_classes(self, method: Method) -> Structure | None:
        """The structure of any rules of the user's own classes, which the solver calls itself."""
        if cache.jit_is_off() or has_users_class(method.step, method.preconditioner):
            return None
        if not has_users_class(method.direction, method.restart):
            return Structure(())
        call_rules = lambda data, p: direction_and_restart(self._method(data), p)
        p = example_products(self.packing.dtype, self.packing.size)
        return structure.of_function(call_rules, self.flat.data, p)

    def _frozen(self, fun: Any) -> tuple[str, ...]:
        """The names of the Python floats in x0 that stay fixed although f depends on them."""
        floats = self.variables.fixed_floats()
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

    def _residuals(self, data: list[Any], x: Vector) -> Any:
        given, tree = self._open(data, x)
        return given.fun._weighted(tree, given.args, self.packing.dtype)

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

    def _rule(self, index: int, data: list[Any], *arguments: Any) -> Any:
        rule = user_functions(self._method(data))[index]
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


def rule_examples(role: str, x: Vector, method: Method) -> tuple[Any, ...]:
    """The types of the arguments that the solver gives to a user's function in this role."""
    p = example_products(x[0].dtype, vectors.size(x))
    if role == "search":
        trial = Trial(p.alpha, p.alpha, p.alpha, p.alpha, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type]
        return trial, jax.ShapeDtypeStruct((method.step.size,), x[0].dtype)
    return {"q": (x, x), "direction": (p,), "restart": (p, p.g_d)}[role]


def user_functions(method: Method) -> list[UserFunction]:
    return list(filter(is_users, jax.tree.leaves(method, is_leaf=is_users)))


def has_users_class(*rules: Any) -> bool:
    """Whether any of these parts of a method holds a pytree class that is not jaxcg's own."""

    def is_foreign(tree: Any) -> bool:
        node = tree.node_data()
        package = node[0].__module__.partition(".")[0] if node else "builtins"
        return package not in ("builtins", "jaxcg") or any(map(is_foreign, tree.children()))

    return is_foreign(jax.tree.structure(rules))


def direction_and_restart(method: Method, p: Products) -> Any:
    """Call these two rules of a method, as the solver would."""
    method = jax.tree.map(lambda v: jnp.asarray(v, p.g_d.dtype), method)
    state = restarts.initial_state(method.restart)
    return method.direction(p), restarts.ask(method.restart, p, p.g_d, state)


_as_vector = jax.jit(Packing.vector, static_argnums=0)


def _as_type(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(jax.typeof(leaf).shape, jax.typeof(leaf).dtype)


def _without_functions(method: Method) -> Method:
    blank = lambda node: UserFunction(node.role, _blank) if is_users(node) else node
    return jax.tree.map(blank, method, is_leaf=is_users)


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
