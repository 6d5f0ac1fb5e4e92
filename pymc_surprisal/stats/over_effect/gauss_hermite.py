"""The integral of prior times likelihood over several effects, for each observation and draw.

This is adaptive Gauss-Hermite quadrature: find the peak and its curvature, and lay a product rule
over the Normal density that has the same. One node is Laplace's method, which is exact for Normal
data with Normal effects. No library does this for many integrands at once from their values alone.

A *cell* is one observation under one draw. Positions have the shape (effects, rows, draws).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_surprisal.stats.over_effect.find_peaks import climb
from pymc_surprisal.stats.over_effect.trapezoid import LARGEST_EXPONENT, REMOTE
from pymc_surprisal.utils import vector_math

JointIntegrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some rows, and a position for each of their draws, to the logarithm there."""

ORDERS = {2: (1, 3, 5, 7, 9, 13, 21), 3: (1, 3, 5, 7, 9, 13), 4: (1, 3, 5, 7)}
"""For each number of effects, the numbers of nodes along an axis that are worth their cost."""
MOST_EFFECTS = max(ORDERS)

_MOST_STEPS = 25
# In widths. The first axes may cross a narrow ridge, whose length only close differences show.
# Later ones are a whole width apart, so that the curvature suits the peak and not just its tip.
_FIRST_SPACING, _SPACING = 0.1, 1.0
# A peak is reached if Newton's step promises less than this, and the log of no width moves more.
_SMALL_GAIN, _SMALL_CHANGE = 0.03, 0.35
# A step that gains what it promised, to within this, shows the integrand to be a Normal density.
_AS_PROMISED = 1e-7
# Where there is no curvature to go by, an axis is made this many times as long.
_WIDENING = 4.0
_SHORTEST_STEP = 1 / 64
# Two peaks count as two if the integrand halfway between them is this far below both.
_VALLEY = 2.0


class JointPeak(NamedTuple):
    """The top of each cell's integrand."""

    position: np.ndarray
    axes: np.ndarray
    """(axes, effects, rows, draws), along each of which the curvature is 1. It is triangular."""
    height: np.ndarray


def climb_each(integrand: JointIntegrand, start: np.ndarray) -> JointPeak:
    """Climb along one effect after the other, which finds the scale of each, whatever its units."""
    position, axes = start.copy(), np.zeros((len(start), *start.shape))

    def along(effect: int, rows: np.ndarray, value: np.ndarray) -> np.ndarray:
        moved = position[:, rows]
        moved[effect] = value
        return integrand(rows, moved)

    for effect in range(len(start)):
        peak = climb(partial(along, effect), position[effect])
        position[effect], axes[effect, effect] = peak.position, peak.width
    return JointPeak(position, axes, peak.height)


def climb_jointly(integrand: JointIntegrand, start: np.ndarray) -> JointPeak:
    """Find a maximum and its curvature by Newton's method on differences."""
    peak, rows = climb_each(integrand, start), np.arange(start.shape[1])
    pace = np.ones(peak.height.shape)
    for attempt in range(_MOST_STEPS):
        at = JointPeak(*(each[..., rows, :] for each in peak))
        spacing = _SPACING if attempt else _FIRST_SPACING
        better, pace, is_done = _newton_step(partial(integrand, rows), at, spacing, pace)
        for whole, part in zip(peak, better, strict=True):
            whole[..., rows, :] = part
        is_going = ~is_done.all(axis=1)
        rows, pace = rows[is_going], pace[is_going]
        if not rows.size:
            break
    return peak


def _newton_step(
    height_at: Callable[[np.ndarray], np.ndarray], at: JointPeak, spacing: float, pace: np.ndarray
) -> tuple[JointPeak, np.ndarray, np.ndarray]:
    """Try ``pace`` times Newton's step. Return the new peak and pace, and which cells are done."""
    slopes, bends = _differences(height_at, at, spacing)
    axes, slopes, change = _whitened(at.axes, slopes, bends)
    position = at.position + pace * np.einsum("a...,ae...->e...", slopes, axes)
    height = height_at(position)
    gain, promised = height - at.height, (slopes**2).sum(axis=0) / 2
    rises = gain > 0
    is_near = (promised < _SMALL_GAIN) | (pace < _SHORTEST_STEP)
    is_done = is_near & (change < _SMALL_CHANGE)
    is_done |= ~is_near & (np.abs(gain - promised) < _AS_PROMISED)
    is_done |= ~(at.height + 2 * promised > REMOTE) & (promised < 1e-3 * np.abs(at.height))
    peak = JointPeak(np.where(rises, position, at.position), axes, np.fmax(height, at.height))
    return peak, np.where(rises, np.minimum(4 * pace, 1), pace / 4), is_done | np.isinf(at.height)


def _differences(
    height_at: Callable[[np.ndarray], np.ndarray], at: JointPeak, spacing: float
) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Return the first derivatives along the axes, and minus the second for each pair of axes."""

    def across(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ahead, behind = (height_at(at.position + side * direction) for side in (spacing, -spacing))
        return (ahead - behind) / (2 * spacing), (2 * at.height - ahead - behind) / spacing**2

    slopes, own = zip(*map(across, at.axes), strict=True)
    bends = {(axis, axis): bend for axis, bend in enumerate(own)}
    for i, j in combinations(range(len(own)), 2):
        # Along the diagonal, shortened to a width, the bend is the mean of the two plus this one.
        bends[i, j] = across((at.axes[i] + at.axes[j]) / np.sqrt(2))[1] - (own[i] + own[j]) / 2
    return np.stack(slopes), bends


def _whitened(
    axes: np.ndarray, slopes: np.ndarray, bends: dict[tuple[int, int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return axes along which the curvature is the identity, and the slopes along those.

    This is a Cholesky factorisation, written out as the matrices are tiny and many. The third
    result is the log of the largest factor by which a width has changed.
    """
    axes, slopes, bends = axes.copy(), _zero_unless_finite(slopes), dict(bends)
    change = np.zeros(slopes.shape[1:])
    for i in range(len(axes)):
        bend = bends[i, i]
        is_capped = (bend > 1e-12) & (bend < np.inf)
        # An infinite bend is the end of the support, from which a shorter axis keeps away.
        root = np.where(is_capped, np.sqrt(bend), np.where(bend < np.inf, 1 / _WIDENING, 2))
        axes[i] /= root
        slopes[i] /= root
        change = np.maximum(change, np.abs(np.log(root)))
        later = range(i + 1, len(axes))
        overlaps = {j: _zero_unless_finite(is_capped * bends[i, j] / root) for j in later}
        for j in later:
            axes[j] -= overlaps[j] * axes[i]
            slopes[j] -= overlaps[j] * slopes[i]
            for k in range(j, len(axes)):
                bends[j, k] = bends[j, k] - overlaps[j] * overlaps[k]
    return axes, slopes, change


def _zero_unless_finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def integral_over_joint_peaks(
    integrand: JointIntegrand, peaks: Sequence[JointPeak], order: int
) -> np.ndarray:
    """Return the log of the integral as (rows, draws), counting each distinct peak once."""
    rows, total = np.arange(len(peaks[0].height)), _product_rule(integrand, peaks[0], order)
    for number, peak in enumerate(peaks[1:], 1):
        is_new = np.isfinite(peak.height)
        for other in peaks[:number]:
            between = integrand(rows, (peak.position + other.position) / 2)
            is_new &= between < np.minimum(peak.height, other.height) - _VALLEY
        found = _product_rule(integrand, peak, order)
        # With no valley between them, the rule around the higher peak covers the lower one.
        is_higher = peak.height > np.maximum.reduce([each.height for each in peaks[:number]]) + 1
        total = np.where(is_new, np.logaddexp(total, found), np.where(is_higher, found, total))
    return total


def _product_rule(integrand: JointIntegrand, peak: JointPeak, order: int) -> np.ndarray:
    """Return the log of the integral by ``order`` nodes along each of the peak's axes."""
    nodes, weights = hermegauss(order)
    log_weights = np.log(weights) + nodes**2 / 2
    rows, total = np.arange(len(peak.height)), np.zeros(peak.height.shape)
    is_remote = ~(peak.height > REMOTE)
    top = np.where(is_remote, 0, peak.height)
    for index in map(list, product(range(order), repeat=len(peak.axes))):
        if (offset := nodes[index]).any():
            logs = integrand(rows, peak.position + np.tensordot(offset, peak.axes, 1)) - top
        else:
            logs = peak.height - top
        logs += log_weights[index].sum()
        total += vector_math.exp(np.minimum(logs, LARGEST_EXPONENT, out=logs))
    volume = np.abs(np.einsum("aa...->a...", peak.axes)).prod(axis=0)
    return np.where(is_remote, peak.height, top + np.log(total * volume))
