"""What the model expects of a group, from one replicate of the data for each draw.

Judging every replicate under every draw, as ``simulate`` does, would take an integral over the
group's effects for each pair. Here a replicate and the data are compared under one draw only.
"""

from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import Protocol, cast

import numpy as np

from pymc_surprisal.protocols import LogDensity, Modelled
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.expectations import Expectations
from pymc_surprisal.stats.over_y.question import Question
from pymc_surprisal.stats.over_y.replicates import Replicates
from pymc_surprisal.stats.over_y.simulate import Simulated
from pymc_surprisal.utils import vector_math
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import BLOCK_VALUES, TILE_VALUES, batches, whole_block
from pymc_surprisal.utils.parallel.workers import Workers

_REPLICATES = 4_000
_REPLICATES_FOR_QUANTILES = 2_000
_TIED = 1e-7
_MOST_DRAWS_PER_TASK = 500


class Replicable(Modelled, Protocol):
    """A likelihood that can judge each draw on data of its own."""

    @property
    def data_size(self) -> int:
        """How many numbers one simulated data set has."""

    def replicated(self, chosen: np.ndarray, seed: int) -> tuple[LogDensity, np.ndarray]:
        """Return the log-density of a data set from each chosen draw, and those data sets."""

    def numbers(self) -> np.ndarray:
        """Return the flat positions in the data of each observation's numbers, padded with -1."""

    def all_values(self) -> np.ndarray:
        """Return the flat data."""


class PairedExpectations(Expectations):
    """Integrates where it can, and otherwise pairs each draw with a replicate."""

    likelihood: Replicable

    def _simulated(self, chosen: np.ndarray) -> Simulated:
        likelihood = self.likelihood.thinned(_REPLICATES)
        observations = likelihood.observations[chosen]
        observed, weights = self._at_data(likelihood, observations)
        order = _cycled(likelihood.n_draws, _REPLICATES)
        below, entropy = np.zeros((2, len(observations)))
        for draws, density, _ in self._batches(likelihood, order):
            replicated = _evaluated(density, observations, self._workers)
            for tile in batches(range(len(observations)), max(TILE_VALUES // len(draws), 1)):
                rows = slice(tile.start, tile.stop)
                shares, level = (each[rows].take(draws, axis=1) for each in (weights, observed))
                level += _TIED + likelihood.noise
                below[rows] += np.vecdot(shares, replicated[rows] <= level)
                entropy[rows] -= np.vecdot(shares, np.where(shares > 0, replicated[rows], 0))
        below, entropy = (each * likelihood.n_draws / len(order) for each in (below, entropy))
        # The observation counts as one of the replicates, which keeps p valid and above zero.
        floor = 1 / (1 + len(order))
        return Simulated(np.minimum((1 + len(order) * below) * floor, 1), entropy, floor)

    def _simulated_values(self, chosen: np.ndarray, question: Question) -> Replicates:
        likelihood = self.likelihood.thinned(_REPLICATES_FOR_QUANTILES)
        source = likelihood
        if self.uncensored is not None:
            source = cast(Replicable, self.uncensored.dist).thinned(_REPLICATES_FOR_QUANTILES)
        _, weights = self._at_data(likelihood, likelihood.observations[chosen])
        order = _cycled(likelihood.n_draws, _REPLICATES_FOR_QUANTILES)
        numbers = likelihood.numbers()[chosen]
        used, is_used = numbers[numbers >= 0], numbers >= 0
        require_memory(40 * used.size * len(order), f"Simulating {likelihood.name!r}")
        simulated = self._batches(source, order)
        values = np.hstack([data.reshape(-1, len(draws))[used] for draws, _, data in simulated])
        shares = np.nan_to_num(weights, nan=1)[is_used.nonzero()[0]][:, order]
        observed, on_integers = likelihood.all_values()[used], source.supports()[:1] == ["integers"]
        return Replicates(likelihood.name, is_used, observed, values, shares, values, on_integers)

    def _at_data(
        self, likelihood: Replicable, observations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the data's log-density and the draws' weights, both as (observations, draws)."""
        require_memory(
            40 * len(observations) * likelihood.n_draws, f"Simulating {likelihood.name!r}"
        )
        observed = _evaluated(likelihood.log_density(), observations, self._workers)
        return observed, vector_math.exp(log_weights(self._density, observed))

    def _batches(
        self, likelihood: Replicable, order: np.ndarray
    ) -> Iterator[tuple[np.ndarray, LogDensity, np.ndarray]]:
        rng = np.random.default_rng(self._seed)
        with self._workers.progress_bar(f"Simulating {likelihood.name}") as show:
            for batch in batches(range(len(order)), max(BLOCK_VALUES // likelihood.data_size, 1)):
                yield order[batch], *likelihood.replicated(order[batch], int(rng.integers(2**30)))
                show(batch.stop / len(order))


def _cycled(n_draws: int, least: int) -> np.ndarray:
    """Go through the draws as often as it takes to have at least this many."""
    return np.tile(np.arange(n_draws), ceil(least / n_draws))


def _evaluated(density: LogDensity, observations: np.ndarray, workers: Workers) -> np.ndarray:
    """Return the whole (observations, draws) array, which is small as there are few groups."""
    per_draw = max(density.values_per_draw, 8 * density.values_per_cell)
    per_block = min(max(BLOCK_VALUES // per_draw, 1), _MOST_DRAWS_PER_TASK)
    block = partial(whole_block, density, observations)
    return np.hstack(
        list(workers.silent().run(block, batches(range(density.n_draws), per_block), ""))
    )
