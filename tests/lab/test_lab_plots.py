import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.lab import plots

bowl = lambda x: x[0] ** 2 + 4 * x[1] ** 2


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def grid():
    settings = {"lam": [1, 0, 0.5], "sigma": [0.001, 0.01, 0.1]}
    return jaxcg.sweep(bowl, [2.0, 1.0], "ndcg", settings, gtol=1e-8, history=5)


def test_the_heat_map_puts_each_lane_at_its_settings(grid, ax):
    nit, status = np.array([[7, 8, 900], [1, 2, 3], [4, 5, 6]]), np.zeros((3, 3), int)
    status[0, 1] = 1  # λ = 1, σ = 0.01
    plots.heat_map(dataclasses.replace(grid, nit=nit, status=status), ax)
    assert ax.collections[0].get_array().tolist() == [[1, 4, 7], [2, 5, None], [3, 6, 900]]
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 0.01]])
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("λ", "linear", "log")
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(-0.25, 1.25), (10**-3.5, 10**-0.5)])


def test_a_heat_map_of_nothing_but_failures_draws(grid, ax):
    plots.heat_map(dataclasses.replace(grid, status=np.ones((3, 3), int)), ax)
    ax.figure.draw_without_rendering()
    assert len(ax.lines[0].get_xdata()) == 9


def test_convergence_stops_at_the_last_iteration(grid, ax):
    result = grid.best()
    plots.convergence({"a": result}, ax, minimum=-1)
    # The exact step along −g from (2, 1) leaves f = 8 − 80² / (2·544); the second ends at 0.
    assert_allclose(ax.lines[0].get_xydata(), [[1, 1 + 36 / 17], [2, 1]], rtol=1e-6)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a"]
    plots.convergence(result, ax)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(48 / 17)


def test_the_path_lies_on_the_functions_contours(ax):
    points = [[2, 1], [1, -0.5], [0, 0]]
    plots.path(bowl, points, ax)
    assert_array_equal(ax.lines[0].get_xydata(), points)
    contours = ax.collections[0]
    for level, line in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(bowl(line.vertices.T), level, atol=1e-3)


def test_what_cannot_be_drawn_names_the_fix(grid):
    with pytest.raises(ValueError, match="history=N"):
        plots.convergence(grid)
    with pytest.raises(ValueError, match="two settings"):
        plots.heat_map(grid.best())
    with pytest.raises(ValueError, match="nit, nfev, njev"):
        plots.heat_map(grid, count="seconds")
    with pytest.raises(ValueError, match=r"\(k, 2\)"):
        plots.path(bowl, np.zeros((4, 3)))
