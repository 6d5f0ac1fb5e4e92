"""``events``: runs of flags as a table."""

from collections.abc import Hashable
from datetime import timedelta
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Names, Scores
from pymc_surprisal.messages import listing
from pymc_surprisal.results.schema import as_scores, recorded_by, stored_keys
from pymc_surprisal.results.selection import Selection, select
from pymc_surprisal.results.table_rows import Columns, join_ranked, label_coords
from pymc_surprisal.utils.labels.convert import flat_labels
from pymc_surprisal.utils.labels.groupby import find_groups
from pymc_surprisal.utils.labels.lookup import is_numbering
from pymc_surprisal.utils.labels.time_order import Order, find_order
from pymc_surprisal.utils.labels.time_steps import as_times, count_steps

_COLUMNS = ("start", "end", "n_flagged", "peak", "surprisal", "tail_prob")
# Labels that lie more of their usual steps apart have a hole between them. Holidays make none.
_LONGEST_STEP = 7


def events(
    scores: Scores,
    *,
    var_names: Names | None = None,
    dim: str | None = None,
    gap: int | str | timedelta | np.timedelta64 = 0,
) -> pd.DataFrame:
    """Merge flags that follow each other into events.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore` or :func:`hampel`.
    var_names : str or list of str, optional
        The observed variables to include, all by default. A leading ``~`` excludes one.
    dim : str, optional
        The dim, index level or coordinate along which flags are merged. By default, and for a
        variable that lacks it, a dim of dates or else the longest; if that only numbers the rows,
        the dates beside it. Dates are taken in order, and the series of a long panel are kept
        apart, as in :func:`hampel`.
    gap : int or duration, default 0
        The most observations without a flag that may lie between two flags of one event. Where
        the labels jump by more than seven of their usual steps, the missing steps count as such
        observations; weekends and nights that the data never have do not. A duration, such as
        ``"3D"`` or a ``pd.Timedelta``, is the longest time from one flag of an event to the next.

    Returns
    -------
    DataFrame
        A row per event, the most surprising first. The columns are ``variable``, the labels along
        the other dims, the labels ``start`` and ``end`` of the first and last flag, ``n_flagged``,
        the label ``peak`` of the most surprising flag, and its ``surprisal`` and ``tail_prob``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.sin(np.arange(100.0))
    >>> y[[40, 41, 43, 80]] = [8, 12, 9, -7]
    >>> scores = ps.hampel(y, bandwidth=15)
    >>> ps.events(scores, gap=1)[["start", "end", "n_flagged", "peak"]]
       start  end  n_flagged  peak
    0     40   43          3    41
    1     80   80          1    80
    """
    scores, limit = as_scores(scores), _read_gap(gap)
    selections = select(scores, var_names)
    known = dict.fromkeys(name for each in selections for name in _lines(each))
    if dim is not None and dim not in known:
        raise ValueError(
            f"dim={dim!r} is no dim or coordinate of the flags. "
            + (f"Choose from {listing(known)}." if known else "Leave it out.")
        )
    return join_ranked([_events_of(scores, each, dim, limit) for each in selections], _COLUMNS)


def _read_gap(gap: object) -> int | pd.Timedelta:
    problem = f"gap must be a whole number from 0 up, or a duration such as '3D', not {gap!r}."
    # pandas would read a number without a unit as nanoseconds.
    if isinstance(gap, timedelta | np.timedelta64) or (isinstance(gap, str) and not gap.isdigit()):
        try:
            duration = pd.Timedelta(gap)
        except ValueError as error:
            raise ValueError(problem) from error
        if duration >= pd.Timedelta(0):
            return duration
    elif isinstance(gap, Integral) and not isinstance(gap, bool) and int(gap) >= 0:
        return int(gap)
    raise ValueError(problem)


def _lines(selection: Selection) -> list[Hashable]:
    """Name the dims and coordinates along which flags could be merged."""
    coords = selection.whole[f"{selection.name}_anomaly"].coords
    return [name for name, coord in coords.items() if coord.ndim == 1]


def _events_of(
    scores: xr.Dataset, selection: Selection, dim: Hashable | None, gap: int | pd.Timedelta
) -> tuple[str, Columns, Columns]:
    if not selection.dims:
        return _lone_event(selection)
    flags = selection.whole[f"{selection.name}_anomaly"].transpose(*selection.dims)
    keys = stored_keys(scores, selection.name)
    groups = find_groups(keys, flags, repr(selection.name)) if flags.size else None
    time = dim if dim in _lines(selection) else _default_time(selection)
    order = find_order(flags, time, groups)
    rows, starts = _runs(selection, order, gap)
    run, counts = np.cumsum(starts), np.diff(np.flatnonzero(starts), append=rows.size)
    prob, surprisal = selection.field("tail_prob"), selection.field("surprisal")
    peaks = rows[np.lexsort((-surprisal[rows], prob[rows], run))][starts]
    places = {"start": rows[starts], "end": rows[np.roll(starts, -1)], "peak": peaks}
    values: Columns = {key: selection.labels(order.time, at) for key, at in places.items()}
    values |= {"n_flagged": counts, "surprisal": surprisal[peaks], "tail_prob": prob[peaks]}
    return selection.name, _series_labels(scores, selection, order, peaks), values


def _default_time(selection: Selection) -> Hashable:
    """Return the main dim, or the dates beside it if it only numbers rows, as in Bambi."""
    dim = selection.main_dim(selection.dims)
    dates = selection.dates_beside(dim)
    return dates if dates is not None and is_numbering(selection.whole.get_index(dim)) else dim


def _runs(
    selection: Selection, order: Order, gap: int | pd.Timedelta
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flagged rows, series after series and in order, and which of them start a run."""
    flagged = selection.field("anomaly")
    rows = np.arange(flagged.size).reshape(selection.shape(selection.dims))
    rows = np.moveaxis(rows, selection.dims.index(order.dim), -1)[..., order.positions].ravel()
    found = np.flatnonzero(flagged[rows])
    line, step = np.divmod(found, max(order.positions.size, 1))
    series = np.searchsorted(np.cumsum(order.lengths), step, side="right")
    labels = flat_labels(selection.whole[order.time].variable)[0][order.positions]
    are_apart = _are_apart(as_times(labels), order, step, gap)
    starts = np.ones(found.size, dtype=bool)
    starts[1:] = (np.diff(line) > 0) | (np.diff(series) > 0) | are_apart
    return rows[found], starts


def _are_apart(
    times: pd.Index | None, order: Order, step: np.ndarray, gap: int | pd.Timedelta
) -> np.ndarray:
    """Say whether more than ``gap`` lies between each flag and the next, at these steps."""
    if isinstance(gap, pd.Timedelta):
        if times is None or times.dtype.kind not in "mM":
            raise ValueError(
                f"gap is a duration, but {order.time!r} holds no dates. Name the dates with dim, "
                "or give gap as a number of points."
            )
        return np.asarray(times[step[1:]] - times[step[:-1]] > gap)
    strides, ends = np.ones(order.positions.size), np.cumsum(order.lengths)
    for series in np.unique(np.searchsorted(ends, step, side="right")):
        first, end = ends[series] - order.lengths[series], ends[series]
        if times is not None and times[first:end].is_monotonic_increasing:
            steps = count_steps(times[first:end])
            strides[first + 1 : end] = np.where(steps > _LONGEST_STEP, steps, 1)
    return np.diff(strides.cumsum()[step]) - 1 > gap


def _series_labels(
    scores: xr.Dataset, selection: Selection, order: Order, rows: np.ndarray
) -> Columns:
    """Return what tells the series apart: the other dims, or a long panel's levels or groups."""
    whole, index = selection.whole, selection.whole.get_index(order.dim)
    names = [key for key in label_coords(selection) if order.dim not in whole[key].dims]
    if order.time != order.dim and order.time in index.names:
        names += [level for level in index.names if level != order.time]
    elif order.lengths.size > 1:
        by = recorded_by(scores, selection.name) or []
        if not all(key in whole.coords for key in by):
            whole = whole.assign_coords(tail_key=stored_keys(scores, selection.name))
            selection, by = Selection(selection.name, whole, {}), ["tail_key"]
        names += by
    return {key: selection.labels(key, rows) for key in names}


def _lone_event(selection: Selection) -> tuple[str, Columns, Columns]:
    rows = selection.ranked(flagged_only=True)
    values: Columns = dict.fromkeys(("start", "end", "peak"), np.full(rows.size, None))
    values |= {key: selection.field(key)[rows] for key in ("surprisal", "tail_prob")}
    labels = {key: selection.labels(key, rows) for key in label_coords(selection)}
    return selection.name, labels, values | {"n_flagged": np.ones(rows.size, dtype=int)}
