"""Pictures of solves and comparisons. They need matplotlib, which is imported on first use.

Each draws on `ax`, or on a new figure, and returns the axes.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import Result
from jaxcg.lab.profiles import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "heat_map", "path", "performance_profile"]

# Seven colours that colour-blind readers can tell apart (Okabe and Ito) and five dashes: the
# counts are coprime, so 35 lines differ.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>PX*h"
_MARKS_A_LINE = 6  # enough to follow a line, and too few to hide its steps
_OVERRUN = 1.08  # a profile's log axis runs on past the last step, so that final levels show
_WIDTH, _HEIGHT = 5.5, 3.7  # inches: a journal's text width
_LETTER, _HANDLE, _ROW = 0.07, 0.65, 0.2  # inches that a legend's parts take
_LEGEND_DROP = 0.45  # inches, past the ticks and the axis's label
_AXES_SHARE = 0.775  # of a figure's width: matplotlib's default, before any layout
_LOG_MARGIN = 1.01  # two values are even on any scale, so a log scale must win by a margin
_PATH_MARGIN = 0.15  # of a path's extent, on each side, so that its ends lie among contours
_CONTOUR_POINTS = 200  # along each axis: smooth at a journal's width
# Quantiles of f, crowded towards its least, put lines in the valley whatever its range.
_CONTOUR_QUANTILES = np.linspace(0.06, 0.97, 12) ** 2
_COUNTS = {"nit": "iterations", "nfev": "evaluations", "njev": "gradients"}


def performance_profile(
    profile: Profile, ax: "Axes | None" = None, *, max_tau: float | None = None
) -> "Axes":
    """Draw a Dolan-Moré performance profile, and return its axes.

    Each line starts at the fraction of the instances on which that method was cheapest, and ends at
    the fraction that it solved. For example: `performance_profile(comparison.profile())`.

    Args:
        profile: A profile from `Comparison.profile` or `profiles.compute`.
        ax: The Matplotlib axes to draw on. The default is a new figure.
        max_tau: Where the horizontal axis ends. The default is just past the largest ratio.
    """
    if max_tau is not None and not 1 < max_tau < np.inf:
        raise ValueError(f"The limit on τ must be a finite number above 1, not {max_tau!r}.")
    ax = _new_axes(profile.methods) if ax is None else ax
    finite = profile.ratios[np.isfinite(profile.ratios)]
    right = max_tau or max(2.0, finite.max(initial=1.0) ** _OVERRUN)
    taus = np.unique([1.0, *finite[finite < right], right])
    lines = []
    for i, shares in enumerate(profile.fraction(taus).T):
        style = {**_style(i), **_marker(i), "markevery": []}
        lines += ax.step(taus, shares, where="post", label=profile.methods[i], **style)
        # Each line has its marks at other τ, so that lines which coincide both show.
        offset = (i + 0.5) / len(profile.methods)
        at = right ** ((np.arange(_MARKS_A_LINE) + offset) / _MARKS_A_LINE)
        hollow: dict[str, Any] = dict(facecolors="white", edgecolors=style["color"], zorder=3)
        ax.scatter(at, profile.fraction(at)[:, i], s=25, marker=style["marker"], **hollow)
    ax.set_xscale("log", base=2)
    if right < 4:  # powers of two would give one tick or two
        ax.set_xticks([tau for tau in (1, 1.1, 1.25, 1.5, 2, 3) if tau <= right])
    ax.xaxis.set_major_formatter("{x:g}")
    count = len(profile.instances)
    ax.set(
        xlim=(1, right),
        ylim=(-0.02, 1.02),
        xlabel=f"τ: {profile.cost}, as a multiple of the best method's",
        ylabel="share solved within τ",
        title=f"{profile.cost.capitalize()}, {count} instance{'' if count == 1 else 's'}",
    )
    ax.grid(alpha=0.3)
    _legend(ax, lines, profile.methods)
    return ax


def convergence(
    results: Result | Mapping[str, Result],
    ax: "Axes | None" = None,
    *,
    minimum: float | None = None,
) -> "Axes":
    """Plot the norm of the gradient against the iteration, and return the axes.

    For example: `convergence(jaxcg.minimize(fun, x0, history=100))`.

    Args:
        results: The result of a solve with `history=`, or a dict of such results by label.
        ax: The Matplotlib axes to draw on. The default is a new figure.
        minimum: The minimum value of f. If it is given, the plot shows f minus this value instead.
    """
    curves = {}
    for label, result in _by_label(results).items():
        if result.history is None or np.ndim(result.nit):
            raise ValueError("convergence needs single solves, made with minimize(..., history=N).")
        history = jax.device_get(result.history)
        values = history.grad_norm if minimum is None else history.fun - minimum
        curves[label] = values[: int(result.nit)]
    ax = _new_axes(list(curves)) if ax is None else ax
    for i, (label, values) in enumerate(curves.items()):
        shown = np.where(values > 0, values, np.nan)
        dot: dict[str, Any] = {**_marker(i), "markevery": slice(-1, None)}
        ax.plot(np.arange(1, values.size + 1), shown, label=label, **_style(i), **dot)
    ylabel = "gradient norm" if minimum is None else "f − minimum"
    ax.set(yscale="log", xlabel="iteration", ylabel=ylabel)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
    if any(curves):
        _legend(ax, *_labelled_lines(ax))
    return ax


def heat_map(grid: Result, ax: "Axes | None" = None, *, count: str = "nit") -> "Axes":
    """Draw the cost of each solve in a sweep over two settings, and return the axes.

    The first setting runs along the horizontal axis. An axis is logarithmic if its values are
    spaced logarithmically. A solve that failed is a grey cell marked ×.

    Args:
        grid: The result of `jaxcg.sweep` over two settings.
        ax: The Matplotlib axes to draw on. The default is a new figure.
        count: What the colour shows: "nit", "nfev" or "njev".
    """
    if len(grid.axes) != 2:
        raise ValueError(f"heat_map needs a sweep over two settings, not {list(grid.axes)}.")
    if count not in _COUNTS:
        raise ValueError(f"There is no count {count!r}. Choose from {', '.join(_COUNTS)}.")
    if not all(np.isfinite(values).all() for values in grid.axes.values()):
        raise ValueError("heat_map cannot place an infinite setting. Sweep a large one instead.")
    ax = _new_axes() if ax is None else ax
    (xs, across), (ys, up) = (np.unique(v, return_index=True) for v in grid.axes.values())
    cells = np.ix_(across, up)
    failed = ~np.asarray(grid.success)[cells].T
    counts = np.ma.array(np.maximum(np.asarray(getattr(grid, count))[cells].T, 1), mask=failed)
    (x_scale, x_edges), (y_scale, y_edges) = _edges(xs), _edges(ys)
    low, high = (1, 2) if failed.all() else (counts.min(), counts.max())
    norm = "log" if high > 10 * low else "linear"
    mesh = ax.pcolormesh(x_edges, y_edges, counts, norm=norm, vmin=low, vmax=high)
    bar = ax.figure.colorbar(mesh, ax=ax, label=_COUNTS[count], format="{x:g}")
    if norm == "log":
        ticks = np.outer(10 ** np.arange(10), [1, 2, 5]).ravel()
        bar.set_ticks(ticks[(low <= ticks) & (ticks <= high)].tolist())
        bar.minorticks_off()
    x_name, y_name = ({"lam": "λ", "sigma": "σ", "delta": "δ"}.get(k, k) for k in grid.axes)
    ax.set(xscale=x_scale, yscale=y_scale, xlabel=x_name, ylabel=y_name, facecolor="0.85")
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    if failed.any():
        rows, columns = np.nonzero(failed)
        ax.plot(xs[columns], ys[rows], "x", color="#B00020", markersize=5)
        ax.set_title(f"× failed: {failed.sum()} of {failed.size}", loc="right", fontsize="medium")
    return ax


def _edges(centres: np.ndarray) -> tuple[str, np.ndarray]:
    """The scale on which sorted `centres` are more evenly spaced, and their cells' edges on it."""
    if centres.size == 1:
        return "linear", centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    unevenness = lambda values: np.diff(values).max() / np.diff(values).min()
    log = centres[0] > 0 and _LOG_MARGIN * unevenness(np.log(centres)) < unevenness(centres)
    t = np.log(centres) if log else centres
    t = np.array([2 * t[0] - t[1], *t, 2 * t[-1] - t[-2]])
    edges = (t[:-1] + t[1:]) / 2
    return ("log", np.exp(edges)) if log else ("linear", edges)


def path(
    fun: Callable[[Any], Any],
    points: ArrayLike | Mapping[str, ArrayLike],
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw iterates on the contours of a function of two variables, and return the axes.

    A square marks the first iterate, and a star marks the last.

    Args:
        fun: The objective.
        points: The iterates, shaped (k, 2), or a dict of such arrays by label. To collect them,
            start with `points = [x0]` and pass `callback=lambda r: points.append(r.x)` to
            `minimize`.
        ax: The Matplotlib axes to draw on. The default is a new figure.
    """
    paths = {label: np.asarray(xs, float) for label, xs in _by_label(points).items()}
    for xs in paths.values():
        if xs.ndim != 2 or xs.shape[1] != 2 or not xs.size or not np.isfinite(xs).all():
            raise ValueError(f"path needs finite points in the plane, (k, 2); got {xs.shape}.")
    everything = np.concatenate(list(paths.values()))
    low, high = everything.min(axis=0), everything.max(axis=0)
    margin = _PATH_MARGIN * np.where(high > low, high - low, (high - low).max() or 1)
    ticks = np.linspace(low - margin, high + margin, _CONTOUR_POINTS)
    mesh = np.stack(np.meshgrid(*ticks.T), axis=-1)
    values = np.ma.masked_invalid(np.asarray(jax.jit(jax.vmap(jax.vmap(fun)))(mesh)))

    ax = _new_axes(list(paths)) if ax is None else ax
    if values.count():
        levels = np.unique(np.quantile(values.compressed(), _CONTOUR_QUANTILES))
        ax.contour(mesh[..., 0], mesh[..., 1], values, levels, colors="0.7", linewidths=0.7)
    for i, (label, xs) in enumerate(paths.items()):
        style: dict[str, Any] = {**_style(i), **_marker(i), "linewidth": 1.2, "markersize": 3.5}
        ax.plot(*xs.T, label=label, **style)
        ax.plot(*xs[0], "s", color=style["color"])
        ax.plot(*xs[-1], "*", color=style["color"], markersize=13)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    if any(paths):
        _legend(ax, *_labelled_lines(ax))
    return ax


def _by_label(given: Any) -> Mapping[str, Any]:
    if isinstance(given, Mapping) and not given:
        raise ValueError("There is nothing to draw: the dict is empty.")
    return given if isinstance(given, Mapping) else {"": given}


def _style(i: int) -> dict[str, Any]:
    colour, dashes = _COLOURS[i % len(_COLOURS)], _DASHES[i % len(_DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.5}


def _marker(i: int) -> dict[str, Any]:
    return {"marker": _MARKERS[i % len(_MARKERS)], "markersize": 5, "markerfacecolor": "white"}


def _labelled_lines(ax: "Axes") -> tuple[list[Any], list[str]]:
    """Those of earlier calls too. To matplotlib's own search, a leading _ hides a label."""
    lines = [line for line in ax.lines if not re.fullmatch(r"_child\d+", str(line.get_label()))]
    return lines, [str(line.get_label()) for line in lines]


def _legend(ax: "Axes", lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Below the axes, clear of the curves, unless the figure has no layout to make room for it."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = ax.figure
    place: dict[str, Any] = {}
    if ax.get_figure(root=True).get_layout_engine() is not None:  # type: ignore[union-attr]
        below = ax.transAxes + ScaledTranslation(0, -_LEGEND_DROP, figure.dpi_scale_trans)
        place.update(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below)
        place.update(frameon=False, ncols=_columns(labels, ax.bbox.width / figure.dpi))
    legend = ax.legend(lines, ["."] * len(lines), handlelength=3.2, fontsize="small", **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
        try:
            text.get_window_extent()
        except ValueError:  # it has two $, but is no formula
            text.set_parse_math(False)


def _columns(labels: Sequence[str], width: float) -> int:
    """The fewest columns that give the legend its fewest rows."""
    most = max(1, int(width / (_HANDLE + _LETTER * max(len(str(label)) for label in labels))))
    return math.ceil(len(labels) / math.ceil(len(labels) / most))


def _size(labels: Sequence[str]) -> tuple[float, float]:
    """A figure's inches, with room for the legend of these labels."""
    if not any(labels):
        return _WIDTH, _HEIGHT
    longest = max(len(str(label)) for label in labels)
    width = max(_WIDTH, _LETTER * longest + 3 * _HANDLE)
    rows = math.ceil(len(labels) / _columns(labels, _AXES_SHARE * width))
    return width, _HEIGHT + _ROW * (rows + 1)


def _new_axes(labels: Sequence[str] = ()) -> "Axes":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained", figsize=_size(labels), dpi=150)[1]
