"""Find the peaks of prior times likelihood over one effect, for all cells of a tile together."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some rows, and a position for each of their draws, to the logarithm there."""

_MOST_CLIMBS = 60
# Shares of a height: what rounding may do to it, and a bend that stands well clear of that.
_ROUNDING, _CLEAR_BEND = 1e-14, 1e-8
# In widths of the prior: a tenth of one apart near its peak, and out to 80.
_SCAN = 3 * np.sinh(np.linspace(-4, 4, 241))
_MOST_SCANNED = 12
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


class _Stride(NamedTuple):
    """The longest step that a cell may take, and the multiple of Newton's step to try."""

    trust: np.ndarray
    pace: np.ndarray


def climb(integrand: Integrand, start: np.ndarray, width: np.ndarray | float = 1.0) -> Peak:
    """Find a maximum by Newton's method on differences, never taking a step down."""
    rows = np.arange(len(start))
    peak = Peak(start.copy(), np.full(start.shape, width), integrand(rows, start))
    stride = _Stride(np.full(start.shape, np.inf), np.ones(start.shape))
    for attempt in range(_MOST_CLIMBS):
        at = Peak(*(each[rows] for each in peak))
        better, stride, is_done = _step_up(integrand, rows, at, stride, attempt > 2)
        for whole, part in zip(peak, better, strict=True):
            whole[rows] = part
        if not (going := ~is_done.all(axis=1)).any():
            break
        rows, stride = rows[going], _Stride(*(each[going] for each in stride))
    return peak


def _step_up(
    integrand: Integrand, rows: np.ndarray, at: Peak, stride: _Stride, damp: bool
) -> tuple[Peak, _Stride, np.ndarray]:
    left, right = (integrand(rows, at.position + side) for side in (-at.width, at.width))
    bend, size = 2 * at.height - left - right, np.abs(at.height)
    is_capped = (bend > 1e-9 + _ROUNDING * size) & (bend < np.inf)
    at_edge = np.isneginf(np.minimum(left, right))
    newton = np.where(
        is_capped, (right - left) / (2 * bend), 4 * np.sign(np.nan_to_num(right - left))
    )
    newton[at_edge] /= 8
    # Where the likelihood's support ends, the top may be the edge. The other side gives its width.
    drop = np.where(at_edge, at.height - np.maximum(left, right), 0)
    step = np.clip(newton * at.width * stride.pace, -stride.trust, stride.trust)
    height = integrand(rows, at.position + step)
    gain, promised = height - at.height, bend * newton**2 / 2
    rises, is_far = gain > 0, is_capped & (np.abs(newton) > 0.5)
    height = np.where(rises, height, at.height)
    # One width spans a bend of 1, or what rounding allows while the height is still huge.
    wanted = np.maximum(_CLEAR_BEND * np.abs(height), 1)
    widening = np.where(at_edge, np.where(drop > 0, 2, 1), np.where(wanted > 1, 1e3, 4))
    widening = np.where(drop > 2, 0.25, widening)
    change = np.where(is_capped, np.clip(bend / wanted, 1e-6, 1e6) ** -0.5, widening)
    # The parabola was right if the step gained what it promised, and then the top is reached.
    is_done = is_far & (np.abs(gain - promised) < 1e-6)
    is_done |= is_capped & ~is_far & (np.abs(np.log(change)) < 0.5)
    is_done |= (drop > 0.25) & (drop <= 2)
    width = at.width * (np.sqrt(change) if damp else change)
    # On the side of an exponential, each of Newton's steps is of the same short length.
    pace = np.where(is_far & (gain > 1.1 * promised) & (gain > 100), 2 * stride.pace, 1)
    return (
        Peak(np.where(rises, at.position + step, at.position), width, height),
        _Stride(np.abs(step) * np.where(rises, 4, 0.25) + width / 2, pace),
        is_done | ~np.isfinite(at.height),
    )


def beside_likelihood(integrand: Integrand, likelihood: Integrand, first: Peak) -> Peak:
    """Find the peak that the likelihood holds, which may be the first again."""
    summit = climb(likelihood, first.position, first.width)
    # A likelihood that only levels off, as that of a count of zero, has no peak to start from.
    is_usable = np.isfinite(integrand(np.arange(len(first.position)), summit.position))
    is_usable &= summit.width < 1e3 * first.width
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
    rows, shape = np.arange(len(least)), (_MOST_SCANNED, *least.shape)
    nodes, best = np.zeros(shape, dtype=np.uint8), np.full(shape, -np.inf)
    heights = (integrand(rows, prior.position + x * prior.width) for x in _SCAN)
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
