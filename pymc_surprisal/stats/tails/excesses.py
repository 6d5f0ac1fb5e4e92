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


def relative_rounding(dtype: DTypeLike) -> float:
    """The relative difference that a short calculation in this dtype can leave."""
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
        """The positions of the surprisals above the threshold, and their excesses."""
        above = np.flatnonzero(surprisals > self.edge)
        return above, surprisals[above] - self.threshold


class Sample:
    """The finite surprisals of one variable and group.

    ``is_reference`` says that the points to be judged are not among them, and ``counts`` whether
    the data are whole numbers, if that is known. ``left_out`` marks those that the model's fit
    did not see.
    """

    def __init__(
        self,
        surprisals: np.ndarray,
        rounding: float,
        is_reference: bool = False,
        counts: bool | None = None,
        left_out: np.ndarray | None = None,
    ) -> None:
        finite = np.isfinite(surprisals)
        self.values = surprisals if finite.all() else surprisals[finite]
        self.n = self.values.size
        self.is_reference, self.counts = is_reference, counts
        self._left_out = np.zeros(0, bool) if left_out is None else left_out[finite]
        self._rounding = rounding
        self._pilot = np.sort(self.values[:: max(self.n // _PILOT_SIZE, 1)])
        size = self._pilot.size
        low, median = self._pilot[[size // 10, size // 2]] if size else (0.0, 0.0)
        self._least_tolerance = rounding * abs(median) + _CANCELLATION * (median - low)

    @cached_property
    def ordered(self) -> np.ndarray:
        return self._pilot if self._pilot.size == self.n else np.sort(self.values)

    @cached_property
    def fitted(self) -> "Sample":
        """The sample without the points that were left out, which are then new to it."""
        if not self._left_out.any():
            return self
        return Sample(self.values[~self._left_out], self._rounding, True, self.counts)

    def lowest(self, count: int) -> "Sample":
        """The sample without its largest values."""
        if count == self.n:
            return self
        return Sample(self.ordered[:count], self._rounding, self.is_reference, self.counts)

    def tolerance(self, surprisals: np.ndarray | float) -> np.ndarray | float:
        """The distance within which another surprisal ties with each of these."""
        return self._rounding * np.abs(surprisals) + self._least_tolerance

    def count_at_least(self, surprisals: np.ndarray) -> np.ndarray:
        """How many of the sample reach each of these finite surprisals, ties included."""
        # Searching in order stays in cache, which repays the sort several times over.
        order = np.argsort(surprisals)
        ascending = surprisals[order]
        counts = np.empty(surprisals.size)
        counts[order] = self.n - self.ordered.searchsorted(ascending - self.tolerance(ascending))
        return counts

    def excesses(self, fraction: float) -> Excesses:
        """Cut the sample at its type-8 quantile at ``1 - fraction``."""
        # np.quantile would partition the whole sample, at more than the cost of the fit.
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
            thinned_by_ties=top.size < self.n - rank and top.size < 0.9 * fraction * self.n,
        )

    def _largest(self, count: int) -> np.ndarray:
        """The largest values in ascending order, if possible without sorting the rest."""
        if self._pilot.size < self.n:
            cut = np.quantile(self._pilot, max(1 - count / self.n - _PILOT_MARGIN, 0))
            candidates = self.values[self.values >= cut]
            if candidates.size >= count:
                return np.sort(candidates)[-count:]
        return self.ordered[-count:]
