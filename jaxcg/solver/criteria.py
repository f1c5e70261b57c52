"""The user's tolerances and limits."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.rules.settings import static
from jaxcg.solver.state import MOST, Counts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Criteria:
    """When to stop. None means that there is no such test."""

    maxiter: Array
    maxfev: Array | None = None
    gtol: Array | None = None
    ftol: Array | None = None
    ftarget: Array | None = None
    norm: float = static(jnp.inf)
    maxls: Array | None = None  # the trials of one search

    @property
    def needs_hessian(self) -> bool:
        """Whether the Newton finish decides success."""
        return self.gtol is None or self.ftol is not None

    def checks(self) -> list[Array]:
        """The conditions on the values. A traced value cannot be checked until the solve runs."""
        lows = (self.maxiter, 0), (self.maxfev, 1), (self.gtol, 0), (self.ftol, 0)
        return [v >= least for v, least in (*lows, (self.ftarget, -jnp.inf)) if v is not None]

    def excess(self, g: Array) -> Array:
        """A term whose sum over the gradient is at most 1 exactly when its norm is within gtol."""
        gtol = 0 if self.gtol is None else self.gtol
        if self.norm == jnp.inf or self.gtol is None:
            return jnp.where(jnp.abs(g) <= gtol, 0, jnp.full_like(g, 2))
        power = int(self.norm) if self.norm % 1 == 0 else self.norm
        return (jnp.abs(g) * jnp.where(g == 0, 0, 1 / gtol)) ** power

    def evaluations_left(self, counts: Counts) -> Any:
        return (MOST if self.maxfev is None else self.maxfev) - counts.work
