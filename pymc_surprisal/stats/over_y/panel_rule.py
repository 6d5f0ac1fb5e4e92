"""Estimate what a density holds between neighbouring nodes, and how wrong that may be.

The log-density is taken as a straight line between two nodes plus a parabola, whose curvature comes
from the nodes on either side. Tails, which matter here, are nearly straight on that scale.
"""

from dataclasses import dataclass

import numpy as np

# A parabola that bulges by more than this is no guide to what lies between its ends.
_ROUGH = 0.3
# Shorter runs of integers are summed term by term.
_SHORTEST_RUN = 8
# A node that stands this far above a neighbour may be on the flank of an unseen peak.
_STEEP = 3.0
ROUNDING = 1e-12
"""Log-densities that differ by less than this share may differ by rounding alone."""
# A parabola only rises or only falls if its ends differ by four times its bulge. This is safe.
_MONOTONE = 8.0


@dataclass(frozen=True)
class Intervals:
    """One entry for each node but the last, for the stretch that follows it."""

    mass: np.ndarray
    error: np.ndarray
    below: np.ndarray
    """The part of the mass where the density is no higher than the level."""
    below_error: np.ndarray
    crossing: np.ndarray
    """The share of the way at which the density meets the level, or NaN if that is not known."""
    rise: np.ndarray
    bulge: np.ndarray
    """The parabola's height above the chord, or 0 where it is no guide."""
    near_peak: np.ndarray


def assess(
    width: np.ndarray,
    log_density: np.ndarray,
    log_jacobian: np.ndarray,
    level: np.ndarray,
    on_integers: bool,
) -> Intervals:
    """Assess the intervals of these widths, which are NaN where one observation's nodes end.

    ``log_jacobian`` is the Jacobian of the coordinate in which the widths are measured. On the
    integers an interval holds only the numbers strictly between its nodes.
    """
    log_mass = log_density + log_jacobian
    rise, highest = np.diff(log_mass), np.exp(np.maximum(log_mass[:-1], log_mass[1:]))
    length = np.fmax(width - on_integers, 0)
    bulge, doubt = _bulge(rise, width)
    is_smooth = np.abs(bulge) + doubt < _ROUGH
    if on_integers:
        is_smooth &= width > _SHORTEST_RUN
    bulge = np.where(is_smooth, bulge, 0)

    straight = highest * _line_sum(np.abs(rise), width, on_integers)
    mass = np.fmax(straight * np.exp(bulge * _moments(rise, length / width)[1]), 0)
    at_most = length * highest
    rough = 100 * at_most if on_integers else at_most  # Sums come out exact at little cost.
    error = np.where(is_smooth, mass * (0.2 * doubt + 0.1 * bulge**2), rough)

    climb = np.diff(log_density)
    own_bulge, own_doubt = _bulge(climb, width)
    margin = np.where(is_smooth, np.abs(own_bulge) + own_doubt, 0)
    is_monotone = is_smooth & (np.abs(climb) > _MONOTONE * margin)
    crossing = np.where(is_monotone, (level - log_density[:-1]) / climb, np.nan)
    if on_integers:  # A crossing this near to a node leaves every integer on one side.
        is_clear = np.minimum(crossing, 1 - crossing) * width < 0.25
        crossing = np.where(is_clear, crossing > 0.5, np.nan)
    share, unsure = _share_below(log_density, level, margin, crossing, rise, bulge)
    below_error = np.where(unsure == 1, np.maximum(error, at_most), unsure * at_most)
    below_error += np.where(share > 0, error, 0)
    near_peak = _near_peak(log_density, width)
    return Intervals(mass, error, mass * share, below_error, crossing, rise, bulge, near_peak)


def mean_within(
    values: np.ndarray, width: np.ndarray, found: Intervals, on_integers: bool
) -> np.ndarray:
    """Return the mean, under each interval's density, of something known at the nodes."""
    inner, step = (width - on_integers) / width, np.diff(values)
    centre, arch = centre_within(found.rise, found.bulge, inner), _moments(found.rise, inner)[1]
    own_bulge = _bulge(step, width)[0]
    is_curved = np.abs(own_bulge) < np.abs(step) + _ROUGH
    mean = values[:-1] + centre * step + np.where(is_curved, own_bulge * arch, 0)
    return np.where(found.mass > 0, mean, 0)


def centre_within(
    rise: np.ndarray, bulge: np.ndarray | float, inner: np.ndarray | float
) -> np.ndarray:
    """Return how far into each interval its centre of mass lies, of which ``inner`` holds mass."""
    centre, arch = _moments(rise, inner)
    # The bulge pulls the centre in, by its covariance with the arch: the arch's derivative.
    return centre + bulge * (_moments(rise + 0.01, inner)[1] - arch) / 0.01


def way_to_share(share: np.ndarray, rise: np.ndarray, bulge: np.ndarray) -> np.ndarray:
    """Return how far into each interval one has to go to pass this share of its mass."""
    edges = np.linspace(0, 1, 65)
    middles = _way_along_line((edges[:-1] + edges[1:]) / 2, rise[:, None])
    cells = np.exp(4 * bulge[:, None] * middles * (1 - middles))
    cells /= cells.sum(axis=1, keepdims=True)
    passed = np.clip((share[:, None] - cells.cumsum(axis=1)) / cells + 1, 0, 1)
    return _way_along_line(passed.mean(axis=1), rise)


def _way_along_line(share: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Invert the CDF of exp(rise t) on [0, 1]."""
    drop = np.fmax(np.abs(rise), 1e-100)
    way = np.minimum(-np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(-drop)) / drop, 1)
    return np.where(rise > 0, 1 - way, way)


def _share_below(
    log_density: np.ndarray,
    level: np.ndarray,
    margin: np.ndarray,
    crossing: np.ndarray,
    rise: np.ndarray,
    bulge: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each mass that is below the level, and the share that is in doubt."""
    left, right = log_density[:-1], log_density[1:]
    low, high = np.minimum(left, right), np.maximum(left, right)
    share, unsure = (high <= level).astype(float), np.zeros(len(level))
    near = np.flatnonzero((high + margin > level) & (low - margin <= level))
    left, right, low, high, margin = (x[near] for x in (left, right, low, high, margin))
    way, drop = np.clip(crossing[near], 0, 1), np.maximum(np.abs(rise[near]), 1e-100)
    from_peak = np.expm1(-drop * np.where(rise[near] > 0, 1 - way, way)) / np.expm1(-drop)
    exact = np.where((rise[near] > 0) == (right > left), 1 - from_peak, from_peak)
    guess = np.fmax(np.minimum((level[near] - low) / (high - low), 1), share[near])
    share[near] = np.where(np.isnan(way), guess, exact)
    bent = 4 * way * (1 - way) * (margin / (high - low) + np.abs(bulge[near]) / 4)
    unsure[near] = np.where(np.isnan(way), 1, bent)
    return share, unsure


def _bulge(rise: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the middle lies above the chord, and how far the two ends disagree on it."""
    curvature = np.full(len(rise) + 1, np.nan)
    curvature[1:-1] = np.diff(rise / width) / (width[:-1] + width[1:])
    left, right, size = curvature[:-1], curvature[1:], width**2 / 4
    return (left + right) * size / -2, np.abs(left - right) * size


def _line_sum(drop: np.ndarray, width: np.ndarray, on_integers: bool) -> np.ndarray:
    """Integrate or sum an exponential that starts at one and falls by ``drop`` on the log scale."""
    rate = np.maximum(drop, 1e-100) / width
    if on_integers:
        return -np.expm1(-rate * (width - 1)) / np.expm1(rate)
    return -np.expm1(-rate * width) / rate


def _moments(rise: np.ndarray, inner: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of t and 4 t (1 - t) under exp(rise t), on the ``inner`` part of [0, 1]."""
    rise = rise * inner
    is_flat = np.abs(rise) < 1e-3
    shift = np.where(is_flat, rise / 12, 0.5 / np.tanh(rise / 2) - 1 / rise)
    arch = np.where(is_flat, 2 / 3, 8 * shift / rise)
    return 0.5 + inner * shift, 1 - inner**2 * (1 - arch)


def _near_peak(log_density: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Mark the intervals around each local maximum that is too sharp to be the summit."""
    climb = np.diff(log_density) + 0 * width
    up, down = climb[:-1], -climb[1:]
    steep = _STEEP + ROUNDING * np.abs(log_density[1:-1])
    is_sharp = np.zeros(len(climb) + 1, dtype=bool)
    is_sharp[1:-1] = (np.minimum(up, down) >= 0) & (up + down > steep) & np.isfinite(up + down)
    return is_sharp[:-1] | is_sharp[1:]
