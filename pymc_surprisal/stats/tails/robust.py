"""A tail fit that outliers cannot fatten.

Outliers hide each other: left in the fit, even as censored values, they make a tail heavy enough
to explain them. So the fit starts suspicious and gives way:

1. The largest 30% of the surprisals are suspects, and the others inliers.
2. Suspects within reach of the inliers join them, until none does.
3. A GPD is fitted to the largest inliers. The suspects that it explains join them, and the search
   goes back to step 2, until none does.

The extremes of a heavy-tailed law join a few at a time, each making the tail heavier and so
admitting the next. Outliers that stand apart from the rest never join.
"""

import math

import numpy as np

from pymc_surprisal.stats.tails.estimators import RobustTail
from pymc_surprisal.stats.tails.excesses import Excesses, Sample

FEWEST_EXCESSES = 5

# These are fixed, so that p does not depend on the user's `fdr`. docs/calibration.md measures
# what they come to.
_FIRST_INLIERS = 0.7
_LEVEL = 0.05
# The reach above the median, in mean excesses over it: 8 come to 3.4 sd of a Normal. Without it a
# large cluster would pass for outliers however near it lay, as the noisier of two instruments does.
# A skewed law piles up in a narrow bulk, so the reach stretches to what the model itself finds
# ordinary, in nats, but not without bound, in case the surprisals have other units.
_REACH = (8, 48)
_ORDINARY = 5.0
# A fit to one or two of a few tied values would make all the others outliers.
_FEWEST_DISTINCT = 3
# Fewer rare events than this say too little of their own tail.
_FEWEST_RARE = 20

# In nats: bare surprisals are taken for those of counts if their lower half spans less than the
# first, and all of them more than the second. The lower half of a Normal's spans 0.23.
_LEVEL_BULK = 0.1
_LEAST_RANGE = 1.0


def robust_tail(sample: Sample, fraction: float) -> RobustTail:
    """Fit the largest ``fraction`` of the inliers. The whole sample must have enough excesses."""
    ordered, counts = sample.ordered, are_counts(sample)
    kept = _count_up_to(sample, _top_of_bulk(sample))
    while True:
        kept = _count_within_reach(sample, kept)
        inliers = sample.lowest(kept)
        excesses = (counts and _among_rare_events(inliers, fraction)) or inliers.excesses(fraction)
        if kept < sample.n and not _can_be_fitted(excesses, counts):
            kept = _count_up_to(sample, ordered[kept])
            continue
        tail = RobustTail(inliers, excesses, counts)
        if (explained := sample.n - _count_unexplained(tail, ordered[kept:], sample.n)) == kept:
            return tail
        kept = explained


def are_counts(sample: Sample) -> bool:
    """Whether each surprisal is minus the log of a probability, and not of a density.

    Bare surprisals do not say. But rare events have a mark: none is negative, and most are all
    but equal. Mistaking other data for counts can only raise their probabilities.
    """
    if sample.counts is not None:
        return sample.counts
    least, median, largest = sample.ordered[[0, sample.n // 2, -1]]
    return bool(least >= 0 and median - least < _LEVEL_BULK and largest - least > _LEAST_RANGE)


def _among_rare_events(sample: Sample, fraction: float) -> Excesses | None:
    """A fit across the gap from the usual outcome to the rare ones would explain any value."""
    least, median = sample.ordered[[0, sample.n // 2]]
    n_rare = sample.n - _count_up_to(sample, least + math.log(2))
    if median - least >= _LEVEL_BULK or n_rare > 2 * fraction * sample.n:
        return None
    excesses = sample.excesses(n_rare / 2 / sample.n)
    return excesses if excesses.values.size >= _FEWEST_RARE else None


def _top_of_bulk(sample: Sample) -> float:
    """The largest of the first inliers. Points that the model's fit left out have no say."""
    fitted = sample.fitted
    return float(fitted.ordered[math.ceil(_FIRST_INLIERS * fitted.n) - 1])


def _count_up_to(sample: Sample, limit: float) -> int:
    return int(sample.ordered.searchsorted(limit + sample.tolerance(limit), side="right"))


def _count_within_reach(sample: Sample, kept: int) -> int:
    while True:
        upper_half = sample.ordered[kept // 2 : kept]
        median = upper_half[0]
        least, most = (each * (upper_half.mean() - median) for each in _REACH)
        if (reached := _count_up_to(sample, median + min(max(_ORDINARY, least), most))) <= kept:
            return kept
        kept = reached


def _can_be_fitted(excesses: Excesses, counts: bool) -> bool:
    is_varied = counts or excesses.distinct >= _FEWEST_DISTINCT
    return is_varied and excesses.values.size >= FEWEST_EXCESSES


def _count_unexplained(tail: RobustTail, suspects: np.ndarray, n: int) -> int:
    """How many of the ascending suspects lie beyond what the tail expects of ``n`` points."""
    # Benjamini-Hochberg would allow each of k suspects k times the level. At about half of that,
    # a chance gap in a heavy tail seldom strands the few points beyond it.
    allowed = _LEVEL * (np.arange(suspects.size, 0, -1) + 1) / 2
    stand_apart = np.flatnonzero(n * tail.prob(suspects) <= allowed)
    return suspects.size - int(stand_apart.min(initial=suspects.size))
