"""The loops of Pareto smoothing that NumPy has no fast way to write.

They release the GIL, and use no fast-math setting, so NaN and infinity keep their meaning.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    loop = numba.njit(nogil=True, error_model="numpy")(function)
    # Numba raises this where it finds no folder to write to. Each process then compiles anew.
    with suppress(RuntimeError):
        if hasattr(loop, "enable_caching"):  # With NUMBA_DISABLE_JIT it is the plain function.
            loop.enable_caching()
    return loop


@_compiled
def values_up_to(tile: np.ndarray, bounds: np.ndarray, least_width: int) -> np.ndarray:
    """Return each row's values that do not exceed its bound, padded with infinity."""
    n_rows, n_draws = tile.shape
    passing, counts = np.empty((n_rows, n_draws + 1)), np.empty(n_rows, np.int64)
    for row in range(n_rows):
        values, kept, bound, count = tile[row], passing[row], bounds[row], np.uint64(0)
        for value in values:
            # Always writing, and moving on only after a hit, leaves no branch to mispredict.
            kept[count] = value
            count += np.uint64(value <= bound)
        counts[row] = count
    width = max(least_width, int(counts.max()))
    for row in range(n_rows):
        for column in range(counts[row], width):
            passing[row, column] = np.inf
    return passing[:, :width]


@_compiled
def to_capped_log_weights(tile: np.ndarray, pivots: np.ndarray) -> None:
    """Replace each value by its row's pivot less the value, or by zero if that is higher."""
    for row in range(len(tile)):
        values, pivot = tile[row], pivots[row]
        for draw in range(len(values)):
            values[draw] = 0.0 if values[draw] <= pivot else pivot - values[draw]


@_compiled
def profile_shapes(excess: np.ndarray, units: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return each row's mean of log(1 - x / max(x) + g x / unit), for every g of a falling grid.

    One logarithm for each term would cost more than all else in a leave-one-out score, so the
    terms are multiplied for as long as that cannot overflow. Rows are sorted.
    """
    n_rows, length = excess.shape
    means, product = np.zeros((n_rows, len(grid))), np.empty(len(grid))
    for row in range(n_rows):
        largest, unit = excess[row, -1], units[row]
        # No term is below 1e-4, or above its value at the largest x and g.
        reach = np.log(1e4 + grid[0] * largest / unit)
        run = int(650 / reach) if reach < 650 else 1
        for first in range(0, length, run):
            for g in range(len(grid)):
                product[g] = 1.0
            for x in excess[row, first : first + run]:
                offset, slope = 1 - x / largest, x / unit
                for g in range(len(grid)):
                    product[g] *= offset + slope * grid[g]
            for g in range(len(grid)):
                means[row, g] += np.log(product[g]) / length
    return means
