"""Run JAX code whose loops call Python functions, without writing those loops a second time.

The code is traced with a placeholder for each such call. The loops and branches around a
placeholder then run in Python, and each stretch of operations between them is compiled.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxcg.linalg import float64, xla

Reply = Callable[[Any], Any]  # It answers a request, which is any pytree.
Runner = Callable[..., list[Any]]  # (reply, *operands) -> outputs

# Its operands are the leaves of a request, followed by arrays with the types of the answer.
_request = core.Primitive("host_request")
_request.multiple_results = True
_request.def_abstract_eval(lambda *operands, tree: operands[tree.num_leaves :])


def ask(request: Any, like: Any) -> Any:
    """The placeholder for `reply(request)`, whose answer has the structure and types of `like`."""
    (operands, tree), (examples, answer) = jax.tree.flatten(request), jax.tree.flatten(like)
    return jax.tree.unflatten(answer, _request.bind(*operands, *examples, tree=tree))


class Staged:
    """A function that may call `ask`. It is traced once for each type of its arguments.

    With `in_float64`, it is evaluated as by `float64.call`, and is answered in 64-bit mode.
    """

    def __init__(self, function: Callable[..., Any], in_float64: bool = False) -> None:
        self._function, self._in_float64 = function, in_float64
        self._prepared = functools.lru_cache(maxsize=64)(self._prepare)

    def __call__(self, reply: Reply, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        operands = [v if isinstance(v, jax.Array) else jnp.asarray(v) for v in leaves]
        config: Any = jax.config
        users_modes = config.jax_debug_nans, config.jax_disable_jit

        def answer(request: Any) -> Any:
            with _debugging(*users_modes):
                return reply(request)

        # JAX's debugging modes are meant for the user's code. The solver masks its own NaNs.
        with _debugging(False, False):
            types = tuple(map(jax.typeof, operands))
            closed, outputs, run = self._prepared(tree, types, config.jax_enable_x64)
            run = functools.partial(run, answer if any(users_modes) else reply)
            if not self._in_float64:
                return outputs.unflatten(run(*operands))
            with jax.enable_x64(True):
                return outputs.unflatten(float64.run_widened(run, closed, *operands))

    def _prepare(self, tree: Any, types: tuple[Any, ...], x64: bool) -> tuple[Any, Any, Runner]:
        # Python takes the branches, so they are traced in the form that a CPU gets.
        with xla.for_one_cpu(True):
            trace = jax.make_jaxpr(self._function, return_shape=True)
            closed, shapes = trace(*tree.unflatten(types))
        runner = _runner(float64.widened(closed) if self._in_float64 else closed)
        return closed, jax.tree.structure(shapes), runner


@contextlib.contextmanager
def _debugging(nans: bool, without_jit: bool) -> Iterator[None]:
    with jax.debug_nans(nans), jax.disable_jit(without_jit):
        yield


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
            values.update(zip(e.outvars, xla.bind(e, *_read(values, e.invars)), strict=True))
        return _read(values, outputs)

    return inputs, outputs, lambda _, *operands: stretch(*operands)


def _control_flow(equation: Any) -> Runner:
    """The runner of a request, or of a loop, branch or call that holds one."""
    params = equation.params
    if equation.primitive is _request:
        return functools.partial(_answer, params["tree"])
    if equation.primitive.name == "cond":
        branches = [*map(_runner, params["branches"])]
        return lambda reply, index, *operands: branches[int(index)](reply, *operands)
    if equation.primitive.name != "while":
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
    request, examples = tree.unflatten(operands[: tree.num_leaves]), operands[tree.num_leaves :]
    pairs = zip(jax.tree.leaves(reply(request)), examples, strict=True)
    is_like = lambda value, example: getattr(value, "dtype", None) == example.dtype
    return [v if is_like(v, like) else jnp.asarray(v, like.dtype) for v, like in pairs]


def _has_request(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive is _request or any(map(_has_request, inner))


def _variables(atoms: list[Any]) -> list[Any]:
    return [*dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal))]


def _read(values: dict[Any, Any], atoms: Any) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]
