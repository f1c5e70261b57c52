"""What a traced function costs, read from its operations with no compilation and no clock."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from jax import export, lax
from jax.extend.core import jaxprs_in_params

from jaxcg.rules.preconditioners import Cost

_TRANSCENDENTAL_NAMES = """
    acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf erf_inv
    erfc exp exp2 expm1 igamma igammac lgamma log log1p logistic pow sin sinh tan tanh
"""
_TRANSCENDENTAL = frozenset(_TRANSCENDENTAL_NAMES.split())
_CUBIC = frozenset(("cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"))
_FREE = frozenset(("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice"))
_SERIES = 20  # the operations in a transcendental function's polynomial
_UNKNOWN_TRIPS = 1000  # a loop of unknown length is mostly an adaptive solver
_UNKNOWN_SIZE = 1000  # a symbolic dimension of an export, which mostly counts rows of data
_CALLBACK = 1e8  # the host's work is unknown, and nobody calls back for a cheap function


def of(jaxpr: Any) -> Cost:
    """The operations of one run, and the bytes of all that it makes."""
    costs = [_of_equation(equation) for equation in jaxpr.eqns]
    return Cost(sum(cost.flops for cost in costs), sum(cost.bytes for cost in costs))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Its equations, and those of every function that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def has_low_precision(jaxpr: Any) -> bool:
    """Whether an accelerator may round the inputs of a float32 product in it."""

    def is_low(equation: Any) -> bool:
        precision = equation.params["precision"]
        full = (lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32
        return precision not in full and equation.invars[0].aval.dtype.name in (
            "float32",
            "complex64",
        )

    products = ("dot_general", "conv_general_dilated")
    return any(is_low(e) for e in equations(jaxpr) if e.primitive.name in products)


def _known(dimension: Any) -> int:
    return _UNKNOWN_SIZE if export.is_symbolic_dim(dimension) else dimension


def size(shape: Iterable[Any]) -> int:
    return math.prod(map(_known, shape))


def _of_equation(equation: Any) -> Cost:
    name, params = equation.primitive.name, equation.params
    if inner := [*map(of, jaxprs_in_params(params))]:
        trips = _known(params["length"]) if name == "scan" else 1
        trips = _UNKNOWN_TRIPS if name == "while" else trips
        each = (max if name == "cond" else sum)(cost.flops for cost in inner)
        return Cost(trips * each, max(cost.bytes for cost in inner))
    if name in ("pure_callback", "io_callback", "ffi_call"):
        return Cost(_CALLBACK, 0)
    if name in _FREE:
        return Cost(0, 0)
    inputs, outputs = (
        [v.aval for v in side if hasattr(v.aval, "shape")]
        for side in (equation.invars, equation.outvars)
    )
    made = sum(size(aval.shape) for aval in outputs)
    flops: float = max([made, *(size(aval.shape) for aval in inputs)])
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        flops = 2 * made * size(inputs[0].shape[axis] for axis in contracted)
    elif name == "conv_general_dilated":
        features = inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
        flops = 2 * made * size(inputs[1].shape) / max(_known(features), 1)
    elif name in _CUBIC:
        flops *= _known(inputs[0].shape[-1])
    elif name in ("fft", "sort"):
        flops *= 5 * math.log2(flops + 1)
    elif name in ("gather", "dynamic_slice"):
        flops = made
    elif name in _TRANSCENDENTAL:
        flops *= _SERIES
    return Cost(flops, sum(size(aval.shape) * aval.dtype.itemsize for aval in outputs))
