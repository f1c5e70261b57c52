"""A NumPy function's gradient, by central differences. Forward ones are too rough for gtol."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

RELATIVE_STEP = np.finfo(float).eps ** (1 / 3)  # balances rounding against the third derivative
GRADIENT_ERROR = float(RELATIVE_STEP**2)
_ROUNDINGS = 16  # a change in f of fewer units in its last place may be rounding alone
_WIDER = 32  # than a step that f did not feel
_WIDENINGS = 12  # 18 orders of magnitude, more than a float64 has digits
_FAR = 0.1  # of a variable's size: if f is level this far out, it is no rounding of x


@dataclasses.dataclass(frozen=True)
class Differences:
    """SciPy's two kinds of step, cut short at the bounds. No slope under `gtol` matters."""

    lower: Any
    upper: Any
    absolute: Any
    relative: Any
    gtol: float

    def gradient(
        self, values: Callable[[Iterable[np.ndarray]], Iterable[float]], x: np.ndarray, f: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian's diagonal at x, where the value is f.

        `values` evaluates many points. The diagonal is NaN where only one side could be used.
        """
        curvatures = np.full_like(x, np.nan)
        if not np.isfinite(f):
            return curvatures, curvatures
        size = np.maximum(1, np.abs(x))
        step, g = self._first_step(x, size), np.zeros_like(x)
        wanted = np.broadcast_to(self.lower < self.upper, x.shape)
        for attempt in range(_WIDENINGS + 1):
            ends = np.clip([x - step, x + step], self.lower, self.upper)
            moves, heights = wanted & (ends != x), np.full_like(ends, f)
            heights[moves] = list(values(_points(x, ends, moves)))
            slope, blur = _slope(x, f, ends, heights)
            g = np.where(wanted & (np.isfinite(slope) | (attempt == 0)), slope, g)
            curvatures = np.where(wanted, _curvature(x, f, ends, heights), curvatures)
            # A difference that rounds to nothing says only that the slope is under `blur`.
            wanted = wanted & (blur >= 0) & ((blur > self.gtol) | (step < _FAR * size))
            wanted &= (ends[0] > self.lower) | (ends[1] < self.upper)
            if not wanted.any():
                break
            step = step * _WIDER
        return g, curvatures

    def _first_step(self, x: np.ndarray, size: np.ndarray) -> np.ndarray:
        relative = RELATIVE_STEP if self.relative is None else np.asarray(self.relative, float)
        step = np.abs(relative * size if self.absolute is None else self.absolute)
        if not np.all(np.isfinite(step)) or step.size not in (1, x.size):
            raise ValueError("eps and finite_diff_rel_step must be finite: a scalar, or like x0.")
        return np.where(np.abs(x) + step.ravel() > np.abs(x), step.ravel(), RELATIVE_STEP * size)


def _points(x: np.ndarray, ends: np.ndarray, moves: np.ndarray) -> Iterator[np.ndarray]:
    for side, i in np.argwhere(moves):
        point = x.copy()
        point[i] = ends[side, i]
        yield point


@np.errstate(all="ignore")
def _curvature(x: np.ndarray, f: float, ends: np.ndarray, heights: np.ndarray) -> np.ndarray:
    behind, ahead = (heights - f) / (ends - x)
    curvature = 2 * (ahead - behind) / (ends[1] - ends[0])
    return np.where(np.isfinite(curvature), curvature, np.nan)


@np.errstate(all="ignore")
def _slope(
    x: np.ndarray, f: float, ends: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quotients, and for those that are lost in f's rounding, their error. Others have NaN."""
    defined = np.isfinite(heights)  # at the edge of f's domain, one side has to do
    ends, heights = np.where(defined, ends, x), np.where(defined, heights, f)
    width = ends[1] - ends[0]
    single = np.all(heights == heights.astype(np.float32), axis=0) & (f == float(np.float32(f)))
    noise = _ROUNDINGS * abs(f) * np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps)
    lost = np.all(np.abs(heights - f) <= noise, axis=0) & np.all(defined, axis=0)
    return (heights[1] - heights[0]) / width, np.where(lost, noise / width, np.nan)
