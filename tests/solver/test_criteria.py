"""`ftol`, `ftarget` and `max_change`, and the warning about a float that stays fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Recorder, rosenbrock, start

import jaxcg
from jaxcg import Status


def test_ftol_bounds_the_decrease_that_is_left_even_on_a_slow_valley():
    fun, counts = lambda x: rosenbrock(x) + 1, []
    for ftol in (1e-1, 1e-3, 1e-8):
        result = jaxcg.minimize(fun, np.zeros(10), ftol=ftol, gtol=0.0)
        assert result.success and result.fun - 1 <= ftol * result.fun
        counts.append(int(result.nit))
    assert counts == sorted(set(counts))


def test_the_first_criterion_met_is_a_success_in_each_lane():
    solve = lambda target: jaxcg.minimize(
        rosenbrock, start(), method="cg", gtol=1e-3, ftarget=target, history=99
    )
    runs = jax.vmap(solve)(np.array([1e9, 1.0, -1.0, np.nan]))
    assert runs.status.tolist() == [0, 0, 0, Status.INVALID_SETTING] and runs.nit[0] == 0
    assert runs.fun[1] <= 1 < runs.history.fun[1, runs.nit[1] - 2]
    assert abs(runs.jac[2]).max() <= 1e-3


def test_no_trial_changes_a_variable_by_more_than_max_change():
    fun, iterates = Recorder(lambda x: jnp.sum((x - np.array([50, -3])) ** 2)), [(1, np.zeros(2))]
    note = lambda result: iterates.append((int(result.nfev + result.nhev), result.x))
    result = jaxcg.minimize(fun, np.zeros(2), max_change=[2, 0.1], callback=note)
    assert result.success and result.nit >= 30
    np.testing.assert_allclose(result.x, [50, -3])
    for (begin, origin), (end, _) in zip(iterates, iterates[1:], strict=False):  # noqa: RUF007
        assert np.all(np.abs(np.array(fun.points[begin:end]) - origin) <= [2, 0.1])


@pytest.mark.parametrize(
    ("option", "words"),
    [
        (dict(ftol=-1), "ftol must be at least 0"),
        (dict(ftarget=np.nan), "ftarget must be"),
        (dict(max_change=0), "max_change must be positive"),
        (dict(max_change=np.ones(3)), "shaped like x0"),
    ],
)
def test_a_bad_criterion_names_its_cause(option, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize(rosenbrock, start(), **option)
