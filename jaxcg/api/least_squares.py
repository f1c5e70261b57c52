"""`least_squares`."""

from collections.abc import Callable
from typing import Any

from jaxcg.api.minimize import minimize
from jaxcg.fitting.squares import Squares
from jaxcg.solver.result import Result


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of `residual(x, *args)`, starting from `x0`.

    This is `minimize(Squares(residual, loss, f_scale), x0, args, **options)`. So the result's `fun`
    is that half sum, which SciPy calls the cost, and its `jac` is the gradient.

    >>> import jax.numpy as jnp
    >>> t, seen = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
    >>> fit = least_squares(lambda p: p["a"] * p["q"] ** t - seen, {"a": 1.0, "q": 1.0})
    >>> round(float(fit.x["a"]), 3), round(float(fit.x["q"]), 3)
    (8.0, 0.5)

    Args:
        residual: A function that returns any pytree of real or complex arrays.
        x0: The starting point, as for `minimize`.
        args: Further arguments for `residual`.
        loss: "linear" for ordinary least squares, or the name of a robust loss. See `Squares`.
        f_scale: The size of residual beyond which a robust loss reduces its influence, as in SciPy.
        **options: Other options of `minimize`, such as `bounds`, `fixed` and `method`.

    Returns:
        A `Result`, as from `minimize`.
    """
    if callable(options.get("jac")):
        raise TypeError(
            "least_squares takes no Jacobian, because JAX differentiates the residuals. Leave jac "
            "out, or give the residual function a jax.custom_jvp."
        )
    return minimize(Squares(residual, loss, f_scale), x0, args, **options)
