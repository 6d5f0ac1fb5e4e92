"""Labels that point at observations and keep clear of each other."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation, Text

from pymc_surprisal.plots.drawing.marks import at_edge, draw_points, unflagged_style
from pymc_surprisal.plots.drawing.text import keep_plain, observation_names, small_font
from pymc_surprisal.results.selection import Selection

# The places that a label may take: a direction, and a distance in points.
_ANGLES = np.deg2rad([0, 180, 45, 135, -45, -135, 90, -90, 20, 160, -20, -160])
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_DISTANCES = np.array([8, 18, 30, 45, 65, 90])
_CLEARANCE = 2.5
# What a label pays, in points of distance, for each marker that it covers.
_COST_OF_FLAG, _COST_OF_POINT = 60, 5
# Beyond this many covered dots, one place in the cloud is as bad as another.
_MOST_PAID_FOR = 10
_MOST_OBSTACLES = 2000
# More than a panel has room for.
_MOST_LABELS = 300
# How many unflagged observations are marked where top sets no limit.
_MOST_UNFLAGGED = 5


def rows_to_label(selection: Selection, top: int | None) -> np.ndarray:
    """Choose the ``top`` most surprising of the flagged scores."""
    if top is not None and (isinstance(top, bool) or not isinstance(top, Integral) or top < 0):
        raise ValueError(f"top must be a whole number from 0 up, or None for all, not {top!r}.")
    # A lone score has no label to tell it from others.
    return selection.ranked(flagged_only=True)[:top][: _MOST_LABELS if selection.dims else 0]


def rows_to_point_out(selection: Selection, top: int | None) -> np.ndarray:
    """Choose the ``top`` flagged scores or, if none is flagged, the most surprising."""
    rows = rows_to_label(selection, top)
    if selection.field("anomaly").any() or not selection.dims:
        return rows
    rows = selection.ranked()
    prob = selection.field("tail_prob")[rows]
    # With a side, those on the other one have p = 1, however large their surprisal.
    is_candidate = prob < 1 if (prob < 1).any() else ~np.isnan(prob)
    return rows[is_candidate][: _MOST_UNFLAGGED if top is None else min(top, _MOST_LABELS)]


def point_out(
    ax: Axes, selection: Selection, rows: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Label some scores at x and y, and if nothing is flagged give them a hollow mark."""
    if not selection.field("anomaly").any():
        draw_points(ax, x, y, **unflagged_style())
    add_callouts(ax, observation_names(selection, rows), x, y)


def add_callouts(ax: Axes, names: Sequence[str], x: np.ndarray, y: np.ndarray) -> None:
    """Label points, which come in order of importance."""
    labels = [
        _callout(ax, *point) for point in zip(names, x, y, strict=True) if np.isfinite(point[1])
    ]
    keep_plain(*labels)
    if labels:
        ax.add_artist(_Arranger(labels))


def _callout(ax: Axes, name: str, x: float, y: float) -> Annotation:
    """Add a label on its point, or at the edge for an infinite ``y``. ``_Arranger`` moves it."""
    ink = rcParams["text.color"]
    return ax.annotate(
        name,
        (x, y if np.isfinite(y) else float(at_edge(ax, y))),
        xycoords="data" if np.isfinite(y) else ("data", "axes fraction"),
        xytext=(0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=small_font(),
        bbox={"boxstyle": "round,pad=0.15", "fc": ax.get_facecolor(), "ec": "none", "alpha": 0.8},
        arrowprops={"arrowstyle": "-", "color": ink, "lw": 0.6, "shrinkA": 0, "shrinkB": 3},
        annotation_clip=True,
        in_layout=False,
        zorder=6,
        gid="label",
    )


class _Arranger(Artist):
    """Moves the labels just before they are drawn, when the size of the axes is at last known."""

    zorder = 0

    def __init__(self, labels: list[Annotation]) -> None:
        super().__init__()
        self.set(gid="label_arranger", in_layout=False)
        self._labels = labels
        self._crowded_out: list[Annotation] = []

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        assert isinstance(ax, Axes)
        for label in self._crowded_out:
            label.set_visible(True)
        self._crowded_out = []
        flags = _markers(ax, ("anomalies", "most_surprising", "off_scale"))
        points = _markers(ax, ("data",))
        taken = np.empty((0, 4))
        if (legend := ax.get_legend()) is not None:
            taken = np.array([legend.get_window_extent(renderer).extents])
        for label in [each for each in self._labels if each.axes and each.get_visible()]:
            offsets, boxes, cost = _places(ax, label, renderer)
            cost += _COST_OF_FLAG * _count_inside(boxes, flags)
            cost += _COST_OF_POINT * np.minimum(_count_inside(boxes, points), _MOST_PAID_FOR)
            cost[_overlap(boxes, taken)] = np.inf
            best = np.argmin(cost)
            if np.isfinite(cost[best]):
                label.xyann = tuple(offsets[best])
                taken = np.vstack([taken, boxes[best]])
            else:
                label.set_visible(False)
                self._crowded_out.append(label)


def _places(
    ax: Axes, label: Annotation, renderer: RendererBase
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the places that a label may take.

    Returns their offsets in points (place, 2), their boxes in pixels (place, 4), and their costs
    before any obstacle, which are infinite outside the axes.
    """
    pixels_per_point = ax.figure.dpi / 72
    transform = ax.transData if label.xycoords == "data" else ax.get_xaxis_transform()
    half = np.array(Text.get_window_extent(label, renderer).size) / 2 / pixels_per_point
    # Push the centre out until it is the label's rim that keeps the distance.
    rim = half * _DIRECTIONS / np.abs(_DIRECTIONS).max(axis=1, keepdims=True)
    offsets = (_DISTANCES[:, None, None] * _DIRECTIONS + rim).reshape(-1, 2)
    centres = transform.transform(label.xy) + offsets * pixels_per_point
    padded = (half + _CLEARANCE) * pixels_per_point
    boxes = np.hstack([centres - padded, centres + padded])
    inside = (boxes[:, :2] >= ax.bbox.min).all(axis=1) & (boxes[:, 2:] <= ax.bbox.max).all(axis=1)
    return offsets, boxes, np.where(inside, _DISTANCES.repeat(len(_DIRECTIONS)), np.inf)


def _markers(ax: Axes, gids: tuple[str, ...]) -> np.ndarray:
    """Return the pixels (point, 2) of some elements' points, thinned if there are very many."""
    found = [np.empty((0, 2))]
    for line in ax.lines:
        if line.get_gid() in gids:
            points = np.asarray(line.get_xydata())
            found.append(
                line.get_transform().transform(points[:: 1 + len(points) // _MOST_OBSTACLES])
            )
    return np.vstack(found)


def _count_inside(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Count the points in each box, which is a row of left, bottom, right and top."""
    return ((points > boxes[:, None, :2]) & (points < boxes[:, None, 2:])).all(axis=2).sum(axis=1)


def _overlap(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each box whether it meets any of the others."""
    meet = (boxes[:, None, :2] < others[:, 2:]) & (boxes[:, None, 2:] > others[:, :2])
    return (meet[..., 0] & meet[..., 1]).sum(axis=1) > 0
