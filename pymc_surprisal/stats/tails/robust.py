"""A tail fit that outliers cannot fatten.

Outliers hide each other: left in the fit, even as censored values, they make a tail heavy enough
to explain them. So the fit starts suspicious and gives way:

1. The largest 30% of the surprisals are suspects, and the others inliers.
2. Suspects that lie near the inliers' median join them, until none does.
3. A GPD is fitted to the largest inliers. The suspects that it explains join them, and the search
   goes back to step 2, until none does.

The extremes of a heavy-tailed distribution join a few at a time, each making the tail heavier and
so admitting the next. Outliers that stand apart from the rest never join.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_surprisal.stats.tails.defaults import WIDEST_ROBUST_FRACTION, robust_fraction
from pymc_surprisal.stats.tails.estimators import RobustTail
from pymc_surprisal.stats.tails.excesses import Excesses, Sample

FEWEST_EXCESSES = 5

# These are fixed, so that p does not depend on the user's `fdr`. docs/calibration.md measures
# what they come to.
_FIRST_INLIERS = 0.7
_LEVEL = 0.05
# How far above the median is near, in mean excesses over it: 8 come to 3.4 sd of a Normal. Without
# this a large cluster would pass for outliers however near it lay, as the noisier of two
# instruments does. A skewed distribution piles up in a narrow bulk, so the distance stretches to
# what the model itself finds ordinary, in nats, but not without bound, in case the surprisals have
# other units.
_NEAR_AT_LEAST, _NEAR_AT_MOST = 8, 48
_ORDINARY_NATS = 5.0
# Outliers that have inflated the model's scale look ordinary too, so the stretch stops at a gap:
# where the distance from the median jumps by a ratio r, with k values beyond. Under a tail as heavy
# as that of t(2), such a jump has the probability r ** -k, whose log must be below -_GAP_EVIDENCE.
# The values beyond must lie some nats out, or the edge of a skewed pile would count as a gap.
_GAP_RATIO, _GAP_EVIDENCE, _GAP_NATS = 1.2, 9.0, 2.0
# A fifth of the data at 6 sd inflate a fitted scale until they are nearer than that. So a nearer
# gap counts too, if it is wider.
_NEAR_GAP_RATIO, _NEAR_GAP_NATS = 1.6, 1.0
# A fit to one or two of a few tied values would make all the others outliers.
_FEWEST_DISTINCT = 3
# Fewer rare events than this say too little of their own tail.
_FEWEST_RARE = 20

# In nats: bare surprisals are taken for those of counts if their lower half spans less than the
# first, and all of them more than the second. The lower half of a Normal's spans 0.23.
_LEVEL_BULK = 0.1
_LEAST_RANGE = 1.0

# A sample is contaminated if more than the first share of it stands apart. A few inliers can count
# towards that too, so the search is abandoned only when the suspects are down to the second.
_CONTAMINATED, _FEW_SUSPECTS = 0.01, 0.005

# Excesses that take fewer values than this call for the widest fraction.
_FEWEST_LEVELS = 10
# They are piled up if their lower quartile is below this share of their mean: for an exponential it
# is 0.29. Other fractions are then tried, of which ties at the threshold must leave some part.
_PILED_UP = 0.25
_OTHER_FRACTIONS = np.linspace(WIDEST_ROBUST_FRACTION, 0.1, 15).tolist()
_FEWEST_OF_FRACTION = 0.25


def robust_tail(sample: Sample, fraction: float) -> RobustTail:
    """Fit the largest ``fraction`` of the inliers. The whole sample must have enough excesses."""
    *_, (_, tail) = _search(sample, fraction)
    return tail


def default_fraction(sample: Sample) -> float:
    """Return the share of the inliers to fit, unless the user gives one.

    Small counts have a few levels of surprisal. A level at or just above the threshold passes for
    the peak of a heavy tail, which would explain any outliers. So where many counts lie far out,
    the threshold moves to between two levels.
    """
    fraction = robust_fraction(sample.n)
    if sample.excesses(fraction).distinct < _FEWEST_LEVELS:
        fraction = WIDEST_ROBUST_FRACTION
    if not _are_of_counts(sample):
        return fraction
    inliers = sample.lowest(_count_near(sample, _count_up_to(sample, _top_of_bulk(sample))))
    has_many_far = sample.n - inliers.n > _CONTAMINATED * sample.total
    if not has_many_far:
        return fraction
    # Of those that are even enough, the first wins.
    candidates = [fraction, *_OTHER_FRACTIONS]
    return max(candidates, key=lambda each: min(_evenness(inliers, each), _PILED_UP))


def _evenness(sample: Sample, fraction: float) -> float:
    """Return the lower quartile of the excesses over their mean, or 0 if they are too few."""
    excesses = sample.excesses(fraction).values
    if excesses.size < max(FEWEST_EXCESSES, _FEWEST_OF_FRACTION * fraction * sample.n):
        return 0.0
    return float(excesses[excesses.size // 4] / excesses.mean())


def may_be_contaminated(sample: Sample) -> bool:
    """Say whether enough surprisals lie far from the bulk, in one pass and with no fit."""
    pilot = sample.pilot
    n_off_side = round((sample.total - sample.n) * pilot.size / sample.n)
    limit = _near_limits(pilot[: _count_first_inliers(pilot.size, sample)], n_off_side).stretched
    return bool(np.count_nonzero(sample.values > limit) > _FEW_SUSPECTS * sample.total)


def tail_if_contaminated(sample: Sample, fraction: float) -> RobustTail | None:
    """Return the robust tail if, by Benjamini-Hochberg, over 1% of the sample stands apart."""
    if not _are_of_counts(sample) and not _any_stand_apart_from_exponential(sample, fraction):
        return None
    for step in _search(sample, fraction):
        n_suspects, tail = step
        if n_suspects <= _FEW_SUSPECTS * sample.total:
            return None
    descending = sample.ordered[::-1][: n_suspects + tail.excesses.values.size]
    ranks = np.arange(1, descending.size + 1)
    is_discovery = tail.prob(descending) <= _LEVEL * ranks / sample.total
    return tail if ranks[is_discovery].max(initial=0) > _CONTAMINATED * sample.total else None


def _any_stand_apart_from_exponential(sample: Sample, fraction: float) -> bool:
    """Say whether, for any k, the k largest stand apart from an exponential fit to the others.

    That is the lightest tail that the search can fit, and it has a closed form. So this spares
    most heavy-tailed samples the search.
    """
    ordered = sample.ordered
    near = _count_near(sample, _count_up_to(sample, _top_of_bulk(sample)))
    kept = np.arange(near, sample.n - math.floor(_FEW_SUSPECTS * sample.total))
    n_excesses = np.maximum((fraction * kept).astype(int), 1)
    thresholds = ordered[kept - n_excesses - 1]
    sums = np.cumsum(ordered[: kept.max(initial=0)])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scales = (sums[kept - 1] - sums[kept - n_excesses - 1]) / n_excesses - thresholds
        expected = n_excesses * np.exp(-(ordered[kept] - thresholds) / np.maximum(scales, 0))
    # NaN, from ties, rules nothing out.
    return not (expected > _LEVEL * (sample.n - kept + 1)).all()


def _search(sample: Sample, fraction: float) -> Iterator[tuple[int, RobustTail]]:
    """Yield the number of suspects and the inliers' tail for each round, the final one last."""
    ordered, counts = sample.ordered, _are_of_counts(sample)
    kept = _count_up_to(sample, _top_of_bulk(sample))
    while True:
        kept = _count_near(sample, kept)
        inliers = sample.lowest(kept)
        excesses = _among_rare_events(inliers, fraction) if counts else None
        excesses = excesses or inliers.excesses(fraction)
        if kept < sample.n and not _can_be_fitted(excesses, counts):
            kept = _count_up_to(sample, ordered[kept])
            continue
        tail = RobustTail(inliers, excesses, counts)
        yield sample.n - kept, tail
        explained = sample.n - _count_unexplained(tail, ordered[kept:], sample.total)
        if explained == kept:
            return
        kept = explained


def _are_of_counts(sample: Sample) -> bool:
    """Say whether each surprisal is minus the log of a probability, and not of a density.

    Bare surprisals do not say. But rare events have a mark: none is negative, and most are all
    but equal. Mistaking other data for counts can only raise their probabilities.
    """
    if sample.counts is not None:
        return sample.counts
    least, median, largest = sample.ordered[[0, sample.n // 2, -1]]
    return bool(least >= 0 and median - least < _LEVEL_BULK and largest - least > _LEAST_RANGE)


def _among_rare_events(sample: Sample, fraction: float) -> Excesses | None:
    """Return the upper half of the rare outcomes, if one outcome is usual and enough are rare.

    A fit across the gap from the usual outcome to the rare ones would explain any value.
    """
    least, median = sample.ordered[[0, sample.n // 2]]
    n_rare = sample.n - _count_up_to(sample, least + math.log(2))
    if median - least >= _LEVEL_BULK or n_rare > 2 * fraction * sample.n:
        return None
    excesses = sample.excesses(n_rare / 2 / sample.n)
    return excesses if excesses.values.size >= _FEWEST_RARE else None


def _top_of_bulk(sample: Sample) -> float:
    """Return the largest of the first inliers. Observations that were left out have no say."""
    fitted = sample.fitted
    return float(fitted.ordered[_count_first_inliers(fitted.n, fitted) - 1])


def _count_first_inliers(size: int, sample: Sample) -> int:
    """Count the first inliers among ``size`` values that stand for the sample."""
    # All the outliers may lie on one side, where they are a larger share: up to half.
    more_suspects = sample.share_of_side(1 - _FIRST_INLIERS) - (1 - _FIRST_INLIERS)
    return math.ceil(max(_FIRST_INLIERS - more_suspects, 0.5) * size)


def _count_up_to(sample: Sample, limit: float) -> int:
    return int(sample.ordered.searchsorted(limit + sample.tolerance(limit), side="right"))


def _count_near(sample: Sample, kept: int) -> int:
    """Count the inliers, once every suspect that is near them has joined the ``kept`` lowest."""
    while True:
        limits = _near_limits(sample.ordered[:kept], sample.total - sample.n)
        near = _count_up_to(sample, limits.stretched)
        # Among masses, gaps are the rule.
        if near > kept and sample.counts is False:
            below_gap = _count_below_gap(sample, limits.median, kept, near)
            near = max(below_gap, _count_up_to(sample, limits.plain))
        if near <= kept:
            return kept
        kept = near


def _count_below_gap(sample: Sample, median: float, start: int, stop: int) -> int:
    """Return the position of the first value after a gap, from ``start`` on, or else ``stop``."""
    ordered = sample.ordered
    at = np.arange(max(start, 2, _count_up_to(sample, median + _NEAR_GAP_NATS)), stop)
    least = np.where(ordered[at] - median > _GAP_NATS, _GAP_RATIO, _NEAR_GAP_RATIO)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (ordered[at] - median) / (ordered[at - 1] - median)
        at = at[(ratio > least) & ((sample.n - at) * np.log(ratio) > _GAP_EVIDENCE)]
    # Rounded data have a gap after each run of ties.
    follows_ties = ordered[at - 1] - ordered[at - 2] <= sample.tolerance(ordered[at - 1])
    has_many_beyond = sample.n - at > _CONTAMINATED * sample.total
    return int(at[has_many_beyond & ~follows_ties].min(initial=stop))


class _NearLimits(NamedTuple):
    median: float
    plain: float
    stretched: float


def _near_limits(inliers: np.ndarray, n_off_side: int) -> _NearLimits:
    """Return the median of these ascending inliers, and the largest surprisals that are near it.

    The observations off the side of a one-sided tail count as lying below them all.
    """
    upper_half = inliers[max(inliers.size - n_off_side, 0) // 2 :]
    median = upper_half[0]
    mean_excess = upper_half.mean() - median
    least, most = _NEAR_AT_LEAST * mean_excess, _NEAR_AT_MOST * mean_excess
    return _NearLimits(median, median + least, median + min(max(_ORDINARY_NATS, least), most))


def _can_be_fitted(excesses: Excesses, counts: bool) -> bool:
    is_varied = counts or excesses.distinct >= _FEWEST_DISTINCT
    return is_varied and excesses.values.size >= FEWEST_EXCESSES


def _count_unexplained(tail: RobustTail, suspects: np.ndarray, n: int) -> int:
    """Count the ascending suspects that lie beyond what the tail expects of ``n`` observations."""
    # Benjamini-Hochberg would allow each of k suspects k times the level. At about half of that,
    # a chance gap in a heavy tail seldom strands the few observations beyond it.
    allowed = _LEVEL * (np.arange(suspects.size, 0, -1) + 1) / 2
    stand_apart = np.flatnonzero(n * tail.prob(suspects) <= allowed)
    return suspects.size - int(stand_apart.min(initial=suspects.size))
