"""Measure the time between labels in the usual steps of their series, to find holes in it.

Friday to Monday is one step in a series of working days, and so is a night in one of office hours.
"""

from datetime import tzinfo

import numpy as np
import pandas as pd

from pymc_surprisal.utils.labels.time_order import as_dates

_DAY = pd.Timedelta(days=1)
_A_MONDAY = pd.Timestamp("2001-01-01")


def as_times(labels: pd.Index) -> pd.Index | None:
    """Return labels as a DatetimeIndex, a TimedeltaIndex or numbers, or else None."""
    dates = None if labels.nlevels > 1 else as_dates(labels)
    if dates is None:
        return labels if labels.dtype.kind in "iuf" else None
    if dates.dtype.kind in "mM":
        return dates
    if dates.inferred_type == "period":
        return pd.PeriodIndex(dates).to_timestamp()
    return pd.to_datetime(dates, utc=getattr(dates[0], "tzinfo", None) is not None)


def on_one_clock(one: pd.Index, other: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Return two sets of labels as times that compare, or None unless they are of one kind.

    Dates without a time zone, beside dates with one, are taken for UTC, which saving leaves.
    """
    first, second = as_times(one), as_times(other)
    if first is None or second is None:
        return None
    kinds = {each.dtype.kind for each in (first, second)}
    if kinds != {"M"}:
        return (first, second) if len(kinds) == 1 or kinds <= set("iuf") else None
    zone = first.tz or second.tz
    return (first, second) if zone is None else (_in_zone(first, zone), _in_zone(second, zone))


def _in_zone(dates: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    return (dates.tz_localize("UTC") if dates.tz is None else dates).tz_convert(zone)


def count_steps(times: pd.Index, n_known: int | None = None) -> np.ndarray:
    """Return the number of steps from each of these times to the next.

    The usual step is learned from the first ``n_known``, or from all. NaN if they show none.
    """
    candidates = []
    for clock in _clocks(times):
        gaps = np.diff(clock)
        known = gaps[: None if n_known is None else n_known - 1]
        usual = np.quantile(known[known > 0], 0.5, method="lower") if (known > 0).any() else np.nan
        n_irregular = np.count_nonzero(np.round(known / usual) != 1)
        candidates.append((n_irregular, np.round(gaps / usual)))
    return min(candidates, key=lambda each: each[0])[1]


def _clocks(times: pd.Index) -> list[np.ndarray]:
    """Return the times as numbers: as time passes, and for dates also in working time."""
    if times.dtype.kind not in "mM":
        return [times.to_numpy(float)]
    elapsed = np.asarray((times - times[0]) / _DAY)
    return [elapsed, _working_time(times)] if isinstance(times, pd.DatetimeIndex) else [elapsed]


def _working_time(times: pd.DatetimeIndex) -> np.ndarray:
    """Count days, without the weekdays and the times of day that the series never has."""
    local = times.tz_localize(None)
    week, weekday = np.divmod(np.asarray((local.normalize() - _A_MONDAY).days), 7)
    weekdays, day = np.unique(weekday, return_inverse=True)
    within_day = np.asarray((local - local.normalize()) / _DAY)
    slots, slot = np.unique(within_day, return_inverse=True)
    if 2 * len(slots) <= len(times):  # The same times of day recur.
        within_day = slot / len(slots)
    return week * len(weekdays) + day + within_day
