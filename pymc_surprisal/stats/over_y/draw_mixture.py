"""The density f of each of some observations: its draws' densities, mixed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymc_surprisal.protocols import CandidateLogp, Checkpoint
from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows

# A signed mixture is held within this factor of the plain mean, also where it was never fitted.
_FARTHEST = 100.0


@dataclass(frozen=True)
class Mixture:
    """A mixture over draws for each row. Calling it is an ``Evaluate``."""

    candidates: CandidateLogp
    weights: np.ndarray
    """Normalised log weights, as rows x draws."""
    per_tile: int
    checkpoint: Checkpoint
    averages_surprisals: bool = False
    """Whether the surprisal is the mean of the draws' own, as for ``"mean_log"``."""
    highest: np.ndarray | None = None
    """If given, it is kept at the highest log-density that each draw of each row has shown."""

    def __call__(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = np.empty((2, len(rows)))
        for part, tile in self.tiles(rows, values):
            if self.highest is not None:
                _raise_to_maxima(self.highest, rows[part], tile)
            results[:, part] = self._mixed(tile, self.weights[rows[part]])
        # Overflow far out, or a pole, holds no mass. If it does, the total will show it.
        return np.where(results[0] < np.inf, results[0], -np.inf), results[1]

    def tiles(self, rows: np.ndarray, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the draws' log-densities, for a few of the values at a time."""
        for start in range(0, len(rows), self.per_tile):
            self.checkpoint()
            part = slice(start, start + self.per_tile)
            yield part, self.candidates(rows[part], values[part])

    def of_rows(self, chosen: np.ndarray) -> "Mixture":
        """Keep these rows, numbered anew."""
        return replace(
            self,
            candidates=lambda rows, values: self.candidates(chosen[rows], values),
            weights=self.weights[chosen],
            highest=None,
        )

    @cached_property
    def _has_weightless_draws(self) -> bool:
        return bool(np.isneginf(self.weights).any())

    def _mixed(self, tile: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = -tile if self.averages_surprisals else None
        tile += weights
        if self._has_weightless_draws:
            tile[np.isneginf(weights)] = -np.inf
        log_density = log_sum_rows(tile)
        if own is None:
            return log_density, -log_density
        # Averaged like this, it integrates to the mean of the draws' own entropies.
        shares = np.exp(tile - log_density[:, None])
        return log_density, np.where(shares > 0, shares * own, 0).sum(axis=1)


class SignedMixture(Mixture):
    """A mixture of a few draws whose weights are plain numbers, and may be negative."""

    def _mixed(self, tile: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top = tile[np.arange(len(tile)), tile.argmax(axis=1)]  # For short rows, faster than max.
        tile -= top[:, None]
        np.exp(tile, out=tile)
        plain, signed = (
            np.einsum("ij->i", tile) / tile.shape[1],
            np.einsum("ij,ij->i", tile, weights),
        )
        log_density = top + np.log(np.clip(signed, plain / _FARTHEST, plain * _FARTHEST))
        return log_density, -log_density


def equally_mixed(
    candidates: CandidateLogp, n_rows: int, n_draws: int, per_tile: int, checkpoint: Checkpoint
) -> SignedMixture:
    """Return the plain mean of a few draws' densities."""
    return SignedMixture(candidates, np.full((n_rows, n_draws), 1 / n_draws), per_tile, checkpoint)


def _raise_to_maxima(highest: np.ndarray, rows: np.ndarray, tile: np.ndarray) -> None:
    for start, stop in pairwise([*np.flatnonzero(np.diff(rows, prepend=-1)), len(rows)]):
        best = highest[rows[start]]
        np.fmax(best, tile[start:stop].max(axis=0), out=best)
