"""Which points along a dim make up one series, and in what order."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.messages import LabelWarning, listing, warn
from pymc_surprisal.utils.labels.convert import flat_labels
from pymc_surprisal.utils.labels.groupby import Groups

_ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?"
_FOR_PANELS = (
    "If this is a long panel, give it a MultiIndex with levels for time and series and pass the "
    "time level as dim, or unstack it."
)


@dataclass(frozen=True)
class Order:
    """The positions along ``dim``, series after series, and the length of each series.

    ``time`` is the dim, level or coordinate whose labels they follow.
    """

    dim: Hashable
    time: Hashable
    positions: np.ndarray
    lengths: np.ndarray


def find_order(data: xr.DataArray, time: Hashable | None, groups: Groups | None) -> Order:
    """Split the points along a dim into series, and put each in the order of time.

    ``time`` names a dim, an index level or a coordinate, and ``groups`` are those of ``by``.
    """
    dim = _series_dim(data, time)
    time = dim if time is None else time
    group, index = _groups_along(groups, dim, data.sizes[dim]), data.get_index(dim)
    if isinstance(index, pd.MultiIndex) and time in (dim, *index.names):
        time = _time_level(index, group, dim) if time == dim else time
        when, series = _of_levels(index, time)
    elif time == dim:
        _warn_of_unused_dates(data, dim)
        series = _split(index, group)
        when = _dates_or_positions(index, series)
    else:
        labels = flat_labels(data[time].variable)[0].rename(time)
        when, series = _ranks(labels), _split(labels, group)
    if (undated := when < 0).any():
        warn(
            f"{undated.sum():,} points along {dim!r} have no date, so they are in no series.",
            LabelWarning,
        )
    positions = np.lexsort((when, series))
    positions = positions[~undated[positions]]
    return Order(dim, time, positions, np.bincount(series[positions]))


def _series_dim(data: xr.DataArray, time: Hashable | None) -> Hashable:
    if not data.ndim:
        raise ValueError("y is a single number. hampel needs a series.")
    if time is None and data.ndim == 1:
        return data.dims[0]
    names = dict.fromkeys([*data.dims, *(key for key in data.coords if data[key].ndim == 1)])
    if time not in names:
        problem = "y has several dims" if time is None else f"y has no dim {time!r}"
        raise ValueError(
            f"{problem}. Pass dim= with the one that the series run along, from {listing(names)}."
        )
    return data[time].dims[0]


def _groups_along(groups: Groups | None, dim: Hashable, length: int) -> np.ndarray:
    """Number the positions along a dim by the groups that they have, across the other dims."""
    if groups is None or dim not in groups.codes.dims:
        return np.zeros(length, dtype=int)
    codes = groups.codes.transpose(dim, ...).values.reshape(length, -1)
    return codes[:, 0] if codes.shape[1] == 1 else np.unique(codes, axis=0, return_inverse=True)[1]


def holds_dates(labels: pd.Index) -> bool:
    return labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime", "period")


def as_dates(labels: pd.Index) -> pd.Index | None:
    """Return the labels if they are dates, periods or durations, with ISO text parsed."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    present = labels.dropna()
    if labels.dtype.kind == "m" or holds_dates(present):
        return labels
    if present.inferred_type == "string" and present.str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce")
        return dates if dates.notna().sum() == len(present) else None
    return None


def _ranks(labels: pd.Index) -> np.ndarray:
    """Return the place of each label in time, or -1 for a missing one."""
    dates = as_dates(labels)
    if dates is None and labels.inferred_type == "string":
        raise ValueError(
            f"The labels {listing(labels, 3)} are text, which gives no order in time. Convert "
            "them with pd.to_datetime, or to numbers."
        )
    # pandas 2 gives a missing date a place too, in an index that still claims a frequency.
    return np.where(labels.isna(), -1, (labels if dates is None else dates).factorize(sort=True)[0])


def _dates_or_positions(index: pd.Index, series: np.ndarray) -> np.ndarray:
    if (dates := as_dates(index)) is not None:
        return _ranks(dates)
    # Numbers may be times, but also what a frame had as its index before it was sorted by date.
    if not _is_unnamed(index) and index.dtype.kind in "iuf":
        each = index.to_series().groupby(series)
        if not (each.is_monotonic_increasing | each.is_monotonic_decreasing).all():
            warn(
                f"The numbers along {index.name!r} are out of order, and the points are taken "
                f"as they come. If those numbers are times, sort the data by them. {_FOR_PANELS}",
                LabelWarning,
            )
    return np.arange(len(index))


def _is_unnamed(labels: pd.Index) -> bool:
    return labels.name in (None, "index") or str(labels.name).startswith("dim_")


def is_sorted(labels: pd.Index) -> bool:
    return labels.is_monotonic_increasing or labels.is_monotonic_decreasing


def _warn_of_unused_dates(data: xr.DataArray, dim: Hashable) -> None:
    for name, coord in data.coords.items():
        is_beside = name != dim and coord.dims == (dim,) and data[dim].dtype.kind != "M"
        if is_beside and coord.dtype.kind == "M" and not is_sorted(flat_labels(coord.variable)[0]):
            warn(
                f"The dates in {name!r} are out of order, and the points are taken as they "
                f"come along {dim!r}. To sort them by those dates, pass dim={name!r}.",
                LabelWarning,
            )


def _split(labels: pd.Index, group: np.ndarray) -> np.ndarray:
    """Number the series: one for each group if they share times, and else one for all."""
    one_series = np.zeros_like(group)
    if labels.is_unique:
        if group.any() and labels.dtype.kind in "iu" and _is_unnamed(labels):
            warn(
                "by gives each group its own tail, but no times show the groups to be separate "
                f"series, so they are taken as one. {_FOR_PANELS}",
                LabelWarning,
            )
        return one_series
    pairs = pd.MultiIndex.from_arrays([labels, group])[labels.notna()]
    if pairs.is_unique:
        return group
    is_panel = not pairs.unique().get_level_values(0).is_unique
    if is_panel or as_dates(labels) is not None:
        within = " within the groups of by" if is_panel else ""
        warn(
            f"The times repeat{within}, and such points are taken as one series. {_FOR_PANELS}",
            LabelWarning,
        )
    return group if is_panel else one_series


def _of_levels(index: pd.MultiIndex, time: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's place in time, and its series: a combination of the other levels."""
    if time not in index.names:
        return np.arange(len(index)), np.zeros(len(index), dtype=int)
    if not index.dropna().is_unique:
        warn(
            f"The MultiIndex repeats labels, and such points are taken in turn. {_FOR_PANELS}",
            LabelWarning,
        )
    series = index.droplevel(time).factorize(use_na_sentinel=False)[0] if index.nlevels > 1 else 0
    return _ranks(index.get_level_values(time)), np.broadcast_to(series, len(index))


def _time_level(index: pd.MultiIndex, group: np.ndarray, otherwise: Hashable) -> Hashable:
    """Return the level that is time, unless another could subdivide it, as hours do a date."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    free = [number for number, level in enumerate(levels) if _varies_within(level, group)]
    numeric = [number for number in free if levels[number].dtype.kind in "iuf"]
    dated = [number for number, level in enumerate(index.levels) if as_dates(level) is not None]
    dated = [number for number in dated if number in free] or dated
    if len(dated) == 1 and max(numeric, default=-1) < dated[0]:
        return index.names[dated[0]]
    if not dated and numeric and numeric == free[-1:]:
        return index.names[numeric[0]]
    warn(
        f"It is not clear which of the levels {listing(index.names)} of the MultiIndex is time, so "
        "the rows are taken as one series, in the order they come. For a panel, pass the time "
        "level as dim. For one series, drop the MultiIndex.",
        LabelWarning,
    )
    return otherwise


def _varies_within(level: pd.Index, group: np.ndarray) -> bool:
    return len(pd.MultiIndex.from_arrays([level, group]).unique()) > len(pd.unique(group))
