"""Values that were scored together: a scatter for pairs, and a line through longer rows.

``values`` and the positions that are returned have the shape (score, component).
"""

import numpy as np
from matplotlib.axes import Axes

from pymc_surprisal.plots.drawing.intervals import (
    draw_band,
    draw_bars,
    draw_crosses,
    expected_color,
    interval_label,
)
from pymc_surprisal.plots.drawing.marks import (
    DATA_COLOR,
    FLAG_COLOR,
    MOST_JOINED,
    Positions,
    add_lines,
    dot_style,
    draw_points,
)
from pymc_surprisal.plots.drawing.statuses import mark_observations
from pymc_surprisal.plots.drawing.text import as_text, keep_plain, observation_names
from pymc_surprisal.plots.views.x_axis import XValues, combine_labels, place
from pymc_surprisal.results.selection import Selection

_MOST_MARKED_PER_PROFILE = 12


def draw_pair(ax: Axes, selection: Selection, values: np.ndarray, rows: np.ndarray) -> Positions:
    """Draw the two components of each row against each other, with intervals at ``rows``."""
    labels, _ = combine_labels(selection, selection.event_dims)
    names = [f"{selection.name}[{label}]" for label in as_text(labels)]
    first, second = values[:, :1], values[:, 1:]
    draw_points(ax, first.ravel(), second.ravel(), **dot_style(len(values)), gid="data")
    keep_plain(ax.set_xlabel(names[0]), ax.set_ylabel(names[1]))
    if selection.has_expected:
        draw_crosses(ax, values[rows], selection.expected()[:, rows], interval_label(selection))
    mark_observations(ax, selection, (first, second))
    return first, second


def draw_profiles(ax: Axes, selection: Selection, values: np.ndarray, x: XValues) -> Positions:
    """Draw a line through the values that were scored together."""
    ruler, across = place(selection, x)
    lines = _as_lines(selection, x, np.stack([across, values], axis=-1))
    flagged = selection.field("anomaly")
    ordinary, marked = (lines[rows].reshape(-1, *lines.shape[2:]) for rows in (~flagged, flagged))
    step = 1 + ordinary[..., 0].size // MOST_JOINED
    some = ordinary[::step]
    part = f" ({len(some):,} of {len(ordinary):,})" if len(some) < len(ordinary) else ""
    add_lines(ax, some, color=DATA_COLOR, gid="data", label=f"not flagged{part}")
    draw_points(ax, *_isolated(some).T, **dot_style(values.size), gid="data")
    # On a long line, diamonds would read as single anomalous values, so it is outlined instead.
    short = lines.shape[2] <= _MOST_MARKED_PER_PROFILE
    label = None if short else "anomaly, as a whole"
    add_lines(ax, marked, color=FLAG_COLOR, gid="anomaly_lines", label=label, bold=True)
    if selection.has_expected:
        _draw_top_interval(ax, selection, x, across, ruler.categories is None and not short)
    ruler.mark(ax.xaxis)
    mark_observations(
        ax, selection, (across, values), marked.reshape(-1, 2) if short else _isolated(marked)
    )
    return across, values


def _draw_top_interval(
    ax: Axes, selection: Selection, x: XValues, across: np.ndarray, joined: bool
) -> None:
    """Draw the intervals of the most surprising line. Those of all would hide each other."""
    top, label = selection.ranked()[:1], interval_label(selection)
    if len(across) > 1:
        label = f"{label} for {observation_names(selection, top)[0]}"
    points = np.stack([across[top], *selection.expected()[:, top]], axis=-1)
    draw = draw_band if joined else draw_bars
    for line in _as_lines(selection, x, points)[0]:
        draw(ax, line[:, 0], line[:, 1:].T, expected_color(), label)


def _as_lines(selection: Selection, x: XValues, points: np.ndarray) -> np.ndarray:
    """Rearrange points as (score, line of that score, place along the line, x and values)."""
    events = selection.event_dims
    points = points.reshape(len(points), *selection.shape(events), -1)
    along = max(1 + events.index(dim) for dim in x.where.dims if dim in events)
    points = np.moveaxis(points, along, -2)
    lines = points.reshape(len(points), -1, *points.shape[-2:])
    return np.take_along_axis(lines, np.argsort(lines[..., :1], axis=2), axis=2)


def _isolated(lines: np.ndarray) -> np.ndarray:
    """Return the points with a gap on both sides, which a line does not show."""
    present = np.pad(np.isfinite(lines).all(axis=2), [(0, 0), (1, 1)])
    return lines[present[:, 1:-1] & ~present[:, :-2] & ~present[:, 2:]]
