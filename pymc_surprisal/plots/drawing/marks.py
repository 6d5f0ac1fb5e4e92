"""The look of each kind of point, in the colours of the active style.

Marks shrink and fade as they get more. Their sizes are interpolated in ``crowd``, the log10 of
their number.
"""

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

Style = dict[str, Any]
Count = int | np.integer
# Where each value is drawn: its x and its y, both of shape (score, component).
Positions = tuple[np.ndarray, np.ndarray]

DATA_COLOR, FLAG_COLOR = "C0", "C1"
# Series that share a panel differ in shape as well as in colour.
SERIES: tuple[Style, ...] = (
    {"color": "C0", "marker": "o"},
    {"color": "C2", "marker": "s"},
    {"color": "C3", "marker": "P"},
    {"color": "C4", "marker": "v"},
)
# Beyond this many points, a PDF or SVG file holds a bitmap of them.
MOST_VECTORS = 10_000
# Beyond this many values, lines between them merge into a blot and are slow to draw.
MOST_JOINED = 50_000
# Smaller probabilities go to the edge, or they would flatten all that happens near the cut-off.
SMALLEST_PROB = 1e-30
# Beyond this many vertices, the outlines of lines cover their colour.
_MOST_OUTLINED = 1000
_EDGE_MARGIN = 0.09


def draw_points(ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> None:
    """Draw unconnected points, if there are any."""
    if count := np.size(x):
        ax.plot(x, y, **{"linestyle": "none", "rasterized": count > MOST_VECTORS, **style})


def add_lines(
    ax: Axes, lines: np.ndarray, *, color: str, gid: str, label: str | None, bold: bool = False
) -> None:
    """Draw lines, given as (line, point, x or y), which get fainter as they get more."""
    if not len(lines):
        return
    crowd = np.log10(len(lines))
    outlined = bold and lines[..., 0].size <= _MOST_OUTLINED
    width = np.interp(crowd, [0.7, 2.5], [1.8, 0.6] if outlined else [0.9, 0.5])
    collection = LineCollection(
        list(lines),
        colors=color,
        linewidths=width,
        alpha=1 if outlined else np.interp(crowd, [0.5, 1.5, 3], [0.9, 0.45, 0.15]),
        zorder=3 if bold else 2,
        rasterized=lines[..., 0].size > MOST_VECTORS,
        gid=gid,
        label=label,
    )
    if outlined:
        outline = withStroke(linewidth=1.6 * width, foreground=rcParams["text.color"])
        collection.set_path_effects([outline])
    ax.add_collection(collection)
    ax.autoscale_view()


def dot_style(count: Count) -> Style:
    """Style ordinary observations as dots."""
    crowd = np.log10(count or 1)
    return {
        **SERIES[0],
        "markersize": np.interp(crowd, [1, 3, 5], [6, 3.2, 1.5]),
        "markeredgewidth": 0,
        "alpha": np.interp(crowd, [1, 3, 5], [0.95, 0.7, 0.4]),
    }


def flag_style(count: Count) -> Style:
    """Style flagged observations as diamonds, with an outline that shows on any background."""
    crowd = np.log10(count or 1)
    return {
        "color": FLAG_COLOR,
        "marker": "D",
        "markersize": np.interp(crowd, [1, 2.5, 4], [6, 4, 2.2]),
        "markeredgecolor": rcParams["text.color"],
        "markeredgewidth": np.interp(crowd, [1, 2.5, 4], [0.8, 0.5, 0.1]),
        "zorder": 4,
        "gid": "anomalies",
        "label": "anomaly",
    }


def ring_style(count: Count) -> Style:
    """Style a ring around points that should be read with care."""
    crowd = np.log10(count or 1)
    return {
        "marker": "o",
        "markersize": np.interp(crowd, [1.3, 3], [12, 5]),
        "markerfacecolor": "none",
        "markeredgecolor": rcParams["text.color"],
        "markeredgewidth": np.interp(crowd, [1.3, 3], [0.9, 0.4]),
        "zorder": 3.5,
    }


def unflagged_style() -> Style:
    """Style the most surprising of unflagged observations as hollow, not to pass for flags."""
    label = "most surprising, not flagged"
    hollow = {"markerfacecolor": "none", "markersize": 8, "gid": "most_surprising", "label": label}
    return flag_style(1) | hollow


def left_out_style(count: Count) -> Style:
    """Style a square around the observations that were left out of the fit."""
    size = np.interp(np.log10(count or 1), [1, 2.5, 4], [10, 7, 4])
    square = {"marker": "s", "markersize": size, "gid": "left_out", "label": "left out of the fit"}
    return ring_style(count) | square


def censored_style(count: Count, upwards: bool) -> Style:
    """Style a hollow triangle that covers a dot, and points to where the true value lies."""
    crowd = np.log10(count or 1)
    return {
        "marker": "^" if upwards else "v",
        "markersize": np.interp(crowd, [1, 3, 5], [8, 4.6, 2.2]),
        "markerfacecolor": rcParams["axes.facecolor"],
        "markeredgecolor": DATA_COLOR,
        "markeredgewidth": np.interp(crowd, [1, 3, 5], [1.1, 0.7, 0.3]),
        "zorder": 2.2,
        "gid": "censored",
        "label": "right-censored" if upwards else "left-censored",
    }


def shade_style() -> Style:
    """Style a strip behind the data."""
    return {"color": rcParams["text.color"], "alpha": 0.1, "linewidth": 0}


def guide_style(linestyle: str) -> Style:
    """Style a line to read the data against, such as a cut-off."""
    return {"color": rcParams["text.color"], "linestyle": linestyle, "linewidth": 1, "zorder": 3}


def at_edge(ax: Axes, y: ArrayLike) -> np.ndarray:
    """Tell for infinite values whether they lie beyond the top (True) or the bottom."""
    return np.greater(y, 0) != ax.yaxis_inverted()


def draw_off_scale(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Draw infinite ``y`` as arrowheads that touch the edge, wherever the limits are later set."""
    for top in np.unique(at_edge(ax, y)):
        here = x[at_edge(ax, y) == top]
        draw_points(
            ax,
            here,
            np.full(here.size, float(top)),
            **flag_style(1) | arrowhead(90 if top else -90) | {"label": label},
            transform=ax.get_xaxis_transform(),
        )
        ax.update_datalim(np.column_stack([here, np.ones(here.size)]), updatey=False)
        ax.set_ymargin(_EDGE_MARGIN)


def arrowhead(degrees: float) -> Style:
    """Style a triangle with its tip on the point, so that at the edge none of it is clipped."""
    corners = np.array([0, -1 + 0.6j, -1 - 0.6j, 0]) * np.exp(1j * np.deg2rad(degrees))
    marker = Path(np.column_stack([corners.real, corners.imag]), closed=True)
    return {"marker": marker, "markersize": 17, "gid": "off_scale"}
