"""The mass that lies closer to a pole than floats can tell, as 3% of Gamma(0.01, 1) does.

There each draw's density is a power of the distance to the pole, so it is continued as one.
"""

from dataclasses import replace

import numpy as np

from pymc_surprisal.stats.over_y.adaptive import TOLERANCE, Rule, integrate
from pymc_surprisal.stats.over_y.cdf import masses_around
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.segments import Segments

# The power law takes over at this share of the pole's own size, or at this distance from zero.
_NEAR, _NEAR_ZERO = 1e-9, 1e-140
# How far the log of the distance has fallen from there. The first two only lend their curvature.
_FALLS = np.concatenate([[-0.5, 0], np.geomspace(0.5, 1e12, 42)])


def find_poles(
    segments: Segments, split: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row and place of each edge of a support that could not be resolved, and its side.

    The side is 1 where the mass lies above the edge, and -1 where it lies below. With ``split``,
    the error is measured against the mass between the edge and that value.
    """
    edges = segments[np.isinf(segments.rise)]
    places, sides = np.where(edges.rise > 0, edges.low, edges.high), np.sign(edges.rise)
    # The error is the power times the mass that is missed, and next to zero that power is small.
    least = np.where(edges.high - edges.low < _NEAR_ZERO, 1e-4 * TOLERANCE, TOLERANCE)
    if split is not None:
        below, _, above = masses_around(segments, split)[:, edges.row]
        is_inside = sides * (split[edges.row] - places) > 0
        least *= np.where(is_inside, np.where(sides > 0, below, above), 1)
    is_pole = edges.error > least
    return edges.row[is_pole], places[is_pole], sides[is_pole]


def with_poles(segments: Segments, mixture: Mixture, rule: Rule) -> Segments:
    """Replace the segments next to each pole by those of its power law."""
    rows, poles, sides = find_poles(segments, rule.split)
    if not rows.size:
        return segments
    kept, distances = np.ones(len(segments.row), dtype=bool), np.empty(len(rows))
    for number, (row, pole, side) in enumerate(zip(rows, poles, sides, strict=True)):
        gap = side * ((segments.low if side > 0 else segments.high) - pole)
        is_beside, near = (segments.row == row) & (gap >= 0), max(_NEAR * abs(pole), _NEAR_ZERO)
        distances[number] = gap[is_beside & (gap >= near)].min(initial=np.inf)
        kept &= ~(is_beside & (gap < distances[number]))
    # How far the log of the distance to the pole has to fall to come to the value that splits.
    split = None if rule.split is None else np.log(sides * distances / (rule.split[rows] - poles))
    split = None if split is None else np.where(split > 0, split, 0)
    rule = Rule(np.ones(len(rows)), rule.level[rows], tolerance=rule.tolerance, split=split)
    found = _continued(mixture.of_rows(rows), poles, sides * distances, rule)
    return Segments.joined([segments[kept], replace(found, row=rows[found.row])])


def _continued(mixture: Mixture, poles: np.ndarray, offsets: np.ndarray, rule: Rule) -> Segments:
    """Integrate from these offsets to the poles, over the log of the distance."""
    every, nearer = np.arange(len(poles)), poles + offsets / 8
    first, second = (
        np.vstack([tile for _, tile in mixture.tiles(every, x)]) for x in (poles + offsets, nearer)
    )
    slope = (second - first) / np.log(offsets / (nearer - poles))[:, None]
    slope = np.where(np.isfinite(slope), slope, 0)
    power_law = replace(
        mixture, candidates=lambda rows, fall: first[rows] + slope[rows] * fall[:, None]
    )
    rule = replace(rule, log_volume=lambda rows, fall: np.log(np.abs(offsets[rows])) - fall)
    start = np.tile(_FALLS, (len(poles), 1))
    start = start if rule.split is None else np.column_stack([start, rule.split])
    found = integrate(power_law, start, rule)
    found = found[found.low >= 0]
    places = poles[found.row] + offsets[found.row] * np.exp(-(found.low + found.high) / 2)
    return replace(found, low=places, high=places, log_density=np.full(len(places), -np.inf))
