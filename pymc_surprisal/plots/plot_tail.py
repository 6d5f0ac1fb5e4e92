"""Can I trust the tail? The surprisals' empirical survival against the fitted one."""

import numpy as np
from matplotlib.axes import Axes

from pymc_surprisal.aliases import Names, Scores
from pymc_surprisal.plots.drawing.canvas import (
    AxesLike,
    DrawnAxes,
    FigureSize,
    as_result,
    explain,
    finish,
    panels,
    refuse_if_all,
    show_y_range,
)
from pymc_surprisal.plots.drawing.marks import (
    SERIES,
    SMALLEST_PROB,
    Style,
    arrowhead,
    dot_style,
    draw_off_scale,
    draw_points,
    flag_style,
    guide_style,
    left_out_style,
)
from pymc_surprisal.plots.views.tail_curves import Survival, judged_surprisals, survivals
from pymc_surprisal.results.schema import as_scores, is_ranked_by_residual, read_settings
from pymc_surprisal.results.selection import Coords, Selection, select
from pymc_surprisal.results.settings import Settings

_DECADES_BELOW_SAMPLE = 3
# The surprisal axis turns logarithmic once 99% of the points would be squeezed into this share.
_SQUEEZED = 0.12


def plot_tail(
    scores: Scores,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> DrawnAxes:
    """Draw the empirical survival of the surprisals against the fitted one.

    The tail can be trusted where the points follow the line beyond the threshold. The last few
    always scatter, and anomalies should lie above a ``"robust"`` line. With more than four
    groups, each point's empirical share is drawn against its tail probability instead, so that
    all the groups should follow one diagonal. With ``side``, only that side's observations are
    drawn, each with its share of all the observations.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore`, :func:`hampel` or :func:`score_effects`.
        With a reference, the empirical survival is the reference's, and the new observations are
        drawn on the fitted line.
    var_names, coords, ax, figsize
        As in :func:`plot_anomalies`. The fit stays that of all the scores.

    Returns
    -------
    Axes or ndarray of Axes
        An array if there are several variables.

    Raises
    ------
    ValueError
        If the tail is ``"empirical"`` throughout, which leaves nothing to compare.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.random.default_rng(1).normal(size=500)
    >>> ax = ps.plot_tail(ps.hampel(y, bandwidth=20))
    >>> [line.get_gid() for line in ax.lines]
    ['empirical', 'fitted', 'threshold', 'anomalies']
    """
    scores = as_scores(scores)
    selections = select(scores, var_names, coords)
    settings = read_settings(scores)
    referenced = settings.referenced
    tails = [list(survivals(scores, selection)) for selection in selections]
    obstacles = [_obstacle(*pair, referenced) for pair in zip(selections, tails, strict=True)]
    refuse_if_all(obstacles)
    axes = panels(selections, ax, figsize)
    for panel, selection, groups, obstacle in zip(
        axes.flat, selections, tails, obstacles, strict=True
    ):
        if obstacle:
            explain(panel, obstacle)
            continue
        surprisal = judged_surprisals(scores, selection)
        if len(groups) <= len(SERIES):
            of_residual = " of the residual" * is_ranked_by_residual(scores, selection.name)
            _set_surprisal_axis(panel, groups, f"surprisal{of_residual}")
            _draw_survivals(panel, selection, surprisal, groups, referenced)
        else:
            _draw_calibration(panel, selection, groups, referenced)
        _mark_infinite(panel, surprisal)
        finish(panel, selection, _describe(groups, settings))
    return as_result(axes)


def _obstacle(selection: Selection, groups: list[Survival], referenced: bool) -> str | None:
    """Say why a variable cannot be drawn, if it cannot."""
    if sum(each.surprisal.size for each in groups) < 2:
        return (
            f"Fewer than two finite surprisals of {selection.name!r} are selected, so there is no "
            "tail to draw. Select more, or use plot_scores."
        )
    if len(groups) <= len(SERIES):
        drawable = referenced or any(each.fit["tail"] != "empirical" for each in groups)
    else:
        drawable = any(np.isfinite(each.fitted + each.empirical).any() for each in groups)
    if drawable:
        return None
    return (
        f"The selected scores of {selection.name!r} have no fitted tail to compare with their "
        "empirical one. Fit one with rescore(scores, tail='gpd'), or use plot_scores."
    )


def _describe(groups: list[Survival], settings: Settings) -> str:
    """Name the tail for the title, and say if only part of its sample is shown."""
    text = " and ".join(sorted({each.fit["tail"] for each in groups})) + " tail"
    if len(groups) > 1:
        text += f"s of {len(groups):,} groups"
    elif np.isfinite(shape := groups[0].fit["shape"]):
        text += f", shape {round(shape, 2) + 0:.2f}"
    if settings.side is not None:
        text += f", {settings.side} side"
    shown, fitted = sum(each.total for each in groups), sum(each.fit["n"] for each in groups)
    if not settings.referenced and shown != fitted:
        text += f"\nshowing {shown:,} of its {fitted:,} surprisals"
    return text


def _draw_survivals(
    ax: Axes, selection: Selection, surprisal: np.ndarray, groups: list[Survival], referenced: bool
) -> None:
    """Draw a few groups' empirical and fitted survival against the surprisal."""
    prob = selection.field("tail_prob")
    flagged, left_out = selection.field("anomaly"), selection.left_out()
    rows = np.concatenate([each.rows for each in groups])
    least_share = min(np.nanmin(each.empirical) for each in groups)
    floor = SMALLEST_PROB if referenced else _floor(least_share)
    _set_probability_axis(ax, np.append(prob[rows], [least_share, 1]), floor)
    ax.set_ylabel("share at least as surprising")
    for each, look in zip(groups, SERIES, strict=False):
        name = each.group if len(groups) > 1 else "reference" if referenced else "empirical"
        own = {"color": look["color"]} if len(groups) > 1 else {}
        _draw_group(ax, each, look | {"label": name}, own)
        # A new observation has no share of its own in the reference, so it goes on the fitted line.
        x, y = surprisal[each.rows], prob[each.rows] if referenced else each.empirical
        marked, new = flagged[each.rows] & (y >= floor), ~flagged[each.rows] & referenced
        draw_points(ax, x[new], y[new], **_ticks("|") | own, gid="new", label="new observation")
        draw_points(ax, x[marked], y[marked], **flag_style(flagged.sum()) | own | {"markersize": 5})
        left = left_out[each.rows] & (y >= floor)
        draw_points(ax, x[left], y[left], **left_out_style(left_out.sum()))
    _mark_below(ax, surprisal[rows], prob[rows], floor)


def _draw_group(ax: Axes, tail: Survival, look: Style, own: Style) -> None:
    """Draw one group's sample as ``look`` says, and its fit in the colour of ``own``, if any."""
    known = ~np.isnan(tail.empirical)
    style = dot_style(min(known.sum(), 300)) | look
    draw_points(ax, tail.surprisal[known], tail.empirical[known], **style, gid="empirical")
    if tail.fit["tail"] == "assumed":
        # Each observation has a distribution of its own, so these need not lie on one curve.
        style = _ticks("_") | own | {"gid": "fitted", "label": "assumed by the model"}
        draw_points(ax, tail.surprisal[tail.fitted > 0], tail.fitted[tail.fitted > 0], **style)
    elif np.isfinite(threshold := tail.fit["threshold"]):
        style = guide_style("-") | own | {"linewidth": 1.4, "marker": ""}
        ax.plot(*tail.curve(), **style, gid="fitted", label="fitted")
        ax.axvline(threshold, **guide_style(":") | own, gid="threshold", label="threshold")


def _ticks(marker: str) -> Style:
    look = {"marker": marker, "markersize": 8, "markeredgewidth": 1, "alpha": 0.6, "zorder": 1.9}
    return guide_style("none") | look


def _floor(least_share: float) -> float:
    """Return the p at which the axis stops following a fit, so that the sample stays legible."""
    return 10 ** (np.floor(np.log10(least_share)) - _DECADES_BELOW_SAMPLE)


def _set_probability_axis(ax: Axes, probs: np.ndarray, floor: float) -> None:
    low, high = np.log10([max(probs.min(), floor), probs.max()])
    margin = max(high - low, 1) * 0.04
    ax.set_yscale("log")
    show_y_range(ax, 10 ** (low - 2 * margin), 10 ** (high + min(margin, 0.9)))


def _mark_below(ax: Axes, x: np.ndarray, prob: np.ndarray, floor: float) -> None:
    below = x[prob < floor]
    draw_off_scale(ax, below, np.full(below.size, -np.inf), f"p < {floor:g}")


def _set_surprisal_axis(ax: Axes, groups: list[Survival], name: str) -> None:
    """Name the x axis, and make it logarithmic if a few surprisals would squeeze the rest."""
    sample = np.concatenate([each.surprisal[~np.isnan(each.empirical)] for each in groups])
    least, bulk = np.quantile(sample, [0, 0.99], method="lower")
    largest = max(each.surprisal[-1] for each in groups)
    ax.set_xlabel(name)
    if bulk - least >= _SQUEEZED * (largest - least):
        return
    # Surprisals near or below 0 need a linear part, up to the next power of ten.
    linear = 10 ** np.ceil(np.log10(max(abs(least), 1)))
    if least > 0.1 and largest > 10 * least:
        ax.set_xscale("log")
    elif largest > 10 * linear:
        ax.set_xscale("symlog", linthresh=linear)
        ax.set_xlabel(f"{name} (log scale above {linear:g})")


def _draw_calibration(
    ax: Axes, selection: Selection, groups: list[Survival], referenced: bool
) -> None:
    """Draw many groups' tail probabilities against their empirical shares, on one diagonal."""
    empirical = np.concatenate([each.empirical for each in groups])
    fitted = np.concatenate([each.fitted for each in groups])
    paired = ~np.isnan(empirical + fitted)
    empirical, fitted = empirical[paired], fitted[paired]
    floor = _floor(empirical.min())
    _set_probability_axis(ax, np.append(fitted, empirical), floor)
    ax.set(xscale="log", xlim=(empirical.max() * 1.3, empirical.min() / 1.5))
    ax.set(xlabel="share of its group at least as surprising", ylabel="tail probability")
    shown = fitted >= floor
    style = dot_style(fitted.size) | {"label": "reference" if referenced else "observation"}
    draw_points(ax, empirical[shown], fitted[shown], **style, gid="empirical")
    if not referenced:
        rows = np.concatenate([each.rows for each in groups])[paired]
        left = selection.left_out()[rows] & shown
        draw_points(ax, empirical[left], fitted[left], **left_out_style(left.sum()))
    ax.plot([floor, 1], [floor, 1], **guide_style("-"), marker="", gid="fitted", label="agreement")
    if shares := [each.fit["share"] for each in groups if each.fit["share"] > 0]:
        ax.axhline(max(shares), **guide_style(":"), gid="threshold", label="threshold")
    _mark_below(ax, empirical, fitted, floor)


def _mark_infinite(ax: Axes, surprisal: np.ndarray) -> None:
    """Count the infinite surprisals at an arrowhead on the right edge."""
    if count := np.count_nonzero(surprisal == np.inf):
        style = flag_style(1) | arrowhead(0) | {"label": f"{count:,} infinite, with p = 0"}
        draw_points(ax, [1], [0.04], **style, transform=ax.transAxes)
