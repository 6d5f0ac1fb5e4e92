"""How uncertain a tail probability is."""

import math

import numpy as np
from scipy.special import ndtri

from pymc_surprisal.stats.tails.excesses import Excesses, Sample
from pymc_surprisal.stats.tails.gpd_posterior import GpdPosterior

Band = tuple[np.ndarray, np.ndarray]

_MOST_KNOTS = 200


def dkw_band(sample: Sample, surprisals: np.ndarray, ci_prob: float) -> Band:
    """Return the Dvoretzky-Kiefer-Wolfowitz band, which holds for all surprisals at once."""
    margin = math.sqrt(math.log(2 / (1 - ci_prob)) / (2 * sample.total))
    share = sample.count_at_least(surprisals) / sample.total
    return np.maximum(share - margin, 0), np.minimum(share + margin, 1)


def fitted_band(
    sample: Sample,
    excesses: Excesses,
    posterior: GpdPosterior,
    surprisals: np.ndarray,
    ci_prob: float,
) -> Band:
    """Return an interval for each surprisal: binomial up to the threshold, then from the fit."""
    lower, upper = _wilson_interval(sample.count_at_least(surprisals), sample.total, ci_prob)
    above, excess = excesses.locate(surprisals)
    if above.size:
        share = excesses.values.size / sample.total
        least, most = _wilson_interval(np.array(excesses.values.size), sample.total, ci_prob)
        low, median, high = _hazard_quantiles(posterior, excess, ci_prob)
        # The share above the threshold and the GPD are estimated independently, so on the log
        # scale their errors add in quadrature.
        lower[above] = share * np.exp(-median - np.hypot(high - median, np.log(share / least)))
        upper[above] = share * np.exp(-median + np.hypot(median - low, np.log(most / share)))
    return lower, upper


def _wilson_interval(count: np.ndarray, n: int, ci_prob: float) -> Band:
    z = ndtri((1 + ci_prob) / 2)
    centre = (count + z**2 / 2) / (n + z**2)
    margin = z * np.sqrt(count * (n - count) / n + z**2 / 4) / (n + z**2)
    return np.maximum(centre - margin, 0), np.minimum(centre + margin, 1)


def _hazard_quantiles(posterior: GpdPosterior, excess: np.ndarray, ci_prob: float) -> np.ndarray:
    """Return the (3, excesses) lower limit, median and upper limit of minus the log survival."""
    knots = np.unique(excess)
    if knots.size > _MOST_KNOTS:
        # Exact at the largest excesses. The others are dense, and their curve nearly straight.
        ranks_from_top = np.unique(np.geomspace(1, knots.size, _MOST_KNOTS).round().astype(int))
        knots = knots[-ranks_from_top[::-1]]
    levels = (1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2
    curves = [posterior.log_hazard_quantile(knots, level) for level in levels]
    return np.exp([np.interp(np.log(excess), np.log(knots), curve) for curve in curves])
