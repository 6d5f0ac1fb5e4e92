"""The curves that sum up residuals: their level and spread along x, and the band of a QQ plot."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import betaincinv, ndtri
from scipy.stats import median_abs_deviation, rankdata

# Fewer residuals than these give a curve, or a group's bar, that is mostly noise.
_FEWEST_TO_SMOOTH, _FEWEST_IN_GROUP = 20, 4
# Residuals count as if they were no further from their median than this many robust sds.
_FURTHEST = 4
_KNOTS = 200
# The kernel's sd spans at least this many residuals, unless that is more than this share of them.
_NARROWEST_KERNEL, _WIDEST_SHARE = 12, 0.2


class LevelAndSpread(NamedTuple):
    """The mean and sd of the residuals at some x. Under the right model they are 0 and 1."""

    x: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def smooth_along(x: np.ndarray, residuals: np.ndarray) -> LevelAndSpread:
    """Compute a running mean and sd, with Gaussian weights on the ranks of x.

    Ranks give each point of the curve the same number of residuals, however skewed x is. The x
    is averaged likewise, so that a straight trend comes out straight up to the curve's ends.
    """
    x, residuals = _usable(x, residuals)
    if x.size < _FEWEST_TO_SMOOTH:
        return LevelAndSpread(*np.empty((3, 0)))
    knot = ((rankdata(x) - 1) * _KNOTS / x.size).astype(int)
    sums = _sums(knot, x, residuals)
    # As usual for a kernel, its share of the sample shrinks with the fifth root of the size.
    share = max(x.size**-0.2 / 4, min(_NARROWEST_KERNEL / x.size, _WIDEST_SHARE))
    smoothed = gaussian_filter1d(sums, _KNOTS * share, axis=1, mode="constant")
    return _from_sums(smoothed[:, sums[0] > 0])


def summarise_groups(x: np.ndarray, residuals: np.ndarray) -> LevelAndSpread:
    """Compute the mean and sd at each distinct x that has enough residuals."""
    x, residuals = _usable(x, residuals)
    sums = _sums(np.unique(x, return_inverse=True)[1], x, residuals)
    sums = sums[:, sums[0] >= _FEWEST_IN_GROUP]
    groups, sizes = _from_sums(sums), sums[0]
    return groups._replace(sd=groups.sd * np.sqrt(sizes / (sizes - 1)))


def _usable(x: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the finite pairs, and pull in gross outliers, each of which would make a bump."""
    known = np.isfinite(x) & np.isfinite(residuals)
    x, residuals = x[known], residuals[known]
    if not x.size:
        return x, residuals
    centre = np.median(residuals)
    furthest = _FURTHEST * max(median_abs_deviation(residuals, scale="normal"), 1)
    return x, residuals.clip(centre - furthest, centre + furthest)


def _sums(bins: np.ndarray, x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Sum 1, x, the residuals and their squares in each bin, as an array (4, bin)."""
    terms = (np.ones(x.size), x, residuals, residuals**2)
    return np.array([np.bincount(bins, term) for term in terms])


def _from_sums(sums: np.ndarray) -> LevelAndSpread:
    x, mean, mean_square = sums[1:] / sums[0]
    return LevelAndSpread(x, mean, np.sqrt(np.maximum(mean_square - mean**2, 0)))


def normal_quantiles(n: int) -> np.ndarray:
    """Return where the n ordered values of a standard Normal sample typically lie (Blom's rule)."""
    return ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def qq_band(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a band that holds all n ordered values of about 95% of standard Normal samples.

    The results are some ranks from 0, dense at both ends, and the limits at each. The k-th of n
    uniform values is Beta(k, n + 1 - k), and each gets the same small chance to fall outside.
    """
    # Approximates the chance at which 5% of simulated samples leave the band somewhere.
    outside = 0.05 / max(1.6 * np.log(n) ** 1.75, n**0.9 if n < 5 else 0)
    from_end = np.geomspace(1, (n + 1) / 2, _KNOTS).round().astype(int)
    k = np.unique([from_end, n + 1 - from_end])
    lower = ndtri(betaincinv(k, n + 1 - k, outside / 2))
    return k - 1, lower, -lower[::-1]
