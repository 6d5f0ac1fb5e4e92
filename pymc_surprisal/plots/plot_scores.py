"""How extreme are they? Tail probabilities on a log scale, against the cut-off."""

import numpy as np
import xarray as xr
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
    show_y_range,
)
from pymc_surprisal.plots.drawing.marks import (
    DATA_COLOR,
    SMALLEST_PROB,
    draw_points,
    guide_style,
    ring_style,
    shade_style,
)
from pymc_surprisal.plots.drawing.point_labels import add_callouts, rows_to_label
from pymc_surprisal.plots.drawing.text import observation_names
from pymc_surprisal.plots.views.series import draw_series
from pymc_surprisal.plots.views.tail_curves import fits_by_group, judged_surprisals, selected_groups
from pymc_surprisal.plots.views.x_axis import X, XValues, along_dim, match_x
from pymc_surprisal.results.schema import as_scores, flag_cutoff, read_settings
from pymc_surprisal.results.selection import Coords, Selection, select
from pymc_surprisal.results.settings import Settings

# More bars than this would hide each other and the points.
_MOST_BARS = 2000
# The axis spans at least this much, so that it has two labels to go by.
_FEWEST_DECADES = 1.8


def plot_scores(
    scores: Scores,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    x: X | None = None,
    top: int | None = 5,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> DrawnAxes:
    """Draw the tail probabilities on a log scale, with the smallest at the top.

    A dashed line is the cut-off for a flag, bars are the band from ``ci_prob``, and rings mark a
    high Pareto k, where the surprisal is probably understated. A probability below 1e-30 is an
    arrowhead at the top edge. With ``tail="gpd"``, all the observations below the threshold
    share one probability, a cap, and so form a level row without bars. With ``side``, those on
    the other side are at 1, which is out of view below such a row.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore`, :func:`hampel` or :func:`score_effects`.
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
    scores = as_scores(scores)
    selections = [each.without_data() for each in select(scores, var_names, coords)]
    xs = match_x(x, scores, selections)
    labelled = [rows_to_label(selection, top) for selection in selections]
    axes = panels(selections, ax, figsize)
    for panel, selection, own_x, rows in zip(axes.flat, selections, xs, labelled, strict=True):
        _draw(panel, scores, selection, own_x or along_dim(selection, selection.dims), rows)
    return as_result(axes)


def _draw(
    ax: Axes, scores: xr.Dataset, selection: Selection, x: XValues, labelled: np.ndarray
) -> None:
    settings, cutoff = read_settings(scores), flag_cutoff(scores)
    prob = selection.field("tail_prob").astype(float)
    off_scale = prob < SMALLEST_PROB
    heights = np.where(off_scale, -np.inf, prob)
    capped = _is_capped(scores, selection)
    has_band = selection.has("tail_prob_lower") and selection.has("tail_prob_upper")
    off_side = (prob == 1) & (settings.side is not None)
    # A band around a cap, or around the 1 of the other side, would only bury the rest.
    banded = has_band & ~capped & ~off_side
    upper = selection.field("tail_prob_upper")[banded] if has_band else np.empty(0)
    # An axis that went on from a cap to 1 would be empty for a whole decade.
    in_view = heights[~off_side] if capped.any() else heights
    _set_log_axis(ax, np.concatenate([in_view, upper, [cutoff]]))
    edge = f"p < {SMALLEST_PROB:g}" if prob[off_scale].any() else "p = 0"
    across = draw_series(ax, selection, heights[:, None], x, off_scale=edge)[0].ravel()
    ax.axhline(cutoff, **guide_style("--"), gid="cutoff", label=_rule(settings, cutoff))
    _shade_below_threshold(ax, prob[capped])
    if has_band and settings.ci_prob:
        _draw_band(ax, selection, across, banded, settings.ci_prob)
    if selection.has("pareto_k"):
        _ring_high_pareto_k(ax, selection, across, heights)
    add_callouts(ax, observation_names(selection, labelled), across[labelled], heights[labelled])
    finish(ax, selection, flag_count(selection, settings.side))


def _rule(settings: Settings, cutoff: float) -> str:
    if settings.fdr is None:
        return f"alpha = {cutoff:g}"
    return f"cut-off {cutoff:.2g} (fdr = {settings.fdr:g})"


def _is_capped(scores: xr.Dataset, selection: Selection) -> np.ndarray:
    """Tell which scores lie below the threshold of a "gpd", which gives them all one p."""
    fits, surprisal = fits_by_group(scores, selection.name), judged_surprisals(scores, selection)
    thresholds = fits["threshold"].where(fits["tail"] == "gpd")
    capped = np.zeros(surprisal.size, dtype=bool)
    for group, rows in selected_groups(scores, selection).items():
        capped[rows] = surprisal[rows] <= thresholds[group]
    return capped & (selection.field("tail_prob") < 1)


def _set_log_axis(ax: Axes, probs: np.ndarray) -> None:
    """Fit an inverted log axis to some probabilities, with more margin above for the labels."""
    exponents = np.log10(probs[probs >= SMALLEST_PROB])
    bottom = exponents.max()
    top = min(exponents.min(), np.floor(bottom) - _FEWEST_DECADES)
    decades = bottom - top
    # Less than a decade below, so that no tick lies at a probability of 10.
    below, above = min(0.07 * decades, 0.9), 0.13 * decades
    ax.set_yscale("log")
    show_y_range(ax, 10 ** (bottom + below), 10 ** (top - above))
    ax.set_ylabel("tail probability")


def _shade_below_threshold(ax: Axes, caps: np.ndarray) -> None:
    """Explain the level row of points that a GPD leaves at its cap."""
    if caps.size:
        label = f"not in the tail: p ≥ {caps.min():.3g}"
        ax.axhspan(caps.min(), 10, **shade_style(), gid="below_threshold", label=label)


def _draw_band(
    ax: Axes, selection: Selection, x: np.ndarray, banded: np.ndarray, ci_prob: float
) -> None:
    """Draw the ``ci_prob`` band of the scores in the mask ``banded``, as a bar for each."""
    lower, upper = selection.field("tail_prob_lower"), selection.field("tail_prob_upper")
    rows = selection.ranked()
    rows = rows[banded[rows] & (upper[rows] > 0)]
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
    """Ring the scores whose leave-one-out weights cannot be trusted."""
    good_k = selection.whole[f"{selection.name}_pareto_k"].attrs.get("good_k", 0.7)
    high = (selection.field("pareto_k") > good_k) & np.isfinite(y)
    label = f"Pareto k > {good_k:.2g}"
    draw_points(ax, x[high], y[high], **ring_style(high.sum()), gid="high_pareto_k", label=label)
