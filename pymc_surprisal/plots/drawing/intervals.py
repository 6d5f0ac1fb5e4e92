"""What was expected, behind the data: a line in a band, or a dash in a bar for each value."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from pymc_surprisal.plots.drawing.marks import MOST_VECTORS, Style, draw_points

# Limits that typically move by more than this share of the width from one x to the next depend
# on something other than x, and a band through them would be a scribble.
_MOST_JAGGED = 0.1


def draw_expected(
    ax: Axes, x: np.ndarray, expected: np.ndarray, color: ColorType, label: str, joined: bool
) -> None:
    """Draw the three rows of ``expected``: the middle, the lower limit and the upper one."""
    order = np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))]
    x, (middle, lower, upper) = x[order], expected[:, order]
    if not np.isfinite(middle).any():
        return
    behind: Style = {"color": color, "zorder": 1.6, "rasterized": x.size > MOST_VECTORS}
    band: Style = behind | {"gid": "interval", "label": label}
    line: Style = behind | {"gid": "expected", "label": "expected", "zorder": 1.7}
    crowd = np.log10(x.size)
    if joined:
        ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0, **band)
        width, alpha = np.interp(crowd, [2, 4], [1.3, 0.4]), np.interp(crowd, [3, 4], [0.9, 0.35])
        ax.plot(x, middle, marker="", linestyle="-", linewidth=width, alpha=alpha, **line)
    else:
        width, alpha = (
            np.interp(crowd, [0.7, 1.5, 3], [16, 6, 1.2]),
            np.interp(crowd, [2, 4], [0.25, 0.08]),
        )
        ax.vlines(x, lower, upper, alpha=alpha, linewidth=width, **band)
        draw_points(ax, x, middle, marker="_", markersize=width + 3, alpha=0.9, **line)


def is_smooth(x: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the interval is close to a function of x."""
    known = np.isfinite(x) & np.isfinite(expected).all(axis=0)
    if np.unique(x[known]).size < 2:
        return False
    limits = expected[1:, known][:, np.argsort(x[known])]
    return bool(np.abs(np.diff(limits)).mean() <= _MOST_JAGGED * np.diff(limits, axis=0).mean())


def draw_crosses(ax: Axes, points: np.ndarray, expected: np.ndarray, label: str) -> None:
    """For some pairs, each component's interval, drawn where the other component is."""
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
    thread: Style = {"color": color, "linewidth": 0.6, "linestyle": ":", "gid": "to_expected"}
    ax.hlines(y, x, middle[:, 0], **thread)
    ax.vlines(x, y, middle[:, 1], **thread)


def expected_color() -> ColorType:
    """A grey between the style's ink and its paper, which no series has."""
    ink, paper = (np.array(to_rgb(rcParams[key])) for key in ("text.color", "axes.facecolor"))
    return tuple(0.7 * ink + 0.3 * paper)
