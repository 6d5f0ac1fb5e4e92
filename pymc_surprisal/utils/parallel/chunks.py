"""Cut the draws x observations array, which is seldom built, into pieces that fit."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from pymc_surprisal.protocols import Checkpoint, LogDensity

TILE_VALUES = 2**18
"""The size of a tile's temporaries: large enough to hide Python, small enough for the cache."""
BLOCK_VALUES = 2**23
"""The most that is held for one block of draws, besides the posterior itself."""
STATE_VALUES = 2**24
"""The most that the accumulators of one span of observations hold while draws stream by."""
TILES_PER_TASK = 8
SHARDS = 8
"""Streamed draws are split this many ways, whatever runs them, so that rounding is the same."""


@dataclass(frozen=True)
class Blocks:
    """A task takes one span of observations through one shard of draws, by blocks and tiles."""

    observations_per_tile: int
    draws_per_block: int
    spans: list[range]
    shards: list[range]

    @property
    def holds_all_draws(self) -> bool:
        return self.draws_per_block >= self.shards[-1].stop


def plan_blocks(density: LogDensity, n_observations: int, state_width: int) -> Blocks:
    """Take all draws at once where that fits, as then each tile can be finished on the spot."""
    n_draws = density.n_draws
    per_block = min(
        n_draws,
        BLOCK_VALUES // max(density.values_per_draw, 1),
        4 * TILE_VALUES // density.values_per_cell,
    )
    if density.values_per_draw >= n_observations and n_draws > SHARDS:
        # The work lies in preparing the draws, so it is by draws that it has to be shared out.
        per_block = min(per_block, ceil(n_draws / SHARDS))
    per_block = max(per_block, 1)
    per_tile = observations_per_tile(density, per_block)
    if per_block == n_draws:
        spans = batches(range(n_observations), per_tile * TILES_PER_TASK)
        return Blocks(per_tile, per_block, spans, [range(n_draws)])
    spans = batches(range(n_observations), max(STATE_VALUES // (2 * state_width), 1))
    shards = batches(range(n_draws), max(per_block, ceil(n_draws / SHARDS)))
    return Blocks(per_tile, per_block, spans, shards)


def observations_per_tile(density: LogDensity, n_draws: int) -> int:
    """Return how many observations a tile of this many draws takes."""
    return max(
        TILE_VALUES // max(n_draws * density.values_per_cell, density.values_per_observation), 1
    )


def whole_block(
    density: LogDensity,
    observations: np.ndarray,
    draws: range,
    checkpoint: Checkpoint = lambda: None,
) -> np.ndarray:
    """Return the whole (observations, draws) log-density, for where either of them are few."""
    tiles = density.at_draws(draws, observations, checkpoint)
    spans = batches(range(len(observations)), observations_per_tile(density, len(draws)))
    return np.concatenate(
        [np.empty((0, len(draws))), *(tiles(observations[span]) for span in spans)]
    )


def batches(whole: range, size: int) -> list[range]:
    """Cut a range into consecutive ones of at most this size."""
    return [whole[start : start + size] for start in range(0, len(whole), size)]
