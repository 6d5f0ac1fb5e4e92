"""Pareto smoothing of leave-one-out importance weights, for many observations at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance
sampling", with the fit of Zhang and Stephens (2009). ArviZ's version takes one observation at a
time, and needs all of its draws.
"""

from collections.abc import Callable
from contextlib import suppress
from math import ceil, isqrt, log10, sqrt
from typing import Any

import numba
import numpy as np

_SHORTEST_TAIL = 5
_LOG_TINY = np.log(np.finfo(float).tiny)
# The fitted shape is pulled towards 0.5 as if by this many more draws.
_PRIOR_DRAWS = 10


def tail_length(n_draws: int) -> int:
    """Return how many of the largest weights are smoothed."""
    return min(ceil(min(n_draws / 5, 3 * sqrt(n_draws))), n_draws - 1)


def good_k(n_draws: int) -> float:
    """Return the Pareto k above which this many draws are too few."""
    return min(0.7, 1 - 1 / log10(max(n_draws, 2)))


def smooth(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth each row's tail, and return it with its Pareto k.

    A row holds the largest log weights in rising order, ending in 0. Its first is the cut-off.
    k is NaN where ties show the weights to be bounded, and infinite where too few are left to fit.
    """
    smoothed, cutoff = log_weights.copy(), np.maximum(log_weights[:, :1], _LOG_TINY)
    lengths = (log_weights > cutoff).sum(axis=1)
    pareto_k = np.where(lengths == 0, np.nan, np.inf)
    for length in np.unique(lengths[lengths >= _SHORTEST_TAIL]):
        rows = np.flatnonzero(lengths == length)
        floor = np.exp(cutoff[rows])
        excess = np.exp(log_weights[rows, -length:]) - floor
        with np.errstate(all="ignore"):
            pareto_k[rows], scale = _fit_pareto(excess)
            # The quantiles of the fitted tail take the place of the weights, up to the largest.
            reach = -np.log1p(-(np.arange(length) + 0.5) / length)
            quantiles = scale[:, None] * _growth(pareto_k[rows, None], reach)
            fitted = np.minimum(np.log(floor + quantiles), 0)
        is_fitted = np.isfinite(pareto_k[rows])
        smoothed[rows[is_fitted], -length:] = fitted[is_fitted]
    return smoothed, pareto_k


def log_weights_of(log_density: np.ndarray) -> np.ndarray:
    """Return the smoothed, unnormalised log weight of every draw, for each row."""
    lowest, count = log_density.min(axis=1, keepdims=True), tail_length(log_density.shape[1]) + 1
    raw = lowest - log_density
    if not np.isfinite(lowest).all():
        # In the limit, the draws that rule the value out share all the weight.
        raw[log_density == lowest] = 0
    largest = np.sort(np.argpartition(raw, -count, axis=1)[:, -count:], axis=1)
    order = np.argsort(np.take_along_axis(raw, largest, axis=1), axis=1, kind="stable")
    largest = np.take_along_axis(largest, order, axis=1)
    np.put_along_axis(raw, largest, smooth(np.take_along_axis(raw, largest, axis=1))[0], axis=1)
    return raw


def _growth(shape: np.ndarray, reach: np.ndarray) -> np.ndarray:
    safe = np.where(shape == 0, np.finfo(float).eps, shape)
    return np.expm1(safe * reach) / safe


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale for each row of sorted excesses."""
    length = excess.shape[1]
    n_grid, quarter = 30 + isqrt(length), int(length / 4 + 0.5) - 1
    grid = np.sqrt(n_grid / (np.arange(n_grid) + 0.5)) - 1
    largest, unit = excess[:, -1:], 3 * excess[:, quarter, None]
    rates = 1 / largest - grid / unit
    shapes = profile_shapes(excess, unit[:, 0], grid)
    profile = length * (np.log(-rates / shapes) - shapes - 1)
    weights = np.nan_to_num(np.exp(profile - np.fmax.reduce(profile, axis=1, keepdims=True)))
    rate = (weights * rates).sum(axis=1) / weights.sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    pareto_k = (length * shape + _PRIOR_DRAWS * 0.5) / (length + _PRIOR_DRAWS)
    # A discrete latent can leave the weights just a few values, which no Pareto tail describes.
    is_tied = (excess[:, max(quarter, _SHORTEST_TAIL - 1)] == excess[:, 0]) | (unit[:, 0] == 0)
    return np.where(is_tied, np.nan, np.nan_to_num(pareto_k, nan=np.inf)), -shape / rate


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
