"""From draws of an effect on the standard Normal scale to its z, with the shrinkage undone.

Let u be an element on that scale, and suppose that its prior were shifted by d. The posterior
mean of exp(d u - d^2 / 2) is then the likelihood ratio of that shift. At d = 0 its log has the
slope m, the mean of u, and the curvature v - 1. So m / sqrt(1 - v) is the score statistic: the
auxiliary residual of Harvey and Koopman (1992).
"""

import math

import numpy as np
import xarray as xr
from scipy.special import erfc, logsumexp, ndtri_exp

# Where the data say next to nothing of an element, 1 - v is mostly the noise of the sampler.
_LEAST_INFORMATION = 0.15
# The likelihood ratio is consulted beyond the first |z|, and believed if it adds the second, which
# is about its own noise.
_WORTH_A_SECOND_LOOK = 2.0
_BEYOND_NOISE = 0.2
_SHIFTS = np.arange(1, 10, 0.25)


def normal_scores(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """Return the standard Normal quantiles of these probabilities, from the smaller of the two."""
    limits = np.finfo(float)
    # A probability of 0 has underflowed or, above, has been lost in 1 minus the CDF.
    below = np.where(np.isneginf(log_below), np.log(limits.tiny), log_below)
    above = np.where(np.isneginf(log_above), np.log(limits.eps), log_above)
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def unshrunk(u: np.ndarray) -> np.ndarray:
    """Return a z for each row of draws of a standardised effect, with its shrinkage undone."""
    information = 1 - u.var(axis=1)
    z = u.mean(axis=1) / np.sqrt(np.maximum(information, _LEAST_INFORMATION))
    # Among few groups an outlier inflates their spread, which skews u. The score statistic takes
    # u for Normal and then falls short of the likelihood ratio itself.
    rows = np.flatnonzero((np.abs(z) > _WORTH_A_SECOND_LOOK) & (information > _LEAST_INFORMATION))
    side = np.sign(z[rows])
    root = _likelihood_root(side[:, None] * u[rows])
    z[rows] = np.where(root > np.abs(z[rows]) + _BEYOND_NOISE, side * root, z[rows])
    return z


def _likelihood_root(u: np.ndarray) -> np.ndarray:
    """Return the root of twice the log likelihood ratio of the best upward shift, for each row."""
    log_sums = np.max([logsumexp(d * u, axis=1) - d**2 / 2 for d in _SHIFTS], axis=0)
    return np.sqrt(2 * np.maximum(log_sums - np.log(u.shape[1]), 0))


_SURPRISAL_AT_ZERO = 0.5 * math.log(2 * math.pi)


def normal_surprisal(z: np.ndarray) -> np.ndarray:
    """Return minus the standard Normal log-density of each z."""
    return _SURPRISAL_AT_ZERO + 0.5 * z**2


def normal_prob(surprisal: xr.DataArray) -> xr.DataArray:
    """Return the two-sided probability of the z behind each surprisal."""
    prob = erfc(np.sqrt(np.maximum(surprisal.values - _SURPRISAL_AT_ZERO, 0)))
    attrs = {"assumed_method": "closed form"}
    return xr.DataArray(prob, surprisal.coords, surprisal.dims, attrs=attrs)
