"""The integral of prior times likelihood over one effect, for each observation and draw.

SciPy's integrators would take one cell at a time, and would not find an integrand that lies many
standard deviations from the prior's centre. Here the peaks are found first.
The trapezoid rule around each then converges exponentially, in a coordinate that tames heavy tails.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import cosh, sinh
from operator import iadd

import numpy as np

from pymc_surprisal.stats.over_effect.find_peaks import Integrand, Peak
from pymc_surprisal.utils import vector_math

REMOTE = -1e6
"""Below this log-density, rounding blurs a peak, and its height is all that matters."""
NOISE = 1e-4
"""By how much the logs of two integrals may differ, though they are equal."""
LARGEST_EXPONENT = 600
"""A node far above a false peak is held to this, so that the sum does not overflow."""

# Nodes lie this far apart in x, where an offset from the peak is STRETCH sinh(x / STRETCH) widths.
_STEP, _STRETCH = 0.8, 3.0
_FEWEST_NODES, _MOST_NODES = 4, 60  # on each side
_NEGLIGIBLE = 1e-4
# The step is halved if doubling it changes the integral by more than this. The error of a smooth
# integrand is well below the square of that change, so one that is known to be smooth is let off,
# if its tails end within so many nodes. A plateau beside a wall converges more slowly.
_TOLERANCE, _SMOOTH_TOLERANCE, _SHORT_TAIL = 3e-3, 2e-2, 9
_MOST_HALVINGS = 6
# One that needed halving may have a kink, whose error is a third of that change.
_ROUGH_TOLERANCE = 2e-4
# A sum over integers ends at terms this far below its log, once all but this much of the prior has
# been seen. A categorical prior can have holes, so it looks this far past a value without mass.
_FAINT_TERM, _UNSEEN_MASS, _LONGEST_HOLE = 25, 1e-6, 256
_MOST_INTEGERS = 100_000


def _around(integrand: Integrand, peak: Peak, is_smooth: bool) -> np.ndarray:
    """Return the log of the integral over the real line."""
    # Against a top of zero, all the terms of a remote cell vanish, so it asks for no more nodes.
    is_remote = ~(peak.height > REMOTE)
    top = np.where(is_remote, 0, peak.height)

    def term(rows: np.ndarray, x: float) -> np.ndarray:
        own = slice(None) if len(rows) == len(top) else rows
        position = _STRETCH * sinh(x / _STRETCH) * peak.width[own]
        position += peak.position[own]
        logs = integrand(rows, position)
        logs -= top[own]
        terms = vector_math.exp(np.minimum(logs, LARGEST_EXPONENT, out=logs))
        terms *= cosh(x / _STRETCH)
        return terms

    even, odd, extents = _first_nodes(term, np.exp(peak.height - top))
    total, (left, right) = even + odd, extents.max(axis=1) * _STEP
    is_easy = is_smooth & (extents.max(axis=0)[:, None] <= _SHORT_TAIL)
    tolerance = np.where(is_easy, _SMOOTH_TOLERANCE, _TOLERANCE)
    rows, step = np.flatnonzero((np.abs(even - odd) > tolerance * total).any(axis=1)), _STEP
    for _ in range(_MOST_HALVINGS):
        if not rows.size:
            break
        terms = (term(rows, x) for x in np.arange(step / 2 - left, right, step))
        between, before = reduce(iadd, terms) * (step / _STEP), total[rows]
        total[rows], step = (before + between) / 2, step / 2
        rows = rows[(np.abs(between - before) > _ROUGH_TOLERANCE * (before + between)).any(axis=1)]
    found = top + np.log(total * _STEP * peak.width)
    return np.where(is_remote, np.maximum(found, peak.height), found)


def _first_nodes(
    term: Callable[[np.ndarray, float], np.ndarray], at_peak: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the even and the odd nodes, going out until the terms vanish.

    The third result counts the nodes that each row took, as (left and right, rows).
    """
    sums, extents = [at_peak, np.zeros_like(at_peak)], np.zeros((2, len(at_peak)), dtype=int)
    for side, extent in zip((-1, 1), extents, strict=True):
        rows = np.arange(len(at_peak))
        for node in range(1, _MOST_NODES):
            terms, extent[rows] = term(rows, side * node * _STEP), node
            sums[node % 2][slice(None) if len(rows) == len(at_peak) else rows] += terms
            if node >= _FEWEST_NODES:
                rows = rows[(terms > _NEGLIGIBLE).any(axis=1)]
            if not rows.size:
                break
    return sums[0], sums[1], extents


def integral_over_peaks(integrand: Integrand, peaks: Sequence[Peak], is_smooth: bool) -> np.ndarray:
    """Share the integrand out between the peaks, so that each part has just one."""
    if len(peaks) == 1:
        return _around(integrand, peaks[0], is_smooth)

    highest = reduce(np.maximum, (each.height for each in peaks))

    def nearness(peak: Peak, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the log of a peak's claim on a position: a Student-t of its height and width."""
        away = (position - peak.position[rows]) / peak.width[rows]
        return np.fmax(peak.height[rows] - highest[rows], REMOTE) - 3 * np.log1p(away**2 / 4)

    def part(number: int, own: Peak) -> np.ndarray:
        def shared(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
            claims = [nearness(each, rows, position) for each in peaks]
            return integrand(rows, position) + (claims[number] - reduce(np.logaddexp, claims))

        height = shared(np.arange(len(own.position)), own.position)
        return _around(shared, own._replace(height=height), is_smooth)

    return reduce(np.logaddexp, (part(*each) for each in enumerate(peaks)))


def integer_sum(prior: Integrand, likelihood: Integrand, centre: np.ndarray) -> np.ndarray:
    """Return the log of the sum over the integers, going out from each row's centre."""
    total, mass = np.full(centre.shape, -np.inf), np.zeros(centre.shape)
    start = np.round(np.median(centre, axis=1, keepdims=True)).astype(np.int64)
    going = {side: np.arange(len(centre)) for side in (1, -1)}
    for distance in range(_MOST_INTEGERS):
        for side, rows in going.items():
            if rows.size:
                value = start[rows] + (distance if side > 0 else -distance - 1)
                own = prior(rows, value)
                term = own + likelihood(rows, value) if (own > -np.inf).any() else own
                term[np.isneginf(own)] = -np.inf
                total[rows], mass[rows] = np.logaddexp(total[rows], term), mass[rows] + np.exp(own)
                # Going on is for a term that counts, or for prior mass that is still to be found.
                counts = (own > -np.inf) & ~(term < total[rows] - _FAINT_TERM)
                may_resume = (own > -np.inf) | (distance < _LONGEST_HOLE)
                lacks_mass = may_resume & (mass[rows] < 1 - _UNSEEN_MASS)
                going[side] = rows[(counts | lacks_mass).any(axis=1)]
        if not any(rows.size for rows in going.values()):
            return total
    total[np.concatenate(list(going.values()))] = np.nan
    return total
