"""Decide how a call uses the residuals of a `Squares`, and if Levenberg-Marquardt applies."""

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
_AUTO_MAX_VARIABLES = 100
_AUTO_MAX_ENTRIES = 2**24  # The largest Jacobian or JᵀJ for which "auto" uses Levenberg-Marquardt.
_LM_MAX_ENTRIES = 2**30  # The same limit when the user asks for method="lm".


class Use(enum.Enum):
    """What a call needs the residuals for."""

    AUTO = "Levenberg-Marquardt if it is affordable, and then a second try"
    LM = "Levenberg-Marquardt"
    ERRORS = "the covariance"


class Fit(NamedTuple):
    """The Levenberg-Marquardt solver, if it applies, and whether `jax.jvp` gives the Jacobian."""

    machine: LevenbergMarquardt | None
    has_forward_mode: bool


def is_lm(method: Any) -> bool:
    return isinstance(method, str) and method.strip().lower() == "lm"


def use(fun: Any, method: Any, arrays: list[Any], has_aux: bool, **others: Any) -> Use | None:
    """Return what the call needs the residuals for, or None if it needs only f.

    `others` are the options of `minimize` that rule out Levenberg-Marquardt unless they are None.
    """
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
    is_small = sum(array.size for array in arrays) <= _AUTO_MAX_VARIABLES
    is_automatic = not given and not cache.jit_is_off() and choice.is_auto(method)
    return Use.AUTO if is_small and is_automatic else None


def plan_fit(purpose: Use, residuals: Any, constants: Any, data: Any, x: Vector) -> Fit:
    """Use Levenberg-Marquardt if the residuals allow forward mode and the Jacobian is small."""

    def second_derivative(constants: Any, data: Any, x: Vector) -> Any:
        return jacobian.second_derivative(lambda x: residuals(constants, data, x).for_steps, x, x)

    try:
        closed = jax.make_jaxpr(second_derivative)(constants, data, x)
        has_forward_mode = not cost.has_custom_vjp_tangent(closed.jaxpr)
    except Exception:  # Each library refuses with an error of its own.
        has_forward_mode = False
    if purpose is Use.ERRORS:
        return Fit(None, has_forward_mode)
    limit = _AUTO_MAX_ENTRIES if purpose is Use.AUTO else _LM_MAX_ENTRIES
    n = vectors.size(x)
    if has_forward_mode and n * max(n, cost.size(closed.out_avals[0].shape)) <= limit:
        return Fit(LevenbergMarquardt(tries_again=purpose is Use.AUTO), has_forward_mode)
    if purpose is Use.LM:
        raise ValueError(
            f'method="lm" needs a Jacobian of at most {limit:,} entries, and residuals that '
            'jax.jvp can differentiate twice, which rules out a custom_vjp. Use method="auto".'
        )
    return Fit(None, has_forward_mode)
