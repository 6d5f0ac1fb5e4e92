"""The integral of prior times likelihood over one effect, for each observation and draw.

SciPy's integrators would take one cell at a time, and would not find an integrand that lies many
standard deviations from the prior's centre. Here all cells of a tile climb to their peak together.
The trapezoid rule around it then converges exponentially, in a coordinate that tames heavy tails.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some rows, and a position for each of their draws, to the logarithm there."""

REMOTE = -1e6
"""Below this log-density, rounding blurs a peak, and its height is all that matters."""

_MOST_CLIMBS = 40
_STEP, _STRETCH = 0.8, 3.0
_FEWEST_NODES, _MOST_NODES = 4, 60  # on each side
_NEGLIGIBLE = 1e-4
# The error of a smooth integrand is about the square of what doubling the step changes.
_TOLERANCE, _MOST_HALVINGS = 3e-3, 6
_MOST_INTEGERS = 100_000


class Peak(NamedTuple):
    """The top of each cell's integrand: where, how wide and how high."""

    position: np.ndarray
    width: np.ndarray
    height: np.ndarray


def climb(integrand: Integrand, start: np.ndarray, width: np.ndarray | float = 1.0) -> Peak:
    """Find a maximum by Newton's method on differences, never taking a step down."""
    rows = np.arange(len(start))
    peak = Peak(start.copy(), np.full(start.shape, width), integrand(rows, start))
    trust = np.full(start.shape, np.inf)
    for attempt in range(_MOST_CLIMBS):
        better, trust[rows], is_done = _step_up(
            integrand, rows, Peak(*(each[rows] for each in peak)), trust[rows], attempt > 2
        )
        for whole, part in zip(peak, better, strict=True):
            whole[rows] = part
        if not (rows := rows[~is_done.all(axis=1)]).size:
            break
    return peak


def _step_up(
    integrand: Integrand, rows: np.ndarray, at: Peak, trust: np.ndarray, damp: bool
) -> tuple[Peak, np.ndarray, np.ndarray]:
    left, right = (integrand(rows, at.position + side) for side in (-at.width, at.width))
    bend = 2 * at.height - left - right
    is_capped = (bend > 1e-9) & (bend < np.inf)
    at_edge = np.isneginf(np.minimum(left, right))
    newton = np.where(
        is_capped, (right - left) / (2 * bend), 4 * np.sign(np.nan_to_num(right - left))
    )
    newton[at_edge] /= 8
    step = np.clip(newton * at.width, -trust, trust)
    height = integrand(rows, at.position + step)
    rises = height > at.height
    change = np.where(is_capped, np.clip(bend, 1e-6, 1e6) ** -0.5, np.where(at_edge, 0.25, 4))
    # The parabola was right if the step gained what it promised, and then the top is reached.
    as_promised = np.abs(height - at.height - bend * newton**2 / 2) < 1e-6
    is_near = (np.abs(newton) < 0.5) & (np.abs(np.log(change)) < 0.5)
    is_done = (is_capped & (is_near | (as_promised & (np.abs(newton) > 0.5)))) | ~np.isfinite(
        at.height
    )
    better = Peak(
        np.where(rises, at.position + step, at.position),
        at.width * (np.sqrt(change) if damp else change),
        np.where(rises, height, at.height),
    )
    return better, np.abs(step) * np.where(rises, 4, 0.25) + better.width / 2, is_done


def integral(integrand: Integrand, peak: Peak) -> np.ndarray:
    """Return the log of the integral over the real line."""
    # Against a top of zero, all the terms of a remote cell vanish, so it asks for no more nodes.
    is_remote = ~(peak.height > REMOTE)
    top = np.where(is_remote, 0, peak.height)

    def term(rows: np.ndarray, x: float) -> np.ndarray:
        offset = _STRETCH * np.sinh(x / _STRETCH)
        own = slice(None) if len(rows) == len(top) else rows
        logs = integrand(rows, peak.position[own] + offset * peak.width[own])
        logs -= top[own] - np.log(np.cosh(x / _STRETCH))
        return np.exp(np.minimum(logs, 600, out=logs), out=logs)

    even, odd, ends = _first_nodes(term, np.exp(peak.height - top))
    total = even + odd
    rows, step = np.flatnonzero((np.abs(even - odd) > _TOLERANCE * total).any(axis=1)), _STEP
    for _ in range(_MOST_HALVINGS):
        if not rows.size:
            break
        terms = (term(rows, x) for x in np.arange(ends[0] + step / 2, ends[1], step))
        between, before = reduce(np.add, terms) * step / _STEP, total[rows]
        total[rows], step = (before + between) / 2, step / 2
        rows = rows[(np.abs(between - before) > _TOLERANCE * (before + between)).any(axis=1)]
    found = top + np.log(total * _STEP * peak.width)
    return np.where(is_remote, np.maximum(found, peak.height), found)


def _first_nodes(
    term: Callable[[np.ndarray, float], np.ndarray], at_peak: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Sum the even and the odd nodes, going out until the terms vanish, and return how far."""
    sums, ends = [at_peak, np.zeros_like(at_peak)], []
    for side in (-1, 1):
        rows = np.arange(len(at_peak))
        for node in range(1, _MOST_NODES):
            terms = term(rows, side * node * _STEP)
            sums[node % 2][slice(None) if len(rows) == len(at_peak) else rows] += terms
            if node >= _FEWEST_NODES and not (rows := rows[(terms > _NEGLIGIBLE).any(axis=1)]).size:
                break
        ends.append(side * node * _STEP)
    return sums[0], sums[1], ends


def integral_over_two_peaks(integrand: Integrand, first: Peak, second: Peak) -> np.ndarray:
    """Share the integrand out between the peaks, so that each part has just one."""

    def nearness(peak: Peak, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        width = peak.width[rows]
        return -3 * np.log1p(((position - peak.position[rows]) / width) ** 2 / 4) - np.log(width)

    def part(own: Peak, other: Peak) -> np.ndarray:
        def shared(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
            lead = nearness(other, rows, position) - nearness(own, rows, position)
            return integrand(rows, position) - np.logaddexp(0, lead)

        height = shared(np.arange(len(own.position)), own.position)
        return integral(shared, own._replace(height=height))

    return np.logaddexp(part(first, second), part(second, first))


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
                counts = (own > -np.inf) & ~(term < total[rows] - 25)
                going[side] = rows[
                    (counts | ((mass[rows] < 1 - 1e-6) & _may_resume(own, distance))).any(axis=1)
                ]
        if not any(rows.size for rows in going.values()):
            return total
    total[np.concatenate(list(going.values()))] = np.nan
    return total


def _may_resume(prior: np.ndarray, distance: int) -> np.ndarray:
    """A categorical prior can have holes. One that is invalid has no mass anywhere."""
    return (prior > -np.inf) | (distance < 256)
