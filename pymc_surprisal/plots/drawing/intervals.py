"""What was expected, behind the data: a line in a band, or a dash in a bar for each value.

``expected`` has three rows: the expected values, their lower limits and their upper ones.
"""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from pymc_surprisal.plots.drawing.marks import MOST_VECTORS, Style, draw_points
from pymc_surprisal.results.selection import Selection

# Limits that typically move by more than this share of the width from one x to the next depend
# on something other than x, and a band through them would be a scribble.
_MOST_JAGGED = 0.1
_THREAD: Style = {"linewidth": 0.6, "linestyle": ":", "gid": "to_expected"}


def interval_label(selection: Selection) -> str:
    """Name the interval by its probability, for a legend."""
    share = selection.whole[f"{selection.name}_expected"].attrs.get("interval")
    return "interval" if share is None else f"{100 * share:g}% interval"


def draw_band(
    ax: Axes, x: np.ndarray, expected: np.ndarray, color: ColorType, label: str, steps: bool = False
) -> None:
    """Join the expected values into a line, and their limits into a band."""
    x, (middle, lower, upper) = _in_order(x, expected)
    if not np.isfinite(middle).any():
        return
    style: Style = _behind(x, color) | {
        "alpha": 0.2,
        "linewidth": 0,
        "gid": "interval",
        "label": label,
    }
    ax.fill_between(x, lower, upper, step="mid" if steps else None, **style)
    draw_expected_line(ax, x, middle, color)


def draw_expected_line(ax: Axes, x: np.ndarray, middle: np.ndarray, color: ColorType) -> None:
    """Join the expected values into a line."""
    x, middle = _in_order(x, middle)
    crowd = np.log10(x.size or 1)
    width, alpha = np.interp(crowd, [2, 4], [1.3, 0.6]), np.interp(crowd, [3, 4], [0.9, 0.6])
    style: Style = _behind(x, color) | {"gid": "expected", "label": "expected", "zorder": 2.3}
    ax.plot(x, middle, marker="", linestyle="-", linewidth=width, alpha=alpha, **style)


def draw_bars(ax: Axes, x: np.ndarray, expected: np.ndarray, color: ColorType, label: str) -> None:
    """Give each value a bar for its interval, with a dash at the expected value."""
    x, (middle, lower, upper) = _in_order(x, expected)
    if not np.isfinite(middle).any():
        return
    width = np.interp(np.log10(x.size), [0.7, 1.5, 3], [16, 6, 1.2])
    style = _behind(x, color)
    ax.vlines(x, lower, upper, alpha=0.22, linewidth=width, gid="interval", label=label, **style)
    dash: Style = {"marker": "_", "markersize": width + 3, "alpha": 0.9, "zorder": 1.7}
    draw_points(ax, x, middle, gid="expected", label="expected", **style | dash)


def draw_bars_over(
    ax: Axes, x: np.ndarray, y: np.ndarray, expected: np.ndarray, label: str
) -> None:
    """Draw the intervals of a few values over the rest, each with a thread to its value."""
    middle, lower, upper = expected
    if not np.isfinite(middle).any():
        return
    style: Style = {"color": expected_color(), "zorder": 2.5}
    width = np.interp(np.log10(x.size), [1, 2], [4, 2])
    ax.vlines(x, lower, upper, alpha=0.5, linewidth=width, gid="interval", label=label, **style)
    ax.vlines(x, y, middle, **style | _THREAD)
    dash: Style = {"marker": "_", "markersize": width + 4, "color": rcParams["text.color"]}
    draw_points(ax, x, middle, gid="expected", label="expected", **style | dash)


def _in_order(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort by x along the last axis of y, and drop what has no x."""
    order = np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))]
    return x[order], y[..., order]


def _behind(x: np.ndarray, color: ColorType) -> Style:
    return {"color": color, "zorder": 1.6, "rasterized": x.size > MOST_VECTORS}


def is_smooth(x: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether the interval is close to a function of x."""
    known = np.isfinite(x) & np.isfinite(expected).all(axis=0)
    if np.unique(x[known]).size < 2:
        return False
    _, limits = _in_order(x[known], expected[1:, known])
    return bool(np.abs(np.diff(limits)).mean() <= _MOST_JAGGED * np.diff(limits, axis=0).mean())


def travel(x: np.ndarray, lines: np.ndarray, data: np.ndarray) -> float:
    """Measure how far the busiest of ``lines`` (line, value) goes up and down, in plot heights."""
    _, lines = _in_order(x, np.where(np.isfinite(lines), lines, np.nan))
    shown = np.concatenate([lines.ravel(), data])
    shown = shown[np.isfinite(shown)]
    height = np.ptp(shown) if shown.size else 0
    return float(np.nansum(np.abs(np.diff(lines)), axis=1).max() / (height or 1))


def draw_crosses(ax: Axes, points: np.ndarray, expected: np.ndarray, label: str) -> None:
    """Draw each component's interval where the other one is, for some ``points`` (pair, 2)."""
    if not len(points):
        return
    (x, y), (middle, lower, upper) = points.T, expected
    color = expected_color()
    bar: Style = {"color": color, "alpha": 0.3, "linewidth": 4, "zorder": 2.5, "gid": "interval"}
    ax.hlines(y, lower[:, 0], upper[:, 0], label=label, **bar)
    ax.vlines(x, lower[:, 1], upper[:, 1], **bar)
    dots: Style = {"color": color, "marker": "+", "zorder": 2.6, "gid": "expected"}
    draw_points(ax, np.r_[middle[:, 0], x], np.r_[y, middle[:, 1]], label="expected", **dots)
    # Each bar lies in line with its pair, and a thread leads the eye from one to the other.
    ax.hlines(y, x, middle[:, 0], color=color, **_THREAD)
    ax.vlines(x, y, middle[:, 1], color=color, **_THREAD)


def expected_color() -> ColorType:
    """Mix a grey between the style's ink and its paper, which no series has."""
    ink, paper = (np.array(to_rgb(rcParams[key])) for key in ("text.color", "axes.facecolor"))
    return tuple(0.7 * ink + 0.3 * paper)
