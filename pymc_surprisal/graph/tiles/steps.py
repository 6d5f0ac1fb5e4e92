"""The steps that a plan is made of, and how they run.

Every array has the draws on its last axis and the tile's observations on the one before. Axes that
are being summed over come further left. Any axis may have length one and broadcast.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_surprisal.graph.numpy_ops import Kernel, read_only, working_dtype


@dataclass(eq=False)
class Step:
    """One array operation, or an input if it has no function."""

    function: Kernel | None
    inputs: tuple["Step", ...]
    extent: tuple[int, ...]
    """The shape for one observation, without the axis of draws."""
    by_observation: bool
    by_draw: bool
    by_candidate: bool = False
    uses: int = 0


def run(step: Step, done: dict[Step, np.ndarray]) -> np.ndarray:
    """Return the step's value. ``done`` has the inputs, and gathers results that are used twice."""
    if (result := done.get(step)) is not None:
        return result
    if step.function is np.where:
        result = _run_switch(step, done)
    else:
        assert step.function is not None
        result = step.function(*[run(source, done) for source in step.inputs])
    if step.uses > 1:
        result = done[step] = read_only(result)
    return result


def _run_switch(step: Step, done: dict[Step, np.ndarray]) -> np.ndarray:
    # Most switches guard against invalid values that never occur, so one branch is enough.
    condition, if_true, if_false = step.inputs
    chosen = run(condition, done)
    if chosen.all():
        return run(if_true, done)
    if not chosen.any():
        return run(if_false, done)
    return np.where(chosen, run(if_true, done), run(if_false, done))


def gather(whole: np.ndarray, *index: np.ndarray) -> np.ndarray:
    """Pick elements of an array that has one axis for each index, then the draws."""
    if all(positions.shape[-1] == 1 for positions in index):
        picked = whole[tuple([positions[..., 0] for positions in index])]
    else:  # The index is itself a parameter.
        picked = whole[(*index, np.arange(whole.shape[-1]))]
    return np.asarray(picked, dtype=working_dtype(picked.dtype))


def gather_data(whole: np.ndarray, *index: np.ndarray) -> np.ndarray:
    """Pick elements of the data, and keep just one if the tile's observations all share it.

    Counts are visited in order of their value, so a term such as ``gammaln(y + alpha)`` is then
    computed once for a whole tile.
    """
    picked = gather(whole, *index)
    if picked.ndim == 2 and picked[0, 0] == picked[-1, 0] and (picked == picked[0, 0]).all():
        return picked[:1]
    return picked


def from_start(length: int, index: np.ndarray) -> np.ndarray:
    """Count negative positions from the start instead."""
    index = index.astype(np.intp)  # The length may not fit a narrow dtype.
    return np.where(index < 0, index + length, index)


def stretch(shape: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    """Give a result its full shape, so that it can be gathered from."""
    return np.broadcast_to(array, (*shape, array.shape[-1]))


def reduce_leading(ufunc: Any, lengths: tuple[int, ...], depth: int, array: np.ndarray) -> Any:
    """Reduce the axes of these lengths, which lie to the left of ``depth`` others."""
    full = np.broadcast_shapes(array.shape, lengths + (1,) * depth)
    return ufunc.reduce(np.broadcast_to(array, full), axis=tuple(range(len(lengths))))


def contract(length: int, depth: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum the product over the axis that lies to the left of ``depth`` others."""
    axis = (length,) + (1,) * depth
    left, right = (np.broadcast_to(x, np.broadcast_shapes(x.shape, axis)) for x in (left, right))
    for data, draws in ((left, right), (right, left)):
        if data.shape[-1] == 1 and draws[0].size == draws.shape[-1]:
            product = data.reshape(length, -1).T @ draws.reshape(length, -1)
            return product.reshape(*data.shape[1:-1], -1)
    return np.einsum("l...,l...->...", left, right)


def join(owner: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """Take each element from the part that ``owner`` names."""
    shape = np.broadcast_shapes(owner.shape, *(part.shape for part in parts))
    result = np.empty(shape, np.result_type(*parts))
    for number, part in enumerate(parts):
        np.copyto(result, part, where=owner == number)
    return result
