"""Is there a stretch of time in which the residuals are shifted, noisier or stuck?

Windows of every length are scanned for the largest likelihood ratio. Its p-value is multiplied by
the number of windows that are in effect distinct (Siegmund and Venkatraman, 1995), with an equal
share of the level for each octave of lengths.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.residual_tests.along_covariate import LEAST_SD_RATIO
from pymc_surprisal.stats.residual_tests.along_time import Timeline
from pymc_surprisal.stats.residual_tests.by_group import LEAST_SHIFT
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Part,
    Residuals,
    deviance,
    log_chi2_p,
    median_and_sd,
    normal_scores_of,
    strongest,
)

SHORTEST = 4
# A stretch is stuck if its sd is below this share of the others'.
_STUCK_SD = 1 / 3
# The share of the level that each kind gets. Repeated values get the rest.
_SHARES = {"shifted": 0.6, "noisy": 0.25, "quiet": 0.05}
_GROWTH, _STARTS_PER_LENGTH = 1.3, 4
# The spread of a length's windows is estimated if the timeline holds so many of them.
_FEWEST_TO_RESCALE = 10

Deviance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Twice the log likelihood ratio of the windows from ``start`` up to ``stop``."""


class _Windows:
    """The deviances of any windows of a timeline, from running sums."""

    def __init__(self, timeline: Timeline, values: np.ndarray, rho: float) -> None:
        values = (values - values.mean()) / values.std()
        self._timeline, self._n, self._rho = timeline, values.size, rho
        self._values = np.append(values, 0)
        self._sums = np.append(0, np.cumsum(values))
        self._squares = np.append(0, np.cumsum(values**2))

    def shift_z(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the z of a shift. Whitening leaves 1 - rho of it, and a jump at each end."""
        rho, length = self._rho, stop - start
        total = (1 - rho) * (self._sums[stop] - self._sums[start])
        weights, squares = (1 - rho) * length, (1 - rho) ** 2 * length
        if rho:
            opens = rho * (start > self._timeline.first[start])
            closes = rho * (stop < self._timeline.stop[start])
            total = total + opens * self._values[start] - closes * self._values[stop]
            weights = weights + opens - closes
            squares = squares + opens * (2 - rho) + closes**2
        return total / np.sqrt(squares - weights**2 / self._n)

    def shifted(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        z, length = self.shift_z(start, stop), stop - start
        matters = z**2 >= LEAST_SHIFT**2 * length * (1 - length / self._n) * (1 - self._rho) ** 2
        return matters * deviance(z**2 / self._n, self._n)

    def noisy(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        length, squares = stop - start, self._squares[stop] - self._squares[start]
        inside = (squares / length).clip(min=1e-12)
        outside = ((self._n - squares) / (self._n - length)).clip(min=1e-12)
        gain = -length * np.log(inside) - (self._n - length) * np.log(outside)
        return gain * (inside >= LEAST_SD_RATIO**2 * outside)

    def quiet(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        length, total = stop - start, self._sums[stop] - self._sums[start]
        squares = self._squares[stop] - self._squares[start] - total**2 / length
        variance = (squares / (length - 1)).clip(min=1e-4)
        gain = (length - 3) * (variance - 1 - np.log(variance))
        return gain * (variance <= _STUCK_SD**2)


def stretch(timeline: Timeline, has_spread: bool, residuals: Residuals) -> Finding | None:
    """Find the stretch that departs most from the rest. Binary data have no spread of their own."""
    kinds = list(_SHARES) if has_spread else ["shifted"]
    scan = _Scan(timeline, residuals)
    return strongest(*(scan.best(kind) for kind in kinds))


class _Scan:
    """The search of one timeline, outside the stretches that were already found."""

    def __init__(self, timeline: Timeline, residuals: Residuals) -> None:
        self._timeline, self._residuals, self._n = timeline, residuals, timeline.rows.size
        self._rho = 0 if timeline.is_pooled else residuals.whitened.get(timeline.name, 0)
        scores = residuals.scores[timeline.rows]
        is_all = self._n == residuals.z.size
        self._windows = _Windows(
            timeline, scores if is_all else normal_scores_of(scores), self._rho
        )
        taken = np.zeros(residuals.z.size, dtype=bool)
        for rows in residuals.stretches:
            taken[rows] = True
        self._taken = np.append(0, np.cumsum(taken[timeline.rows]))
        self._firsts = np.unique(timeline.first)
        self._stops = timeline.stop[self._firsts]
        # A whole series of a panel is a subgroup.
        self._longest = min(self._n // 2, int((self._stops - self._firsts).max()) - 2)

    def best(self, kind: str) -> Finding | None:
        gain = getattr(self._windows, kind)
        coarse = []
        for start, stop in self._grid():
            gains = gain(start, stop)
            inflation = self._inflation(start, stop) if kind == "shifted" else 1
            at_end = np.flatnonzero(self._is_at_end(start, stop))
            for at in {gains.argmax(), *at_end[np.argsort(gains[at_end])[-1:]]}:
                if gains[at] > 0:
                    log_p = self._log_p(gains[at] / inflation, start[at], stop[at])
                    coarse.append((log_p, start[at], stop[at], inflation))
        if not coarse:
            return None
        log_p, start, stop, inflation = min(coarse)
        start, stop = self._refined(gain, start, stop)
        log_p = min(log_p, self._log_p(gain(start, stop) / inflation, start, stop))
        # Ranks blur the edges of a large departure.
        values = self._residuals.clipped[self._timeline.rows]
        sharper = getattr(_Windows(self._timeline, values, self._rho), kind)
        start, stop = self._refined(sharper, start, stop)
        rows = self._timeline.rows[start:stop]
        return _finding(kind, log_p, self._timeline, rows, self._residuals).among(1 / _SHARES[kind])

    def _grid(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the windows of each length. They are about five times as many as the steps."""
        length = SHORTEST
        while length <= self._longest:
            regular = np.arange(0, self._n, max(length // _STARTS_PER_LENGTH, 1))
            start = np.concatenate([regular, self._firsts, self._stops - length])
            start = start[self._is_free(start, start + length)]
            if start.size:
                yield start, start + length
            length = round(length * _GROWTH)

    def _is_free(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Say which windows lie within one series, and overlap no earlier stretch."""
        fits = (start >= 0) & (stop - start >= SHORTEST) & (stop - start <= self._longest)
        start, end = start.clip(0, self._n - 1), stop.clip(0, self._n)
        return (
            fits & (stop <= self._timeline.stop[start]) & (self._taken[end] == self._taken[start])
        )

    def _is_at_end(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (start == self._timeline.first[start]) | (stop == self._timeline.stop[start])

    def _inflation(self, start: np.ndarray, stop: np.ndarray) -> float:
        """Return how much more these windows vary than whitened residuals would make them."""
        is_whitened = self._timeline.name in self._residuals.whitened
        if not is_whitened or self._n < _FEWEST_TO_RESCALE * (stop[0] - start[0]):
            return 1
        return max(median_and_sd(self._windows.shift_z(start, stop))[1] ** 2, 1)

    def _log_p(self, gain: float, start: np.ndarray, stop: np.ndarray) -> float:
        """Correct for the search. Windows at an end are few, and get half of the level."""
        length, octaves = stop - start, max(np.log(self._longest / SHORTEST), 1)
        per_edge = max(gain * np.exp(-0.583 * np.sqrt(gain / length)) / 2, 1)
        if self._is_at_end(start, stop):
            n_windows = 2 * self._firsts.size * per_edge
        else:
            n_windows = self._n / length * per_edge**2
        return log_chi2_p(gain) + float(np.log(2 * n_windows * octaves))

    def _refined(
        self, gain: Deviance, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each edge in turn to where the deviance is largest."""
        for moves_start in (True, False, True, False):
            steps = np.arange(-(stop - start), stop - start + 1)
            starts, stops = start + steps * moves_start, stop + steps * (not moves_start)
            free = self._is_free(starts, stops)
            starts, stops = starts[free], stops[free]
            if (gains := gain(starts, stops)).any():
                start, stop = starts[gains.argmax()], stops[gains.argmax()]
        return start, stop


def repeats(
    timeline: Timeline, observed: np.ndarray, log_mass: np.ndarray, residuals: Residuals
) -> Finding | None:
    """Find the least likely run of one value, as a stuck sensor gives.

    The chance of each repeat is the model's, ``log_mass``, or how often that value repeats
    elsewhere if that is more, as it is in rounded data.
    """
    values = observed[timeline.rows]
    is_repeat = np.append(False, (values[1:] == values[:-1]) & timeline.has_earlier(1))
    starts = np.flatnonzero(~is_repeat)
    lengths = np.diff(starts, append=values.size)
    is_long = lengths >= SHORTEST
    for rows in residuals.stretches:
        is_long &= ~np.isin(timeline.rows[starts], rows)
    if not is_long.any() or starts.size == 1:
        return None
    value = np.unique(values[starts], return_inverse=True)[1]
    # Of the value's other occurrences, helped out by two with the rate of all the values.
    overall = (is_repeat.sum() - lengths + 2) / (values.size - lengths + 2)
    n_repeats = np.bincount(value, lengths - 1)[value] - (lengths - 1)
    rate = (n_repeats + 2 * overall) / (np.bincount(value, lengths)[value] - lengths + 2)
    by_model = np.add.reduceat(np.where(is_repeat, log_mass[timeline.rows], 0), starts)
    log_ps = np.where(is_long, np.maximum(by_model, (lengths - 1) * np.log(rate)), 0)
    best = log_ps.argmin()
    rows = timeline.rows[starts[best] : starts[best] + lengths[best]]
    found = _finding("stuck", log_ps[best], timeline, rows, residuals)
    return replace(found, size=values[starts[best]]).among(
        values.size / (1 - sum(_SHARES.values()))
    )


def _finding(
    kind: str, log_p: float, timeline: Timeline, rows: np.ndarray, residuals: Residuals
) -> Finding:
    inside, outside = residuals.z[rows], np.delete(residuals.clipped, rows)
    size = inside.mean() - outside.mean() if kind == "shifted" else inside.std() / outside.std()
    remove = partial(_without, residuals, rows, keeps_order=kind in ("shifted", "noisy"))
    parts = (Part(rows, size),)
    return Finding("stretch", kind, log_p, size, remove, timeline.name, parts, timeline.is_pooled)


def _without(residuals: Residuals, rows: np.ndarray, *, keeps_order: bool) -> Residuals:
    """Give a stretch the level, spread and shape of the other residuals."""
    z = residuals.z.copy()
    ranks = np.argsort(np.argsort(z[rows]))
    if not keeps_order:
        ranks = np.random.default_rng(0).permutation(rows.size)
    z[rows] = np.quantile(np.delete(z, rows), (ranks + 0.5) / rows.size)
    return replace(residuals, z=z, stretches=(*residuals.stretches, rows))
