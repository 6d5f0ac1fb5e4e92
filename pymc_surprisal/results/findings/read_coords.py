"""Turn the coordinates of the scores into covariates, keys and timelines."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_surprisal.stats.residual_tests.along_covariate import Covariate
from pymc_surprisal.stats.residual_tests.by_group import Key
from pymc_surprisal.stats.residual_tests.timeline import Timeline
from pymc_surprisal.utils.labels.time_order import as_dates

_TIME = re.compile(r"(?i)(\b|_)(t|time|date|step|period|hour|day|week|month|quarter|year)s?(\b|_)")
# Pairs are formed among so many keys, those with the fewest values.
_MOST_PAIRED = 8
# A key has few labels if it has up to so many names, or numbers.
_MOST_NAMES, _MOST_LEVELS = 100, 12
_ROWS_PER_CELL = 3
_FEWEST_FOR_COVARIATE, _SHORTEST_SERIES = 10, 5
_DAY = 86_400


def is_named_after_time(name: Hashable) -> bool:
    """Tell whether a name is such as ``t``, ``year`` or ``start_date``.

    PyMC names an unnamed dim after its variable, so ``days_dim_0`` says nothing.
    """
    return _TIME.search(str(name)) is not None and not re.search(r"_dim_\d+$", str(name))


@dataclass(frozen=True, eq=False)
class Column:
    """A coordinate at each observation: its distinct ``labels``, and ``codes`` into them.

    The code is -1 where the label is missing.
    """

    name: str
    labels: pd.Index
    codes: np.ndarray
    is_dim: bool = False

    @classmethod
    def of(cls, name: Hashable, values: pd.Index, at: np.ndarray, is_dim: bool = False) -> "Column":
        """Make the column ``values[at]``."""
        codes, labels = values.factorize()
        own, used = pd.factorize(codes[at])
        is_known = used >= 0
        renumbered = np.where(is_known, np.cumsum(is_known) - 1, -1)
        return cls(str(name), labels[used[is_known]], renumbered[own], is_dim)

    @cached_property
    def dates(self) -> pd.Index | None:
        """The labels as dates or durations, if they are."""
        dates = as_dates(self.labels) if len(self.labels) else None
        if isinstance(dates, pd.PeriodIndex):
            return dates.to_timestamp()
        return dates if dates is None or dates.dtype.kind in "mM" else pd.to_datetime(dates)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The value at each observation, with dates in seconds. None for text."""
        if self.dates is not None:
            values = np.asarray((self.dates - self.dates.min()).total_seconds())
        elif self.labels.dtype.kind in "iuf":
            values = self.labels.to_numpy(float)
        else:
            return None
        return np.append(values, np.nan)[self.codes]

    @property
    def is_time(self) -> bool:
        has_name = self.numbers is not None and is_named_after_time(self.name)
        return self.dates is not None or has_name

    @property
    def is_key(self) -> bool:
        """Whether the labels repeat enough to make groups, and are not rounded measurements."""
        if not 1 < len(self.labels) <= np.count_nonzero(self.codes >= 0) / 2:
            return False
        if self.labels.dtype.kind != "f" or self.is_dim or self.is_time or self.has_few_labels:
            return True
        return bool((np.round(self.labels) == self.labels).all())

    @property
    def has_few_labels(self) -> bool:
        """Whether there are few enough labels to cross them with those of another key."""
        return len(self.labels) <= (_MOST_NAMES if self.numbers is None else _MOST_LEVELS)

    @cached_property
    def key(self) -> Key:
        """The groups. Observations without a label make up one more."""
        return Key(self.name, np.where(self.codes < 0, len(self.labels), self.codes))

    def label(self, row: int) -> object:
        return self.labels[self.codes[row]] if self.codes[row] >= 0 else None


def covariates_among(columns: Iterable[Column]) -> list[Covariate]:
    """Return the numbers and dates that take more than two values."""
    found = []
    for column in columns:
        if column.numbers is not None:
            known = column.numbers[np.isfinite(column.numbers)]
            if known.size >= _FEWEST_FOR_COVARIATE and pd.unique(known).size > 2:
                found.append(Covariate(column.name, column.numbers))
    return found


def calendar_of(columns: Mapping[str, Column]) -> dict[str, Column]:
    """Return the calendar's keys of all the dates, named after those where a name would clash."""
    dated = [each for each in columns.values() if each.dates is not None]
    calendar = {}
    for column in dated:
        for part in _calendar_columns(column):
            is_clear = len(dated) == 1 and part.name not in columns
            name = part.name if is_clear else f"{column.name} {part.name}"
            calendar[name] = replace(part, name=name)
    return calendar


def _calendar_columns(column: Column) -> Iterator[Column]:
    """Yield the hour, weekday, month and day of the year, as far as each recurs in the dates."""
    dates = column.dates
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return
    seconds = np.sort((dates - dates.min()).total_seconds())
    step, span = np.median(np.diff(seconds)) / _DAY, seconds[-1] / _DAY
    parts: dict[str, tuple[pd.Index, str]] = {}
    if step < 1 and span >= 2:
        parts["hour"] = dates.hour, "%H"
    if step < 7 and span >= 13:
        parts["weekday"] = dates.day_of_week, "%A"
    if step < 360 and span > 400:
        parts["month"] = dates.month, "%B"
    if step < 7 and span > 400:
        parts["day of year"] = 100 * dates.month + dates.day, "%m-%d"
    for name, (numbers, form) in parts.items():
        _, first, codes = np.unique(numbers, return_index=True, return_inverse=True)
        labels = dates[first].strftime(form).append(pd.Index([None]))
        yield Column.of(name, labels, np.append(codes, -1)[column.codes])


def keys_among(columns: Mapping[str, Column]) -> list[Column]:
    """Return the columns that make groups, each grouping once and by its text if it has any."""
    distinct: dict[bytes, Column] = {}
    for column in sorted(columns.values(), key=lambda each: each.numbers is not None):
        if column.is_key:
            distinct.setdefault(column.codes.tobytes(), column)
    return list(distinct.values())


def pairs_among(keys: list[Column]) -> dict[str, tuple[Key, Column, Column]]:
    """Return the crossings of the keys with the fewest values, by name."""
    few = sorted(keys, key=lambda each: len(each.labels))[:_MOST_PAIRED]
    names = {each.name for each in few if each.has_few_labels}
    pairs = {}
    for one, other in combinations([each for each in keys if each.name in names], 2):
        codes, cells = pd.factorize(one.key.codes * other.key.sizes.size + other.key.codes)
        is_nested = cells.size == max(one.key.sizes.size, other.key.sizes.size)
        if not is_nested and _ROWS_PER_CELL * cells.size <= codes.size:
            name = f"{one.name} and {other.name}"
            pairs[name] = Key(name, codes, is_pair=True), one, other
    return pairs


@dataclass(frozen=True)
class Clock:
    """A timeline, the column that labels its steps, and those that tell its series apart."""

    timeline: Timeline
    time: Column
    series: tuple[Column, ...] = ()


def clocks_among(
    columns: Mapping[str, Column], positions: Mapping[str, np.ndarray], keys: list[Column]
) -> list[Clock]:
    """Find the orders in time. Without a time, each dim that is not labelled by text is one.

    ``positions`` has each observation's place along each dim.
    """
    times = [each for each in columns.values() if each.is_time]
    # Dates before numbers, and of those the finest: a frame may have a year beside its dates.
    times.sort(key=lambda each: (each.dates is None, not each.is_dim, -len(each.labels)))
    pooled = []
    if times and len(times[0].labels) >= _SHORTEST_SERIES:
        time = times[0]
        series = _series_for(time, [columns[dim] for dim in positions if dim in columns], keys)
        if series != () and (time.dates is not None or series is not None):
            pooled = [_clock(time, time.numbers, (), is_pooled=True)]
        if series is not None:
            return [_clock(time, time.numbers, series), *pooled]
    clocks = []
    for dim, position in positions.items():
        column = columns.get(dim)
        if column is None or column.numbers is None or column.dates is not None:
            continue
        if len(column.labels) >= _SHORTEST_SERIES:
            others = tuple(columns[each] for each in positions if each != dim and each in columns)
            clocks.append(_clock(column, position, others))
    return clocks + pooled


def _series_for(time: Column, dims: list[Column], keys: list[Column]) -> tuple[Column, ...] | None:
    """Return the columns within whose groups no time repeats, or None if there are none."""
    others = sorted((each for each in keys if each is not time), key=lambda x: len(x.labels))
    other_dims = tuple(each for each in dims if each is not time and each.is_key)
    candidates = [(), other_dims, *((each,) for each in others)]
    candidates += combinations(others[:_MOST_PAIRED], 2)
    is_dated = time.codes >= 0
    for series in candidates:
        room = np.prod([float(each.key.sizes.size) for each in series]) * len(time.labels)
        if room >= is_dated.sum():
            codes = _joint_codes(series, time.codes.size)
            cells = (codes * len(time.labels) + time.codes)[is_dated]
            if pd.unique(cells).size == cells.size >= 2 * (codes.max() + 1):
                return series
    return None


def _joint_codes(columns: tuple[Column, ...], n: int) -> np.ndarray:
    codes = np.zeros(n, dtype=np.int64)
    for column in columns:
        codes = pd.factorize(codes * column.key.sizes.size + column.key.codes)[0]
    return codes


def _clock(
    time: Column, when: np.ndarray | None, series: tuple[Column, ...], is_pooled: bool = False
) -> Clock:
    assert when is not None
    codes = _joint_codes(series, when.size)
    rows = np.lexsort((when, codes))
    rows = rows[np.isfinite(when[rows])]
    return Clock(Timeline(time.name, rows, codes[rows], is_pooled), time, series)
