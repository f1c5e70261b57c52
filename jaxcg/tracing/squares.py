"""What a call does with the residuals of a `Squares`, and whether Levenberg-Marquardt applies."""

import enum
from typing import Any, NamedTuple

import jax

from jaxcg.fitting import jacobian
from jaxcg.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxcg.fitting.squares import Squares
from jaxcg.linalg import vectors
from jaxcg.linalg.vectors import Vector
from jaxcg.tracing import cache, choice, cost

# With more variables, a Jacobian costs as much as a whole quasi-Newton solve often does.
_MOST_VARIABLES = 100
_MOST_ENTRIES = 2**24  # of the Jacobian, for `auto`
_MOST_REQUESTED = 2**30  # the same for "lm", and for JᵀJ


class Use(enum.Enum):
    AUTO = "Levenberg-Marquardt if it is affordable, and then a second try"
    LM = "Levenberg-Marquardt"
    ERRORS = "the covariance"


class Fit(NamedTuple):
    """What tracing the residuals has shown."""

    machine: LevenbergMarquardt | None
    has_forward_mode: bool


def is_lm(method: Any) -> bool:
    return isinstance(method, str) and method.strip().lower() == "lm"


def use(fun: Any, method: Any, arrays: list[Any], has_aux: bool, **others: Any) -> Use | None:
    """`others` are the options that rule Levenberg-Marquardt out unless they are None."""
    if not isinstance(fun, Squares):
        if is_lm(method):
            raise TypeError(
                'method="lm" needs the residuals, not their sum of squares. Call '
                "jaxcg.least_squares(residual, x0), or pass jaxcg.Squares(residual) as fun."
            )
        return None
    if has_aux or others["jac"] is True:
        raise ValueError(
            "A Squares returns only its value, so it takes neither has_aux=True nor jac=True. "
            "Return only the residuals, and compute anything else from result.x."
        )
    given = [name for name, value in others.items() if value is not None]
    if is_lm(method) and given:
        raise ValueError(f'method="lm" does not take {given[0]}. Use method="auto", which does.')
    if is_lm(method):
        return Use.LM
    is_small = sum(array.size for array in arrays) <= _MOST_VARIABLES
    is_open = not given and not cache.jit_is_off() and choice.is_auto(method)
    return Use.AUTO if is_small and is_open else None


def examined(wanted: Use, program: Any, constants: Any, data: Any, x: Vector) -> Fit:
    """Check that JAX can differentiate the residuals forwards, and that J is not too large."""

    def second(constants: Any, data: Any, x: Vector) -> Any:
        return jacobian.second_derivative(lambda x: program(constants, data, x).for_steps, x, x)

    try:
        closed = jax.make_jaxpr(second)(constants, data, x)
        # This primitive stands for a custom_vjp, and would only refuse when it is compiled.
        is_forward = all(e.primitive.name != "custom_lin" for e in cost.equations(closed.jaxpr))
    except Exception:  # Each library refuses with an error of its own.
        is_forward = False
    if wanted is Use.ERRORS:
        return Fit(None, is_forward)
    most = _MOST_ENTRIES if wanted is Use.AUTO else _MOST_REQUESTED
    n = vectors.size(x)
    if is_forward and n * max(n, cost.size(closed.out_avals[0].shape)) <= most:
        return Fit(LevenbergMarquardt(tries_again=wanted is Use.AUTO), is_forward)
    if wanted is Use.LM:
        raise ValueError(
            f'method="lm" needs a Jacobian of at most {most:,} entries, and residuals that jax.jvp '
            'can differentiate twice, which rules out a custom_vjp. Use method="auto".'
        )
    return Fit(None, is_forward)
