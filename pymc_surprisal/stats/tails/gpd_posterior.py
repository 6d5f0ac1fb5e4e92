"""The posterior of a GPD's scale and shape, given excesses.

Write ``ratio = shape / scale`` and ``rate = 1 / scale``. With the ratio fixed, the transformed
excesses ``unit_hazard(x, ratio)`` are exponential with that rate, so under a flat prior on log
scale the rate has a Gamma posterior and integrates out. Only the ratio needs a grid. The prior
on the shape is evaluated at each ratio's posterior mean rate, which keeps that closed form.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import gammainc, softmax

from pymc_surprisal.stats.tails.gpd_mle import LARGEST_LOG, unit_hazard


class ShapePrior(NamedTuple):
    """A Student-t around 0, where the surprisals of a well-specified model lie."""

    scale: float
    allows_negative: bool

    def log_density(self, shape: np.ndarray) -> np.ndarray:
        """Return the log-density up to a constant, with 3 degrees of freedom."""
        return np.where(shape > -1, -2 * np.log1p((shape / self.scale) ** 2 / 3), -np.inf)


# For bands, which should cover whatever the shape is.
VAGUE = ShapePrior(0.8, allows_negative=True)

# The scale of the prior for judging outliers falls with the root of the number of excesses.
_PRIOR_SCALE_FOR_ONE, _LEAST_PRIOR_SCALE = 2.7, 0.24

_NODES = 64
_FILLS_GRID = 0.7  # the share of the grid that the posterior must span
_NEGLIGIBLE_LOG_WEIGHT = 25.0
_MOST_EXACT_EXCESSES = 2048
_BLOCK = 2048  # excesses evaluated at once against every node
_LOG_HAZARD_RANGE = (-50.0, 7.0)  # the survival function rounds to 1 before, and to 0 after


@dataclass(frozen=True)
class GpdPosterior:
    """A mixture over ratios. At each, the rate is Gamma(``order``, ``exposure``)."""

    unit: float  # the ratios and exposures are for excesses divided by this
    order: int
    ratio: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray

    @property
    def mean_scale(self) -> float:
        """The scale at each ratio's mean rate, averaged over the ratios, as is ``mean_shape``."""
        return float(self.unit * (self.weight @ self.exposure) / self.order)

    @property
    def mean_shape(self) -> float:
        return float(self.weight @ (self.ratio * self.exposure) / self.order)

    def survival(self, excess: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the probability of a larger excess."""
        mean = np.empty(excess.size)
        for start in range(0, excess.size, _BLOCK):
            relative = self._relative_hazard(excess[start : start + _BLOCK])
            # Not a matrix product, whose rounding differs from row to row and would split ties.
            terms = self.weight * np.exp(-self.order * np.log1p(relative))
            mean[start : start + _BLOCK] = terms.sum(axis=1)
        return np.minimum(mean, 1)

    def log_hazard_quantile(self, excess: np.ndarray, level: float) -> np.ndarray:
        """Return a posterior quantile of ``log(-log(survival))`` at each excess."""
        relative = self._relative_hazard(excess)

        def surplus(log_hazard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", over="ignore"):
                scaled = np.exp(log_hazard)[:, None] / relative[rows]
            return gammainc(self.order, scaled) @ self.weight - level

        rows = np.arange(excess.size)
        root = find_root(surplus, _LOG_HAZARD_RANGE, args=(rows,), tolerances={"xatol": 1e-8})
        beyond_range = np.where(root.f_bracket[0] > 0, *_LOG_HAZARD_RANGE)
        return np.where(root.success, root.x, beyond_range)

    def _relative_hazard(self, excess: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return unit_hazard(excess[:, None] / self.unit, self.ratio) / self.exposure


def near_exponential(n_excesses: int) -> ShapePrior:
    """Return the prior for judging outliers. docs/calibration.md measures what it comes to.

    A narrower one takes the extremes of a heavy-tailed distribution for anomalies, above all in a
    small sample, and a wider one hides outliers. A tail with an end would call the points beyond
    it impossible, on no evidence but that they were set aside.
    """
    scale = max(_PRIOR_SCALE_FOR_ONE / n_excesses**0.5, _LEAST_PRIOR_SCALE)
    return ShapePrior(scale, allows_negative=False)


def pareto_posterior(excesses: np.ndarray, prior: ShapePrior) -> GpdPosterior:
    """Return the posterior given ascending excesses, with a shape above -1, or above 0."""
    n_excesses, unit = excesses.size, excesses[-1]
    values, counts = _condensed(np.maximum(excesses / unit, np.finfo(float).tiny))
    # The grid is of log1p(ratio), and starts far wider than any posterior.
    low = -np.log(n_excesses) - 10 if prior.allows_negative else 0.0
    high = min(20 - 2 * np.log(values[0]), LARGEST_LOG)
    # The prior is on the shape, and the Jacobian from shape to ratio takes one power of the rate.
    order = n_excesses - 1
    # The posterior narrows with the sample, so zoom in on it until it fills the grid.
    while True:
        step = (high - low) / _NODES
        positions = low + step * (np.arange(_NODES) + 0.5)
        ratio = np.expm1(positions)
        exposure = unit_hazard(values, ratio[:, None]) @ counts
        log_weight = (
            prior.log_density(ratio * exposure / order)
            - ratio * exposure
            - order * np.log(exposure)
            + positions  # the Jacobian from ratio to position
        )
        held = positions[log_weight > log_weight.max() - _NEGLIGIBLE_LOG_WEIGHT]
        if held[-1] - held[0] > _FILLS_GRID * (high - low):
            return GpdPosterior(unit, order, ratio, exposure, softmax(log_weight))
        low, high = max(low, held[0] - step), min(high, held[-1] + step)


def _condensed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce ascending values, if they are many, to the means and counts of narrow bins."""
    if values.size <= _MOST_EXACT_EXCESSES:
        return values, np.ones(values.size)
    edges = np.geomspace(values[0], values[-1], _MOST_EXACT_EXCESSES)
    starts = np.unique(values.searchsorted(edges))
    counts = np.diff(starts, append=values.size).astype(float)
    return np.add.reduceat(values, starts) / counts, counts
