"""Where are the anomalies? The data, with the flagged observations marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_surprisal.arguments import Names
from pymc_surprisal.plots.drawing.callouts import add_callouts, rows_to_label
from pymc_surprisal.plots.drawing.canvas import (
    AxesLike,
    FigureSize,
    as_result,
    finish,
    flag_count,
    panels,
)
from pymc_surprisal.plots.drawing.marks import SERIES
from pymc_surprisal.plots.drawing.text import keep_plain, point_names
from pymc_surprisal.plots.views import data_views
from pymc_surprisal.plots.views.covariate import Covariate, X, along_dim, match_x
from pymc_surprisal.scores.layout import read_settings
from pymc_surprisal.scores.selection import Coords, Selection, select


def plot_anomalies(
    scores: xr.Dataset,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    x: X | None = None,
    top: int | None = 5,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> Any:
    """Draw the data, mark the flagged observations and label the most surprising of them.

    The picture follows the data's layout: points for one series or a few, a heat map for more, a
    scatter for pairs, and a line through each set of values that were scored together. Where the
    scores hold no data, it shows the surprisals.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore` or :func:`hampel`.
    var_names : str or list of str, optional
        The observed variables to draw, a panel for each. A leading ``~`` excludes one.
    coords : dict, optional
        The labels to keep along some dims, as in ``Dataset.sel``.
    x : str, DataArray, Series or array, optional
        What runs along the horizontal axis: the name of a dim or coordinate, or values for all
        the observations, before ``coords`` selects among them. By default a dim of dates, or else
        the longest dim.
    top : int or None, default 5
        How many flagged observations to label. ``None`` labels all that there is room for.
    ax : Axes or array of Axes, optional
        Where to draw, one for each variable.
    figsize : (float, float), optional
        The size of a new figure in inches.

    Returns
    -------
    Axes or ndarray of Axes
        An array if there are several variables.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.sin(np.arange(300.0))
    >>> y[120] = 9
    >>> ax = ps.plot_anomalies(ps.hampel(y, bandwidth=10, tail="empirical"), top=1)
    >>> [label.get_text() for label in ax.texts]
    ['120']
    """
    selections = select(scores, var_names, coords)
    covariates = match_x(x, scores, selections)
    labelled = [rows_to_label(selection, top) for selection in selections]
    joint = read_settings(scores).joint
    axes = panels(selections, ax, figsize)
    for panel, selection, covariate, rows in zip(
        axes.flat, selections, covariates, labelled, strict=True
    ):
        values, quantity = _values(selection)
        across, up = _draw(panel, selection, values, quantity, covariate, joint)
        columns = _most_unusual(values, rows) if across.shape == values.shape else 0
        add_callouts(panel, point_names(selection, rows), across[rows, columns], up[rows, columns])
        finish(panel, selection, flag_count(selection))
    return as_result(axes)


def _values(selection: Selection) -> tuple[np.ndarray, str]:
    if selection.has_data:
        return selection.observed().astype(float), selection.name
    return selection.field("surprisal")[:, None], f"surprisal of {selection.name}"


def _draw(
    ax: Axes,
    selection: Selection,
    values: np.ndarray,
    quantity: str,
    x: Covariate | None,
    joint: tuple[str, ...],
) -> data_views.Positions:
    """Choose the view that suits the layout."""
    events = tuple(dim for dim in selection.event_dims if selection.shape((dim,)) > (1,))
    joined = tuple(dim for dim in events if dim in joint)
    # A pair with a missing or infinite half would have no place in a scatter.
    scored = ~np.isnan(selection.field("tail_prob"))
    if x is None and values.shape[1] == 2 and not joined and np.isfinite(values[scored]).all():
        return data_views.draw_pair(ax, selection, values)
    x = x or along_dim(selection, joined or events or selection.dims)
    along_event = any(dim in events for dim in x.where.dims)
    series = np.prod(selection.shape(data_views.series_dims(selection, x)))
    if x.is_dim and series > len(SERIES) and not along_event:
        return data_views.draw_heat_map(ax, selection, values, x, quantity)
    keep_plain(ax.set_ylabel(quantity))
    view = data_views.draw_profiles if along_event else data_views.draw_series
    return view(ax, selection, values, x)


def _most_unusual(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row, the column where it stands furthest from the other rows."""
    present = np.ma.masked_invalid(values)
    typical = np.ma.median(present[:: 1 + len(values) // 1000], axis=0).filled(0)
    return np.nan_to_num(np.abs(values[rows] - typical), nan=-1).argmax(axis=1)
