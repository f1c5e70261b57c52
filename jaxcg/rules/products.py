"""The record of scalars that direction rules and restarts read."""

import dataclasses

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Products:
    """Inner products after the step s = αd, which took the gradient from g0 to g = g0 + y.

    `g_y` is g·y, and so on. With a preconditioner P, products of two gradients take P between
    them and `d_d` is d·P⁻¹d. A product that no rule reads is never computed.

    Attributes:
        alpha: The step α.
        f, f0: The objective after and before the step.
        k: The iterations done, this one included.
        since_restart: The iterations done since the last restart, this one included.
        n: The number of real variables.
        scale: 1, unless the gradient is so large or small that its powers would leave the dtype's
            range. Then it is a power of two, and every product, `f` and `f0` are multiplied by
            its square. Ratios of products need not mind it.
    """

    g_g: Array
    g_y: Array
    g_d: Array
    d_y: Array
    g0_g0: Array
    g0_d: Array
    y_y: Array
    d_d: Array
    g_g0: Array
    alpha: Array
    f: Array
    f0: Array
    k: Array
    since_restart: Array
    n: int = dataclasses.field(metadata={"static": True})
    scale: Array | float = 1.0
