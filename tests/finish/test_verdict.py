"""The verdict, on plain numbers."""

import jax
import numpy as np
import pytest

from jaxcg import Status
from jaxcg.finish.verdict import Evidence, Past, verdict
from jaxcg.solver.result import Cause, message

# A decrement of 1 is far above a noise level of 1e-6, and this test shows no progress.
STUCK = dict(
    decrement=1.0,
    noise=1e-6,
    underflow=1e-30,
    tolerance=0.0,
    step=50.0,
    fall=0.0,
    steepest=1e-7,
    search_noise=0.0,
    running_off=False,
    spent=False,
    blocked=False,
)
FIRST, ONCE_IDLE = (np.inf, np.inf, 0), (1.0, 50.0, 1)


def judge(past, to_rounding=True, **changes):
    now, past = jax.tree.map(np.asarray, (Evidence(**STUCK | changes), Past(*past)))
    return verdict(now, past, to_rounding)


@pytest.mark.parametrize(
    ("past", "changes", "status"),
    [
        (FIRST, dict(decrement=1e-7, step=0.5), Status.CONVERGED),
        (FIRST, dict(decrement=1e-5, step=0.5), Status.RUNNING),  # f could show this step
        (FIRST, dict(decrement=1e-7), Status.RUNNING),  # the gradient still leads x on
        ((1e-7, 50.0, 1), dict(decrement=1e-7), Status.CONVERGED),  # but to no avail
        (FIRST, dict(decrement=1e-7, step=0.5, to_rounding=False), Status.RUNNING),
        (ONCE_IDLE, dict(fall=0.1), Status.RUNNING),
        (ONCE_IDLE, dict(decrement=0.2), Status.RUNNING),
        (ONCE_IDLE, dict(step=20.0), Status.RUNNING),
        ((1.0, 50.0, 0), {}, Status.RUNNING),
        (ONCE_IDLE, dict(blocked=True), Status.SEARCH_FAILED),
        (FIRST, dict(tolerance=2.0), Status.RUNNING),  # it may be a long curved valley
        ((5.0, 50.0, 0), dict(tolerance=2.0), Status.CONVERGED),
        (FIRST, dict(tolerance=2e3), Status.CONVERGED),
    ],
)
def test_the_status(past, changes, status):
    assert judge(past, **changes).status == status


@pytest.mark.parametrize(
    ("changes", "cause", "words"),
    [
        ({}, Cause.VALLEY, "valley"),
        (dict(steepest=0.5), Cause.KINK, "kink"),
        (dict(search_noise=2.0, blocked=True), Cause.NOISE, "Noise"),
        (dict(running_off=True, blocked=True), Cause.RUNAWAY, "No minimum is near"),
        (
            dict(decrement=1e-31, noise=1e-38, step=0.5, running_off=True, spent=True),
            Cause.RUNAWAY,
            "off",
        ),
    ],
)
def test_a_failure_names_its_cause_and_advises_float64_only_in_float32(changes, cause, words):
    found = judge(ONCE_IDLE, **changes)
    assert (found.status, found.cause) == (Status.PRECISION_LIMIT, cause)
    double, single = (message(found.status, int(cause), narrow=narrow) for narrow in (False, True))
    assert words in double and "float64" not in double
    assert ("float64" in single) == (cause in (Cause.VALLEY, Cause.NOISE))


def test_no_decrement_above_the_noise_and_the_tolerance_is_a_success():
    rng, count = np.random.default_rng(0), 10_000
    numbers = {
        name: rng.random(count) < 0.5 if type(v) is bool else 10 ** rng.uniform(-9, 9, count)
        for name, v in STUCK.items()
    }
    past = *10 ** rng.uniform(-9, 9, (2, count)), rng.integers(0, 3, count)
    now, success = Evidence(**numbers), judge(past, **numbers).status == Status.CONVERGED
    allowed = np.maximum(now.noise + now.underflow, now.tolerance)
    assert success.any() and np.all((now.decrement <= allowed)[np.asarray(success)])
