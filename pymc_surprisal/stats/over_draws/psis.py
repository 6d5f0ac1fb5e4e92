"""Pareto smoothing of leave-one-out importance weights, for many observations at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance
sampling", with the fit of Zhang and Stephens (2009).

ArviZ's ``psislw`` is not used because it takes one observation at a time, which alone costs many
times as much as a whole score here, and because it needs all of an observation's draws at once.
Here only the largest weights are needed, so the draws can stream by. The tests compare the two.
"""

from math import ceil, isqrt, log10, sqrt

import numpy as np

from pymc_surprisal.utils import vector_math
from pymc_surprisal.utils.vector_math import compiled

_SHORTEST_TAIL = 5
_LOG_TINY = np.log(np.finfo(float).tiny)
# The fitted shape is pulled towards this one, as if by this many more draws.
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10
# The grid of Zhang and Stephens has this many points, and the root of the tail's length more.
_LEAST_GRID = 30
# No factor of the profile likelihood is below the inverse of the first, and a product whose log is
# smaller in size than the second neither overflows nor underflows.
_INVERSE_LEAST_FACTOR, _SAFE_LOG = 1e4, 650


def tail_length(n_draws: int) -> int:
    """Return how many of the largest weights are smoothed."""
    return min(ceil(min(n_draws / 5, 3 * sqrt(n_draws))), n_draws - 1)


def good_k(n_draws: int) -> float:
    """Return the Pareto k above which this many draws are too few."""
    return min(0.7, 1 - 1 / log10(max(n_draws, 2)))


def smooth(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth each row's tail, and return it with its Pareto k.

    ``log_weights`` is (observations, 1 + tail length). A row holds the largest log weights in
    rising order, ending in 0. Its first is the cut-off. k is NaN where ties show the weights to be
    bounded, and infinite where too few are left to fit.
    """
    smoothed, cutoff = log_weights.copy(), np.maximum(log_weights[:, :1], _LOG_TINY)
    lengths = np.count_nonzero(log_weights > cutoff, axis=1)
    pareto_k = np.where(lengths == 0, np.nan, np.inf)
    for length in np.unique(lengths[lengths >= _SHORTEST_TAIL]):
        rows = np.flatnonzero(lengths == length)
        floor = np.exp(cutoff[rows])
        excess = vector_math.exp(log_weights[rows, -length:])
        excess -= floor
        with np.errstate(all="ignore"):
            pareto_k[rows], scale = _fit_pareto(excess)
            # The quantiles of the fitted tail take the place of the weights, up to the largest.
            weights = _pareto_quantiles(pareto_k[rows], scale, length)
            weights += floor
            fitted = np.minimum(vector_math.log(weights), 0)
        is_fitted = np.isfinite(pareto_k[rows])
        smoothed[rows[is_fitted], -length:] = fitted[is_fitted]
    return smoothed, pareto_k


def log_weights_of(log_density: np.ndarray) -> np.ndarray:
    """Return smoothed, unnormalised log weights for an (observations, draws) log-density."""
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


def _pareto_quantiles(shape: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    """Return (rows, count) evenly spaced quantiles of each row's generalised Pareto fit."""
    exponential = -np.log1p(-(np.arange(count) + 0.5) / count)
    shape = np.where(shape == 0, np.finfo(float).eps, shape)
    quantiles = np.expm1(np.outer(shape, exponential))
    quantiles *= (scale / shape)[:, None]
    return quantiles


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale for each row of sorted excesses.

    The rate, which is -shape / scale, is the mean over a grid weighted by the profile likelihood.
    """
    length = excess.shape[1]
    n_grid, quartile = _LEAST_GRID + isqrt(length), int(length / 4 + 0.5) - 1
    grid = np.sqrt(n_grid / (np.arange(n_grid) + 0.5)) - 1
    largest, unit = excess[:, -1:], 3 * excess[:, quartile, None]
    rates = 1 / largest - grid / unit
    shapes = np.zeros(rates.shape)
    _add_profile_shapes(excess, unit[:, 0], grid, np.empty(n_grid), shapes)
    profile = length * (vector_math.log(-rates / shapes) - shapes - 1)
    profile -= np.fmax.reduce(profile, axis=1, keepdims=True)
    weights = np.fmax(vector_math.exp(profile), 0)  # No weight where the likelihood is NaN.
    rate = (weights * rates).sum(axis=1) / weights.sum(axis=1)
    shape = vector_math.log1p(-rate[:, None] * excess).mean(axis=1)
    pareto_k = (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS)
    # A discrete latent can leave the weights just a few values, which no Pareto tail describes.
    is_tied = (excess[:, max(quartile, _SHORTEST_TAIL - 1)] == excess[:, 0]) | (unit[:, 0] == 0)
    return np.where(is_tied, np.nan, np.nan_to_num(pareto_k, nan=np.inf)), -shape / rate


@compiled
def _add_profile_shapes(
    excess: np.ndarray, units: np.ndarray, grid: np.ndarray, product: np.ndarray, means: np.ndarray
) -> None:
    """Add each row's mean of log(1 - x / max(x) + g x / unit), for every g of a falling grid.

    Rows of ``excess`` are sorted, ``means`` is (rows, grid), and ``product`` is scratch space. One
    logarithm for each term would cost more than all else in a leave-one-out score, so the terms
    are multiplied for as long as that cannot overflow.
    """
    n_rows, length = excess.shape
    for row in range(n_rows):
        largest, unit = excess[row, length - 1], units[row]
        # No factor is above its value at the largest x and g.
        log_size = np.log(_INVERSE_LEAST_FACTOR + grid[0] * largest / unit)
        per_product = int(_SAFE_LOG / log_size) if log_size < _SAFE_LOG else 1
        for first in range(0, length, per_product):
            for g in range(len(grid)):
                product[g] = 1.0
            for column in range(first, min(first + per_product, length)):
                offset, slope = 1 - excess[row, column] / largest, excess[row, column] / unit
                for g in range(len(grid)):
                    product[g] *= offset + slope * grid[g]
            for g in range(len(grid)):
                means[row, g] += np.log(product[g]) / length
