"""Move points apart that would hide each other. The same scores always give the same picture."""

import numpy as np

# How far a point may move either way, as a share of the distance to the next row or column.
_SHIFT, _BINARY_SHIFT = 0.3, 0.2
# How far it may move at least, where x is a quantity, as a share of the range of x.
_LEAST_SHIFT = 0.012
# Points hide each other if they fall in the same of this many columns of the axes.
_COLUMNS = 150
_MOST_HIDDEN = 0.1
# Values of x form columns if there are no more than this many, with this many points on average.
_MOST_COLUMNS, _FEWEST_PER_COLUMN = 60, 4


def jitter_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Shift whole numbers ``y`` up or down, if many of the points would be hidden."""
    shown = np.isfinite(x) & np.isfinite(y)
    if not shown.any():
        return y
    column = np.round(_COLUMNS * (x[shown] - x[shown].min()) / (np.ptp(x[shown]) or 1))
    spots = np.unique(column + (_COLUMNS + 1) * y[shown]).size
    if spots >= (1 - _MOST_HIDDEN) * shown.sum():
        return y
    shift = _SHIFT if np.ptp(y[shown]) > 1 else _BINARY_SHIFT
    return y + np.random.default_rng(0).uniform(-shift, shift, y.shape)


def forms_columns(x: np.ndarray) -> bool:
    """Tell whether x takes a few values, each of them often."""
    finite = x[np.isfinite(x)]
    return 0 < np.unique(finite).size <= min(_MOST_COLUMNS, finite.size / _FEWEST_PER_COLUMN)


def jitter_columns(x: np.ndarray) -> np.ndarray:
    """Shift repeated values of x to the left or right."""
    distinct = np.unique(x[np.isfinite(x)])
    gap = np.diff(distinct).min() if distinct.size > 1 else 1
    shift = _SHIFT * gap
    if (distinct % 1).any():
        shift = np.clip(shift, _LEAST_SHIFT * np.ptp(distinct), 3 * _LEAST_SHIFT * np.ptp(distinct))
    return x + np.random.default_rng(1).uniform(-shift, shift, x.shape)
