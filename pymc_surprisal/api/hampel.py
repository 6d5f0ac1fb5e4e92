"""``hampel``: scores for series, from a running median and MAD in place of a model."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_surprisal.aliases import By, Column, Edges, Side, Tail
from pymc_surprisal.messages import DensityWarning, listing, warn
from pymc_surprisal.results.assemble import Scored, assemble, check_request
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.running_median import running_median_and_mad
from pymc_surprisal.stats.tails.defaults import check_probability
from pymc_surprisal.stats.z_scores import normal_prob, normal_surprisal
from pymc_surprisal.utils.labels.convert import as_labelled, as_variables, is_frame
from pymc_surprisal.utils.labels.groupby import by_variable, find_groups, names_in
from pymc_surprisal.utils.labels.time_order import Order, find_order
from pymc_surprisal.utils.validate import check_option, check_positive_integer

_MAD_OF_NORMAL = float(ndtri(0.75))


def hampel(
    y: Column | pd.DataFrame | xr.Dataset,
    *,
    bandwidth: int,
    dim: str | None = None,
    tail: Tail = "auto",
    tail_fraction: float | None = None,
    by: By = None,
    alpha: float = 0.01,
    fdr: float | None = None,
    edges: Edges = "zero",
    interval: float | None = None,
    residuals: bool = False,
    side: Side | None = None,
) -> xr.Dataset:
    """Score each observation of a series against its neighbours, without a model.

    With the median m and the median absolute deviation a of the window around a value,
    z = 0.6745 (y - m) / a, and the surprisal is that of z under a standard Normal.

    Parameters
    ----------
    y : array_like, Series, DataFrame, DataArray or Dataset
        One series, or many along the other dims. Each column of a DataFrame is a variable of its
        own. Values with dates are taken in the order of those. Windows count values, not days,
        and skip NaN; a value with fewer than two neighbours is not scored.
    bandwidth : int
        The number of values on each side of a window's centre.
    dim : str, optional
        The dim that the series run along. Needed if there are several. Those of a plain array
        are ``"dim_0"``, ``"dim_1"`` and so on. It may also name the index level, coordinate or
        column that holds the times. The other levels of a MultiIndex then tell the series apart.
    tail : {"auto", "empirical", "gpd", "robust", "assumed"}, default "auto"
        See :func:`tail_prob`. ``"assumed"``, which ``"auto"`` uses below 200 values, is the
        classical Hampel identifier, p = 2 Phi(-abs(z)). It flags too much unless the window is
        wide, so it is refused with ``fdr``.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to.
    by : str, array_like or list of these, optional
        Gives each group its own tail. Without it, all the series share one. Where times repeat,
        as in a long panel, each group is also a series of its own.
    alpha : float, default 0.01
        Flag the probabilities below this.
    fdr : float, optional
        Flag by Benjamini-Hochberg at this false discovery rate, in place of ``alpha``.
    edges : {"zero", "window"}, default "zero"
        The first and last ``bandwidth`` values have no full window around them. They get z = 0,
        or are scored against the nearest full window, as monitoring the latest values needs.
    interval : float, optional
        Add the window's median as ``y_expected``, and the Normal interval of this probability
        around it as ``y_expected_lower`` and ``y_expected_upper``.
    residuals : bool, default False
        Add z as ``y_residual``, and the window's median as ``y_fitted``.
    side : {"high", "low"}, optional
        Flag only values above, or only below, their window's median. It implies ``residuals``.

    Returns
    -------
    Dataset
        Laid out as by :func:`score`, under the name of ``y``, or ``"y"`` if it has none.

    Warns
    -----
    DensityWarning
        If a window has a MAD of 0. Then z is 0 at the median and infinite elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.sin(np.arange(60.0))
    >>> y[30] = 8
    >>> np.flatnonzero(ps.hampel(y, bandwidth=7)["y_anomaly"])
    array([30])
    """
    check_positive_integer("bandwidth", bandwidth)
    check_option("edges", edges, ["zero", "window"])
    if not isinstance(residuals, bool | np.bool_):
        raise TypeError(f"residuals must be True or False, not {residuals!r}.")
    if interval is not None:
        check_probability("interval", interval)
    variables = _variables(y, [dim, *names_in(by)])
    if isinstance(by, Mapping):
        by = {str(name): own for name, own in by.items()}
    settings = Settings(
        density=None,
        tail=tail,
        tail_fraction=tail_fraction,
        by=by,
        alpha=alpha,
        fdr=fdr,
        side=side,
        bandwidth=int(bandwidth),
    )
    check_request(variables, settings)
    scored = {}
    for name, own_by in by_variable(by, variables).items():
        data = variables[name]
        order = find_order(data, dim, find_groups(own_by, data, repr(name)))
        _check_lengths(order, int(bandwidth), name)
        windows = _windows(data, order, int(bandwidth), edges)
        scored[name] = _score_series(data, name, windows, interval, residuals or side is not None)
    return assemble(scored, settings)


class _Windows(NamedTuple):
    """What each value is compared with, and where z is 0 for want of a window."""

    median: np.ndarray
    mad: np.ndarray
    at_edge: np.ndarray


def _variables(y: Any, keys: list[Hashable]) -> dict[str, xr.DataArray]:
    if not (is_frame(y) or isinstance(y, xr.Dataset)):
        data = as_labelled(y, "y")
        return {"y" if data.name is None else str(data.name): data}
    columns = as_variables(y, "y", keys)
    named = {str(name): data for name, data in columns.items()}
    if len(named) < len(columns):
        raise ValueError(f"Some of the columns {listing(columns)} read the same. Rename them.")
    return named


def _check_lengths(order: Order, bandwidth: int, name: str) -> None:
    width, longest = 2 * bandwidth + 1, order.lengths.max(initial=0)
    if longest < width:
        remedy = (
            f"a bandwidth of at most {(longest - 1) // 2}" if longest > 2 else "a longer series"
        )
        raise ValueError(
            f"bandwidth={bandwidth} is too wide: its window has {width} points, and no series "
            f"along {order.dim!r} has more than {longest}. Use {remedy}."
        )
    if short := np.count_nonzero((order.lengths > 0) & (order.lengths < width)):
        warn(
            f"{short:,} series of {name!r} are shorter than a window of {width} points, so they "
            "are not scored. Use a smaller bandwidth to score them.",
            DensityWarning,
        )


def _windows(data: xr.DataArray, order: Order, bandwidth: int, edges: Edges) -> _Windows:
    """Find the median and MAD of each observation's window, shaped like the data."""
    axis = data.get_axis_num(order.dim)
    rows = np.moveaxis(data.values, axis, -1)
    # The series of a long panel lie end to end, and the windows across a seam go unused.
    in_order = rows[..., order.positions].reshape(-1, order.positions.size)
    window, is_shifted = _nearest_windows(order, bandwidth, rows.shape[-1])
    at_edge = is_shifted & (edges == "zero")
    median, mad = (
        np.where((window < 0) | at_edge, np.nan, each[:, window]).reshape(rows.shape)
        for each in running_median_and_mad(in_order, bandwidth)
    )
    spread = (median, mad, np.broadcast_to(at_edge, rows.shape))
    return _Windows(*(np.moveaxis(each, -1, axis) for each in spread))


def _nearest_windows(order: Order, bandwidth: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Find each observation's nearest full window in its series, and whether that is off centre.

    A window is named by the place where it starts, among the series laid end to end. -1 stands
    for a series that is too short to have one.
    """
    ends = np.cumsum(order.lengths).repeat(order.lengths)
    first = ends - order.lengths.repeat(order.lengths)
    last = ends - (2 * bandwidth + 1)
    centred = np.arange(ends.size) - bandwidth
    window, is_shifted = np.full(size, -1), np.zeros(size, dtype=bool)
    window[order.positions] = np.where(first <= last, np.clip(centred, first, last), -1)
    is_shifted[order.positions] = (first <= last) & ((centred < first) | (centred > last))
    return window, is_shifted


def _score_series(
    data: xr.DataArray, name: str, windows: _Windows, interval: float | None, residuals: bool
) -> Scored:
    """Compare each observation with its window."""

    def labelled(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, data.coords, data.dims)

    extras = {}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = _standardised(data.values, windows, name)
        surprisal = labelled(normal_surprisal(z))
        if residuals:
            extras["residual"], extras["fitted"] = labelled(z), labelled(windows.median)
        if interval is not None:
            half_width = ndtri((1 + float(interval)) / 2) * windows.mad / _MAD_OF_NORMAL
            extras["expected"] = labelled(windows.median).assign_attrs(interval=float(interval))
            extras["expected_lower"] = labelled(windows.median - half_width)
            extras["expected_upper"] = labelled(windows.median + half_width)
    return Scored(data, surprisal, assumed=lambda: normal_prob(surprisal), extras=extras)


def _standardised(values: np.ndarray, windows: _Windows, name: str) -> np.ndarray:
    """Return each z, and warn of the windows that have no spread."""
    median, mad, at_edge = windows
    z = np.where(values == median, 0.0, _MAD_OF_NORMAL * (values - median) / mad)
    z = np.where(np.isinf(values) & ~np.isnan(median), values, z)
    z[at_edge & ~np.isnan(values)] = 0.0
    no_spread = (mad == 0) & ~np.isnan(values)
    if flat := np.count_nonzero(no_spread):
        warn(
            f"The MAD is 0 in the windows of {flat:,} points of {name!r}, because most of their "
            f"values are equal. The {np.count_nonzero(no_spread & (values != median)):,} of them "
            "that differ from their median get an infinite surprisal and are flagged. Use a "
            "wider bandwidth, or a model for discrete data.",
            DensityWarning,
        )
    return z
