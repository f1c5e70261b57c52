"""Run float32 code in float64, while JAX's 64-bit mode stays as the user set it.

`call(function, *arguments)` traces the function in the usual dtypes, as one operation that `vmap`
and derivatives can transform. Only when that operation is compiled does each float type in its
trace become float64. So the data, the random draws and the custom derivative rules are exactly
those of the float32 program. The arguments and the results keep their own dtypes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

EPS = float(np.finfo(np.float64).eps)
# These run code that was written for one dtype, so their results have its rounding error.
FOREIGN = frozenset(("pure_callback", "io_callback", "ffi_call", "pallas_call"))
# These depend on the layout of a float's bits, or hand it to the host, but do no arithmetic.
_BITWISE = frozenset(("bitcast_convert_type", "nextafter", "debug_callback", "debug_print"))
_JAX_PRIMITIVES = frozenset(
    value
    for module in (core.primitives, lax, lax.linalg)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
)


def is_available() -> bool:
    """Whether the default device has float64 arithmetic."""
    return jax.default_backend() in ("cpu", "gpu")


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluate `function(*arguments)` in float64, and round the results to their usual dtypes."""
    if not is_available():
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if any(type(effect).__name__ == "ErrorEffect" for effect in closed.effects):
        # `checkify` cannot look inside this operation, so its checks are left out here.
        return call(lambda *arguments: checkify.checkify(function)(*arguments)[1], *arguments)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    operands = [*closed.consts, *jax.tree.leaves(arguments)]
    outputs = _call.bind(*operands, jaxpr=core.ClosedJaxpr(jaxpr, ()))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def rounding_error(closed: Any) -> float:
    """The relative rounding error that is left in a closed jaxpr when `call` evaluates it."""
    return _rounding_error(_without_composites(closed).jaxpr)


def _rounding_error(jaxpr: Any) -> float:
    errors = [EPS]
    for equation in jaxpr.eqns:
        if not is_available() or _is_foreign(equation):
            dtypes = [v.aval.dtype for v in equation.outvars if _is_narrow(v.aval)]
            errors += [float(jnp.finfo(dtype).eps) for dtype in dtypes]
        elif equation.primitive.name != "cond":  # A callback in a branch usually reports an error.
            errors += map(_rounding_error, core.jaxprs_in_params(equation.params))
    return max(errors)


def widened(closed: Any) -> Any:
    """The closed jaxpr with float64 inputs, outputs and arithmetic. Run it in 64-bit mode."""
    return _Widening().parameter(_without_composites(closed))


def _without_composites(closed: Any) -> Any:
    """Expand composite operations, such as `searchsorted` on JAX 0.12, whose types are fixed."""
    expand = getattr(partial_eval, "lower_jaxpr2", None)
    return expand(closed) if expand and closed.jaxpr.is_high else closed


def widen(array: Any) -> Any:
    """Convert a float array to float64, or a complex one to complex128."""
    return _converted(array, wide_dtype(array.dtype))


def wide_dtype(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if jnp.issubdtype(dtype, jnp.floating) else dtype


class _Widening:
    """Rewrites the types in a jaxpr. An inner jaxpr that occurs many times is rewritten once."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}

    def parameter(self, value: Any) -> Any:
        """Widen an operation's parameter if it is a dtype, a dot algorithm or an inner jaxpr."""
        if isinstance(value, np.dtype):
            return wide_dtype(value)
        if isinstance(value, lax.DotAlgorithmPreset):
            is_full = value == lax.DotAlgorithmPreset.F32_F32_F32
            return lax.DotAlgorithmPreset.F64_F64_F64 if is_full else value
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if id(value) not in self._done:
                jaxpr = self._jaxpr(getattr(value, "jaxpr", value))
                is_closed = isinstance(value, core.ClosedJaxpr)
                self._done[id(value)] = (
                    core.ClosedJaxpr(jaxpr, value.consts) if is_closed else jaxpr
                )
            return self._done[id(value)]
        if isinstance(value, tuple) and any(isinstance(v, core.ClosedJaxpr) for v in value):
            parts = map(self.parameter, value)
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
        return value

    def _jaxpr(self, jaxpr: Any) -> Any:
        variables: dict[Any, Any] = {}

        def wide(atom: Any) -> Any:
            if not _is_narrow(atom.aval):
                return atom
            if isinstance(atom, core.Literal):
                narrow: Any = atom.aval
                aval = _wide_aval(narrow)
                return core.Literal(np.asarray(atom.val, narrow.dtype).astype(aval.dtype), aval)
            return variables.setdefault(atom, type(atom)(_wide_aval(atom.aval)))

        def narrow_outputs(outputs: Any) -> list[Any]:
            return [_conversion(v, wide(v)) for v in outputs if _is_narrow(v.aval)]

        equations = narrow_outputs(jaxpr.constvars)
        for equation in jaxpr.eqns:
            invars = [*map(wide, equation.invars)]
            if equation.primitive.name in _BITWISE or _is_foreign(equation):
                narrow = [core.Var(v.aval) if _is_narrow(v.aval) else v for v in equation.invars]
                pairs = zip(invars, narrow, strict=True)
                equations += [_conversion(*pair) for pair in pairs if pair[0] is not pair[1]]
                equations += [equation.replace(invars=narrow), *narrow_outputs(equation.outvars)]
            else:
                params = {name: self.parameter(value) for name, value in equation.params.items()}
                outvars = [*map(wide, equation.outvars)]
                equations.append(equation.replace(invars=invars, outvars=outvars, params=params))
        return jaxpr.replace(
            invars=[*map(wide, jaxpr.invars)], outvars=[*map(wide, jaxpr.outvars)], eqns=equations
        )


def _is_narrow(aval: Any) -> bool:
    return hasattr(aval, "dtype") and wide_dtype(aval.dtype) != aval.dtype


def _wide_aval(aval: Any) -> Any:
    return aval.update(dtype=wide_dtype(aval.dtype)) if _is_narrow(aval) else aval


def _conversion(source: Any, target: Any) -> Any:
    params = dict(new_dtype=target.aval.dtype, weak_type=target.aval.weak_type, sharding=None)
    primitive = lax.convert_element_type_p
    return core.new_jaxpr_eqn([source], [target], primitive, params, core.no_effects)


def _is_foreign(equation: Any) -> bool:
    """Whether an operation must keep its dtypes.

    An operation from another library is widened only if its own shape rule accepts float64.
    """
    primitive, params = equation.primitive, equation.params
    if primitive.name in FOREIGN:
        return True
    is_known = primitive in _JAX_PRIMITIVES or primitive.name in _BITWISE
    if is_known or any(True for _ in core.jaxprs_in_params(params)):
        return False
    wanted = [_wide_aval(v.aval) for v in equation.outvars]
    try:
        with jax.enable_x64(True), equation.ctx.manager:
            inputs = [_wide_aval(v.aval) for v in equation.invars]
            params = {name: _Widening().parameter(value) for name, value in params.items()}
            outputs, _ = primitive.abstract_eval(*inputs, **params)
    except Exception:  # Each library refuses with its own type of error.
        return True
    pairs = zip(outputs if primitive.multiple_results else [outputs], wanted, strict=True)
    return any(getattr(a, "dtype", None) != getattr(b, "dtype", None) for a, b in pairs)


def run_widened(evaluate: Callable[..., Any], jaxpr: Any, *operands: Any) -> list[Any]:
    """Widen the operands, `evaluate` the widened form of `jaxpr`, and round its results."""
    pairs = zip(evaluate(*map(widen, operands)), jaxpr.out_avals, strict=True)
    return [_converted(jnp.asarray(value), aval.dtype) for value, aval in pairs]


def _converted(array: Any, dtype: Any) -> Any:
    return array if array.dtype == dtype else lax.convert_element_type(array, dtype)


def _lower(context: Any, *operands: Any, jaxpr: Any) -> Any:
    evaluate = core.jaxpr_as_fun(widened(jaxpr))
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(run_widened, evaluate, jaxpr))(context, *operands)


def _batch(axis: Any, operands: Any, dimensions: Any, *, jaxpr: Any) -> Any:
    """The rule for `vmap`. A result that is the same in all lanes stays unbatched."""
    is_batched = [False] * len(jaxpr.out_avals)
    observe = jax.custom_batching.custom_vmap(lambda outputs: outputs)

    @observe.def_vmap
    def record(size: int, batched: Any, outputs: Any) -> Any:
        is_batched[:] = batched[0]
        return outputs, batched[0]

    def lanes(*operands: Any) -> list[Any]:
        lane = lambda *operands: observe(core.jaxpr_as_fun(jaxpr)(*operands))
        names = dict(axis_name=axis.name, axis_size=axis.size, spmd_axis_name=axis.spmd_name)
        outputs = jax.vmap(lane, tuple(dimensions), **names)(*operands)
        return [v if flag else v[0] for v, flag in zip(outputs, is_batched, strict=True)]

    return call(lanes, *operands), [0 if flag else None for flag in is_batched]


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any) -> Any:
    """The rule for `jvp`. The tangents get a separate linear operation, which can be transposed."""
    nonzero = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def derivative(primals: Any, nonzero: dict[int, Any]) -> Any:
        function = functools.partial(_with_operands, jaxpr, primals)
        outputs = jax.jvp(function, ({i: primals[i] for i in nonzero},), (nonzero,))[1]
        return [None if v.dtype == jax.dtypes.float0 else v for v in outputs]

    pairs = zip(call(derivative, primals, nonzero), jaxpr.out_avals, strict=True)
    outputs = [ad.Zero(aval.to_tangent_aval()) if v is None else v for v, aval in pairs]
    return _call.bind(*primals, jaxpr=jaxpr), outputs


def _transpose(cotangents: Any, *operands: Any, jaxpr: Any) -> Any:
    linear = {i: v.aval for i, v in enumerate(operands) if ad.is_undefined_primal(v)}
    known = [None if i in linear else v for i, v in enumerate(operands)]
    given = {i: v for i, v in enumerate(cotangents) if type(v) is not ad.Zero}

    def pull_back(known: Any, given: dict[int, Any]) -> Any:
        def function(unknown: dict[int, Any]) -> dict[int, Any]:
            outputs = _with_operands(jaxpr, known, unknown)
            return {i: outputs[i] for i in given}

        zeros = {i: ad.instantiate_zeros(ad.Zero(aval)) for i, aval in linear.items()}
        return jax.vjp(function, zeros)[1](given)[0]

    results = call(pull_back, known, given)
    return [results.get(i) for i in range(len(operands))]


def _with_operands(jaxpr: Any, operands: Any, replaced: dict[int, Any]) -> Any:
    return core.jaxpr_as_fun(jaxpr)(*(replaced.get(i, v) for i, v in enumerate(operands)))


def _run_eagerly(*operands: Any, jaxpr: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, jaxpr=jaxpr))(*operands)


_call = core.Primitive("in_float64")
_call.multiple_results = True
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # `widened` expands composites
_call.def_impl(_run_eagerly)
_call.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
