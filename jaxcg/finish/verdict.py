"""Whether a stall is a minimum: one function of plain numbers.

The test is Newton's, by the decrement g·H⁻¹g (Boyd and Vandenberghe, 2004, section 9.5.1), with
the noise level of f in place of a tolerance (Moré and Wild, 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linalg.scalars import first_of
from jaxcg.solver.result import Cause, Status

_IDLE_TESTS = 2  # one follows the Newton step, and one the method's own steps
_KEPT = 1e-3  # of the predicted reduction; at a kink, steps achieve less


class Evidence(NamedTuple):
    """What a test measured. The numbers but `step` are amounts of f."""

    decrement: Array
    noise: Array  # the noise level
    underflow: float  # a decrement below this is about to be lost
    tolerance: Array | float  # ftol·|f|, or 0
    step: Array  # the Newton step's size relative to x, where 1 is small enough to be the last
    fall: Array  # of f, below its lowest at any test before
    steepest: Array  # the decrement of steepest descent in the scaled variables
    search_noise: Array  # the noise that searches have met, over longer steps than a test's
    running_off: Array  # whether x has lately grown by a tenth with no fall in f to show for it
    spent: Array  # whether f, or its curvature along some direction, has sunk into the noise
    blocked: Array  # whether f would not follow its gradient


class Past(NamedTuple):
    """The best of the tests before."""

    decrement: Array
    step: Array
    idle_tests: Array  # in a row, that showed no progress


class Verdict(NamedTuple):
    status: Array  # RUNNING to go on. CONVERGED still needs the look beside x.
    cause: Array
    past: Past  # with this test


def verdict(now: Evidence, past: Past, to_rounding: bool = True) -> Verdict:
    """Without `to_rounding`, the user gave a `gtol`, and only the `tolerance` is a success."""
    lower = now.fall > now.noise + _KEPT * jnp.minimum(past.decrement, now.decrement)
    halved = (now.decrement < past.decrement / 2) | (now.step < past.step / 2)
    idle = jnp.where(lower | halved, 0, past.idle_tests + 1)
    given_up = idle >= _IDLE_TESTS

    # f cannot show a smaller reduction than its noise, but the gradient may still lead x on.
    at_noise = now.decrement <= now.noise + now.underflow
    minimum = at_noise & ((now.step <= 1) | given_up) & to_rounding
    # In a long curved valley each step predicts little, so the decrement must be falling too.
    converging = (now.decrement < past.decrement / 4) & (past.decrement < jnp.inf)
    minimum |= (now.decrement <= now.tolerance) & converging
    minimum |= now.decrement < _KEPT * now.tolerance

    noisy = now.decrement <= now.search_noise
    status = first_of(
        (minimum & now.running_off & now.spent, Status.PRECISION_LIMIT),
        (minimum, Status.CONVERGED),
        (given_up & now.blocked & ~noisy & ~now.running_off, Status.SEARCH_FAILED),
        (given_up, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    cause = first_of(
        (now.running_off, Cause.RUNAWAY),
        (noisy | at_noise, Cause.NOISE),
        # Steepest descent could make visible progress, were f smooth.
        (now.steepest > now.noise + now.search_noise, Cause.KINK),
        otherwise=Cause.VALLEY,
    )
    best = jnp.minimum(past.decrement, now.decrement), jnp.minimum(past.step, now.step)
    return Verdict(status, cause, Past(*best, idle))
