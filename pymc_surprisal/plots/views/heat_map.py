"""Many series as a heat map, with a cell for each value."""

import numpy as np
from matplotlib.axes import Axes

from pymc_surprisal.plots.drawing.marks import MOST_VECTORS, Positions
from pymc_surprisal.plots.drawing.statuses import mark_observations
from pymc_surprisal.plots.drawing.text import keep_plain
from pymc_surprisal.plots.drawing.ticks import cell_ruler, name_codes
from pymc_surprisal.plots.views.x_axis import XValues, combine_labels, series_dims
from pymc_surprisal.results.selection import Selection

# The quantiles at which the colours end. The anomalies would otherwise take up their whole range.
_COLOR_RANGE = (0.01, 0.99)


def draw_heat_map(
    ax: Axes, selection: Selection, values: np.ndarray, x: XValues, quantity: str
) -> Positions:
    """Draw ``values`` (score, component) with x along the columns and the other dims as rows."""
    others = series_dims(selection, x)
    column_labels, column = combine_labels(selection, x.where.dims)
    row_labels, row = combine_labels(selection, others)
    grid = np.empty((len(row_labels), len(column_labels)))
    grid[row, column] = values.ravel()
    columns = cell_ruler(x.name, column_labels)
    rows = cell_ruler(", ".join(str(dim) for dim in others), row_labels)
    _fill_cells(ax, _edges(columns.positions), _edges(rows.positions), grid, quantity, selection)
    across = columns.positions[column].reshape(values.shape)
    down = rows.positions[row].reshape(values.shape)
    mark_observations(ax, selection, (across, np.where(np.isnan(values), np.nan, down)))
    columns.mark(ax.xaxis)
    rows.mark(ax.yaxis)
    ax.set(xlim=_edges(columns.positions)[[0, -1]], ylim=_edges(rows.positions)[[0, -1]])
    ax.yaxis.set_inverted(rows.categories is not None)
    return across, down


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the n + 1 edges of the cells around n centres."""
    step = np.diff(centres).min() if centres.size > 1 else 1
    between = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([centres[:1] - step / 2, between, centres[-1:] + step / 2])


def _fill_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, grid: np.ndarray, quantity: str, selection: Selection
) -> None:
    """Colour the cells between the edges ``x`` and ``y``, and add the colour bar."""
    finite = grid[np.isfinite(grid)]
    low, high = np.quantile(finite, _COLOR_RANGE) if finite.size else (0, 1)
    if (categories := selection.categories) is not None:
        low, high = -0.5, len(categories) - 0.5
    if low == high:
        low, high = finite.min() - (finite.min() == finite.max()), finite.max()
    cells = ax.pcolormesh(
        x,
        y,
        np.nan_to_num(grid, nan=np.nan, posinf=high + abs(high) + 1, neginf=low - abs(low) - 1),
        vmin=low,
        vmax=high,
        rasterized=grid.size > MOST_VECTORS,
        gid="heat_map",
    )
    ax.grid(False)
    below, above = (grid < low).any(), (grid > high).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    bar = ax.figure.colorbar(cells, ax=ax, extend=extend, pad=0.02)
    bar.ax.set_gid("colorbar")
    keep_plain(bar.ax.set_ylabel(quantity))
    name_codes(bar.ax.yaxis, selection.categories)
