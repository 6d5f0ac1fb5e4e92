"""The ways of drawing the values of one variable: points, a pair, profiles and a heat map.

Each gets ``values`` with a row per score and a column per component of its event. It returns the
horizontal and vertical position of each value, in that layout, for the labels to point at.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from pymc_surprisal.plots.drawing.intervals import (
    draw_crosses,
    draw_expected,
    expected_color,
    is_smooth,
)
from pymc_surprisal.plots.drawing.marks import (
    DATA_COLOR,
    FLAG_COLOR,
    MOST_VECTORS,
    SERIES,
    add_lines,
    dot_style,
    draw_off_scale,
    draw_points,
    flag_style,
    left_out_style,
)
from pymc_surprisal.plots.drawing.text import as_text, keep_plain, point_names
from pymc_surprisal.plots.drawing.ticks import Ruler, cell_ruler, name_codes
from pymc_surprisal.plots.views.x_axis import Covariate, place
from pymc_surprisal.results.selection import Dims, Selection

Positions = tuple[np.ndarray, np.ndarray]

# Beyond this many values, lines between them merge into a blot and are slow to draw.
_MOST_JOINED = 50_000
_MOST_MARKED_PER_PROFILE = 12


def draw_series(
    ax: Axes, selection: Selection, values: np.ndarray, x: Covariate, off_scale: str = "infinite"
) -> Positions:
    """Points against x, told apart by series if there are only a few."""
    ruler, across = place(selection, x)
    names, series = _stack(selection, series_dims(selection, x))
    if len(names) > len(SERIES):
        draw_points(ax, across.ravel(), values.ravel(), **dot_style(values.size), gid="data")
        if selection.has_expected:
            own = np.ones(values.shape, dtype=bool)
            _draw_expected(ax, selection, ruler, across, own, expected_color())
    else:
        for number, (name, look) in enumerate(zip(as_text(names), SERIES, strict=False)):
            own = series.reshape(values.shape) == number
            style = dot_style(values.size) | look | {"label": name if len(names) > 1 else None}
            draw_points(ax, across[own], values[own], **style, gid="data")
            if selection.has_expected:
                color = look["color"] if len(names) > 1 else expected_color()
                _draw_expected(ax, selection, ruler, across, own, color, x.is_dim)
            elif ruler.zone is not None and selection.has_data:
                _join_in_time(ax, across[own], values[own], look["color"])
    ruler.mark(ax.xaxis)
    _mark_flags(ax, selection, (across, values), off_scale=off_scale)
    return across, values


def draw_pair(ax: Axes, selection: Selection, values: np.ndarray, rows: np.ndarray) -> Positions:
    """The two components of each observation against each other, with intervals at ``rows``."""
    labels, _ = _stack(selection, selection.event_dims)
    names = [f"{selection.name}[{label}]" for label in as_text(labels)]
    first, second = values[:, :1], values[:, 1:]
    draw_points(ax, first.ravel(), second.ravel(), **dot_style(len(values)), gid="data")
    keep_plain(ax.set_xlabel(names[0]), ax.set_ylabel(names[1]))
    if selection.has_expected:
        draw_crosses(ax, values[rows], selection.expected()[:, rows], _interval_label(selection))
    _mark_flags(ax, selection, (first, second))
    return first, second


def draw_profiles(ax: Axes, selection: Selection, values: np.ndarray, x: Covariate) -> Positions:
    """A line through the values that were scored together."""
    ruler, across = place(selection, x)
    lines = _as_lines(selection, x, np.stack([across, values], axis=-1))
    flagged = selection.field("anomaly")
    ordinary, marked = (lines[rows].reshape(-1, *lines.shape[2:]) for rows in (~flagged, flagged))
    some = ordinary[:: 1 + ordinary[..., 0].size // _MOST_JOINED]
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
    _mark_flags(
        ax, selection, (across, values), marked.reshape(-1, 2) if short else _isolated(marked)
    )
    return across, values


def draw_heat_map(
    ax: Axes, selection: Selection, values: np.ndarray, x: Covariate, quantity: str
) -> Positions:
    """A cell for each value, with x along the columns and the other dims down the rows."""
    others = series_dims(selection, x)
    column_labels, column = _stack(selection, x.where.dims)
    row_labels, row = _stack(selection, others)
    grid = np.empty((len(row_labels), len(column_labels)))
    grid[row, column] = values.ravel()
    columns = cell_ruler(x.name, column_labels)
    rows = cell_ruler(", ".join(str(dim) for dim in others), row_labels)
    _fill_cells(ax, _edges(columns.positions), _edges(rows.positions), grid, quantity, selection)
    across = columns.positions[column].reshape(values.shape)
    down = rows.positions[row].reshape(values.shape)
    _mark_flags(ax, selection, (across, np.where(np.isnan(values), np.nan, down)))
    columns.mark(ax.xaxis)
    rows.mark(ax.yaxis)
    ax.set(xlim=_edges(columns.positions)[[0, -1]], ylim=_edges(rows.positions)[[0, -1]])
    ax.yaxis.set_inverted(rows.categories is not None)
    return across, down


def series_dims(selection: Selection, x: Covariate) -> Dims:
    """The dims along which there are several values at the same x."""
    others = (dim for dim in selection.all_dims if dim not in x.where.dims)
    # The first member of one group has nothing to do with that of the next.
    members = selection.event_dims if selection.has("group_size") else ()
    return tuple(dim for dim in others if selection.shape((dim,)) > (1,) and dim not in members)


def _draw_expected(
    ax: Axes,
    selection: Selection,
    ruler: Ruler,
    across: np.ndarray,
    own: np.ndarray,
    color: ColorType,
    is_dim: bool = False,
) -> None:
    x, expected = across[own], selection.expected()[:, own]
    is_course = (is_dim or ruler.zone is not None) and 1 < np.unique(x).size == x.size
    may_join = ruler.categories is None and not selection.has("group_size")
    joined = may_join and (is_course or is_smooth(x, expected))
    draw_expected(ax, x, expected, color, _interval_label(selection), joined)


def _draw_top_interval(
    ax: Axes, selection: Selection, x: Covariate, across: np.ndarray, joined: bool
) -> None:
    """Each line has intervals of its own, and there is room for those of the most surprising."""
    top, label = selection.ranked()[:1], _interval_label(selection)
    if len(across) > 1:
        label = f"{label} for {point_names(selection, top)[0]}"
    points = np.stack([across[top], *selection.expected()[:, top]], axis=-1)
    for line in _as_lines(selection, x, points)[0]:
        draw_expected(ax, line[:, 0], line[:, 1:].T, expected_color(), label, joined)


def _interval_label(selection: Selection) -> str:
    share = selection.whole[f"{selection.name}_expected"].attrs.get("interval")
    return "interval" if share is None else f"{100 * share:g}% interval"


def _stack(selection: Selection, dims: Dims) -> tuple[pd.Index, np.ndarray]:
    """The combinations of labels along some dims, and which of them each value has."""
    shape = selection.shape(dims)
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    full = dict(zip(selection.all_dims, selection.shape(selection.all_dims), strict=True))
    which = xr.Variable(dims, numbers).set_dims(full).values.ravel()
    labels = [selection.dim_labels(dim) for dim in dims]
    if len(dims) > 1:
        return pd.MultiIndex.from_product([as_text(one) for one in labels]), which
    return (labels[0] if labels else pd.Index([""])), which


def _mark_flags(
    ax: Axes,
    selection: Selection,
    positions: Positions,
    shown: np.ndarray | None = None,
    off_scale: str = "infinite",
) -> None:
    """Mark what is flagged, off the scale or unscored. ``shown`` replaces the flagged points."""
    x, y = positions
    if shown is None:
        flagged = selection.field("anomaly")[:, None] & np.isfinite(y)
        shown = np.column_stack([x[flagged], y[flagged]])
    shown = shown[np.isfinite(shown).all(axis=1)]
    draw_points(ax, *shown.T, **flag_style(len(shown)))
    unseen = selection.left_out()[:, None] & np.isfinite(y)
    draw_points(ax, x[unseen], y[unseen], **left_out_style(unseen.sum()))
    draw_off_scale(ax, x[np.isinf(y)], y[np.isinf(y)], off_scale)
    # Left unmarked, a value without a tail probability would pass for an ordinary one.
    unscored = np.isnan(selection.field("tail_prob"))[:, None] & np.isfinite(y)
    cross = {
        "marker": "x",
        "markersize": 4,
        "markeredgewidth": 0.8,
        "color": rcParams["text.color"],
    }
    draw_points(ax, x[unscored], y[unscored], **cross, gid="unscored", label="not scored")


def _join_in_time(ax: Axes, x: np.ndarray, y: np.ndarray, color: str) -> None:
    gaps = np.diff(x)
    # A line helps a series with weekends off, but buries events that come at irregular times.
    if 1 < x.size <= _MOST_JOINED and 0 < gaps.min() <= gaps.max() <= 10 * np.median(gaps):
        ax.plot(x, y, color=color, marker="", linewidth=0.6, alpha=0.4, zorder=1.9, gid="data_line")


def _as_lines(selection: Selection, x: Covariate, points: np.ndarray) -> np.ndarray:
    """Rearrange points as (score, line of that score, place along the line, x and values)."""
    events = selection.event_dims
    points = points.reshape(len(points), *selection.shape(events), -1)
    along = max(1 + events.index(dim) for dim in x.where.dims if dim in events)
    points = np.moveaxis(points, along, -2)
    lines = points.reshape(len(points), -1, *points.shape[-2:])
    return np.take_along_axis(lines, np.argsort(lines[..., :1], axis=2), axis=2)


def _isolated(lines: np.ndarray) -> np.ndarray:
    """The points with a gap on both sides, which a line does not show."""
    present = np.pad(np.isfinite(lines).all(axis=2), [(0, 0), (1, 1)])
    return lines[present[:, 1:-1] & ~present[:, :-2] & ~present[:, 2:]]


def _edges(centres: np.ndarray) -> np.ndarray:
    step = np.diff(centres).min() if centres.size > 1 else 1
    between = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([centres[:1] - step / 2, between, centres[-1:] + step / 2])


def _fill_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, grid: np.ndarray, quantity: str, selection: Selection
) -> None:
    finite = grid[np.isfinite(grid)]
    # The anomalies themselves would otherwise take up the whole range of colours.
    low, high = np.quantile(finite, [0.01, 0.99]) if finite.size else (0, 1)
    if (categories := selection.categories) is not None:
        low, high = -0.5, len(categories) - 0.5
    if low == high:
        low, high = finite.min() - (finite.min() == finite.max()), finite.max()
    cells = ax.pcolormesh(
        x,
        y,
        np.nan_to_num(grid, nan=np.nan, posinf=high + abs(high) + 1, neginf=low - abs(low) - 1),
        vmin=low,
        vmax=high,
        rasterized=grid.size > MOST_VECTORS,
        gid="heat_map",
    )
    ax.grid(False)
    extend = ["neither", "min", "max", "both"][(grid < low).any() + 2 * (grid > high).any()]
    bar = ax.figure.colorbar(cells, ax=ax, extend=extend, pad=0.02)
    bar.ax.set_gid("colorbar")
    keep_plain(bar.ax.set_ylabel(quantity))
    name_codes(bar.ax.yaxis, selection.categories)
