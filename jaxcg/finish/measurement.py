"""What the dense and the matrix-free measurement share."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.finish.site import JITTER
from jaxcg.linalg.scalars import over_or
from jaxcg.linalg.vectors import Vector

NOISE_MARGIN = 4  # a few samples seldom show the largest error that noise can make
# A look's first probe raises f by so many noise levels, and along the Newton step by their square.
# There a cubic term that has stalled the descent outweighs the quadratic.
LOOK = 100
NEGATIVE_WEIGHT = 4 * LOOK**0.5  # a negative curvature outweighs the other parts of a look
NEAR_NOISE = NOISE_MARGIN**3  # noise levels: further samples may yet show that such is noise
NOISY = 256  # roundings of f: no plain sum loses so much
ENOUGH = 1e-12  # in float64, digits of x beyond the twelfth are not worth their evaluations


def underflow(dtype: Any) -> float:
    """The amount of f whose rounding error is the least normal number."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


class Stage(enum.IntEnum):
    """What the products are for."""

    NONE = 0  # the finish has only just got its turn
    SCALE = 1
    NEWTON = 2
    SADDLE = 3  # a direction of negative curvature, to which the gradient can be blind
    LOOK = 4


class Levels(NamedTuple):
    """The sizes that a measurement is compared with, as amounts of f."""

    noise: Array  # the noise level
    size: Array  # ‖x / s‖²
    steepest: Array  # ‖Sg‖², the decrement of steepest descent

    @property
    def least_curvature(self) -> Array:
        """Below this, a look's first probe would move x by more than half of its size."""
        return jnp.minimum(over_or(1, 4 * LOOK * self.noise, self.size), 1)

    def faked(self, eps: float) -> Array:
        """The curvature that a bent valley or symmetry shows just because x is off its floor."""
        off = jnp.sqrt(over_or(0, self.steepest, self.size)) + JITTER * eps
        return jnp.minimum(NOISE_MARGIN * off, eps**0.5)

    def radius(self, root_f: Array) -> Array:
        """The trust radius in z, for a direction whose curvature sets no limit: a tenth of x."""
        return jnp.maximum(jnp.sqrt(self.size) / 10, root_f)


class Newton(NamedTuple):
    step: Vector  # −|H|⁻¹g
    decrement: Array  # g·|H|⁻¹g, twice the predicted reduction
    residual: Array  # ‖S(Hd + g)‖², where the solve was cut short
    level: Any = False  # whether f is level along some direction: a symmetry, or a valley's end


class Measurement(NamedTuple):
    """A test in progress."""

    stage: Array
    taken: Array  # the products of this stage
    ready: Array  # whether they are all in
    f_noise: Array  # the largest error that a sample has shown
    g_noise: Vector  # the same of each entry of g, with the effect of the jitter
    levels: Levels
    work: Any  # of `dense` or `krylov`
    look: Any
