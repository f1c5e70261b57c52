"""Run float64 code whose loops call the objective on the host, without writing those loops again.

The code is traced with a placeholder for each request to the objective. The loops and branches
around a placeholder then run in Python, and each stretch of operations between them is compiled.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxcg.linalg import float64
from jaxcg.linalg.vectors import Vector
from jaxcg.solver.state import Kind, Request
from jaxcg.spaces.space import Point
from jaxcg.tracing.interpreter import bind

Reply = Callable[[Request, Any], Any]  # as `Objective.reply`
Runner = Callable[..., list[Any]]  # (reply, *operands) -> outputs

# It takes the leaves of (request, penalty), and gives f and then a vector like the request's x.
_request = core.Primitive("host_request")
_request.multiple_results = True


@_request.def_abstract_eval
def _request_types(*operands: Any, tree: Any) -> list[Any]:
    x = tree.unflatten(operands)[0].x
    return [jax.core.ShapedArray((), x[0].dtype), *x]


def _placeholder(request: Request, penalty: Any) -> tuple[Array, Vector]:
    operands, tree = jax.tree.flatten((request, penalty))
    f, *blocks = _request.bind(*operands, tree=tree)
    return f, tuple(blocks)


def evaluate(x: Vector, penalty: Any) -> Point:
    """Stands for `Objective.evaluate`. The derivative of its gradient is a request too."""

    @jax.custom_jvp
    def value_and_gradient(x: Vector, penalty: Any) -> tuple[Array, Vector]:
        return _placeholder(Request(Kind.GRADIENT, x), penalty)

    @value_and_gradient.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        product = Request(Kind.PRODUCT, primals[0], tangents[0])
        return value_and_gradient(*primals), _placeholder(product, primals[1])

    return Point(x, *value_and_gradient(x, penalty))


def call(function: Callable[..., Any], reply: Reply, *arguments: Any) -> Any:
    """As `float64.call`, where `reply` answers the function's requests in 64-bit mode."""
    operands, tree = jax.tree.flatten(jax.tree.map(jax.numpy.asarray, arguments))
    closed, outputs, run = _prepared(function, tree, tuple(map(jax.typeof, operands)))
    with jax.enable_x64(True):
        return outputs.unflatten(
            float64.run_widened(functools.partial(run, reply), closed, *operands)
        )


@functools.lru_cache(maxsize=64)
def _prepared(function: Any, tree: Any, types: tuple[Any, ...]) -> tuple[Any, Any, Runner]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*tree.unflatten(types))
    return closed, jax.tree.structure(shapes), _runner(float64.widened(closed))


def _runner(closed: Any) -> Runner:
    """A function that evaluates a closed jaxpr."""
    jaxpr, stages = closed.jaxpr, []
    groups = [(key, [*group]) for key, group in itertools.groupby(jaxpr.eqns, _has_request)]
    for index, (has_request, equations) in enumerate(groups):
        if has_request:
            stages += [(e.invars, e.outvars, _control_flow(e)) for e in equations]
        else:
            later = [v for _, group in groups[index + 1 :] for e in group for v in e.invars]
            stages.append(_compiled(equations, _variables([*later, *jaxpr.outvars])))

    def run(reply: Reply, *operands: Any) -> list[Any]:
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True)
        )
        for inputs, outputs, stage in stages:
            values.update(zip(outputs, stage(reply, *_read(values, inputs)), strict=True))
        return _read(values, jaxpr.outvars)

    return run


def _compiled(equations: list[Any], needed: list[Any]) -> tuple[list[Any], list[Any], Runner]:
    """The inputs and the outputs of some equations, and one compiled function for them all."""
    defined = {v for equation in equations for v in equation.outvars}
    inputs = [v for v in _variables([v for e in equations for v in e.invars]) if v not in defined]
    outputs = [v for v in needed if v in defined]

    @jax.jit
    def stretch(*operands: Any) -> list[Any]:
        values = dict(zip(inputs, operands, strict=True))
        for e in equations:
            values.update(zip(e.outvars, bind(e, *_read(values, e.invars)), strict=True))
        return _read(values, outputs)

    return inputs, outputs, lambda _, *operands: stretch(*operands)


def _control_flow(equation: Any) -> Runner:
    params = equation.params
    if equation.primitive is _request:
        return functools.partial(_answer, params["tree"])
    if equation.primitive.name == "cond":
        branches = [*map(_runner, params["branches"])]
        return lambda reply, index, *operands: branches[int(index)](reply, *operands)
    if equation.primitive.name != "while":  # a call of a function
        [inner] = [value for value in params.values() if isinstance(value, core.ClosedJaxpr)]
        return _runner(inner)
    condition, body = _runner(params["cond_jaxpr"]), _runner(params["body_jaxpr"])
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(reply: Reply, *operands: Any) -> list[Any]:
        carry = [*operands[last:]]
        while condition(reply, *operands[:first], *carry)[0]:
            carry = body(reply, *operands[first:last], *carry)
        return carry

    return loop


def _answer(tree: Any, reply: Reply, *operands: Any) -> list[Any]:
    request, penalty = tree.unflatten(operands)
    answer = reply(request, penalty)
    f, vector = (answer[0].f, answer[1]) if request.kind is Kind.PRODUCT else (answer.f, answer.g)
    return [v if v.dtype == "float64" else v.astype("float64") for v in (f, *vector)]


def _has_request(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive is _request or any(map(_has_request, inner))


def _variables(atoms: list[Any]) -> list[Any]:
    return [*dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal))]


def _read(values: dict[Any, Any], atoms: Any) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]
