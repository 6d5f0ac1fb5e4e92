"""Shade the stretches that ``patterns`` finds in the residuals."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_surprisal.aliases import Seed
from pymc_surprisal.api.patterns import stretches
from pymc_surprisal.plots.drawing.marks import FLAG_COLOR, Positions, Style, shade_style
from pymc_surprisal.plots.views.x_axis import XValues
from pymc_surprisal.results.selection import Selection


def shade_stretches(
    ax: Axes,
    scores: xr.Dataset,
    selection: Selection,
    x: XValues,
    positions: Positions,
    random_seed: Seed,
) -> None:
    """Shade each stretch that runs along ``x``. If it is of one series of several, trace that."""
    if x.kind == "expected":
        return
    across, up = positions
    is_drawn = np.isfinite(across) & ~np.isnan(up)
    for along, mask in stretches(scores, selection.name, random_seed):
        inside = selection.in_rows(mask.variable) & is_drawn
        if not inside.any() or x.where.dims != selection.whole[along].dims:
            continue
        start, end = across[inside].min(), across[inside].max()
        covered = is_drawn & (start <= across) & (across <= end)
        # Another x will do if it keeps the stretch together, as the dates of numbered rows do.
        in_any_series = mask.variable.any([dim for dim in mask.dims if dim not in x.where.dims])
        if x.name != along and (covered & ~selection.in_rows(in_any_series)).any():
            continue
        margin = _half_step(across[is_drawn])
        style: Style = shade_style() | {"color": FLAG_COLOR, "alpha": 0.18, "zorder": 0.9}
        ax.axvspan(start - margin, end + margin, **style, gid="stretch", label="stretch")
        if (covered & ~inside).any():
            order = np.argsort(across[inside])
            line = across[inside][order], up[inside][order]
            ax.plot(*line, color=FLAG_COLOR, marker="", linewidth=1, gid="stretch_line")


def _half_step(x: np.ndarray) -> float:
    """Return half the smallest distance between two x, so that a shade covers its end points."""
    steps = np.diff(np.unique(x))
    return steps.min() / 2 if steps.size else 0.5
