"""Summaries of log-densities over draws, which merge without the draws being kept."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_surprisal.stats.over_draws import psis
from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows
from pymc_surprisal.utils.vector_math import compiled, sum_exp_rows

# To find the lowest values of a row, it is dealt into this many sets for each value wanted.
_SETS_PER_VALUE = 4


class Accumulator(Protocol):
    """A way to reduce log-densities over draws. Its state has a row for each observation."""

    width: int
    """The most columns that a state has."""

    def start(self, tile: np.ndarray) -> np.ndarray:
        """Return the state for an (observations, draws) tile, which may be overwritten."""

    def merge(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """Join the states of the same observations at different draws."""

    def finish(self, state: np.ndarray) -> np.ndarray:
        """Return the surprisals in a first column, and any diagnostic in a second."""


class MeanLog:
    """The mean of the surprisals under each draw."""

    width = 1

    def __init__(self, n_draws: int) -> None:
        self.n_draws = n_draws

    def start(self, tile: np.ndarray) -> np.ndarray:
        return tile.sum(axis=1, keepdims=True)

    def merge(self, states: Sequence[np.ndarray]) -> np.ndarray:
        return self.start(np.hstack(states))

    def finish(self, state: np.ndarray) -> np.ndarray:
        return -state / self.n_draws


class Predictive(MeanLog):
    """The surprisal under the mean of the densities."""

    def start(self, tile: np.ndarray) -> np.ndarray:
        return log_sum_rows(tile)[:, None]

    def finish(self, state: np.ndarray) -> np.ndarray:
        return np.log(self.n_draws) - state


class OverFiniteDraws:
    """One of the plain means, without the draws whose log-density is plus infinity."""

    width = 2

    def __init__(self, mean: MeanLog) -> None:
        self._mean = mean

    def start(self, tile: np.ndarray) -> np.ndarray:
        is_infinite = np.isposinf(tile)
        tile[is_infinite] = -np.inf if isinstance(self._mean, Predictive) else 0
        return np.column_stack([self._mean.start(tile), (~is_infinite).sum(axis=1)])

    def merge(self, states: Sequence[np.ndarray]) -> np.ndarray:
        merged = self._mean.merge([state[:, :1] for state in states])
        return np.column_stack([merged, sum(state[:, 1] for state in states)])

    def finish(self, state: np.ndarray) -> np.ndarray:
        total, count = state[:, :1], state[:, 1:]
        mean = np.log(count) - total if isinstance(self._mean, Predictive) else -total / count
        return np.where(count > 0, mean, -np.inf)


class LeaveOneOut:
    """The surprisal under the mean of the densities, with Pareto-smoothed weights.

    A draw's raw weight is the inverse of its density, and only the largest weights are smoothed.
    So a state needs just the lowest log-densities, after a first column that holds the log of the
    other draws' total weight.
    """

    def __init__(self, n_draws: int) -> None:
        self.n_draws = n_draws
        self._n_lowest = psis.tail_length(n_draws) + 1
        self.width = 1 + self._n_lowest

    def start(self, tile: np.ndarray) -> np.ndarray:
        if tile.shape[1] <= self._n_lowest:
            return np.column_stack([np.full(len(tile), -np.inf), tile])
        state = _lowest(tile, self._n_lowest + 1)[:, ::-1].copy()
        pivot = state[:, 0].copy()
        # Weights are capped at the pivot's, so those that are kept apart add exactly one each.
        total = sum_exp_rows(tile, pivot, sign=-1) - self._n_lowest
        state[:, 0] = np.log(total) - pivot
        return state

    def merge(self, states: Sequence[np.ndarray]) -> np.ndarray:
        merged = self.start(np.hstack([state[:, 1:] for state in states]))
        merged[:, 0] = log_sum_rows(np.hstack([state[:, :1] for state in (merged, *states)]))
        return merged

    def finish(self, state: np.ndarray) -> np.ndarray:
        falling = np.sort(state[:, 1:], axis=1)[:, ::-1]
        lowest = state[:, 1:].min(axis=1)
        raw = lowest[:, None] - falling
        smoothed, pareto_k = psis.smooth(raw)
        # Weight times density is the same for all draws whose weight was left as it was.
        unchanged = np.full((len(state), 1), np.log(self.n_draws - self._n_lowest))
        weighted = log_sum_rows(np.hstack([unchanged, smoothed - raw]))
        total = log_sum_rows(np.hstack([state[:, :1] + lowest[:, None], smoothed]))
        surprisal = np.where(np.isfinite(lowest), total - weighted - lowest, -lowest)
        surprisal[np.isnan(state[:, 0])] = np.nan
        return np.column_stack([surprisal, np.where(np.isnan(surprisal), np.nan, pareto_k)])


def _lowest(tile: np.ndarray, count: int) -> np.ndarray:
    """Return each row's ``count`` lowest values in order. A row with NaN may get wrong ones.

    Selecting among all draws would take longer than the likelihood does. But among the minima of
    disjoint sets of draws, the ``count``-th lowest is a bound that few other values pass.
    """
    n_rows, n_draws = tile.shape
    n_sets = min(n_draws, _SETS_PER_VALUE * count)
    minima = tile[:, : n_draws - n_draws % n_sets].reshape(n_rows, -1, n_sets).min(axis=1)
    bounds = np.partition(minima, count - 1, axis=1)[:, count - 1].copy()
    passing, counts = np.empty((n_rows, n_draws + 1)), np.empty(n_rows, np.uint64)
    sets = np.empty(n_sets + 1, np.uint64)
    _collect_up_to(np.ascontiguousarray(tile), minima, bounds, sets, passing, counts)
    width = max(count, int(counts.max()))
    padded = np.where(np.arange(width) < counts[:, None], passing[:, :width], np.inf)
    padded.sort(axis=1)
    return padded[:, :count]


@compiled
def _collect_up_to(
    tile: np.ndarray,
    minima: np.ndarray,
    bounds: np.ndarray,
    sets: np.ndarray,
    passing: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Write each row's values up to its bound to ``passing``, and their number to ``counts``.

    Draw d belongs to set d % n_sets, and only the sets whose minimum passes are searched. ``sets``
    is scratch space. Always writing, and moving on after a hit, leaves no branch to mispredict.
    """
    n_draws, n_sets = tile.shape[1], minima.shape[1]
    n_dealt = n_draws - n_draws % n_sets
    for row in range(len(tile)):
        bound, n_searched, count = bounds[row], np.uint64(0), np.uint64(0)
        for number in range(n_sets):
            sets[n_searched] = number
            n_searched += np.uint64(minima[row, number] <= bound)
        for first in range(0, n_dealt, n_sets):
            for place in range(n_searched):
                passing[row, count] = value = tile[row, np.uint64(first) + sets[place]]
                count += np.uint64(value <= bound)
        for draw in range(n_dealt, n_draws):
            passing[row, count] = value = tile[row, draw]
            count += np.uint64(value <= bound)
        counts[row] = count
