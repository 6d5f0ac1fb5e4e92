"""``hampel``: scores for series, from a running median and MAD in place of a model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_surprisal.arguments import check_positive_integer
from pymc_surprisal.arrays.containers import as_labelled
from pymc_surprisal.messages import listing, warn
from pymc_surprisal.scores.assemble import Scored, assemble, check_request
from pymc_surprisal.scores.settings import Settings
from pymc_surprisal.series.windows import running_median_and_mad
from pymc_surprisal.tails.normal import normal_prob, normal_surprisal

_MAD_OF_NORMAL = float(ndtri(0.75))


def hampel(
    y: Any,
    *,
    bandwidth: int,
    dim: str | None = None,
    tail: str = "auto",
    tail_fraction: float | None = None,
    by: Any = None,
    alpha: float = 0.01,
    fdr: float | None = None,
) -> xr.Dataset:
    """Score each point of a series against its neighbours, without a model.

    With the median m and the median absolute deviation a of the window around a point,
    z = 0.6745 (y - m) / a, and the surprisal is that of z under a standard Normal.

    Parameters
    ----------
    y : array_like, Series or DataArray
        One series, or many along the other dims. Windows count positions, not labels, and
        skip NaN.
    bandwidth : int
        The number of points on each side of a window's centre. The first and last
        ``bandwidth`` points have no full window and get z = 0.
    dim : str, optional
        The dim that the series run along. Needed if there are several. Those of a plain array
        are ``"dim_0"``, ``"dim_1"`` and so on.
    tail : {"auto", "empirical", "gpd", "robust", "assumed"}, default "auto"
        See :func:`tail_prob`. ``"assumed"``, which ``"auto"`` uses below 200 points, is the
        classical Hampel identifier, p = 2 Phi(-abs(z)). It flags too much unless the window is
        wide, so it is refused with ``fdr``.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to.
    by : str, array_like or list of these, optional
        Gives each group its own tail. Without it, all the series share one.
    alpha : float, default 0.01
        Flag the probabilities below this.
    fdr : float, optional
        Flag by Benjamini-Hochberg at this false discovery rate, in place of ``alpha``.

    Returns
    -------
    Dataset
        Laid out as by :func:`score`, under the name of ``y``, or ``"y"`` if it has none.

    Warns
    -----
    SurprisalWarning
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
    settings = Settings(
        density=None,
        tail=tail,
        tail_fraction=tail_fraction,
        by=by,
        alpha=alpha,
        fdr=fdr,
        bandwidth=int(bandwidth),
    )
    data = as_labelled(y, "y")
    name = "y" if data.name is None else str(data.name)
    check_request({name: data}, settings)
    axis = data.get_axis_num(_series_dim(data, dim, int(bandwidth)))
    z = _standardised(data.values, axis, int(bandwidth), name)
    with np.errstate(over="ignore"):
        surprisal = xr.DataArray(normal_surprisal(z), data.coords, data.dims)
    scored = Scored(data, surprisal, assumed=lambda: normal_prob(surprisal))
    return assemble({name: scored}, settings)


def _series_dim(data: xr.DataArray, dim: Hashable | None, bandwidth: int) -> Hashable:
    if not data.ndim:
        raise ValueError("y is a single number. hampel needs a series.")
    if dim is None and data.ndim == 1:
        dim = data.dims[0]
    if dim not in data.dims:
        problem = "y has several dims" if dim is None else f"y has no dim {dim!r}"
        raise ValueError(
            f"{problem}. Pass dim= with the one that the series run along, from "
            f"{listing(data.dims)}."
        )
    if (length := data.sizes[dim]) < 2 * bandwidth + 1:
        remedy = f"a bandwidth of at most {(length - 1) // 2}" if length > 2 else "a longer series"
        raise ValueError(
            f"bandwidth={bandwidth} is too wide: its window has {2 * bandwidth + 1} points, and "
            f"{dim!r} has {length}. Use {remedy}."
        )
    return dim


def _standardised(values: np.ndarray, axis: int, bandwidth: int, name: str) -> np.ndarray:
    along_last = np.moveaxis(values, axis, -1)
    series = along_last.reshape(-1, along_last.shape[-1])
    median, mad = running_median_and_mad(series, bandwidth)
    inner = series[:, bandwidth:-bandwidth]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        inner_z = np.where(inner == median, 0.0, _MAD_OF_NORMAL * (inner - median) / mad)
    inner_z[np.isinf(inner)] = np.inf
    if flat := np.count_nonzero(no_spread := (mad == 0) & ~np.isnan(inner)):
        warn(
            f"The MAD is 0 in the windows of {flat:,} points of {name!r}, because most of their "
            f"values are equal. The {np.count_nonzero(no_spread & (inner != median)):,} of them "
            "that differ from their median get an infinite surprisal and are flagged. Use a "
            "wider bandwidth, or a model for discrete data."
        )
    z = np.where(np.isnan(series), np.nan, 0.0)
    z[:, bandwidth:-bandwidth] = inner_z
    return np.moveaxis(z.reshape(along_last.shape), -1, axis)
