"""Pictures of comparisons. They need matplotlib, which is imported on first use."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcg.lab.profiles import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["performance_profile"]

# Seven colours that colour-blind readers can tell apart (Okabe and Ito) and five dashes: the
# counts are coprime, so 35 lines differ.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def performance_profile(profile: Profile, ax: "Axes | None" = None) -> "Axes":
    """Draw a Dolan-Moré profile on `ax`, or on a new figure, and return the axes.

    A line starts at the method's share of wins and ends at the share it solved.
    """
    ax = _new_axes() if ax is None else ax
    finite = profile.ratios[np.isfinite(profile.ratios)]
    # Run on past the last step, so that each line's final level shows.
    right = max(2.0, finite.max(initial=1.0) ** 1.08)
    taus = np.unique([1.0, *finite, right])
    lines = []
    for i, shares in enumerate(profile.fraction(taus).T):
        lines += ax.step(
            taus,
            shares,
            where="post",
            label=profile.methods[i],
            color=_COLOURS[i % len(_COLOURS)],
            linestyle=_DASHES[i % len(_DASHES)],
            linewidth=1.8,
        )
    ax.set_xscale("log", base=2)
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
    ax.legend(lines, profile.methods, loc="lower right", handlelength=3)
    return ax


def _new_axes() -> "Axes":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'jaxcg[lab]'.") from error
    return plt.subplots(layout="constrained")[1]
