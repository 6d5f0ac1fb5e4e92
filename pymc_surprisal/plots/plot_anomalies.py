"""Where are the anomalies? The data, with the flagged observations marked."""

import numpy as np
from matplotlib.axes import Axes

from pymc_surprisal.aliases import Names, Scores
from pymc_surprisal.plots.drawing.canvas import (
    AxesLike,
    DrawnAxes,
    FigureSize,
    as_result,
    finish,
    flag_count,
    panels,
)
from pymc_surprisal.plots.drawing.marks import SERIES, Positions
from pymc_surprisal.plots.drawing.point_labels import point_out, rows_to_point_out
from pymc_surprisal.plots.drawing.text import keep_plain
from pymc_surprisal.plots.drawing.ticks import mark_whole_numbers, name_codes
from pymc_surprisal.plots.views.default_x import x_for_data
from pymc_surprisal.plots.views.heat_map import draw_heat_map
from pymc_surprisal.plots.views.multivariate import draw_pair, draw_profiles
from pymc_surprisal.plots.views.outcome_kinds import is_coarse
from pymc_surprisal.plots.views.series import draw_series
from pymc_surprisal.plots.views.x_axis import X, XValues, match_x, series_dims
from pymc_surprisal.results.schema import as_scores, read_settings
from pymc_surprisal.results.selection import Coords, Selection, select
from pymc_surprisal.results.settings import Settings

_ROWS_FOR_MEDIAN = 1000


def plot_anomalies(
    scores: Scores,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    x: X | None = None,
    top: int | None = 5,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> DrawnAxes:
    """Draw the data, mark the flagged observations and label the most surprising of them.

    The picture follows the data's layout: points for one series or a few, a heat map for more, a
    scatter for pairs, and a line through each set of values that were scored together. Where the
    scores hold no data, it shows the surprisals.

    Scores made with ``interval`` have the expected value and its interval behind the data, or
    only at the flags where all the intervals together could not be read. Small counts and
    categories are jittered, and censored values are triangles. Where nothing is flagged, the most
    surprising observations are hollow. Those that were left out of the fit have a square around
    them.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore`, :func:`hampel` or :func:`score_effects`.
    var_names : str or list of str, optional
        The observed variables to draw, a panel for each. A leading ``~`` excludes one.
    coords : dict, optional
        The labels to keep along some dims, as in ``Dataset.sel``.
    x : str, DataArray, Series or array, optional
        What runs along the horizontal axis: the name of a dim or coordinate, or values for all
        the observations, before ``coords`` selects among them. By default a dim of dates, or else
        the longest dim. The rows of a table with ``interval`` or ``residuals`` go against the
        expected value, which for discrete data is the mean. Unordered categories go against the
        probability that the model gave them.
    top : int or None, default 5
        How many flagged observations to label, or without flags the most surprising ones. ``None``
        labels all the flags that there is room for.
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
    scores = as_scores(scores)
    selections = select(scores, var_names, coords)
    xs = match_x(x, scores, selections)
    labelled = [rows_to_point_out(selection, top) for selection in selections]
    settings = read_settings(scores)
    axes = panels(selections, ax, figsize)
    for panel, selection, own_x, rows in zip(axes.flat, selections, xs, labelled, strict=True):
        across, up = _draw(panel, selection, own_x, rows, selections, settings)
        at = rows, _most_unusual(selection, rows) if across.shape[1] > 1 else 0
        point_out(panel, selection, rows, across[at], up[at])
        finish(panel, selection, flag_count(selection, settings.side))
    return as_result(axes)


def _values(selection: Selection) -> tuple[np.ndarray, str]:
    """Return what to draw, as an array (score, component), and its name."""
    if selection.has_data:
        return selection.observed().astype(float), selection.name
    return selection.field("surprisal")[:, None], f"surprisal of {selection.name}"


def _draw(
    ax: Axes,
    selection: Selection,
    x: XValues | None,
    rows: np.ndarray,
    selections: list[Selection],
    settings: Settings,
) -> Positions:
    """Choose the view that suits the layout."""
    values, quantity = _values(selection)
    events = tuple(dim for dim in selection.event_dims if selection.shape((dim,)) > (1,))
    joined = tuple(dim for dim in events if dim in settings.joint)
    is_grouped = selection.has("group_size")
    # A pair with a missing or infinite half would have no place in a scatter.
    scored = ~np.isnan(selection.field("tail_prob"))
    is_pair = values.shape[1] == 2 and not (joined or is_grouped)
    if x is None and is_pair and np.isfinite(values[scored]).all():
        return draw_pair(ax, selection, values, rows)
    dims = selection.dims if is_grouped else joined or events or selection.dims
    x = x or x_for_data(selection, dims, selections, settings)
    along_event = any(dim in events for dim in x.where.dims)
    series = np.prod(selection.shape(series_dims(selection, x)))
    if x.kind == "dim" and series > len(SERIES) and not (along_event or is_grouped):
        return draw_heat_map(ax, selection, values, x, quantity)
    keep_plain(ax.set_ylabel(quantity))
    if is_coarse(selection):
        mark_whole_numbers(ax.yaxis)
    name_codes(ax.yaxis, selection.categories)
    view = draw_profiles if along_event else draw_series
    return view(ax, selection, values, x)


def _most_unusual(selection: Selection, rows: np.ndarray) -> np.ndarray:
    """Find each row's component that is furthest from what was expected, or from other rows."""
    if selection.has_expected:
        return selection.at_fault(rows)
    values, _ = _values(selection)
    some = values[:: 1 + len(values) // _ROWS_FOR_MEDIAN]
    typical = np.ma.median(np.ma.masked_invalid(some), axis=0).filled(0)
    return np.nan_to_num(np.abs(values[rows] - typical), nan=-1).argmax(axis=1)
