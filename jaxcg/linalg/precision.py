"""Matrix products at full precision, in the form that a CPU runs quickly.

From JAX 0.12.2, a CPU takes up to 10 times as long for a matrix times a vector at "highest". Naming
the dtype's own algorithm avoids that, but a TPU lacks it, so the platform of the lowering chooses.
`python -m benchmarks precision` measures what that earns.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr

_HIGHEST = (lax.Precision.HIGHEST,) * 2
_ALGORITHMS = {
    "float32": lax.DotAlgorithmPreset.F32_F32_F32,
    "float64": lax.DotAlgorithmPreset.F64_F64_F64,
}
_HIGHEST_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
_OTHER_WORLDS = ("shard_map", "pallas_call")  # their types mean nothing outside them


def chosen() -> str | None:
    """The default precision of matrix products, if the user has set one."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """A context in which matrix products have full precision, unless the user has chosen one.

    By default, a GPU rounds the inputs of a float32 product to TF32, which keeps 10 bits.
    """
    return jax.default_matmul_precision(chosen() or "highest")


def at_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that every call runs under `full_precision`."""

    def wrapped(*arguments: Any) -> Any:
        with full_precision():
            return function(*arguments)

    return wrapped


def full(product: Callable[..., Array], a: Array, b: Array) -> Array:
    """`product(a, b, precision=...)`, which no platform may round."""
    highest = functools.partial(product, precision=_HIGHEST)
    if (algorithm := _algorithm(a, b)) is None:
        return highest(a, b)
    named = functools.partial(product, precision=algorithm)
    return lax.platform_dependent(a, b, cpu=named, default=highest)


def quickened(jaxpr: Any) -> Any:
    """The same program, with each product at "highest" changed to `full`."""
    return jaxpr.replace(eqns=[*map(_quickened, jaxpr.eqns)]) if _HIGHEST_IS_SLOW else jaxpr


def _quickened(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "dot_general" and params["precision"] == _HIGHEST:
        a, b, out = (v.aval for v in (*equation.invars, *equation.outvars))
        if _algorithm(a, b, out) is None:
            return equation
        (call,) = _product(equation.primitive, tuple(params.items()))(a, b).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    if name in _OTHER_WORLDS:
        return equation
    inner = {key: quickened(v) for key, v in params.items() if isinstance(v, Jaxpr)}
    if name == "cond":
        inner["branches"] = tuple(map(quickened, params["branches"]))
    return equation.replace(params=params | inner) if inner else equation


@functools.lru_cache(maxsize=64)
def _product(primitive: Any, params: tuple[Any, ...]) -> Callable[..., Any]:
    """From the operands' types to a jaxpr of one call."""
    product = functools.partial(full, functools.partial(primitive.bind, **dict(params)))
    return jax.make_jaxpr(jax.jit(product))


def _algorithm(*arrays: Any) -> Any:
    name, *others = {array.dtype.name for array in arrays}
    return _ALGORITHMS.get(name) if _HIGHEST_IS_SLOW and not others else None
