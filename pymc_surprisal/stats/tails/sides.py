"""One-sided tails: which observations lie on a side, and what ranks them there.

An observation's *inner residual* is its residual or, if it stands for a range of values, the end
of that range which is nearer the median. It is positive above the median, negative below it, and
0 where the range holds the median.

The observations on a side are ranked by their surprisals, as long as those grow outwards. Where
the density rises towards the end, as below the median of an Exponential, they do not: the most
surprising low values are then the ones next to the median. Such a side is ranked by
``residual_surprisal``.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from pymc_surprisal.aliases import Side

# This share of a side's observations, those with the smallest residuals, is "next to the median".
_INNERMOST = 0.2
# If surprisals said nothing of residuals, they would make up that share of the tail as well. If
# surprisals grow outwards, next to none of it. The line is drawn in between.
_TOLERATED = _INNERMOST / 4


def inner_residual(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the inner residual of each range of residuals. An exact value has equal ends."""
    # A mass that begins exactly at the median lies above it.
    above = np.where((lower == 0) & (upper > 0), np.finfo(float).tiny, np.maximum(lower, 0))
    return np.where(upper < 0, upper, above)


def outwards(inner: np.ndarray, side: Side) -> np.ndarray:
    """Sign inner residuals so that those on ``side`` are positive."""
    return inner if side == "high" else -inner


def residual_surprisal(inner: np.ndarray) -> np.ndarray:
    """Return minus the log of the model's probability of a value at least as far out."""
    return -log_ndtr(-np.abs(inner))


def tail_holds_the_median(surprisals: np.ndarray, outward: np.ndarray, fraction: float) -> bool:
    """Say whether ordinary values next to the median are among a side's most surprising.

    The arrays are flat and cover both sides. ``fraction`` is the tail's share of all of them.
    """
    is_finite = np.isfinite(surprisals)
    is_on_side = is_finite & (outward > 0)
    own, distance = surprisals[is_on_side], outward[is_on_side]
    if not own.size:
        return False
    tail_size = min(math.ceil(fraction * np.count_nonzero(is_finite)), math.ceil(own.size / 2))
    in_tail = own >= np.partition(own, -tail_size)[-tail_size]
    # Tied counts can fill the side, and then none of them is nearer the median than the others.
    is_inner = (distance <= np.quantile(distance, _INNERMOST)) & (distance < distance.max())
    # A value between two modes, or from a noisy region, is surprising among both sides' values
    # too. It is rightly in the tail, however near the median it lies.
    is_ordinary = own < np.quantile(surprisals[is_finite], 1 - min(2 * fraction, 0.5))
    misplaced = np.count_nonzero(in_tail & is_inner & is_ordinary)
    return bool(misplaced > _TOLERATED * np.count_nonzero(in_tail))
