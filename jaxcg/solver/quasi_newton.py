"""The quasi-Newton descent."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg.vectors import Vector
from jaxcg.methods import Method
from jaxcg.rules import directions, preconditioners, restarts
from jaxcg.rules.products import Products
from jaxcg.rules.steps.line import Line, first_trial
from jaxcg.solver.descents import Descent, Update
from jaxcg.solver.state import DirectionState


class QuasiNewton(Descent):
    """d⁺ = −Pg, where P is a limited or a dense memory. A restart empties it."""

    @staticmethod
    def serves(method: Method) -> bool:
        """With a secant memory Py = s, which makes the β of `DK` zero."""
        secant = preconditioners.LimitedMemory | preconditioners.Dense
        is_dk = isinstance(method.direction, directions.DK)
        return is_dk and isinstance(method.preconditioner, secant)

    def recovers(self, state: DirectionState) -> Any:
        # In a narrow valley, a fresh start along −g could not find the way again.
        return state.since_restart > 0

    def must_forget(self, update: Update) -> Any:
        return update.restarted

    def _terms(self, p: Products, state: Any, fresh: Array) -> tuple[Any, Array, Any]:
        return directions.Terms(0), *restarts.ask(self.method.restart, p, -p.g_g, state)

    def _py(self, precondition: Any, y: Vector, s: Vector) -> Vector:
        return s

    def _first_trial(self, line: Line) -> Array:
        step = super()._first_trial(line)
        if self.method.preconditioner != preconditioners.Dense(self_scaled=True):
            return step
        # Self-scaling only ever enlarges H, so a unit step is mostly too long.
        ratio = first_trial("ratio", line)
        return jnp.where(ratio > 0, jnp.minimum(step, ratio), step)
