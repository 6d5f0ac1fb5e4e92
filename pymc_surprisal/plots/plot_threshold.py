"""Does ``tail_fraction`` matter? The fitted shape and the flags across fractions."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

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
    DATA_COLOR,
    SERIES,
    Style,
    add_lines,
    draw_points,
    flag_style,
    guide_style,
    left_out_style,
    ring_style,
)
from pymc_surprisal.plots.drawing.text import as_text, keep_plain
from pymc_surprisal.plots.views.fraction_sweep import Sweep, sweep_fractions
from pymc_surprisal.results.schema import as_scores
from pymc_surprisal.results.selection import Coords, Selection, select

_LINE: Style = {"linestyle": "-", "linewidth": 1.5, "markersize": 5}


def plot_threshold(
    scores: Scores,
    *,
    var_names: Names | None = None,
    coords: Coords | None = None,
    ax: AxesLike | None = None,
    figsize: FigureSize | None = None,
) -> DrawnAxes:
    """Draw the fitted shape and the number of flags across values of ``tail_fraction``.

    Each point is what ``rescore(scores, tail_fraction=...)`` gives, for fractions from 0.02 to
    0.4 that are no smaller than ``alpha`` or ``fdr``. The choice matters little where the shape
    is level and the same observations stay flagged.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore`, :func:`hampel` or :func:`score_effects`.
    var_names, coords, figsize
        As in :func:`plot_anomalies`. The tails are refitted to all the scores; ``coords``
        chooses the groups that are shown and the flags that are counted.
    ax : array of Axes, optional
        Where to draw, two for each variable.

    Returns
    -------
    ndarray of Axes
        The shape's and the flags' axes, in a row for each variable if there are several.

    Raises
    ------
    ValueError
        If no tail is fitted, so that ``tail_fraction`` has no effect.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.random.default_rng(1).normal(size=500)
    >>> shape_ax, flags_ax = ps.plot_threshold(ps.hampel(y, bandwidth=20))
    >>> flags_ax.get_ylabel()
    'number flagged'
    """
    scores = as_scores(scores)
    selections = select(scores, var_names, coords)
    sweeps = sweep_fractions(scores, selections)
    obstacles = [_obstacle(*pair) for pair in zip(selections, sweeps, strict=True)]
    refuse_if_all(obstacles)
    axes = panels(selections, ax, figsize, widths=(4, 4))
    for (left, right), selection, sweep, obstacle in zip(
        axes, selections, sweeps, obstacles, strict=True
    ):
        if obstacle:
            explain(left, obstacle)
            right.set_axis_off()
            continue
        _draw_shapes(left, sweep.shapes)
        _draw_flags(right, sweep)
        current = sweep.current
        left.axvline(current, **guide_style(":"), gid="current", label=f"current: {current:.3g}")
        right.axvline(current, **guide_style(":"), gid="current")
        for panel, finding in ((left, "tail shape"), (right, "flags")):
            panel.set_xlim(0, 1.05 * sweep.shapes.index[-1])
            keep_plain(panel.set_xlabel("tail_fraction"))
            finish(panel, selection, finding + "\nrefitted to a slice" * sweep.sliced)
    return as_result(axes)


def _obstacle(selection: Selection, sweep: Sweep) -> str | None:
    """Say why a variable cannot be drawn, if it cannot."""
    if sweep.shapes.notna().any(axis=None):
        return None
    return (
        f"No tail is fitted to the selected scores of {selection.name!r}, so tail_fraction has no "
        "effect on them. Fit one with rescore(scores, tail='gpd'), given enough distinct "
        "surprisals."
    )


def _draw_shapes(ax: Axes, shapes: pd.DataFrame) -> None:
    """Draw each group's shape against the fraction, and the median if there are many groups."""
    fractions = shapes.index.to_numpy()
    if shapes.shape[1] <= len(SERIES):
        for group, label, look in zip(shapes, as_text(shapes.columns), SERIES, strict=False):
            ax.plot(
                fractions,
                shapes[group].to_numpy(),
                **look | _LINE,
                gid="shape",
                label=label or None,
            )
    else:
        lines = np.stack(np.broadcast_arrays(fractions, shapes.to_numpy().T), axis=-1)
        add_lines(ax, lines, color=DATA_COLOR, gid="shape", label=f"{len(lines):,} groups")
        style: Style = guide_style("-") | _LINE | {"marker": "o", "label": "median"}
        ax.plot(fractions, shapes.median(axis=1).to_numpy(), **style, gid="median_shape")
    # Also keeps a level curve from being magnified until it looks wild.
    ax.axhline(0, **guide_style("-") | {"alpha": 0.3, "zorder": 1.8}, gid="zero")
    ax.update_datalim([(fractions[0], -0.1), (fractions[0], 0.1)])
    ax.autoscale(axis="y")
    ax.set_ylabel("shape of the fitted tail")


def _draw_flags(ax: Axes, sweep: Sweep) -> None:
    """Draw the counts of flags, and ring the fractions at which some group has no fit."""
    fractions = sweep.shapes.index.to_numpy()
    style: Style = flag_style(1) | _LINE | {"gid": "flagged", "label": "flagged"}
    ax.plot(fractions, sweep.flagged, **style)
    style = guide_style("--") | {"marker": ".", "markersize": 5, "zorder": 4.5}
    ax.plot(fractions, sweep.kept, **style, gid="kept", label="also flagged now")
    if sweep.left_out is not None:
        style = left_out_style(1) | {"label": "flagged and left out of the fit"}
        draw_points(ax, fractions, sweep.left_out, **style)
    unfitted = sweep.shapes.dropna(axis=1, how="all").isna().any(axis=1).to_numpy()
    draw_points(
        ax,
        fractions[unfitted],
        sweep.flagged[unfitted],
        **ring_style(1),
        gid="unfitted",
        label="no fit",
    )
    most = max(sweep.flagged.max(), 1)
    show_y_range(ax, -0.05 * most, 1.15 * most)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylabel("number flagged")
