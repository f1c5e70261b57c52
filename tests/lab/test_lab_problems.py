import csv
import importlib
import math
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxcg.lab import problems

# Reference figures at x0 and at x0 + 0.1 sin(i). The last column names the independent
# implementations that they agree with.
with (Path(__file__).parent / "values.csv").open(encoding="utf-8") as file:
    REFERENCE = {row["name"]: row for row in csv.DictReader(file)}

N = 12
INDEX = np.arange(1.0, N + 1)
LAST = np.arange(N) == N - 1
AT_ONES = """ext_rosenbrock ext_white_holst ext_bd1 ext_denschnf shallow ext_wood gen_rosenbrock
    biggsb1 dixon3dq fletchcr liarwhd nondia nonscomp quartc sinquad variably_dimensioned
    brown_almost_linear"""
AT_ZEROS = """diagonal_4 ext_powell raydan_1 raydan_2 ext_trigonometric gen_quartic dqdrtic
    genhumps nondquar power trigonometric"""
# Patterns, repeated to the length of x0, at the reference size.
MINIMISERS = {
    **dict.fromkeys(AT_ONES.split(), 1),
    **dict.fromkeys(AT_ZEROS.split(), 0),
    **{f"dixmaan{letter}": 0 for letter in "abcefgijkl"},
    "ext_freudenstein_roth": (5, 4),
    "ext_beale": (3, 0.5),
    "beale": (3, 0.5),
    "ext_powell_badly_scaled": (1.098159329699e-5, 9.106146739867),
    "ext_himmelblau": (3, 2),
    "ext_tridiagonal_1": (1, 2),
    "ext_cliff": (3, 3 + math.log(20) / 20),
    "ext_hiebert": (10, 5000),
    "ext_denschnb": (2, -1),
    "diagonal_2": -np.log(INDEX),
    "hager": np.log(INDEX) / 2,
    "qf1": LAST / N,
    "ext_qp1": ~LAST * math.sqrt(2.5 / N),
    "ext_qp2": LAST * 10,
    "arwhead": ~LAST,
    "dqrtic": INDEX,
    "tridia": 2 ** (1 - INDEX),
    "brown_badly_scaled": (1e6, 2e-6),
    "helical_valley": (1, 0, 0),
    "gulf": (50, 25, 1.5),
    "box_3d": (1, 10, 1),
    "biggs_exp6": (1, 10, 1, 5, 4, 3),
}


def compiled(problem):
    # Compiling is nearly all of these tests' time, and optimising is most of compiling.
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(jax.value_and_grad(problem.fun), compiler_options=options)


def test_the_collection_is_the_reference_list():
    assert problems.names() == tuple(sorted(REFERENCE))
    assert len(REFERENCE) == 91
    assert set(MINIMISERS) <= set(REFERENCE)


@pytest.mark.parametrize("name", REFERENCE)
def test_values_gradients_and_minimisers(name):
    row = REFERENCE[name]
    problem = problems.get(name, int(row["n"]))
    evaluate = compiled(problem)
    x0 = np.asarray(problem.x0)
    for label, x in [("x0", x0), ("x1", x0 + 0.1 * np.sin(np.arange(1, x0.size + 1)))]:
        f, g = evaluate(x)
        expected = [float(row[f"f_{label}"]), float(row[f"gnorm2_{label}"])]
        np.testing.assert_allclose([f, np.linalg.norm(g)], expected, rtol=1e-10)
    if name in MINIMISERS:
        f, g = evaluate(np.resize(np.array(MINIMISERS[name], float), x0.size))
        assert problem.minimum_kind == "exact"
        assert float(f) == pytest.approx(problem.minimum, rel=1e-13, abs=1e-20)
        assert np.linalg.norm(g) < 1e-6


@pytest.mark.parametrize(
    ("name", "n", "kind"),
    [
        ("ext_psc1", 5, "approximate"),
        ("ext_maratos", 4, "approximate"),
        ("edensch", 36, "approximate"),
        ("freuroth", 10, "local"),
        ("engval1", 2, "exact"),
        ("jennrich_sampson", 10, "approximate"),
        ("bard", 3, "approximate"),
        ("gaussian", 3, "approximate"),
        ("meyer", 3, "approximate"),
        ("kowalik_osborne", 4, "approximate"),
        ("brown_dennis", 4, "approximate"),
        ("osborne_1", 5, "approximate"),
        ("osborne_2", 11, "approximate"),
        ("watson", 6, "approximate"),
        ("penalty_1", 4, "approximate"),
        ("penalty_2", 4, "approximate"),
    ],
)
def test_an_independent_solver_reaches_the_published_minimum(name, n, kind):
    problem = problems.get(name, n)
    result = scipy.optimize.minimize(compiled(problem), problem.x0, jac=True, tol=1e-11)
    assert result.fun == pytest.approx(problem.minimum, rel=5e-5, abs=1e-14)
    assert problem.minimum_kind == kind


@pytest.mark.parametrize("name", REFERENCE)
def test_float32_stays_float32_under_strict_promotion(name):
    problem = problems.get(name)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        f = jax.eval_shape(problem.fun, jax.ShapeDtypeStruct(problem.x0.shape, jnp.float32))
    assert (f.shape, f.dtype) == ((), jnp.float32)


def test_trigonometric_keeps_its_digits_in_float32():
    problem = problems.get("trigonometric", 10_000)
    # At large n the residuals at x0 tend to (i/n - 1) / 2n, whose squares sum to 1 / 12n.
    f = jax.jit(problem.fun)(np.asarray(problem.x0, np.float32))
    assert float(f) == pytest.approx(1 / (12 * problem.n), rel=1e-3)


def test_helical_valley_is_continuous_across_its_start():
    fun = jax.jit(problems.get("helical_valley").fun)
    assert float(fun(np.array([-1, -1e-9, 1]))) == pytest.approx(1601)
    assert float(fun(np.array([-1, 1e-9, 1]))) == pytest.approx(1601)


def test_an_odd_size_leaves_the_last_variable_unused():
    problem = problems.get("ext_rosenbrock", 3)
    f, g = compiled(problem)(problem.x0)
    np.testing.assert_allclose(problem.x0, [-1.2, 1, -1.2])
    np.testing.assert_allclose([f, *g], [24.2, -215.6, -88, 0])


def test_jennrich_sampson_counts_residuals():
    problem = problems.get("jennrich_sampson", 2)
    assert problems.get("jennrich_sampson", 7).x0.shape == (2,)
    assert float(jax.jit(problem.fun)(np.zeros(2))) == 2**2 + 4**2
    assert (problem.minimum, problem.minimum_kind) == (None, None)


def test_the_same_problem_has_the_same_function():
    for name in problems.names():
        problem = problems.get(name)
        assert problems.get(name.upper(), np.int64(problem.n)).fun is problem.fun


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("rosenbrock", None, "ext_rosenbrock"),
        ("zzzz", None, r"names\(\)"),
        ("ext_powell", 6, "n >= 4, a multiple of 4"),
        ("watson", 32, "2 <= n <= 31"),
        ("bard", 4, "takes n = 3"),
        ("power", 0, "n >= 2"),
        ("power", 1e3, "must be an int"),
    ],
)
def test_a_wrong_name_or_size_names_the_fix(name, n, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, n)


def test_importing_builds_nothing_and_changes_nothing(monkeypatch):
    # Import afresh in this process: a new one would spend seconds on importing JAX.
    monkeypatch.delattr("jaxcg.lab")
    monkeypatch.setattr(jax.config, "update", lambda *args: pytest.fail(f"configured {args}"))
    with mock.patch.dict(sys.modules), jax.enable_x64(False):
        for name in list(sys.modules):
            if name.startswith(("jaxcg.lab", "matplotlib")):
                del sys.modules[name]
        before = jax.live_arrays()
        for name in ("plots", "suites", "problems"):
            importlib.import_module(f"jaxcg.lab.{name}")
        assert set(map(id, jax.live_arrays())) <= set(map(id, before))
        assert "matplotlib" not in sys.modules
        fresh = sys.modules["jaxcg.lab.problems"]
        assert fresh is not problems
        assert fresh.get("power").x0.dtype == "float32"
