"""Is it the observations or the model? Residuals against an x, and against a Normal sample."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter, SymmetricalLogLocator
from scipy.special import ndtri

from pymc_surprisal.aliases import Names, Scores, Seed, Side
from pymc_surprisal.plots.drawing.canvas import (
    AxesLike,
    DrawnAxes,
    FigureSize,
    add_legend,
    as_result,
    finish,
    flag_count,
    panels,
)
from pymc_surprisal.plots.drawing.intervals import expected_color
from pymc_surprisal.plots.drawing.marks import (
    MOST_VECTORS,
    Style,
    dot_style,
    draw_points,
    flag_style,
    guide_style,
)
from pymc_surprisal.plots.drawing.point_labels import point_out, rows_to_point_out
from pymc_surprisal.plots.drawing.statuses import mark_observations
from pymc_surprisal.plots.drawing.ticks import is_crowded_near_zero, use_log_x
from pymc_surprisal.plots.views import residual_curves
from pymc_surprisal.plots.views.default_x import x_for_residuals
from pymc_surprisal.plots.views.jitter import forms_columns, jitter_columns
from pymc_surprisal.plots.views.series import split_series
from pymc_surprisal.plots.views.stretch_shading import shade_stretches
from pymc_surprisal.plots.views.x_axis import X, XValues, match_x, place
from pymc_surprisal.results.schema import as_scores, flag_cutoff, read_settings, residuals_of
from pymc_surprisal.results.selection import Coords, Selection, select
from pymc_surprisal.stats.residual_tests.evidence import fill_ranges

# Once a residual is beyond the first of these, the axis turns logarithmic beyond the second.
_GROSS, _LINEAR_UP_TO = 15, 5
# A number that forms columns is a key, and gets a bar for each in place of a curve, if it has no
# more distinct values than the first of these, or the second's number of observations for each.
_MOST_LEVELS, _FEWEST_PER_LEVEL = 12, 8


def plot_residuals(
    scores: Scores,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    x: X | None = None,
    top: int | None = 5,
    random_seed: Seed = 0,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> DrawnAxes:
    """Draw the residuals against ``x``, and beside them a Normal QQ plot.

    Under the right model the residuals are standard Normal whatever the likelihood. Their running
    mean then stays near 0 and their sd near 1, and the QQ plot stays within its band. Dashed lines
    are the Normal limits for the flags' cut-off, and a stretch that :func:`patterns` reports is
    shaded where ``x`` runs along it.

    A count, a category or a censored value stands for a range of residuals. It is drawn at a
    random place in that range. So that chance singles out none, it is at ``<name>_residual``
    instead if it is flagged or labelled, or would lie beyond a limit.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score` or :func:`hampel` with ``residuals=True``, or of
        :func:`score_effects`.
    x : str, DataArray, Series or array, optional
        As in :func:`plot_anomalies`. By default a dim of dates or times, or else the fit's
        expected value. A key shows each group, and an exposure gives a funnel plot.
    random_seed : int or Generator, default 0
        For the places within the ranges.
    var_names, coords, top, figsize
        As in :func:`plot_anomalies`.
    ax : array of Axes, optional
        Where to draw, two for each variable.

    Returns
    -------
    ndarray of Axes
        The residuals' and the QQ plot's axes, in a row for each variable if there are several.

    Raises
    ------
    ValueError
        If the scores have no residuals.

    See Also
    --------
    patterns : Tests of what the residuals share.
    """
    scores = as_scores(scores)
    settings = read_settings(scores)
    variables = [_read(scores, each, random_seed) for each in select(scores, var_names, coords)]
    selections = [each.selection for each in variables]
    xs = match_x(x, scores, selections)
    labelled = [rows_to_point_out(selection, top) for selection in selections]
    limits = _normal_limits(flag_cutoff(scores), settings.side)
    axes = panels(selections, ax, figsize, widths=(7, 3))
    for (left, right), residuals, own_x, rows in zip(axes, variables, xs, labelled, strict=True):
        selection = residuals.selection
        own_x = own_x or x_for_residuals(selection, settings)
        heights = residuals.heights(rows, limits)
        across = _draw_residuals(left, residuals, own_x, heights, rows)
        shade_stretches(left, scores, selection, own_x, (across, heights), random_seed)
        _draw_limits(left, limits, flag_cutoff(scores))
        finish(left, selection, flag_count(selection, settings.side))
        _draw_qq(right, residuals)
    return as_result(axes)


@dataclass(frozen=True)
class _Residuals:
    """The residuals of one variable, as arrays (score, component).

    ``stored`` are those of the scores, and ``filled`` lie at random within their ranges.
    """

    selection: Selection
    stored: np.ndarray
    filled: np.ndarray

    @property
    def furthest(self) -> np.ndarray:
        """The component of each score that is furthest from 0."""
        return np.nan_to_num(np.abs(self.stored), nan=-1).argmax(axis=1)

    @property
    def flagged(self) -> np.ndarray:
        """Which values get a diamond: of several that were flagged together, the furthest."""
        is_furthest = np.arange(self.stored.shape[1]) == self.furthest[:, None]
        return self.selection.field("anomaly")[:, None] & is_furthest

    @property
    def name(self) -> str:
        """What the axis is called."""
        is_exact = np.array_equal(self.stored, self.filled, equal_nan=True)
        return "residual" if is_exact else "randomised residual"

    def heights(self, labelled: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
        """Return the filled residuals, but the stored ones for all that a reader singles out."""
        both = np.array([self.stored, self.filled])
        stands_out = self.flagged | ((both < limits[0]) | (both > limits[1])).any(axis=0)
        stands_out[labelled, self.furthest[labelled]] = True
        return np.where(stands_out, self.stored, self.filled)


def _read(scores: xr.Dataset, selection: Selection, random_seed: Seed) -> _Residuals:
    """Fill the ranges of the whole variable, so that ``coords`` moves no point, and then select."""
    residual, lower, upper = residuals_of(scores, selection.name)
    if not selection.has_data:
        # Only the data tell a selection of the dims within a row, and residuals have their shape.
        whole = selection.whole.assign({selection.name: residual.variable})
        selection = replace(selection, whole=whole)
    rng = np.random.default_rng(random_seed)
    filled = residual.variable.copy(
        data=fill_ranges(residual.values, lower.values, upper.values, rng)
    )
    both = np.array([selection.in_rows(residual.variable), selection.in_rows(filled)])
    if read_settings(scores).bandwidth is not None and selection.has("fitted"):
        # At the edges hampel has no window, and its residual of 0 is only a placeholder.
        both[:, np.isnan(selection.per_value("fitted"))] = np.nan
    return _Residuals(selection, *both)


def _draw_residuals(
    ax: Axes, residuals: _Residuals, x: XValues, up: np.ndarray, labelled: np.ndarray
) -> np.ndarray:
    """Draw the points at the heights ``up``, and return their x before any jitter."""
    selection, flagged = residuals.selection, residuals.flagged
    ruler, exact = place(selection, x)
    has_columns = ruler.zone is None and x.kind != "dim" and forms_columns(exact)
    levels = np.unique(exact).size
    has_few_levels = levels <= max(_MOST_LEVELS, exact.size / _FEWEST_PER_LEVEL)
    is_key = ruler.categories is not None or (has_columns and has_few_levels)
    is_log = not (is_key or x.kind == "dim" or ruler.zone) and is_crowded_near_zero(exact)
    is_jittered = (is_key and levels < exact.size) or (has_columns and not is_log)
    across = jitter_columns(exact) if is_jittered else exact
    _set_residual_axis(ax, up, residuals.name)
    for own, look in split_series(selection, x, up.shape):
        draw_points(ax, across[own], up[own], **dot_style(up.size) | look, gid="data")
    if is_key:
        _draw_groups(ax, exact.ravel(), residuals.filled.ravel())
    else:
        _draw_smooth(ax, exact.ravel(), residuals.filled.ravel(), is_log)
    ruler.mark(ax.xaxis)
    if is_log:
        use_log_x(ax)
    mark_observations(ax, selection, (across, up), np.column_stack([across[flagged], up[flagged]]))
    at = labelled, residuals.furthest[labelled]
    point_out(ax, selection, labelled, across[at], up[at])
    return exact


def _set_residual_axis(ax: Axes, residuals: np.ndarray, name: str) -> None:
    """Name the y axis, and compress its ends if gross outliers would flatten the rest."""
    ax.set_ylabel(name)
    if np.abs(residuals[np.isfinite(residuals)]).max(initial=0) > _GROSS:
        ax.set_yscale("symlog", linthresh=_LINEAR_UP_TO, linscale=1.5)
        ax.set_ylabel(f"{name} (log scale beyond {_LINEAR_UP_TO})")
        ax.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 3)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _draw_smooth(ax: Axes, x: np.ndarray, residuals: np.ndarray, is_log: bool) -> None:
    at, mean, sd = residual_curves.smooth_along(np.log(x) if is_log else x, residuals)
    if not at.size:
        return
    at = np.exp(at) if is_log else at
    line: Style = guide_style("-") | {"marker": "", "linewidth": 0.8}
    bold: Style = line | {"linewidth": 1.8}
    ax.plot(at, mean, **bold, gid="level", label="running mean")
    for edge in (mean - sd, mean + sd):
        ax.plot(at, edge, **line, gid="spread", label="mean ± sd")


def _draw_groups(ax: Axes, x: np.ndarray, residuals: np.ndarray) -> None:
    at, mean, sd = residual_curves.summarise_groups(x, residuals)
    if not at.size:
        return
    size = np.interp(np.log10(at.size), [0.7, 2], [16, 4])
    dash: Style = guide_style("none") | {"marker": "_", "markersize": size, "markeredgewidth": 2}
    draw_points(ax, at, mean, **dash, gid="level", label="group mean")
    ax.vlines(at, mean - sd, mean + sd, **guide_style("-"), gid="spread", label="mean ± sd")


def _normal_limits(cutoff: float, side: Side | None) -> tuple[float, float]:
    """Return the lower and upper limits that a standard Normal passes with this probability."""
    limit = -ndtri(cutoff if side else cutoff / 2)
    return -np.inf if side == "high" else -limit, np.inf if side == "low" else limit


def _draw_limits(ax: Axes, limits: tuple[float, float], cutoff: float) -> None:
    """Draw 0, and those of the limits that are finite."""
    ax.axhline(0, **guide_style("-") | {"alpha": 0.3, "zorder": 1.8}, gid="zero")
    label = f"Normal limit, p = {cutoff:.2g}"
    for limit in filter(np.isfinite, limits):
        ax.axhline(limit, **guide_style("--"), gid="limit", label=label)
        # Symmetric at least this far, so that a lopsided cloud looks lopsided.
        ax.update_datalim([(0, -1.1 * limit), (0, 1.1 * limit)], updatex=False)
    ax.autoscale(axis="y")


def _draw_qq(ax: Axes, residuals: _Residuals) -> None:
    """Draw the finite residuals, in order, against those of a standard Normal sample."""
    is_finite = np.isfinite(residuals.filled)
    order = np.argsort(residuals.filled[is_finite])
    ordered, flagged = residuals.filled[is_finite][order], residuals.flagged[is_finite][order]
    _set_residual_axis(ax, ordered, residuals.name)
    ax.set(xlabel="Normal quantile", title="QQ plot")
    if not ordered.size:
        return
    typical = residual_curves.normal_quantiles(ordered.size)
    ranks, lower, upper = residual_curves.qq_band(ordered.size)
    band: Style = {"color": expected_color(), "alpha": 0.2, "linewidth": 0, "zorder": 1.6}
    ax.fill_between(typical[ranks], lower, upper, **band, gid="band", label="95% band")
    diagonal: Style = guide_style("-") | {"marker": "", "zorder": 1.8, "alpha": 0.6}
    ax.plot(typical[ranks], typical[ranks], **diagonal, gid="diagonal")
    draw_points(ax, typical, ordered, **dot_style(min(ordered.size, MOST_VECTORS)), gid="data")
    diamonds = flag_style(max(flagged.sum(), 50)) | {"label": None}
    draw_points(ax, typical[flagged], ordered[flagged], **diamonds)
    add_legend(ax)
