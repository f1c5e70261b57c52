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
from jaxcg.drivers import slices
from jaxcg.linalg import vectors
from jaxcg.linalg.packing import Packing
from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules.preconditioners import Cost
from jaxcg.rules.products import Products
from jaxcg.rules.settings import UserFunction
from jaxcg.rules.steps.line import Trial
from jaxcg.solver.objective import full_precision
from jaxcg.tracing import cache, collectives, constraints, cost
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
    twice_differentiable: bool = False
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
    needs_hessian: bool

    def all(self) -> tuple[Traces, dict[str, Any]]:
        """The traces, and each one's constants."""
        x = jax.eval_shape(self.packing.vector, self.variables.arrays)
        given = self.flat.rebuild(self.flat.data)
        programs: dict[str, Any] = {}
        constants = {}

        def add(name: str, function: Callable[..., Any], *examples: Any) -> None:
            with full_precision():
                programs[name], constants[name] = _traced(function, self.flat.data, *examples)

        if given.jac is not True:
            add("fun", self._value, x)
        if given.jac is True or callable(given.jac):
            add("both", self._both, x)
        else:
            both = functools.partial(with_gradient, programs["fun"], forward=given.jac == "forward")
            programs["both"], constants["both"] = both, constants["fun"]
        if given.preconditioner is not None:
            add("preconditioner", self._preconditioner, x, x)
        layout = None
        if given.constraints is not None:
            layout = self._add_constraints(add, x, given.constraints)
        add("method", self._method_without_functions)
        method = jax.eval_shape(programs["method"], constants["method"], self.flat.data)
        for index, rule in enumerate(_users(method)):
            add(str(index), functools.partial(self._rule, index), *_examples(rule.role, x, method))
        if cache.jit_is_off() and slices.is_eager():  # then f must only ever see numbers
            outputs = jax.ShapeDtypeStruct((), self.packing.dtype), None
            return Traces(programs, method, outputs, constraints=layout), constants

        # As a jitted function, the gradient is traced once for all of its uses.
        own, reverse = programs.get("fun"), given.jac is None
        if jaxpr := getattr(programs["both"], "jaxpr", getattr(own, "jaxpr", None)):
            programs["both"] = collectives.agreed(programs["both"], jaxpr, reverse)
        programs["both"] = jax.jit(programs["both"])
        examples = constants["both"], self.flat.data, x
        traced = programs["both"].trace(*examples)
        f, _, aux = traced.out_info
        jaxpr = traced.jaxpr.jaxpr
        twice = self.needs_hessian and _has_hessian(programs["both"], *examples)
        jaxprs = [jaxpr]
        if layout is not None:
            both = functools.partial(_constraints_with_gradient, programs["constraints"])
            examples = constants["constraints"], self.flat.data, x
            jaxprs.append(jax.make_jaxpr(both)(*examples).jaxpr)
            twice = twice and _has_hessian(both, *examples)
        traces = Traces(
            programs=programs,
            method=method,
            outputs=(f, aux),
            cost=Cost(*map(sum, zip(*map(cost.of, jaxprs), strict=True))),
            twice_differentiable=twice,
            low_precision=any(map(cost.has_low_precision, jaxprs)),
            frozen=self._frozen(own),
            constraints=layout,
        )
        return traces, constants

    def _add_constraints(self, add: Any, x: Vector, given: Any) -> constraints.Layout:
        """Trace the constraints as one function, and their limits as another."""
        dtype = self.packing.dtype
        types: list[Any] = []

        def joined(data: list[Any], x: Vector) -> Array:
            given, tree = self._open(data, x)
            values = constraints.values(given.constraints, tree, given.args)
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
        if not floats or not isinstance(fun, cache.Program):
            return ()
        jaxpr = fun.jaxpr.replace(constvars=[], invars=[*fun.jaxpr.constvars, *fun.jaxpr.invars])
        _, used = dce_jaxpr(jaxpr, [i == 0 for i in range(len(jaxpr.outvars))])
        read = self.flat.rebuild(used[len(fun.jaxpr.constvars) :]).rest
        return tuple(name for index, name in floats.items() if read[index])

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
        return f, self.packing.vector(self.variables.pick(g, "jac"), gradient=True), aux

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
            output, aux = _pair(output, "With has_aux=True, fun must return (value, aux)")
        return as_value(output), jax.tree.map(jnp.asarray, aux)


def with_gradient(
    fun: Callable[..., tuple[Array, Any]], *arguments: Any, forward: bool = False
) -> tuple[Array, Vector, Any]:
    """f, its gradient in the last argument, and aux."""
    *rest, x = arguments

    def twice(x: Vector) -> tuple[Array, tuple[Array, Any]]:
        f, aux = fun(*rest, x)
        return f, (f, aux)

    with full_precision():
        g, (f, aux) = (jax.jacfwd if forward else jax.grad)(twice, has_aux=True)(x)
    return f, tuple(block.astype(x[0].dtype) for block in g), aux


def _constraints_with_gradient(fun: Any, *arguments: Any) -> tuple[Array, Vector, Any]:
    """The work that the constraints add to an evaluation, with one pass back through them."""
    return with_gradient(lambda *a: (jnp.sum(fun(*a) ** 2), None), *arguments)


def as_value(output: Any) -> Array:
    """What the user's function returned as f, checked."""
    if isinstance(output, tuple | list | dict):
        raise TypeError(
            f"fun must return one real number, but it returned a {type(output).__name__}. For "
            "(value, aux) pass has_aux=True; for (value, gradient) pass jac=True."
        )
    if output is None:
        raise TypeError("fun must return one real number, but it returned None.")
    f = jnp.asarray(output)
    if f.size != 1:
        raise TypeError(
            f"fun must return one real number, but it returned an array of shape {f.shape}. "
            "Reduce it, as with jnp.sum(residuals**2)."
        )
    if jnp.iscomplexobj(f):
        raise TypeError(
            "fun must return a real number, but it returned a complex one. Take jnp.real or "
            "jnp.abs of it."
        )
    if not jnp.issubdtype(f.dtype, jnp.floating):
        raise TypeError(f"fun must return a float, but it returned {f.dtype}, with no gradient.")
    return f.reshape(()).astype(f.dtype)


def _has_hessian(both: Any, constants: Any, data: Any, x: Vector) -> bool:
    """Whether JAX can differentiate the gradient. A callback or a custom rule may refuse."""

    def product(constants: Any, data: Any, x: Vector) -> Vector:
        return jax.jvp(lambda x: both(constants, data, x)[1], (x,), (x,))[1]

    try:
        jaxpr = jax.make_jaxpr(product)(constants, data, x).jaxpr
    except Exception:  # each library refuses with an error of its own
        return False
    # This one stands for a custom_vjp, and would only refuse when it is compiled.
    return not any(equation.primitive.name == "custom_lin" for equation in cost.equations(jaxpr))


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
        return cache.trace(function, *examples)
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
