"""The values of one variable as points against an x, over what the model expected.

``values`` and the positions that are returned have the shape (score, component).
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from scipy.ndimage import median_filter

from pymc_surprisal.plots.drawing import intervals
from pymc_surprisal.plots.drawing.marks import (
    MOST_JOINED,
    SERIES,
    Positions,
    Style,
    dot_style,
    draw_points,
)
from pymc_surprisal.plots.drawing.statuses import mark_observations
from pymc_surprisal.plots.drawing.text import as_text
from pymc_surprisal.plots.drawing.ticks import (
    Ruler,
    is_crowded_near_zero,
    spans_decades,
    use_log_x,
    use_log_y,
)
from pymc_surprisal.plots.views import outcome_kinds
from pymc_surprisal.plots.views.jitter import forms_columns, jitter_columns, jitter_rows
from pymc_surprisal.plots.views.x_axis import XValues, combine_labels, place, series_dims
from pymc_surprisal.results.selection import Selection

# More bars than this merge into a slab. Then only the flagged observations get one, or without
# flags the most surprising few.
_MOST_BARS, _MOST_BARS_IN_ORDER = 400, 120
_FEWEST_BARS_OVER, _MOST_BARS_OVER = 5, 100
# A line helps a series with weekends off, but buries events that come at irregular times.
_LONGEST_GAP = 10
# How far up and down a band may go, in heights of the plot, before its strokes merge. A strong
# weekly pattern gets there in a year. A faint line through the data can be busier.
_BUSIEST_BAND, _BUSIEST_LINE = 50, 120
# The share of the observations over which the limits of small counts are smoothed.
_STEP_WINDOW = 0.04


def draw_series(
    ax: Axes, selection: Selection, values: np.ndarray, x: XValues, off_scale: str = "infinite"
) -> Positions:
    """Draw points against x, told apart by series if there are only a few."""
    ruler, exact = place(selection, x)
    across, up = _jittered(selection, x, ruler, (exact, values))
    series = split_series(selection, x, values.shape)
    for own, look in series:
        draw_points(ax, across[own], up[own], **dot_style(values.size) | look, gid="data")
    is_few = len(series) > 1 or not series_dims(selection, x)
    if selection.has_expected or x.kind == "expected":
        _draw_expectation(ax, selection, x, ruler, exact, (across, up), series)
    elif ruler.zone is not None and selection.has_data and is_few:
        for own, look in series:
            _join_in_time(ax, across[own], values[own], look["color"])
    ruler.mark(ax.xaxis)
    mark_observations(ax, selection, (across, up), off_scale=off_scale)
    if x.kind == "probability" and spans_decades(exact):
        use_log_x(ax)
    elif _needs_log_axes(selection, x, exact):
        use_log_x(ax)
        use_log_y(ax, values)
    return across, up


def _needs_log_axes(selection: Selection, x: XValues, exact: np.ndarray) -> bool:
    """Tell whether data go against expected values of which a few dwarf the rest."""
    if x.kind != "expected" or outcome_kinds.is_coarse(selection):
        return False
    limits = selection.expected()[1] if selection.has_expected else np.empty(0)
    has_negatives = (selection.observed() < 0).any() or (limits < 0).any()
    return is_crowded_near_zero(exact) and not has_negatives


def split_series(
    selection: Selection, x: XValues, shape: tuple[int, ...]
) -> list[tuple[np.ndarray, Style]]:
    """Return a mask of this shape and a look for each series, or one for all if they are many."""
    names, which = combine_labels(selection, series_dims(selection, x))
    if not 1 < len(names) <= len(SERIES):
        return [(np.ones(shape, dtype=bool), SERIES[0])]
    return [
        (which.reshape(shape) == number, SERIES[number] | {"label": name})
        for number, name in enumerate(as_text(names))
    ]


def _jittered(selection: Selection, x: XValues, ruler: Ruler, positions: Positions) -> Positions:
    """Move the points of an outcome with few values apart, except in a series over dates."""
    across, up = positions
    if not outcome_kinds.is_coarse(selection):
        return positions
    if ruler.zone is not None and _is_one_each(across):
        return positions
    is_spread = x.kind != "probability" and forms_columns(across)
    return jitter_columns(across) if is_spread else across, jitter_rows(across, up)


def _is_one_each(x: np.ndarray) -> bool:
    return 1 < np.unique(x).size == x.size


def _draw_expectation(
    ax: Axes,
    selection: Selection,
    x: XValues,
    ruler: Ruler,
    exact: np.ndarray,
    positions: Positions,
    series: list[tuple[np.ndarray, Style]],
) -> None:
    """Draw what was expected as a band if that can be read, and else as bars for all or a few."""
    if x.kind == "probability" or outcome_kinds.is_nominal(selection):
        return
    grey = intervals.expected_color()
    colors = [look["color"] if len(series) > 1 else grey for _, look in series]
    masks, (across, up) = [own for own, _ in series], positions
    if x.kind == "expected" and (outcome_kinds.is_binary(selection) or not selection.has_expected):
        intervals.draw_expected_line(ax, exact.ravel(), exact.ravel(), grey)
        return
    expected, label = _expected_rows(selection), intervals.interval_label(selection)
    is_coarse = outcome_kinds.is_coarse(selection)
    if is_coarse and x.kind == "expected":
        expected = _without_flicker(exact, expected)
    may_join = ruler.categories is None and not selection.has("group_size")
    is_ordered = x.kind == "dim" or ruler.zone is not None
    most_bars = _MOST_BARS_IN_ORDER if is_ordered or is_coarse else _MOST_BARS
    # On log axes it is the ratio of the limits to x that has to be steady.
    unit = exact if _needs_log_axes(selection, x, exact) else 1
    as_seen, shown = expected / unit, up / unit
    if may_join and all(_makes_band(exact[m], shown[m], as_seen[:, m], is_ordered) for m in masks):
        for own, color in zip(masks, colors, strict=True):
            intervals.draw_band(ax, exact[own], expected[:, own], color, label, steps=is_coarse)
    elif np.isfinite(expected[0]).sum() <= most_bars:
        for own, color in zip(masks, colors, strict=True):
            intervals.draw_bars(ax, across[own], expected[:, own], color, label)
    else:
        _draw_top_bars(ax, selection, positions, expected)
        if x.kind == "expected":
            intervals.draw_expected_line(ax, exact.ravel(), exact.ravel(), grey)


def _expected_rows(selection: Selection) -> np.ndarray:
    """Return the expected values and their limits, as an array (3, score, component)."""
    expected = selection.expected()
    if (middle := outcome_kinds.expected_variable(selection)) is not None:
        expected[0] = selection.in_rows(middle)
    if outcome_kinds.is_coarse(selection):
        # The limits belong to the interval, and so do the points that are jittered around them.
        expected[1] -= 0.5
        expected[2] += 0.5
    return expected


def _without_flicker(x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Take running medians of the limits, which jump to and fro where they pass a whole number."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(expected).all(axis=0))
    order = known[np.argsort(x.flat[known])]
    window = 2 * round(_STEP_WINDOW * order.size / 2) + 1
    smoothed = expected.reshape(3, -1).copy()
    for limits in smoothed[1:]:
        limits[order] = median_filter(limits[order], window, mode="nearest")
    return smoothed.reshape(expected.shape)


def _makes_band(x: np.ndarray, y: np.ndarray, expected: np.ndarray, is_ordered: bool) -> bool:
    """Tell whether the intervals of one series can be joined, and still be read."""
    follows_x = (is_ordered and _is_one_each(x)) or intervals.is_smooth(x, expected)
    return follows_x and intervals.travel(x, expected, y) <= _BUSIEST_BAND


def _draw_top_bars(
    ax: Axes, selection: Selection, positions: Positions, expected: np.ndarray
) -> None:
    """Draw the intervals of the flagged observations alone, or of the most surprising."""
    flags = int(selection.field("anomaly").sum())
    count = _MOST_BARS_OVER if flags else _FEWEST_BARS_OVER
    rows = selection.ranked(flagged_only=flags > 0)[:count]
    whose = "an anomaly" if rows.size == flags else f"the {rows.size} most surprising"
    label = f"{intervals.interval_label(selection)} of {whose}"
    x, y = (each[rows].ravel() for each in positions)
    intervals.draw_bars_over(ax, x, y, expected[:, rows].reshape(3, -1), label)


def _join_in_time(ax: Axes, x: np.ndarray, y: np.ndarray, color: ColorType) -> None:
    """Join the points of a series by a faint line, where that helps to follow it."""
    gaps = np.diff(x)
    if not 1 < x.size <= MOST_JOINED:
        return
    is_regular = 0 < gaps.min() <= gaps.max() <= _LONGEST_GAP * np.median(gaps)
    if is_regular and intervals.travel(x, y[None], y) <= _BUSIEST_LINE:
        ax.plot(x, y, color=color, marker="", linewidth=0.6, alpha=0.4, zorder=1.9, gid="data_line")
