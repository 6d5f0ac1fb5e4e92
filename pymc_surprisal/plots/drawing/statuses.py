"""Marks over the data for what is flagged, censored, left out, infinite or not scored."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from pymc_surprisal.plots.drawing.marks import (
    Positions,
    censored_style,
    draw_off_scale,
    draw_points,
    flag_style,
    left_out_style,
    ring_style,
)
from pymc_surprisal.results.selection import Selection


def mark_observations(
    ax: Axes,
    selection: Selection,
    positions: Positions,
    flags: np.ndarray | None = None,
    off_scale: str = "infinite",
) -> None:
    """Mark all that sets observations apart, and call the infinite ones ``off_scale``.

    Every value of a flagged score gets a diamond, unless ``flags`` (diamond, 2) places them.
    """
    x, y = positions
    is_finite = np.isfinite(y)
    if flags is None:
        flagged = selection.field("anomaly")[:, None] & is_finite
        flags = np.column_stack([x[flagged], y[flagged]])
    flags = flags[np.isfinite(flags).all(axis=1)]
    draw_points(ax, *flags.T, **flag_style(len(flags)))
    _mark_censored(ax, selection, positions)
    left_out = selection.left_out()[:, None] & is_finite
    draw_points(ax, x[left_out], y[left_out], **left_out_style(left_out.sum()))
    draw_off_scale(ax, x[np.isinf(y)], y[np.isinf(y)], off_scale)
    # Left unmarked, a value without a tail probability would pass for an ordinary one.
    unscored = np.isnan(selection.field("tail_prob"))[:, None] & is_finite
    cross = {"marker": "x", "markersize": 4, "markeredgewidth": 0.8, "gid": "unscored"}
    color = rcParams["text.color"]
    draw_points(ax, x[unscored], y[unscored], **cross, color=color, label="not scored")


def _mark_censored(ax: Axes, selection: Selection, positions: Positions) -> None:
    """Put a triangle over each censored dot, and a larger one around each censored flag."""
    if not selection.has("censored"):
        return
    censored = selection.whole[f"{selection.name}_censored"].variable
    x, y = positions
    if not set(censored.dims) <= set(selection.all_dims):
        return  # One point stands for several values.
    codes = selection.in_rows(censored)
    if codes.shape != y.shape:
        return  # One point stands for both halves of a pair.
    flagged = selection.field("anomaly")[:, None]
    for code in (1, -1):
        style = censored_style(y.size, upwards=code == 1)
        here = (codes == code) & np.isfinite(y)
        draw_points(ax, x[here & ~flagged], y[here & ~flagged], **style)
        around = ring_style(flagged.sum()) | {"marker": style["marker"]}
        around["markersize"] *= 1.3
        draw_points(ax, x[here & flagged], y[here & flagged], **style | around)
