"""Feed a log-density to an accumulator, by the same tasks on a thread or a cluster."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice, product
from typing import Any

import numpy as np

from pymc_surprisal.protocols import Checkpoint, LogDensity, Tiles
from pymc_surprisal.stats.over_draws.accumulators import Accumulator
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import batches, plan_blocks
from pymc_surprisal.utils.parallel.workers import Workers

# States are merged and finished in pieces of this many values, which stay in cache.
_PIECE_VALUES = 2**17


def reduce_over_draws(
    density: LogDensity,
    observations: np.ndarray,
    accumulator: Accumulator,
    workers: Workers,
    title: str,
) -> np.ndarray:
    """Return the accumulator's finished columns, with a row for each observation."""
    job = _Reduction(density, observations, accumulator)
    blocks = job.blocks
    require_memory(
        8 * blocks.draws_per_block * max(density.values_per_draw, 4 * density.values_per_cell),
        f"{title}: one block of draws",
    )
    tasks = list(product(blocks.spans, blocks.shards))
    with closing(workers.run(job, tasks, title)) as results, np.errstate(all="ignore"):
        if blocks.holds_all_draws:
            return np.concatenate(list(results))
        by_span = (job.merged(islice(results, len(blocks.shards))) for _ in blocks.spans)
        return np.concatenate([job.finished(state) for state in by_span])


class AllDraws:
    """A log-density at all its draws, prepared once in each process by whoever asks first."""

    def __init__(self, density: LogDensity, observations: np.ndarray) -> None:
        self._density, self._observations = density, observations
        self._lock = threading.Lock()
        self._tiles: Tiles | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return AllDraws, (self._density, self._observations)

    def tiles(self, checkpoint: Checkpoint) -> Tiles:
        with self._lock:
            if self._tiles is None:
                every_draw = range(self._density.n_draws)
                self._tiles = self._density.at_draws(every_draw, self._observations, checkpoint)
            return self._tiles


class _Reduction:
    def __init__(
        self, density: LogDensity, observations: np.ndarray, accumulator: Accumulator
    ) -> None:
        self.blocks = plan_blocks(density, len(observations), accumulator.width)
        self._density, self._observations, self._accumulator = density, observations, accumulator
        self._all_draws = AllDraws(density, observations)

    def __call__(self, task: tuple[range, range], checkpoint: Checkpoint) -> np.ndarray:
        """Return finished scores if the task has all the draws, and otherwise its state."""
        span, shard = task
        observations = self._observations[span.start : span.stop]
        if self.blocks.holds_all_draws:
            tiles = self._all_draws.tiles(checkpoint)
            return self.finished(self._state(tiles, observations, checkpoint))
        return self.merged(
            self._state(
                self._density.at_draws(block, observations, checkpoint), observations, checkpoint
            )
            for block in batches(shard, self.blocks.draws_per_block)
        )

    def merged(self, states: Iterable[np.ndarray]) -> np.ndarray:
        """Merge states as they come, but only once enough are waiting to be worth a pass."""
        waiting: list[np.ndarray] = []
        for state in states:
            waiting.append(state)
            if sum(each.shape[1] for each in waiting) >= 2 * self._accumulator.width:
                waiting = [self._merge(waiting)]
        return self._merge(waiting) if len(waiting) > 1 else waiting[0]

    def finished(self, state: np.ndarray) -> np.ndarray:
        return np.concatenate([self._accumulator.finish(state[rows]) for rows in self._rows(state)])

    def _merge(self, states: list[np.ndarray]) -> np.ndarray:
        merge = self._accumulator.merge
        return np.concatenate([merge([s[rows] for s in states]) for rows in self._rows(states[0])])

    def _rows(self, state: np.ndarray) -> Iterator[slice]:
        size = max(_PIECE_VALUES // self._accumulator.width, 1)
        return (slice(start, start + size) for start in range(0, len(state), size))

    def _state(self, tiles: Tiles, observations: np.ndarray, checkpoint: Checkpoint) -> np.ndarray:
        states, size = [], self.blocks.observations_per_tile
        for start in range(0, len(observations), size):
            checkpoint()
            states.append(self._accumulator.start(tiles(observations[start : start + size])))
        return np.concatenate(states)
