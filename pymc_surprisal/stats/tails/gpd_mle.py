"""The Generalized Pareto distribution (GPD), and its maximum-likelihood fit to many samples.

With ``ratio = shape / scale`` held fixed, the best shape is the mean of ``log1p(ratio * x)``
(Grimshaw, 1993), which leaves a search in one dimension. It runs over ``log1p(ratio)`` for
excesses divided by their largest, so it has no bounds to respect and no units.

``scipy.stats.genpareto.fit`` takes one sample at a time, stops at a tolerance that depends on
the units, and follows the likelihood to its pole at shapes below -1.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.optimize.elementwise import find_root

_SCAN_POINTS = 18  # on each side of the exponential
_NEARLY_ZERO = 1e-8
LARGEST_LOG = 700.0  # exp overflows soon after


def unit_hazard(excess: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """Return minus the log survival function, times the scale: infinite beyond the tail's end."""
    # Any ratio this small gives the exponential limit to the last digit.
    ratio = np.where(ratio == 0, 1e-150, ratio)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log1p(np.maximum(ratio * excess, -1)) / ratio


def survival(excess: np.ndarray, scale: float, shape: float) -> np.ndarray:
    """Return the probability of a larger excess."""
    with np.errstate(over="ignore"):
        return np.exp(-unit_hazard(excess / scale, shape))


def fit_pareto(samples: Sequence[np.ndarray], negative_shape: bool = True) -> np.ndarray:
    """Fit each ascending sample of positive excesses, giving rows of scale and shape.

    The fit is the highest local maximum of the likelihood with a shape above -1. Where there
    is none, or its shape is negative and may not be, the fit is the exponential distribution.
    """
    fits = np.empty((len(samples), 2))
    similar_sizes = defaultdict(list)
    for index, sample in enumerate(samples):
        similar_sizes[sample.size.bit_length()].append(index)
    for indices in similar_sizes.values():
        fits[indices] = _Batch([samples[index] for index in indices]).fit(negative_shape)
    return fits


class _Batch:
    """Samples as the rows of one matrix, padded with zeros, which add nothing to any sum."""

    def __init__(self, samples: Sequence[np.ndarray]) -> None:
        self.sizes = np.array([sample.size for sample in samples])
        self.units = np.array([sample[-1] for sample in samples])
        self.excesses = np.zeros((len(samples), self.sizes.max()))
        for row, sample in zip(self.excesses, samples, strict=True):
            np.divide(sample, sample[-1], out=row[: sample.size])

    def fit(self, negative_shape: bool) -> np.ndarray:
        scales, shapes = self.excesses.sum(axis=1) / self.sizes, np.zeros(self.sizes.size)
        rows, positions = self._local_maxima()
        ratio = _ratio_at(positions)
        shape = np.log1p(ratio[:, None] * self.excesses[rows]).sum(axis=1) / self.sizes[rows]
        scale = shape / ratio
        best_first = np.argsort(np.log(scale) + shape)
        best = best_first[np.unique(rows[best_first], return_index=True)[1]]
        if not negative_shape:
            best = best[shape[best] > 0]
        scales[rows[best]], shapes[rows[best]] = scale[best], shape[best]
        return np.column_stack([scales * self.units, shapes])

    def _local_maxima(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the row and position of each local maximum, all of which have a shape above -1."""
        grid = self._scan_grid()
        every_row = np.arange(self.sizes.size)
        rising = np.array([self._slope(positions, every_row) > 0 for positions in grid])
        steps, rows = np.nonzero(rising[:-1] & ~rising[1:])
        if not rows.size:
            return rows, np.empty(0)
        bracket = grid[steps, rows], grid[steps + 1, rows]
        return rows, find_root(self._slope, bracket, args=(rows,), tolerances={"xatol": 1e-12}).x

    def _scan_grid(self) -> np.ndarray:
        """Return (steps, rows) positions around every stationary point with a shape above -0.99."""
        lowest = -np.log(100 * self.sizes)
        log_range = -np.log(np.maximum(self.excesses[:, 0], np.finfo(float).tiny))
        highest = np.minimum(log_range + np.log1p(log_range) + 2, LARGEST_LOG)
        negative = np.linspace(lowest, -0.2, _SCAN_POINTS)
        return np.concatenate([negative, np.geomspace(0.2, highest, _SCAN_POINTS)])

    def _slope(self, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the derivative of the mean profile log-likelihood."""
        ratio = _ratio_at(positions)
        terms = self.excesses[rows]
        terms *= ratio[:, None]
        work = np.log1p(terms)
        shape = work.sum(axis=1) / self.sizes[rows]
        terms /= np.add(terms, 1, out=work)
        pull = terms.sum(axis=1) / self.sizes[rows]
        return (1 + 1 / ratio) * (1 - pull - pull / shape)


def _ratio_at(positions: np.ndarray) -> np.ndarray:
    # At the exponential itself the profile's formulas are 0 / 0.
    return np.expm1(np.where(np.abs(positions) < _NEARLY_ZERO, _NEARLY_ZERO, positions))
