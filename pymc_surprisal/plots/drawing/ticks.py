"""Placing numbers, dates and categories along an axis."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter

from pymc_surprisal.plots.drawing.text import as_text, keep_plain

# The room that a tick label takes, in units of its font size.
_CHARACTER_WIDTH = 0.62
_LINE_HEIGHT = 1.4
# A heat map keeps true distances while no step is more than this many times the smallest.
_MOST_UNEVEN = 4
# Positive numbers get a log axis if the largest is this many times the smallest, and half of them
# would otherwise lie in this share of the axis.
_LOG_SPAN, _LOG_CROWDING = 15, 0.15
# An axis of expected codes goes this far beyond the whole codes on either side of them.
_CODE_MARGIN = 0.1


@dataclass(frozen=True)
class Ruler:
    """The positions of some labels, and how to write the axis that they lie on."""

    name: str
    positions: np.ndarray
    categories: pd.Index | None = None
    zone: tzinfo | None = None
    code_names: list[Any] | None = None

    def mark(self, axis: Axis) -> None:
        """Give an axis its name and ticks."""
        keep_plain(axis.set_label_text(self.name))
        if self.categories is not None:
            _mark_categories(axis, self.categories)
        elif self.code_names is not None and np.isfinite(self.positions).any():
            name_codes(axis, self.code_names)
            first, last = np.floor(np.nanmin(self.positions)), np.ceil(np.nanmax(self.positions))
            axis.axes.set_xlim(first - _CODE_MARGIN, last + _CODE_MARGIN)
        elif self.zone is not None:
            axis.axis_date(self.zone)
            locator = mdates.AutoDateLocator(self.zone, minticks=3, maxticks=8)
            axis.set_major_locator(locator)
            axis.set_major_formatter(mdates.ConciseDateFormatter(locator, self.zone))
        elif np.array_equal(self.positions, np.round(self.positions), equal_nan=True):
            mark_whole_numbers(axis)


def mark_whole_numbers(axis: Axis) -> None:
    """Put an axis's ticks at whole numbers only."""
    locator = AutoLocator()
    locator.set_params(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)


def ruler_for(name: str, labels: pd.Index) -> Ruler:
    """Place labels by their value, or else one category after another. A missing one is NaN."""
    if labels.dtype == object and labels.nlevels == 1:
        labels = _from_objects(labels)
    if isinstance(labels, pd.PeriodIndex) and labels.min() < labels.max():
        labels = labels.to_timestamp()
    # A lone date is a category, since Matplotlib would stretch its axis over years.
    if isinstance(labels, pd.DatetimeIndex) and labels.min() < labels.max():
        if labels.tz is None:
            return Ruler(name, mdates.date2num(labels.to_numpy()), zone=UTC)
        instants = mdates.date2num(labels.tz_convert(None).to_numpy())
        return Ruler(f"{name} ({labels.tz})", instants, zone=labels.tz)
    if isinstance(labels, pd.TimedeltaIndex):
        units = (
            unit
            for unit in ("days", "hours", "minutes")
            if abs(labels).max() >= pd.Timedelta(3, unit)
        )
        unit = next(units, "seconds")
        return Ruler(f"{name} ({unit})", np.asarray(labels / pd.Timedelta(1, unit)))
    if labels.dtype.kind in "iuf":
        return Ruler(name, labels.to_numpy(dtype=float, na_value=np.nan))
    codes, categories = labels.factorize(sort=isinstance(labels, pd.CategoricalIndex))
    return Ruler(name, np.where(codes < 0, np.nan, codes), categories)


def _from_objects(labels: pd.Index) -> pd.Index:
    """Give numbers and dates that are held as objects their own dtype."""
    kind = labels.dropna().inferred_type
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.Index(labels.to_numpy(na_value=np.nan).astype(float))
    return pd.DatetimeIndex(labels) if kind == "date" else labels.infer_objects()


def spans_decades(positions: np.ndarray) -> bool:
    """Tell whether numbers are positive, and far enough apart for a log axis."""
    finite = positions[np.isfinite(positions)]
    return bool(finite.size and 0 < _LOG_SPAN * finite.min() < finite.max())


def is_crowded_near_zero(positions: np.ndarray) -> bool:
    """Tell whether numbers are so skewed that they need a log axis."""
    finite = positions[np.isfinite(positions)]
    return spans_decades(finite) and bool(np.median(finite) < _LOG_CROWDING * finite.max())


def use_log_x(ax: Axes) -> None:
    """Make the x axis logarithmic, with its ticks written as plain numbers."""
    ax.set_xscale("log")
    low, high = ax.dataLim.intervalx
    if high < 1000 * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    _write_plain_numbers(ax.xaxis)


def use_log_y(ax: Axes, values: np.ndarray) -> None:
    """Make the y axis logarithmic. If it includes 0, it is linear below the positive values."""
    if ax.dataLim.ymin > 0:
        ax.set_yscale("log")
    else:
        least = np.min(values[values > 0], initial=1)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.4)
    ax.autoscale_view(scalex=False)
    _write_plain_numbers(ax.yaxis)


def _write_plain_numbers(axis: Axis) -> None:
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def cell_ruler(name: str, labels: pd.Index) -> Ruler:
    """Give each label a cell of its own, so that none hides another or stretches over a gap."""
    ruler = ruler_for(name, labels)
    steps = np.diff(ruler.positions)
    if steps.size and 0 < steps.max() <= _MOST_UNEVEN * steps.min():
        return ruler
    return Ruler(name, np.arange(len(labels), dtype=float), labels)


def name_codes(axis: Axis, categories: list[Any] | None) -> None:
    """Write the labels of a categorical response in place of its codes."""
    if categories is not None:
        _mark_categories(axis, pd.Index(categories, dtype=object, tupleize_cols=False))


def _round_step(least: float) -> int:
    """Return the smallest round number that is at least ``least``."""
    power = 10 ** int(np.log10(least))
    return next(step * power for step in (1, 2, 3, 4, 5, 10) if step * power >= least)


def _mark_categories(axis: Axis, categories: pd.Index) -> None:
    """Show every label if they fit, upright or turned, and otherwise evenly spaced ones."""
    horizontal = isinstance(axis, XAxis)
    box, count = axis.axes.bbox, len(categories)
    font = axis.get_major_ticks(1)[0].label1.get_fontproperties()
    pixels_per_em = font.get_size_in_points() * axis.axes.figure.dpi / 72
    room = (box.width if horizontal else box.height) / pixels_per_em
    sample = as_text(categories[:: max(1, count // 100)])
    width = _CHARACTER_WIDTH * (max(map(len, sample), default=0) + 2)
    turned = horizontal and count * _LINE_HEIGHT <= room < count * width
    each = width if horizontal and not turned else _LINE_HEIGHT
    # Once some labels have to go, a dense column of the others only adds clutter.
    step = 1 if count * each <= room else _round_step(count * max(each, 2 * _LINE_HEIGHT) / room)
    turn: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    )
    axis.set_ticks(np.arange(0, count, step), as_text(categories[::step]), **turn)
    for tick in axis.get_major_ticks():
        keep_plain(tick.label1, tick.label2)
    if horizontal:
        axis.axes.set_xlim(-0.5 - 0.01 * count, 1.01 * count - 0.5)
