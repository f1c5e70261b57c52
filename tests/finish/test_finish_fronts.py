"""The finish with callbacks, limits and `Solver`, and where float64 is not to be had."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.drivers import slices, stepper
from jaxcg.linalg import float64

pytestmark = pytest.mark.usefixtures("single_precision")
YEARS = np.arange(1995.0, 2025)
PARABOLA = np.float32(np.c_[YEARS**0, YEARS, YEARS**2])
SEEN = np.float32(((YEARS - 2010) / 10) ** 2 + np.sin(YEARS))
SOLUTION = np.linalg.lstsq(PARABOLA / [1, 2e3, 4e6], np.float64(SEEN))[0] / [1, 2e3, 4e6]


def misfit(w):
    residuals = jnp.sum(PARABOLA * w, 1) - SEEN
    return jnp.sum(residuals**2), residuals


def in_numpy(w, dtype=None):
    features, w = np.asarray(PARABOLA, dtype), np.asarray(w, dtype)
    residuals = features @ w - SEEN
    return residuals @ residuals, 2 * residuals @ features


def test_its_result_is_an_iterate_like_any_other():
    seen, options = [], dict(has_aux=True, history=200)
    result = jaxcg.minimize(misfit, np.zeros(3), callback=seen.append, **options)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, SOLUTION, rtol=1e-5)
    assert [now.nit for now in seen] == [*range(1, result.nit + 1)]
    np.testing.assert_array_equal(seen[-1].x, result.x)
    assert result.history.fun[result.nit - 1] == result.fun
    assert result.fun == pytest.approx(float(np.sum(result.aux**2)), rel=1e-6)
    # These are residuals of terms near 40,000, so they carry that number's rounding error.
    np.testing.assert_allclose(result.aux, PARABOLA @ np.float64(result.x) - SEEN, atol=0.02)
    for maxfev in range(1, int(result.nfev + result.nhev), 3):
        cut = jaxcg.minimize(misfit, np.zeros(3), callback=seen.append, maxfev=maxfev, **options)
        assert cut.status == Status.EVALUATION_LIMIT and cut.nfev + cut.nhev <= maxfev


def test_a_solver_that_is_saved_at_every_step_ends_as_one_that_is_not():
    solver = jaxcg.Solver(misfit, has_aux=True)
    state = start = solver.init(np.zeros(3))
    while solver.result(state).status == Status.RUNNING:
        state = solver.step(solver.load(solver.save(state)))
    assert solver.result(state).success
    jax.tree.map(np.testing.assert_array_equal, *map(solver.result, (state, solver.run(start))))


def test_numpy_code_is_called_with_float64_and_may_refuse_or_ignore_it():
    def refusing(x):
        if x.dtype != np.float32:
            raise TypeError("Only float32 is supported.")
        return np.sum(np.cosh(np.asarray(x) - 2)), np.sinh(np.asarray(x) - 2)

    solve = lambda fun: jaxcg.minimize(fun, np.zeros(3), jac=True, jit=False)
    line = lambda w: in_numpy(np.asarray(w) * [1, 1, 0], np.float64)
    wide = solve(lambda w: (line(w)[0], line(w)[1] * [1, 1, 0]))
    assert wide.success
    np.testing.assert_allclose(wide.x[:2], np.polyfit(YEARS, SEEN, 1)[::-1], rtol=1e-5)
    narrow = solve(refusing)
    assert narrow.success and np.allclose(narrow.x, 2)
    assert not solve(lambda w: in_numpy(w, np.float32)).success


def test_a_valley_that_a_float32_callback_cannot_resolve_is_a_failure():
    on_host = lambda w: jax.tree.map(np.float32, in_numpy(w, np.float32))
    fun = lambda w: jax.pure_callback(on_host, (jax.typeof(w[0]), jax.typeof(w)), w)
    assert not jaxcg.minimize(fun, np.zeros(3), jac=True).success


def test_a_device_without_float64_solves_what_it_can_resolve(monkeypatch):
    monkeypatch.setattr(float64, "is_available", lambda: False)

    def fun(w, features):
        return jnp.sum((jnp.sum(features * w, 1) - SEEN) ** 2)

    solve = jax.jit(lambda features: jaxcg.minimize(fun, np.zeros(3), (features,)))
    centred = np.float32(np.vander(YEARS - 2010, 3))
    assert "f64" not in solve.lower(centred).as_text()
    assert solve(centred).success and not solve(PARABOLA).success
    np.testing.assert_allclose(solve(centred).x, np.polyfit(YEARS - 2010, SEEN, 2), rtol=1e-4)


def test_a_gtol_compiles_no_float64():
    solve = jax.jit(lambda x: jaxcg.minimize(misfit, x, has_aux=True, gtol=1e-3))
    assert "f64" not in solve.lower(np.zeros(3, np.float32)).as_text()


def test_a_long_finish_gives_the_same_answer_and_heeds_the_time_limit(monkeypatch):
    monkeypatch.setattr(stepper, "_LONG_FINISH", 0)
    result = jaxcg.minimize(misfit, np.zeros(3), has_aux=True)
    assert result.success
    np.testing.assert_allclose(result.x, SOLUTION, rtol=1e-5)

    def is_late(clock):
        clock.stop()
        return True

    monkeypatch.setattr(slices.Clock, "is_late", is_late)  # only the finish asks this
    late = jaxcg.minimize(misfit, np.zeros(3), has_aux=True, max_time=1e6)
    assert late.status == Status.TIME_LIMIT and late.nhev == 0 and late.fun > result.fun
