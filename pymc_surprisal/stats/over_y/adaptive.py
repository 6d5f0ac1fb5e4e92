"""Adaptive sums and integrals of univariate densities, for many observations at once.

SciPy's integrators take one smooth function at a time and do not find where its mass lies. Here the
density may be narrow, far away, multimodal or cut off, each evaluation costs a pass over the draws,
and the integral wanted may be 1e-100 of the whole. Root finding on a CDF gives the same answers,
but is slower, serves one mode only, and needs a CDF where a model may have only a ``logp``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_surprisal.stats.over_y.panel_rule import Intervals, assess, mean_within
from pymc_surprisal.stats.over_y.segments import Segments, part_way

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows, in order, and values to the log-density and the surprisal of each."""

TOLERANCE = 1e-5
# Next to zero, floats would allow a jump to be halved a thousand times.
_NARROWEST = 1e-15
_MOST_ROUNDS = 150
_MOST_NODES, _MOST_NOISY_NODES = 6000, 1000
_LARGEST_INTEGER = 2.0**50
# An effect can carry a count's mean anywhere, and beyond this its logp is lost in rounding.
_LARGEST_NOISY_INTEGER = 2.0**40
# Halving an interval cuts its error about this many times.
_GAIN = 30
# Nodes are kept as one array of (these six, nodes), so that one call inserts or selects them all.
_ROW, _VALUE, _LOG_DENSITY, _SURPRISAL, _LOG_JACOBIAN, _POSITION = range(6)


@dataclass(frozen=True)
class Rule:
    """How to integrate each of some rows."""

    unit: np.ndarray
    """Widths are measured in asinh(y / unit), in which power-law tails are straight."""
    level: np.ndarray
    """The mass where the log-density is no higher than this is found to a relative accuracy."""
    on_integers: bool = False
    tolerance: float = TOLERANCE
    """The most error that one interval may add to the total."""
    is_cheap: bool = False
    """Whether an evaluation costs less than the bookkeeping, so that rounds are worth saving."""
    log_volume: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """From rows and values to the log of the volume that a unit length stands for."""
    noise: float = 0
    """The log-density's own error, if it is an integral. More accuracy than that cannot be had."""
    split: np.ndarray | None = None
    """A node of each row. The mass on either side of it is found to a relative accuracy."""


def integrate(evaluate: Evaluate, start: np.ndarray, rule: Rule) -> Segments:
    """Refine each row's ``start`` nodes until no interval adds much error.

    Mass outside the outermost nodes is left out. A row whose nodes run out gets no segments.
    """
    n_rows, most_nodes = len(start), _MOST_NOISY_NODES if rule.noise else _MOST_NODES
    finished: list[Segments] = []
    nodes = _evaluated(evaluate, *_first_nodes(start, rule), rule)
    for _ in range(_MOST_ROUNDS):
        rows, width = nodes[_ROW].astype(int), _widths(nodes, rule)
        found = assess(
            width,
            nodes[_LOG_DENSITY],
            nodes[_LOG_JACOBIAN],
            rule.level[rows[:-1]],
            rule.on_integers,
        )
        after, values = _new_nodes(nodes, rows, width, found, rule)
        is_open = np.bincount(rows[after], minlength=n_rows) > 0
        if not finished or not is_open[rows].all():
            finished.append(_segments(nodes[:, ~is_open[rows]], rule))
        is_open &= np.bincount(rows, minlength=n_rows) < most_nodes
        if not is_open.any():
            break
        after, values = after[is_open[rows[after]]], values[is_open[rows[after]]]
        new = _evaluated(evaluate, rows[after], values, rule)
        kept = np.flatnonzero(is_open[rows])
        order = np.insert(kept, np.searchsorted(kept, after) + 1, len(rows) + np.arange(len(after)))
        nodes = np.hstack([nodes, new]).take(order, axis=1)
    return Segments.joined(finished)


def _first_nodes(start: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the value of each distinct starting node, in order."""
    if rule.on_integers:
        largest = _LARGEST_NOISY_INTEGER if rule.noise else _LARGEST_INTEGER
        start = np.round(np.clip(start, -largest, largest))
    # A node nearer to a pole at zero than halving can follow would leave a steep interval unsplit.
    start = np.sort(np.where(np.abs(start) < _NARROWEST * rule.unit[:, None], 0, start), axis=1)
    is_new = np.isfinite(start) & (np.diff(start, axis=1, prepend=np.nan) != 0)
    return is_new.nonzero()[0], start[is_new]


def _evaluated(evaluate: Evaluate, rows: np.ndarray, values: np.ndarray, rule: Rule) -> np.ndarray:
    """Return nodes: their row, value, log-density, surprisal, log Jacobian and position."""
    log_density, surprisal = evaluate(rows, values)
    log_jacobian, position = np.zeros(len(rows)), values
    if not rule.on_integers:
        unit = rule.unit[rows]
        log_jacobian, position = np.log(np.hypot(values, unit)), np.arcsinh(values / unit)
    if rule.log_volume:
        log_jacobian += rule.log_volume(rows, values)
    return np.stack([rows, values, log_density, surprisal, log_jacobian, position])


def _widths(nodes: np.ndarray, rule: Rule) -> np.ndarray:
    """Return the distance from each node to the next, or NaN where the next is another row's."""
    rows, values, *_, position = nodes
    width = np.where(rows[1:] == rows[:-1], np.diff(position), np.nan)
    # Positions far from zero have too few digits for the difference of close ones.
    close = np.flatnonzero(width < 1e-6)
    low, high = values[close], values[close + 1]
    width[close] = (high - low) / np.hypot((low + high) / 2, rule.unit[rows[close].astype(int)])
    return width


def _excess_error(
    nodes: np.ndarray, rows: np.ndarray, found: Intervals, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """Return each interval's error over what it may be, and the error allowed below the level."""
    at_nodes = np.exp(nodes[_LOG_DENSITY]) if rule.on_integers else np.zeros(len(rows))

    def allowed(groups: np.ndarray, within: np.ndarray, counted: np.ndarray) -> np.ndarray:
        total = np.bincount(groups, np.append(within, 0) + at_nodes * counted)
        return (TOLERANCE + rule.noise) * np.maximum(total, np.finfo(float).tiny)[groups[:-1]]

    wanted = allowed(rows, found.below, nodes[_LOG_DENSITY] <= rule.level[rows])
    excess = np.maximum(found.error / rule.tolerance, found.below_error / wanted)
    if rule.split is not None:
        offset = nodes[_VALUE] - rule.split[rows]
        in_tail = allowed(2 * rows + (offset >= 0), found.mass, offset != 0)
        excess = np.maximum(excess, found.error / in_tail)
    return excess, wanted


def _new_nodes(
    nodes: np.ndarray, rows: np.ndarray, width: np.ndarray, found: Intervals, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes after which to put new ones, and the values of those.

    An interval is halved, or quartered if evaluations are cheap. If all that it lacks is where the
    density crosses the level, it is cut there.
    """
    excess, wanted = _excess_error(nodes, rows, found, rule)
    near_peak = found.near_peak & _may_hide_peaks(nodes, rows, found, rule)
    split = np.flatnonzero(((excess > 1) | near_peak) & (width > _NARROWEST))

    crossing = found.crossing[split]
    is_crossed = (crossing > 0) & (crossing < 1) & (found.error[split] < wanted[split])
    ways = np.full((len(split), 3), np.nan)
    ways[:, 1] = np.where(is_crossed, np.clip(crossing, 0.01, 0.99), 0.5)
    if rule.is_cheap:
        ways[~is_crossed & ((excess[split] > _GAIN) | near_peak[split])] = [0.25, 0.5, 0.75]
    after, ways = np.repeat(split, np.isfinite(ways).sum(axis=1)), ways[np.isfinite(ways)]
    low, high = nodes[_VALUE, after], nodes[_VALUE, after + 1]
    values = part_way(low, high, ways, rule.unit[rows[after]])
    if rule.on_integers:
        values = np.clip(np.round(values), low + 1, high - 1)
    is_repeat = (np.diff(values, prepend=np.nan) == 0) & (np.diff(after, prepend=-1) == 0)
    is_new = (low < values) & (values < high) & ~is_repeat
    return after[is_new], values[is_new]


def _may_hide_peaks(
    nodes: np.ndarray, rows: np.ndarray, found: Intervals, rule: Rule
) -> np.ndarray | bool:
    """Say which intervals may hide a peak: all, unless the density is noisy and no mass is missing.

    Far out, an integral's noise makes false peaks without end.
    """
    if not rule.noise:
        return True
    total = np.bincount(rows[:-1], found.mass, len(rule.level))
    total += np.bincount(rows, np.exp(nodes[_LOG_DENSITY]) * rule.on_integers, len(total))
    return (total < 1 - 10 * rule.noise)[rows[:-1]]


def _segments(nodes: np.ndarray, rule: Rule) -> Segments:
    """Return the intervals, ending each row with an empty one, and the integers at their ends."""
    nodes = np.hstack([nodes, np.full((len(nodes), 1), -1.0)])
    rows, (_, values, log_density, surprisal, log_jacobian, _) = nodes[_ROW, :-1].astype(int), nodes
    width, level = _widths(nodes, rule), rule.level[rows]
    found = assess(width, log_density, log_jacobian, level, rule.on_integers)
    mean = mean_within(surprisal, width, found, rule.on_integers)
    at_low = rows, values[:-1], np.where(np.isnan(width), values[:-1], values[1:]), log_density[:-1]
    segments = Segments(
        *at_low, found.mass, found.error, found.below, mean, found.rise, found.bulge
    )
    if not rule.on_integers:
        return segments
    at_nodes = Segments.point_masses(rows, values[:-1], log_density[:-1], surprisal[:-1], level)
    return Segments.joined([segments[segments.mass > 0], at_nodes])
