"""Matching the ``x`` of a plot with the observations."""

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_surprisal.messages import LabelWarning, listing, warn
from pymc_surprisal.plots.drawing.ticks import Ruler, ruler_for
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.utils.labels.align import Dims, Matcher, as_labels
from pymc_surprisal.utils.labels.convert import columns_of, is_frame
from pymc_surprisal.utils.labels.time_order import holds_dates

X: TypeAlias = str | xr.DataArray | pd.Series | ArrayLike

_TIME = re.compile(r"(?i)(\b|_)(t|time|date|step|period|hour|day|week|month|quarter|year)s?(\b|_)")
_MOST_NAMES = 40
# The range of the expected values that makes an axis of them, as a share of an interval's width.
_LEAST_VARIETY = 0.25


@dataclass(frozen=True)
class Covariate:
    """What runs along the horizontal axis: ``values[where]`` is its value at each observation."""

    name: str
    values: pd.Index
    where: xr.Variable
    is_dim: bool = False


def along_dim(selection: Selection, dims: Dims) -> Covariate:
    """Run along the dim that holds dates, or else along the longest."""
    if not dims:
        return Covariate("observation", pd.Index([selection.name]), xr.Variable((), 0))
    dim = selection.main_dim(dims)
    return Covariate(str(dim), *as_labels(selection.whole[dim].variable), is_dim=True)


def default_x(selection: Selection, dims: Dims, is_series: bool) -> Covariate:
    """Run along a dim, unless that is only the rows of a table and there is something better."""
    x = along_dim(selection, dims)
    is_table = sum(size > 1 for size in selection.shape(selection.all_dims)) == 1
    if is_series or not (is_table and selection.has_expected) or selection.event_dims:
        return x
    if _is_an_axis(x):
        return x
    if (dates := selection.dates_beside(*x.where.dims)) is not None:
        return Covariate(str(dates), *as_labels(selection.whole[dates].variable))
    if selection.categories is not None or not _expects_variety(selection):
        return x
    expected = selection.whole[f"{selection.name}_expected"].variable
    return Covariate(f"expected {selection.name}", *as_labels(expected))


def _is_an_axis(x: Covariate) -> bool:
    """Whether a dim is one of time, of a quantity or of a few names, and not of rows."""
    labels = x.values
    if holds_dates(labels) or labels.dtype.kind in "mf" or _TIME.search(x.name):
        return True
    if labels.dtype.kind not in "iu":
        return len(labels) <= _MOST_NAMES
    # Years and ages come in even steps. The index of a frame starts at 0 or 1, or has holes.
    return labels.min() > 1 and np.unique(np.diff(labels)).size == 1


def _expects_variety(selection: Selection) -> bool:
    """Without predictors, expected values differ only by which observation each leaves out."""
    expected = selection.expected()[..., 0]
    middle, lower, upper = expected[:, np.isfinite(expected).all(axis=0)]
    return bool(middle.size) and np.ptp(middle) > _LEAST_VARIETY * np.median(upper - lower)


def match_x(x: X | None, scores: xr.Dataset, selections: list[Selection]) -> list[Covariate | None]:
    """Match ``x`` with each variable. One that lacks the name in ``x`` gets ``None``."""
    if x is None:
        return [None] * len(selections)
    if not isinstance(x, str):
        return [_from_values(x, scores, each) for each in selections]
    matches = [_from_name(x, scores, each) for each in selections]
    if any(matches):
        return matches
    valid = dict.fromkeys(
        key
        for each in selections
        for key, coord in each.whole.coords.items()
        if coord.ndim and set(coord.dims) <= set(each.all_dims)
    )
    raise ValueError(
        f"x={x!r} is no dim or coordinate of what this plot shows. "
        + (f"Choose from {listing(valid)}, or pass the values." if valid else "Leave x out.")
    )


def place(selection: Selection, x: Covariate) -> tuple[Ruler, np.ndarray]:
    """Find where each selected value lies along x: a row per score, as in ``observed``."""
    where = selection.spread(x.where, selection.all_dims)
    # Only the selected labels make up the axis, in the order in which they were selected.
    used = selection.narrow(x.where).values.ravel()
    ruler = ruler_for(x.name, x.values[used])
    positions = np.empty(len(x.values))
    positions[used] = ruler.positions
    flagged = selection.field("anomaly")
    placed = positions[where].reshape(flagged.size, -1)
    absent = np.isnan(selection.observed().astype(float)) if selection.has_data else False
    lost = ~(np.isfinite(placed) | absent).all(axis=1) & ~np.isnan(selection.field("tail_prob"))
    if lost.any():
        warn(
            f"{x.name!r} is missing or infinite for {lost.sum():,} scored observations of "
            f"{selection.name!r}, {(lost & flagged).sum():,} of them flagged, so they cannot be "
            "drawn. Choose another x to see them.",
            LabelWarning,
        )
    return ruler, placed


def _from_name(x: str, scores: xr.Dataset, selection: Selection) -> Covariate | None:
    dims = selection.all_dims
    array = selection.whole.variables.get(x, scores.variables.get(x))
    if array is None or not set(array.dims) <= set(dims):
        return None
    return Covariate(x, *as_labels(array), is_dim=x in dims)


def _from_values(x: Any, scores: xr.Dataset, selection: Selection) -> Covariate:
    if is_frame(x):
        columns = columns_of(x, "x")
        x = next(iter(columns.values())) if len(columns) == 1 else columns.get(selection.name, x)
    if isinstance(x, xr.DataArray) and x.ndim == 1 and x.dims[0] not in scores.dims:
        # Such as pm.Data without dims, whose only dim has a name of its own.
        x = x.to_series()
    dims, name = selection.all_dims, None if is_frame(x) else getattr(x, "name", None)
    data_dims = selection.whole[selection.name].dims if selection.has_data else dims
    layouts = [data_dims, selection.dims, *((dim,) for dim in dims)]
    matcher = Matcher(selection.whole, dims, layouts, "x", "value", repr(selection.name))
    return Covariate("x" if name in (None, "") else str(name), *matcher.match(x))
