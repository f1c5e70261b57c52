import sys
from math import inf, nan

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcg.lab import plots, profiles
from jaxcg.lab.results import Run


def run(problem, method, nit, success=True, n=2):
    return Run(problem, n, method, success, nit=nit)


RUNS = [
    *(run("p", "a", 10), run("p", "b", 30)),
    *(run("q", "a", 8), run("q", "b", 8)),
    *(run("r", "a", 1, False), run("r", "b", 50)),
    *(run("s", "a", None, False), run("s", "b", 5, False)),
]


def test_wins_ties_and_failures():
    profile = profiles.compute(RUNS, "iterations")
    assert profile.methods == ("a", "b")
    assert_array_equal(profile.ratios, [[1, 3], [1, 1], [inf, 1], [inf, inf]])
    assert_array_equal(profile.fraction(1), [0.5, 0.5])
    assert_array_equal(profile.fraction([2.9, 3, inf]), [[0.5, 0.5], [0.5, 0.75], [0.5, 0.75]])


def test_a_gradient_costs_two_more():
    runs = [Run("p", 2, "a", True, nfev=10, njev=10), Run("p", 2, "b", True, nfev=14, njev=3)]
    assert_array_equal(profiles.compute(runs).ratios, [[1.5, 1]])
    assert_array_equal(profiles.compute(runs, "values").ratios, [[1, 1.4]])
    assert_array_equal(profiles.compute(runs, "gradients").ratios, [[10 / 3, 1]])
    runs.append(Run("p", 2, "c", True, nfev=2, njev=1, nhev=6))
    assert profiles.compute(runs).ratios[0, 2] == 2


def test_zero_costs():
    runs = [run("p", "a", 0), run("p", "b", 0), run("q", "a", 0), run("q", "b", 4)]
    assert_array_equal(profiles.compute(runs, "iterations").ratios, [[1, 1], [1, 4]])
    times = {("p", "a"): 0, ("p", "b"): 0.75, ("q", "a"): 0.5, ("q", "b"): 0.25}
    runs = [Run(p, 2, m, True, seconds=t) for (p, m), t in times.items()]
    assert_array_equal(profiles.compute(runs, "seconds").ratios, [[1, 3], [2, 1]])
    assert_array_equal(profiles.compute(runs[:1], "seconds").ratios, [[1]])


def test_the_last_of_duplicates_counts_and_is_named():
    with pytest.warns(UserWarning, match=r"2 of a on p \(n = 2\)"):
        profile = profiles.compute([*RUNS[:2], run("P", "a", 60)], "iterations")
    assert_array_equal(profile.ratios, [[2, 1]])


def test_names_join_in_any_case_unless_that_would_lose_a_run():
    runs = [run("p", "a", 1), run("P", "b", 2), run("Q", "A", 6), run("q", "b", 2)]
    profile = profiles.compute(runs, "iterations")
    assert (profile.methods, profile.ratios.tolist()) == (("a", "b"), [[1, 2], [3, 1]])
    assert profiles.compute([run("p", "a", 1), run("p", "A", 2)], "iterations").methods == (
        "a",
        "A",
    )


def test_each_start_is_an_instance():
    rows = [(0, "a", 1), (0, "b", 2), ("X 1", "a", 9), ("x1", "b", 3)]
    runs = [Run("p", 2, method, True, nit=nit, start=start) for start, method, nit in rows]
    profile = profiles.compute(runs, "iterations")
    assert profile.instances == (("p", 2, 0), ("p", 2, "X 1"))
    assert_array_equal(profile.ratios, [[1, 2], [3, 1]])


def test_missing_runs_are_skipped_or_fail():
    runs = [*RUNS[:2], run("p", "a", 7, n=4)]
    skipped = profiles.compute(runs, "iterations")
    assert (skipped.instances, skipped.left_out) == ((("p", 2),), (("p", 4),))
    failed = profiles.compute(runs, "iterations", missing="fail")
    assert_array_equal(failed.ratios, [[1, 3], [1, inf]])
    assert failed.left_out == ()


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([], {}, "no runs"),
        (RUNS, {"cost": "time"}, "iterations, evaluations, seconds"),
        (RUNS, {"missing": "drop"}, "'skip' or 'fail'"),
        (RUNS, {"cost": "evaluations"}, "a solved p .* no nfev"),
        ([Run("p", 2, "a", True, seconds=nan)], {"cost": "seconds"}, "seconds = nan"),
        ([run("p", "a", -1)], {"cost": "iterations"}, "nit = -1"),
        ([run("p", "a", 1), run("q", "b", 1)], {}, "No instance was run by all of a, b"),
    ],
)
def test_what_cannot_be_profiled_names_the_cause(runs, options, message):
    with pytest.raises(ValueError, match=message):
        profiles.compute(runs, **options)


def test_the_plot_draws_the_profile():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert plots.performance_profile(profiles.compute(RUNS, "iterations"), ax) is ax
    a, b = ax.get_lines()
    assert_array_equal(b.get_xydata()[:2], [[1, 0.5], [3, 0.75]])
    assert ax.get_xlim()[1] == b.get_xdata()[-1] > 3
    assert ax.xaxis.get_transform().base == 2
    assert a.get_color() != b.get_color() and a.get_linestyle() != b.get_linestyle()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]


def test_the_legend_is_clear_of_the_curves_and_shows_any_label():
    from matplotlib.figure import Figure

    labels = [r"$\beta_k$", "cost $1 \\or $2", "_mine"]
    runs = [run("p", label, 10**i) for i, label in enumerate(labels)]
    ax = Figure(layout="constrained").subplots()
    plots.performance_profile(profiles.compute(runs, "iterations"), ax, max_tau=16)
    ax.figure.draw_without_rendering()
    texts, box = ax.get_legend().get_texts(), ax.get_legend().get_window_extent()
    assert [text.get_text() for text in texts] == labels
    assert [text.get_parse_math() for text in texts] == [True, False, True]
    assert 0 <= box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0
    assert ax.get_xlim() == (1, 16) and ax.lines[2].get_ydata().max() == 0
    assert len({line.get_marker() for line in ax.lines}) == 3


def test_a_plot_of_nothing_but_failures_is_flat():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = plots.performance_profile(profiles.compute(RUNS[-2:], "iterations"))
    plt.close(ax.figure)
    assert_array_equal([line.get_ydata() for line in ax.get_lines()], np.zeros((2, 2)))


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.performance_profile(profiles.compute(RUNS, "iterations"))
