"""The surprisals that a tail is learned from: their order, their ties and their excesses."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

# Terms that cancel inside a log-density, such as log-factorials, leave an error far above the
# result's last digit. It is allowed for in proportion to the sample's spread, not its level, so
# that shifting the surprisals makes no new ties.
_CANCELLATION = 1e-12

# Sorting is most of the cost of a large sample. An evenly spaced part of it, the pilot, is enough
# to size the tolerance, and to say within this share of the sample where the tail begins.
_PILOT_SIZE = 2**15
_PILOT_MARGIN = 0.01

# Ties at the threshold have thinned the excesses if less than this share of them is left.
_MOST_OF = 0.9


def relative_rounding(dtype: DTypeLike) -> float:
    """Return the relative difference that a short calculation in this dtype can leave."""
    double = 64 * float(np.finfo(np.float64).eps)
    if np.dtype(dtype).kind != "f":
        return double
    return max(double, 4 * float(np.finfo(np.dtype(dtype).name).eps))


@dataclass(frozen=True)
class Excesses:
    """How far the largest surprisals of a sample lie above a threshold."""

    fraction: float  # the share of the sample that was asked for
    threshold: float
    edge: float  # the largest surprisal that still ties with the threshold
    values: np.ndarray  # ascending
    run_ends: np.ndarray  # how many values there are up to the end of each run of ties
    thinned_by_ties: bool

    @property
    def distinct(self) -> int:
        return self.run_ends.size

    def locate(self, surprisals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the surprisals above the threshold, and their excesses."""
        above = np.flatnonzero(surprisals > self.edge)
        return above, surprisals[above] - self.threshold


class Sample:
    """The finite surprisals of one variable and group, or those on one side of the median.

    Parameters
    ----------
    surprisals : ndarray
        Flat, as are ``left_out`` and ``outward``.
    rounding : float
        Their ``relative_rounding``.
    is_reference : bool
        Whether the observations to be judged are other than these.
    counts : bool, optional
        Whether the data are whole numbers, if that is known.
    left_out : ndarray, optional
        Marks the observations that the model was not fitted to.
    outward : ndarray, optional
        For a one-sided tail: positive on its side, and 0 at the median.

    Attributes
    ----------
    values, n
        The surprisals that the tail is learned from, and their number.
    total : int
        ``n`` plus the number of observations off the side. Probabilities are shares of this.
    """

    def __init__(
        self,
        surprisals: np.ndarray,
        rounding: float,
        is_reference: bool = False,
        counts: bool | None = None,
        left_out: np.ndarray | None = None,
        outward: np.ndarray | None = None,
    ) -> None:
        self._surprisals, self._left_out, self._outward = surprisals, left_out, outward
        self._rounding = rounding
        self.is_reference, self.counts = is_reference, counts
        is_used = np.isfinite(surprisals)
        self.total = int(np.count_nonzero(is_used))
        if outward is not None:
            is_used &= outward > 0
        self.values = surprisals if is_used.all() else surprisals[is_used]
        self.n = self.values.size
        self.pilot = np.sort(self.values[:: max(self.n // _PILOT_SIZE, 1)])
        size = self.pilot.size
        low, median = self.pilot[[size // 10, size // 2]] if size else (0.0, 0.0)
        self._least_tolerance = rounding * abs(median) + _CANCELLATION * (median - low)

    @cached_property
    def ordered(self) -> np.ndarray:
        return self.pilot if self.pilot.size == self.n else np.sort(self.values)

    @property
    def lowest_value(self) -> float:
        return float(self.values.min()) if self.n else 0.0

    @cached_property
    def fitted(self) -> "Sample":
        """The sample without the observations that were left out, which are then new to it."""
        if self._left_out is None or not (self._left_out & np.isfinite(self._surprisals)).any():
            return self
        kept = np.where(self._left_out, np.nan, self._surprisals)
        return Sample(kept, self._rounding, True, self.counts, outward=self._outward)

    @cached_property
    def with_median(self) -> "Sample":
        """A one-sided sample, with the observations at the median added as its lowest values.

        Among small counts those are the bulk, without which nothing could stand apart.
        """
        if self._outward is None:
            return self
        at_median = (self._outward == 0) & np.isfinite(self._surprisals)
        if not at_median.any():
            return self
        lowest = self._surprisals[at_median].min(initial=self.values.min(initial=np.inf))
        surprisals = np.where(at_median, lowest, self._surprisals)
        outward = np.where(at_median, 1.0, self._outward)
        return Sample(
            surprisals, self._rounding, self.is_reference, self.counts, self._left_out, outward
        )

    def lowest(self, count: int) -> "Sample":
        """Return the sample without its largest values."""
        if count == self.n:
            return self
        rest = Sample(self.ordered[:count], self._rounding, self.is_reference, self.counts)
        rest.total += self.total - self.n
        return rest

    def share_of_side(self, fraction: float) -> float:
        """Turn a share of ``total`` into one of ``n``. The result may be above 1."""
        return fraction * (self.total / self.n)

    def tolerance(self, surprisals: np.ndarray | float) -> np.ndarray | float:
        """Return the distance within which another surprisal ties with each of these."""
        return self._rounding * np.abs(surprisals) + self._least_tolerance

    def count_at_least(self, surprisals: np.ndarray) -> np.ndarray:
        """Count the values that are at least each of these finite surprisals, ties included."""
        # Searching in order stays in cache, which repays the sort several times over.
        order = np.argsort(surprisals)
        ascending = surprisals[order]
        counts = np.empty(surprisals.size)
        counts[order] = self.n - self.ordered.searchsorted(ascending - self.tolerance(ascending))
        return counts

    def excesses(self, fraction: float) -> Excesses:
        """Cut the sample at its type-8 quantile at ``1 - fraction``."""
        # np.quantile would partition the whole sample, at more than the cost of the fit.
        # The position counts from 1, as in Hyndman and Fan's definition.
        position = min(max((self.n + 1 / 3) * (1 - fraction) + 1 / 3, 1), self.n)
        rank = math.floor(position)
        largest = self._largest(self.n - rank + 1)
        below, above = largest[0], largest[min(1, largest.size - 1)]
        threshold = float(below + (position - rank) * (above - below))
        edge = float(threshold + self.tolerance(threshold))
        top = largest[largest.searchsorted(edge, side="right") :]
        ends_run = np.diff(top, append=np.inf) > self.tolerance(top)
        return Excesses(
            fraction=fraction,
            threshold=threshold,
            edge=edge,
            values=top - threshold,
            run_ends=np.flatnonzero(ends_run) + 1,
            thinned_by_ties=top.size < self.n - rank and top.size < _MOST_OF * fraction * self.n,
        )

    def _largest(self, count: int) -> np.ndarray:
        """Return the largest values in ascending order, if possible without sorting the rest."""
        if self.pilot.size < self.n:
            cut = np.quantile(self.pilot, max(1 - count / self.n - _PILOT_MARGIN, 0))
            candidates = self.values[self.values >= cut]
            if candidates.size >= count:
                return np.sort(candidates)[-count:]
        return self.ordered[-count:]
