"""Is there a stretch of time in which the residuals are shifted, noisier or stuck?

Windows of every length are scanned for the largest likelihood ratio. Its p-value is multiplied by
the number of windows that are in effect distinct (Siegmund and Venkatraman, 1995), with an equal
share of the level for each octave of lengths.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.stats import median_abs_deviation

from pymc_surprisal.stats.residual_tests.along_covariate import LEAST_SD_RATIO
from pymc_surprisal.stats.residual_tests.by_group import LEAST_SHIFT
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Part,
    Residuals,
    deviance,
    log_chi2_p,
    normal_scores_of,
    strongest,
)
from pymc_surprisal.stats.residual_tests.timeline import Timeline

SHORTEST = 4
# A stretch is stuck if its sd is below this share of the others'.
_STUCK_SD = 1 / 3
# The share of the level that each kind gets. Repeated values get the rest.
_SHARES = {"shifted": 0.6, "noisy": 0.25, "quiet": 0.05}
# No window with a lower deviance on the grid ends up significant.
_LEAST_DEVIANCE = 7
_MOST_REFINED = 3
_GROWTH, _STARTS_PER_LENGTH = 1.3, 4
# The spread of a length's windows is estimated if the timeline holds so many of them.
_FEWEST_TO_RESCALE = 10
_ERROR_OF_SQUARED_MAD = 2.33
# A slope in time whose z is below this has presumably been fitted.
_FITTED_SLOPE = 0.7

Edges = tuple[np.ndarray, np.ndarray]
"""The first step of each window, and the step after its last."""
Deviance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Twice the log likelihood ratio of the windows from ``start`` up to ``stop``."""


class _Windows:
    """The deviances of any windows of a timeline, from running sums.

    ``values`` (step,) were whitened by the correlation ``rho``. A shift is tested beside a constant
    and the ``fitted`` terms (step,), which have absorbed a part of it.
    """

    def __init__(
        self, timeline: Timeline, values: np.ndarray, rho: float, fitted: Sequence[np.ndarray] = ()
    ) -> None:
        self._timeline, self._n, self._rho = timeline, values.size, rho
        basis = np.linalg.qr(np.column_stack([np.ones(self._n), *fitted]))[0]
        values = values - basis @ (values @ basis)
        # An array (term, step + 1), whose first term is the values.
        self._terms = np.pad(np.vstack([values / values.std(), basis.T]), ((0, 0), (0, 1)))
        self._sums = self._terms.cumsum(axis=1) - self._terms
        self._squares = np.append(0, np.cumsum(self._terms[0, :-1] ** 2))

    def shift_z(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the z of a shift. Whitening leaves 1 - rho of it, and a jump at each end."""
        rho = self._rho
        products = (1 - rho) * (self._sums.take(stop, axis=1) - self._sums.take(start, axis=1))
        norm = (1 - rho) ** 2 * (stop - start)
        if rho:
            opens = rho * (start > self._timeline.first[start])
            closes = rho * (stop < self._timeline.stop[start])
            products += opens * self._terms[:, start] - closes * self._terms[:, stop]
            norm = norm + opens * (2 - rho) + closes**2
        return products[0] / np.sqrt(np.maximum(norm - (products[1:] ** 2).sum(axis=0), norm / 10))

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
        length, total = stop - start, self._sums[0, stop] - self._sums[0, start]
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
        # Whitening each series of a panel leaves what they share in time as it is.
        self._is_whitened = any(each.name == timeline.name for each, _ in residuals.lags)
        steps = timeline.centred_steps(residuals.clipped)
        self._rho = timeline.correlation(steps, 1)[0] if (timeline, 1) in residuals.lags else 0
        scores = residuals.scores[timeline.rows]
        scores = scores if self._n == residuals.z.size else normal_scores_of(scores)
        self._fitted = self._fitted_terms(steps, scores)
        self._windows = _Windows(timeline, scores, self._rho, self._fitted)
        taken = np.zeros(residuals.z.size, dtype=bool)
        for rows in residuals.stretches:
            taken[rows] = True
        self._taken = np.append(0, np.cumsum(taken[timeline.rows]))
        self._firsts = np.unique(timeline.first)
        self._stops = timeline.stop[self._firsts]
        # A whole series of a panel is a subgroup.
        self._longest = min(self._n // 2, timeline.longest - 2)

    def _fitted_terms(self, steps: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
        """Return the previous residual if it was fitted, and time if it seems to have been."""
        time = np.arange(self._n) - self._timeline.first
        slope_z = (time - time.mean()) @ scores / np.sqrt(self._n * time.var() or 1)
        terms = [time] if abs(slope_z) < _FITTED_SLOPE else []
        if self._rho:
            terms.append(np.append(0, steps[:-1] * self._timeline.has_earlier(1)))
        return terms

    def best(self, kind: str) -> Finding | None:
        """Find the best few windows on a grid, and then move their edges step by step."""
        gain, coarse, inflation = getattr(self._windows, kind), [], 1.0
        for regular, at_ends in self._grid:
            if kind == "shifted":
                inflation = max(inflation, self._inflation(*regular))
            for start, stop in (regular, at_ends):
                gains = gain(start, stop) / inflation
                if gains.size and gains[at := gains.argmax()] > _LEAST_DEVIANCE:
                    window = start[at], stop[at]
                    coarse.append((self._log_p(gains[at], *window), window, inflation))
        if not coarse:
            return None
        for _, window, inflation in sorted(coarse)[:_MOST_REFINED]:
            window = self._refined(gain, *window)
            coarse.append((self._log_p(gain(*window) / inflation, *window), window, inflation))
        log_p, (start, stop), _ = min(coarse)
        # Ranks blur the edges of a large departure.
        values = self._residuals.whitened.clipped[self._timeline.rows]
        sharper = getattr(_Windows(self._timeline, values, self._rho, self._fitted), kind)
        start, stop = self._refined(sharper, start, stop)
        rows = self._timeline.rows[start:stop]
        found = _finding(kind, log_p, self._timeline, rows, self._residuals)
        least = {"shifted": LEAST_SHIFT * values.std(), "noisy": LEAST_SD_RATIO}.get(kind, 0)
        return found.among(1 / _SHARES[kind]) if abs(found.size) >= least else None

    @cached_property
    def _grid(self) -> list[tuple[Edges, Edges]]:
        """For each range of lengths, evenly spaced windows, and all those at an end of a series.

        They are about seven for each step, so the time of a scan is linear.
        """
        grid, length = [], SHORTEST
        while length <= self._longest:
            lengths = np.arange(length, round(length * _GROWTH))[:, None]
            regular = np.arange(0, self._n, max(length // _STARTS_PER_LENGTH, 1))
            is_long = self._stops - self._firsts > length
            starts = self._firsts[is_long] + 0 * lengths, self._stops[is_long] - lengths
            at_ends = np.ravel(starts), np.ravel(starts + lengths)
            grid.append((self._free(regular, regular + length), self._free(*at_ends)))
            length = round(length * _GROWTH)
        return grid

    def _free(self, start: np.ndarray, stop: np.ndarray) -> Edges:
        """Keep the windows that lie within one series, and overlap no earlier stretch."""
        fits = (start >= 0) & (stop <= self._n) & (stop - start >= SHORTEST)
        start, stop = start[fits], stop[fits]
        fits = (stop <= self._timeline.stop[start]) & (stop - start <= self._longest)
        fits &= self._taken[stop] == self._taken[start]
        return start[fits], stop[fits]

    def _is_at_end(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (start == self._timeline.first[start]) | (stop == self._timeline.stop[start])

    def _inflation(self, start: np.ndarray, stop: np.ndarray) -> float:
        """Return how many times as much these windows vary as whitening allows for.

        Real series wander more than one correlation says, so each length is judged by its own
        MAD, less the standard error of that.
        """
        n_apart = self._n / (stop[0] - start[0]) if start.size else 0
        if not self._is_whitened or n_apart < _FEWEST_TO_RESCALE:
            return 1
        sd = median_abs_deviation(self._windows.shift_z(start, stop), scale="normal")
        return float(sd**2 / (1 + _ERROR_OF_SQUARED_MAD / np.sqrt(n_apart)))

    def _log_p(self, gain: float, start: np.ndarray, stop: np.ndarray) -> float:
        """Correct for the search. Windows at an end are few, and get half of the level."""
        length, octaves = stop - start, max(np.log(self._longest / SHORTEST), 1)
        per_edge = max(gain * np.exp(-0.583 * np.sqrt(gain / length)) / 2, 1)
        if self._is_at_end(start, stop):
            n_windows = 2 * self._firsts.size * per_edge
        else:
            n_windows = self._n / length * per_edge**2
        return log_chi2_p(gain) + float(np.log(2 * n_windows * octaves))

    def _refined(self, gain: Deviance, start: np.ndarray, stop: np.ndarray) -> Edges:
        """Move each edge in turn to where the deviance is largest, unless it ends a series."""
        for moves_start in (True, False, True):
            first, last = self._timeline.first[start], self._timeline.stop[start]
            if (start == first) if moves_start else (stop == last):
                continue
            steps = np.arange(-(stop - start), stop - start + 1)
            starts, stops = self._free(
                start + steps * moves_start, stop + steps * (not moves_start)
            )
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
    return Finding("stretch", kind, log_p, size, remove, timeline.name, parts, timeline=timeline)


def _without(residuals: Residuals, rows: np.ndarray, *, keeps_order: bool) -> Residuals:
    """Give a stretch the level, spread and shape of the other residuals."""
    z = residuals.z.copy()
    ranks = np.argsort(np.argsort(z[rows]))
    if not keeps_order:
        ranks = np.random.default_rng(0).permutation(rows.size)
    z[rows] = np.quantile(np.delete(z, rows), (ranks + 0.5) / rows.size)
    return replace(residuals, z=z, stretches=(*residuals.stretches, rows))
