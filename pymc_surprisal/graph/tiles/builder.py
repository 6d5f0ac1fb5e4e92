"""Make steps, and the indices at which the planner asks for values."""

from functools import partial

import numpy as np

from pymc_surprisal.graph.numpy_ops import Kernel, read_only
from pymc_surprisal.graph.tiles import steps
from pymc_surprisal.graph.tiles.steps import Step

Index = tuple[Step | None, ...]
"""The positions wanted along each axis of a variable. None stands for position 0."""


class Builder:
    """Makes steps and remembers them, so that equal indices are one and the same step."""

    def __init__(self) -> None:
        self.observations = Step(None, (), (1,), by_observation=True, by_draw=False)
        self.candidate = Step(None, (), (1,), by_observation=True, by_draw=False, by_candidate=True)
        self._ranges: dict[tuple[int, int], Step] = {}

    def source(self, shape: tuple[int, ...]) -> Step:
        """Make an input that has a value of this shape for each draw."""
        return Step(None, (), shape, by_observation=False, by_draw=True)

    def effect(self) -> Step:
        """Make an input that has a candidate value for each observation and draw."""
        return Step(None, (), (1,), by_observation=True, by_draw=True, by_candidate=True)

    def apply(self, function: Kernel, *inputs: Step) -> Step:
        """Make a step that broadcasts its inputs against each other."""
        return _step(function, inputs, np.broadcast_shapes(*(step.extent for step in inputs)))

    def reduce(self, function: Kernel, depth: int, *inputs: Step) -> Step:
        """Make a step that removes all but the last ``depth`` axes."""
        extent = np.broadcast_shapes(*(step.extent for step in inputs))
        return _step(function, inputs, extent[-(depth - 1) :])

    def gather(self, whole: Step, shape: tuple[int, ...], index: Index) -> Step:
        """Make a step that picks from the result of another."""
        positions = self._positions(index)
        stretched = _step(partial(steps.stretch, shape), (whole,), ())
        extent = np.broadcast_shapes(*(step.extent for step in positions))
        return _step(steps.gather, (stretched, *positions), extent)

    def look_up(self, table: np.ndarray, index: Index) -> Step:
        """Make a step that picks from an array which is the same in every draw."""
        if all(i is None for i in index):
            return _constant(steps.gather(table.reshape(-1)[:1]))
        function = partial(steps.gather_data, read_only(table[..., None]))
        return self.apply(function, *self._positions(index))

    def compose(self, table: np.ndarray, index: Index) -> Step | None:
        """Look up positions in a table, ignoring the axes along which it does not change."""
        for axis in range(np.ndim(table)):
            if (table == (first := table.take([0], axis))).all():
                table = first
        table = np.asarray(table)
        index = tuple(i if n > 1 else None for i, n in zip(index, table.shape, strict=True))
        used = [i for i in index if i is not None]
        if len(used) == 1 and np.array_equal(table.ravel(), np.arange(max(table.shape))):
            return used[0]
        return self.look_up(table, index) if table.any() else None

    def grid(self, lengths: tuple[int, ...], depth: int) -> Index:
        """Index every position of some axes, placed to the left of ``depth`` others."""
        ends = range(depth + len(lengths) - 1, depth - 1, -1)
        return tuple(self._range(length, end) for length, end in zip(lengths, ends, strict=True))

    def unravel(self, shape: tuple[int, ...]) -> Index:
        """Index the tile's observations in an array of this shape."""
        numbers = np.arange(int(np.prod(shape)))
        tables = np.unravel_index(numbers, shape) if shape else ()
        return tuple(self.compose(table, (self.observations,)) for table in tables)

    def depth(self, index: Index) -> int:
        """Count the axes that an index takes up, with those of observations and draws."""
        return 1 + max([1, *(len(i.extent) for i in index if i is not None)])

    def _range(self, length: int, depth: int) -> Step | None:
        if length > 1 and (length, depth) not in self._ranges:
            self._ranges[length, depth] = _constant(np.arange(length).reshape(-1, *[1] * depth))
        return self._ranges.get((length, depth))

    def _positions(self, index: Index) -> list[Step]:
        return [_constant(np.zeros((1, 1), dtype=int)) if i is None else i for i in index]


def _constant(array: np.ndarray) -> Step:
    return Step(
        partial(read_only, array), (), array.shape[:-1], by_observation=False, by_draw=False
    )


def _step(function: Kernel, inputs: tuple[Step, ...], extent: tuple[int, ...]) -> Step:
    return Step(
        function,
        inputs,
        extent,
        by_observation=any(step.by_observation for step in inputs),
        by_draw=any(step.by_draw for step in inputs),
        by_candidate=any(step.by_candidate for step in inputs),
    )
