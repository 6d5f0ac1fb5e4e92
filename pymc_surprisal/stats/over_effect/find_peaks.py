"""Find the peaks of prior times likelihood over one effect, for all cells of a tile together.

A *cell* is one observation under one draw, and arrays are (rows, draws). The integrand is evaluated
for all cells at once. Each cell's choice of its next step has many branches, which would cost more
than those evaluations in NumPy, so that is a compiled loop.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_surprisal.utils.vector_math import compiled

Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some rows, and a position for each of their draws, to the logarithm there."""

_MOST_STEPS = 60
# After this many steps a width changes only by the root of what is asked, so that it cannot cycle.
_UNDAMPED_STEPS = 3
# Shares of a height: what rounding may do to it, and a bend that stands well clear of that.
_ROUNDING, _CLEAR_BEND = 1e-14, 1e-8
_LEAST_BEND = 1e-9
# In widths: the step up a slope that has no top in sight, and one away from the support's end.
_BLIND_STEP, _STEP_FROM_EDGE = 4.0, 0.5
# A peak is reached if its top is within this many widths, and its width is right to this factor.
_NEAR_TOP, _NEAR_WIDTH = 0.5, 1.65
# The usual factor by which a width or the longest step grows or shrinks, and the largest.
_GROWTH, _MOST_GROWTH = 4.0, 1e3
# At the end of the support, a width is right if the height falls by between these over it.
_LEAST_DROP, _MOST_DROP = 0.25, 2.0
# A step that gains what the parabola promised, to within this, has reached the top.
_AS_PROMISED = 1e-6
# One that gains this many times the promise, and this much, is on the side of an exponential.
_BEYOND_PROMISE, _LARGE_GAIN = 1.1, 100.0
# The state of a climb is one array of (these five, rows, draws). The last two are the longest step
# that a cell may take, and the multiple of Newton's step that it tries.
_POSITION, _WIDTH, _HEIGHT, _TRUST, _PACE = range(5)
# In widths of the prior: a tenth of one apart near its peak, and out to 80.
_SCAN = 3 * np.sinh(np.linspace(-4, 4, 241))
_MOST_SCANNED, _CELLS_PER_CALL = 12, 2**13
# A peak this far below another on the log scale adds nothing.
_FAINT = 20.0


class Search(Enum):
    """How hard to look for peaks, from the cheapest way to the surest."""

    ONE = auto()
    """Climb from the prior's centre."""
    TWO = auto()
    """Also from the likelihood's peak, as heavy tails that conflict each hold one."""
    SCAN = auto()
    """Also from each top on a grid, as for an effect that is squared, an angle or a mixture."""


class Peak(NamedTuple):
    """The top of each cell's integrand: where, how wide and how high."""

    position: np.ndarray
    width: np.ndarray
    height: np.ndarray


def climb(integrand: Integrand, start: np.ndarray, width: np.ndarray | float = 1.0) -> Peak:
    """Find a maximum by Newton's method on differences, never taking a step down."""
    rows = np.arange(len(start))
    state, found = np.empty((5, *start.shape)), np.empty((3, *start.shape))
    state[_POSITION], state[_WIDTH], state[_HEIGHT] = start, width, integrand(rows, start)
    state[_TRUST], state[_PACE] = np.inf, 1
    for attempt in range(_MOST_STEPS):
        position, width = state[_POSITION], state[_WIDTH]
        left, right = integrand(rows, position - width), integrand(rows, position + width)
        steps = np.empty(position.shape)
        _choose_steps(state, left, right, steps)
        reached, is_going = integrand(rows, position + steps), np.zeros(len(rows), dtype=bool)
        _take_steps(state, left, right, steps, reached, attempt >= _UNDAMPED_STEPS, is_going)
        if not is_going.all():
            found[:, rows[~is_going]] = state[:_TRUST, ~is_going]
            rows, state = rows[is_going], state.compress(is_going, axis=1)
        if not rows.size:
            break
    found[:, rows] = state[:_TRUST]
    return Peak(*found)


@compiled
def _choose_steps(
    state: np.ndarray, left: np.ndarray, right: np.ndarray, steps: np.ndarray
) -> None:
    """Fill in each cell's step, from the heights at one width to its left and to its right."""
    for row in range(steps.shape[0]):
        for draw in range(steps.shape[1]):
            _, way = _parabola(left[row, draw], state[_HEIGHT, row, draw], right[row, draw])
            step = way * state[_WIDTH, row, draw] * state[_PACE, row, draw]
            trust = state[_TRUST, row, draw]
            steps[row, draw] = min(max(step, -trust), trust)


@compiled
def _take_steps(
    state: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    steps: np.ndarray,
    reached: np.ndarray,
    is_damped: bool,
    is_going: np.ndarray,
) -> None:
    """Move the cells whose step rises, fit their widths, and mark the rows that are not done."""
    for row in range(steps.shape[0]):
        for draw in range(steps.shape[1]):
            before, step = state[_HEIGHT, row, draw], steps[row, draw]
            bend, way = _parabola(left[row, draw], before, right[row, draw])
            gain, promised = reached[row, draw] - before, bend * way**2 / 2
            if gain > 0:
                state[_POSITION, row, draw] += step
                state[_HEIGHT, row, draw] = reached[row, draw]
            # One width spans a bend of 1, or what rounding allows while the height is still huge.
            wanted = max(_CLEAR_BEND * abs(state[_HEIGHT, row, draw]), 1.0)
            if bend:
                change = min(max(np.sqrt(wanted / bend), 1 / _MOST_GROWTH), _MOST_GROWTH)
                is_far, is_wide_enough = (
                    abs(way) > _NEAR_TOP,
                    1 / _NEAR_WIDTH < change < _NEAR_WIDTH,
                )
                is_done = abs(gain - promised) < _AS_PROMISED if is_far else is_wide_enough
            else:
                change, is_done = _without_top(left[row, draw], before, right[row, draw], wanted)
                is_far = False
            state[_WIDTH, row, draw] *= np.sqrt(change) if is_damped else change
            trust = abs(step) * (_GROWTH if gain > 0 else 1 / _GROWTH)
            state[_TRUST, row, draw] = trust + state[_WIDTH, row, draw] / 2
            # On the side of an exponential, each of Newton's steps is of the same short length.
            is_slow = is_far and gain > max(_BEYOND_PROMISE * promised, _LARGE_GAIN)
            state[_PACE, row, draw] = 2 * state[_PACE, row, draw] if is_slow else 1.0
            if not is_done and np.isfinite(before):
                is_going[row] = True


@register_jitable(error_model="numpy")
def _parabola(left: float, middle: float, right: float) -> tuple[float, float]:
    """Return the bend through three heights, and the way to its top in widths.

    If there is no top, the bend is 0 and the way leads uphill.
    """
    bend = 2 * middle - left - right
    if _LEAST_BEND + _ROUNDING * abs(middle) < bend < np.inf:
        return bend, (right - left) / (2 * bend)
    length = _STEP_FROM_EDGE if min(left, right) == -np.inf else _BLIND_STEP
    return 0.0, length * (int(right > left) - int(right < left))


@register_jitable(error_model="numpy")
def _without_top(left: float, middle: float, right: float, wanted: float) -> tuple[float, bool]:
    """Return the factor for the width where no parabola fits, and whether the climb is over."""
    if min(left, right) > -np.inf:
        return _MOST_GROWTH if wanted > 1 else _GROWTH, False
    # Where the likelihood's support ends, the top may be the edge. The other side gives its width.
    drop = middle - max(left, right)
    if drop > _MOST_DROP:
        return 1 / _GROWTH, False
    return 2.0 if drop > 0 else 1.0, drop > _LEAST_DROP


def beside_likelihood(integrand: Integrand, likelihood: Integrand, first: Peak) -> Peak:
    """Find the peak that the likelihood holds, which may be the first again."""
    summit = climb(likelihood, first.position, first.width)
    # A likelihood that only levels off, as that of a count of zero, has no peak to start from.
    is_usable = np.isfinite(integrand(np.arange(len(first.position)), summit.position))
    is_usable &= summit.width < _MOST_GROWTH * first.width
    start = (np.where(is_usable, *pair) for pair in zip(summit[:2], first[:2], strict=True))
    return climb(integrand, *start)


def scanned(integrand: Integrand, prior: Peak, first: Peak) -> list[Peak]:
    """Climb from the highest tops on a grid over the prior. A cell with fewer repeats ``first``."""
    peaks = []
    for node in _tops(integrand, prior, first.height - _FAINT):
        if (exists := node > 0).any():
            position = prior.position + _SCAN[node] * prior.width
            pairs = zip((position, np.diff(_SCAN)[node] * prior.width), first[:2], strict=True)
            peaks.append(climb(integrand, *(np.where(exists, *pair) for pair in pairs)))
    return peaks


def _tops(integrand: Integrand, prior: Peak, least: np.ndarray) -> np.ndarray:
    """Return each cell's nodes that stand above both neighbours, along a new first axis, or 0."""
    shape = _MOST_SCANNED, *least.shape
    nodes, best = np.zeros(shape, dtype=np.uint8), np.full(shape, -np.inf)
    heights = _along_scan(integrand, prior)
    left, middle = next(heights), next(heights)
    for node, right in enumerate(heights, 1):
        # A narrow peak between the nodes can rise as far as the steeper side falls.
        could_count = 2 * middle - np.minimum(left, right) > least
        cells = np.nonzero((middle > left) & (middle >= right) & could_count)
        weakest = (best[:, *cells].argmin(axis=0), *cells)
        nodes[weakest] = np.where(middle[cells] > best[weakest], node, nodes[weakest])
        best[weakest] = np.maximum(middle[cells], best[weakest])
        left, middle = middle, right
    return nodes


def _along_scan(integrand: Integrand, prior: Peak) -> Iterator[np.ndarray]:
    """Yield the heights at each node of the scan. A small tile takes several nodes in one call."""
    n_rows, n_draws = prior.position.shape
    per_call = max(_CELLS_PER_CALL // prior.position.size, 1)
    for start in range(0, _SCAN.size, per_call):
        positions = prior.position + _SCAN[start : start + per_call, None, None] * prior.width
        rows = np.tile(np.arange(n_rows), len(positions))
        yield from integrand(rows, positions.reshape(-1, n_draws)).reshape(positions.shape)
