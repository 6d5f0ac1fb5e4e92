"""How extreme are they? Tail probabilities on a log scale, against the cut-off."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes

from pymc_surprisal.aliases import Names
from pymc_surprisal.plots.drawing.canvas import (
    AxesLike,
    FigureSize,
    as_result,
    finish,
    flag_count,
    panels,
    show_y_range,
)
from pymc_surprisal.plots.drawing.marks import (
    DATA_COLOR,
    SMALLEST_PROB,
    draw_points,
    guide_style,
    ring_style,
)
from pymc_surprisal.plots.drawing.point_labels import add_callouts, rows_to_label
from pymc_surprisal.plots.drawing.text import point_names
from pymc_surprisal.plots.views.data_views import draw_series
from pymc_surprisal.plots.views.x_axis import Covariate, X, along_dim, match_x
from pymc_surprisal.results.schema import flag_cutoff, read_settings
from pymc_surprisal.results.selection import Coords, Selection, select
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.defaults import fraction_for

# More bars than this would hide each other and the points.
_MOST_BARS = 2000


def plot_scores(
    scores: xr.Dataset,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    x: X | None = None,
    top: int | None = 5,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> Any:
    """Draw the tail probabilities on a log scale, with the smallest at the top.

    A dashed line is the cut-off for a flag, bars are the band from ``ci_prob``, and rings mark a
    high Pareto k, where the surprisal is probably understated. A probability below 1e-30 is an
    arrowhead at the top edge. With ``tail="gpd"``, all the observations below the threshold
    share the probability ``tail_fraction`` and so form a level row.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore` or :func:`hampel`.
    var_names, coords, x, top, ax, figsize
        As in :func:`plot_anomalies`, but ``x`` can vary only along the dims of the scores.

    Returns
    -------
    Axes or ndarray of Axes
        An array if there are several variables.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.random.default_rng(1).normal(size=500)
    >>> ax = ps.plot_scores(ps.hampel(y, bandwidth=20, alpha=0.02))
    >>> [line.get_label() for line in ax.lines if line.get_gid() == "cutoff"]
    ['alpha = 0.02']
    """
    selections = [each.without_data() for each in select(scores, var_names, coords)]
    covariates = match_x(x, scores, selections)
    labelled = [rows_to_label(selection, top) for selection in selections]
    settings, cutoff = read_settings(scores), flag_cutoff(scores)
    axes = panels(selections, ax, figsize)
    for panel, selection, covariate, rows in zip(
        axes.flat, selections, covariates, labelled, strict=True
    ):
        _draw(panel, selection, covariate, rows, settings, cutoff)
    return as_result(axes)


def _draw(
    ax: Axes,
    selection: Selection,
    x: Covariate | None,
    labelled: np.ndarray,
    settings: Settings,
    cutoff: float,
) -> None:
    prob = selection.field("tail_prob").astype(float)
    off_scale = prob < SMALLEST_PROB
    heights = np.where(off_scale, -np.inf, prob)
    banded = selection.has("tail_prob_lower") and selection.has("tail_prob_upper")
    upper = selection.field("tail_prob_upper") if banded else np.empty(0)
    _set_log_axis(ax, np.concatenate([heights, upper, [cutoff]]))
    edge = f"p < {SMALLEST_PROB:g}" if prob[off_scale].any() else "p = 0"
    x = x or along_dim(selection, selection.dims)
    across = draw_series(ax, selection, heights[:, None], x, off_scale=edge)[0].ravel()
    rule = (
        f"alpha = {cutoff:g}"
        if settings.fdr is None
        else f"cut-off {cutoff:.2g} (fdr = {settings.fdr:g})"
    )
    ax.axhline(cutoff, **guide_style("--"), gid="cutoff", label=rule)
    _shade_unresolved(ax, selection, settings)
    if banded and settings.ci_prob:
        _draw_band(ax, selection, across, settings.ci_prob)
    if selection.has("pareto_k"):
        _ring_high_pareto_k(ax, selection, across, heights)
    add_callouts(ax, point_names(selection, labelled), across[labelled], heights[labelled])
    finish(ax, selection, flag_count(selection))


def _set_log_axis(ax: Axes, probs: np.ndarray) -> None:
    exponents = np.log10(probs[probs >= SMALLEST_PROB])
    bottom = exponents.max()
    # At least two decades, so that the axis has labels to go by.
    top = min(exponents.min(), np.floor(bottom) - 1.8)
    ax.set_yscale("log")
    show_y_range(
        ax, 10 ** (bottom + min(0.07 * (bottom - top), 0.9)), 10 ** (1.13 * top - 0.13 * bottom)
    )
    ax.set_ylabel("tail probability")


def _shade_unresolved(ax: Axes, selection: Selection, settings: Settings) -> None:
    """Explain the level row of points that a GPD leaves at its tail fraction."""
    fraction = fraction_for("gpd", settings.tail_fraction)
    is_gpd = selection.whole[f"{selection.name}_tail_prob"].attrs.get("tail") == "gpd"
    if is_gpd and (selection.field("tail_prob") == fraction).any():
        label = f"not in the tail: p ≥ {fraction:g}"
        shade = {"color": rcParams["text.color"], "alpha": 0.1, "linewidth": 0}
        ax.axhspan(fraction, 10, **shade, gid="below_threshold", label=label)


def _draw_band(ax: Axes, selection: Selection, x: np.ndarray, ci_prob: float) -> None:
    lower, upper = selection.field("tail_prob_lower"), selection.field("tail_prob_upper")
    rows = selection.ranked()
    rows = rows[upper[rows] > 0]
    if not rows.size:
        return
    label = f"{100 * ci_prob:g}% band"
    if rows.size > _MOST_BARS:
        rows, label = rows[:_MOST_BARS], f"{label} of the {_MOST_BARS:,} smallest"
    ax.vlines(
        x[rows],
        np.maximum(lower[rows], SMALLEST_PROB**2, dtype=float),
        upper[rows],
        color=DATA_COLOR,
        linewidth=0.8,
        alpha=np.interp(np.log10(rows.size), [1, 3], [0.6, 0.2]),
        zorder=1.8,
        gid="band",
        label=label,
    )


def _ring_high_pareto_k(ax: Axes, selection: Selection, x: np.ndarray, y: np.ndarray) -> None:
    good_k = selection.whole[f"{selection.name}_pareto_k"].attrs.get("good_k", 0.7)
    high = (selection.field("pareto_k") > good_k) & np.isfinite(y)
    label = f"Pareto k > {good_k:.2g}"
    draw_points(ax, x[high], y[high], **ring_style(high.sum()), gid="high_pareto_k", label=label)
