"""Direction rules and restarts, on hand-made inner products."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import jaxcg
from jaxcg import directions, methods, restarts

INPUTS = {  # g0, d, g, α
    "A": ((2, -1, 0), (-3, 1, 1), (0.4, 0.9, 0.4), 0.5),
    "B": ((2, -1, 0), (-3, 1, 1), (0.5, 0.1, 0.3), 0.25),
    "C": ((1, 2, -1), (-1, -3, 2), (-0.8, -0.1, 0.9), 2),
    "D": ((400, 0, 0), (-400, 30, 0), (-900, 100, 20), 0.01),
}
with (Path(__file__).parents[1] / "data" / "beta_values.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def products(g0, d, g, alpha, since_restart=1, f=0.0, f0=0.0):
    """The record for vectors along the last axis."""
    g0, d, g = (np.asarray(v, float) for v in (g0, d, g))
    named = dict(g=g, g0=g0, d=d, y=g - g0)
    fields = ["g_g", "g_y", "g_d", "d_y", "g0_g0", "g0_d", "y_y", "d_d", "g_g0"]
    dots = {name: np.sum(np.prod([named[v] for v in name.split("_")], 0), -1) for name in fields}
    counts = dict(k=since_restart, since_restart=since_restart, n=g.shape[-1])
    return directions.Products(**dots, **counts, alpha=np.asarray(alpha, float), f=f, f0=f0)


@pytest.fixture(scope="module")
def steps():
    """2,000 arbitrary steps along descent directions."""
    rng = np.random.default_rng(0)
    g0, d, g = rng.normal(size=(3, 2000, 4)) * 10 ** rng.uniform(-1, 1, (3, 2000, 1))
    d *= -np.sign(np.sum(g0 * d, -1, keepdims=True))
    return g0, d, g, rng.uniform(0.01, 3, 2000)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["rule"])
def test_beta_equals_the_worked_values(row):
    settings = {name: float(value) for name, value in re.findall(r"(\w+)=([\d.]+)", row["rule"])}
    rule = methods.get(row["rule"].partition("(")[0], **settings).direction
    for case, step in INPUTS.items():
        assert float(rule(products(*step))) == pytest.approx(float(row[case]), rel=1e-10, abs=1e-14)


@pytest.mark.parametrize("m", [0.01, 0.1, 0.5])
def test_mprp_descends_enough_after_any_step(steps, m):
    p = products(*steps)
    beta = directions.MPRP(m)(p)
    assert np.count_nonzero(beta) > 50
    assert np.all(-p.g_g + beta * p.g_d <= -m * p.g_g * (1 - 1e-12))


def test_ndcg_runs_from_prp_to_fr(steps):
    p = products(*steps)
    np.testing.assert_allclose(directions.NDCG(0)(p), p.g_y / p.g0_g0)
    np.testing.assert_allclose(directions.NDCG(1)(p), p.g_g / p.g0_g0)


def test_clcs_lies_between_ls_and_cd(steps):
    p = products(*steps)
    low, high = np.sort([p.g_y / -p.g0_d, p.g_g / -p.g0_d], axis=0)
    beta, slack = directions.CLCS()(p), 1e-12 * (abs(low) + abs(high))
    assert np.all((low - slack <= beta) & (beta <= high + slack))


def test_three_term_prp_has_the_slope_of_steepest_descent(steps):
    p = products(*steps)
    beta, gamma = directions.PRP3()(p)
    np.testing.assert_allclose(-p.g_g + beta * p.g_d + gamma * p.g_y, -p.g_g, rtol=1e-9)


@pytest.mark.parametrize("case", INPUTS)
def test_memoryless_bfgs_is_the_bfgs_update_of_one_pair(case):
    g0, d, g, alpha = map(np.array, INPUTS[case])
    s, y = alpha * d, g - g0
    tau, v = s @ y / (y @ y), np.eye(3) - np.outer(y, s) / (s @ y)
    inverse = tau * v.T @ v + np.outer(s, s) / (s @ y)
    beta, gamma = directions.MemorylessBFGS()(products(g0, d, g, alpha))
    np.testing.assert_allclose(tau * (-g + beta * d + gamma * y), -inverse @ g, atol=1e-9)


@pytest.mark.parametrize("name", ["hs", "dy", "hybrid-dy", "hs-dy", "hz", "hz+", "dl+", "dk"])
def test_a_zero_denominator_gives_no_finite_beta(name):
    p = products((1, 0), (-1, 0), (1, 2), 1.0)  # d·y = 0
    assert not np.isfinite(jaxcg.Method(name).direction(p))


def test_theta_is_zero_where_its_denominator_is():
    p = products((1, 0), (-1, -1), (0, 2), 1.0)  # g·g0 = 0
    assert directions.CLCS()(p) == directions.LSCDCC()(p) == 4  # LS


def test_restarts():
    near, far = (
        products((1, 0), (-1, 0), (0.1, 1), 1.0, 3),
        products((1, 0), (-1, 0), (0.3, 1), 1, 4),
    )
    assert [bool(restarts.Powell()(p, -1.0)) for p in (near, far)] == [False, True]
    assert [bool(restarts.Every(4)(p, -1.0)) for p in (near, far)] == [False, True]
    assert [bool(restarts.Every(2, per_variable=True)(p, -1.0)) for p in (near, far)] == [0, 1]
    assert [bool(restarts.Uphill()(near, slope)) for slope in (-1.0, 0.0)] == [False, True]
    assert not restarts.Never()(far, 1.0)
    either = restarts.AnyOf(restarts.Powell(), lambda p, slope: slope > 0)
    asked = [(near, -1.0), (near, 1.0), (far, -1.0)]
    assert [bool(either(p, slope, either.init())[0]) for p, slope in asked] == [False, True, True]


def test_the_quadratic_restart_waits_for_a_streak_after_a_misfit():
    def answers(values):
        rule = restarts.Quadratic(steps=2)
        streak = rule.init()
        for k, f in enumerate(values, 1):  # on f = x²/2, the step from 1 to 0 ends at f = 0
            due, streak = rule(products([1], [-1], [0], 1.0, k, f=f, f0=0.5), -1.0, streak)
            yield bool(due)

    assert list(answers([0.2, 0.0, 0.0, 0.0])) == [False, False, True, False]
    assert not any(answers([0.0, 0.0, 0.0]))
