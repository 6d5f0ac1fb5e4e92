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


@dataclass(frozen=True)
class Intervals:
    """One entry for each node but the last, for the stretch that follows it."""

    mass: np.ndarray
    error: np.ndarray
    below: np.ndarray
    """The part of the mass where the density is no higher than the level."""
    below_error: np.ndarray
    surprisal: np.ndarray
    """The mean surprisal within the interval."""
    near_peak: np.ndarray


def assess(
    width: np.ndarray,
    log_density: np.ndarray,
    log_stretch: np.ndarray,
    surprisal: np.ndarray,
    level: np.ndarray,
    on_integers: bool,
) -> Intervals:
    """Assess the intervals of these widths, which are NaN where one observation's nodes end.

    ``log_stretch`` is the Jacobian of the coordinate in which the widths are measured. On the
    integers an interval holds only the numbers strictly between its nodes.
    """
    log_mass = log_density + log_stretch
    rise, highest = np.diff(log_mass), np.exp(np.maximum(log_mass[:-1], log_mass[1:]))
    room = np.nan_to_num(width - on_integers)
    bulge, doubt = _bulge(log_mass, width)
    is_smooth = (np.abs(bulge) + doubt < _ROUGH) & ~(on_integers & (width <= _SHORTEST_RUN))

    centre, arch = _moments(rise, room / width)
    # The bulge pulls the centre in, by its covariance with the arch: the arch's derivative.
    centre += np.where(is_smooth, bulge * (_moments(rise + 0.01, room / width)[1] - arch) / 0.01, 0)
    straight = np.nan_to_num(highest * _line_sum(np.abs(rise), width, on_integers))
    mass = straight * np.where(is_smooth, np.exp(bulge * arch), 1)
    at_most = room * highest * (100 if on_integers else 1)  # Sums come out exact at little cost.
    error = np.where(is_smooth, mass * (0.2 * doubt + 0.1 * bulge**2), at_most)

    low = np.minimum(log_density[:-1], log_density[1:])
    high = np.maximum(log_density[:-1], log_density[1:])
    margin = np.where(is_smooth, np.add(*map(np.abs, _bulge(log_density, width))), 0)
    all_below, none_below = high + margin <= level, low - margin > level
    share = np.nan_to_num(np.where(high <= level, 1, np.clip((level - low) / (high - low), 0, 1)))
    below_error = np.select([all_below, none_below], [error, 0], np.maximum(error, room * highest))

    mean = surprisal[:-1] + centre * np.diff(surprisal)
    mean += np.where(is_smooth, np.nan_to_num(_bulge(surprisal, width)[0] * arch), 0)
    mean = np.where(mass > 0, mean, 0)
    return Intervals(mass, error, mass * share, below_error, mean, _near_peak(log_density, width))


def _bulge(values: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the middle lies above the chord, and how far the two ends disagree on it."""
    slope = np.diff(values) / width
    curvature = np.pad(2 * np.diff(slope) / (width[:-1] + width[1:]), 1, constant_values=np.nan)
    left, right = (-ends * width**2 / 8 for ends in (curvature[:-1], curvature[1:]))
    return (left + right) / 2, np.abs(left - right)


def _line_sum(drop: np.ndarray, width: np.ndarray, on_integers: bool) -> np.ndarray:
    """Integrate or sum an exponential that starts at one and falls by ``drop`` on the log scale."""
    rate = np.maximum(drop, 1e-100) / width
    if on_integers:
        return -np.expm1(-rate * (width - 1)) / np.expm1(rate)
    return -np.expm1(-rate * width) / rate


def _moments(rise: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of t and 4 t (1 - t) under exp(rise t), on the ``inner`` part of [0, 1]."""
    rise = rise * inner
    is_flat = np.abs(rise) < 1e-3
    shift = np.where(is_flat, rise / 12, 0.5 / np.tanh(rise / 2) - 1 / rise)
    arch = np.where(is_flat, 2 / 3, 8 * shift / rise)
    return 0.5 + inner * shift, 1 - inner**2 * (1 - arch)


def _near_peak(log_density: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Mark the intervals around each local maximum that is too sharp to be the summit."""
    rise = np.where(np.isnan(width), np.nan, np.diff(log_density))
    up, down = rise[:-1], -rise[1:]
    is_sharp = (np.minimum(up, down) >= 0) & (up + down > _STEEP) & np.isfinite(up + down)
    is_sharp = np.pad(is_sharp, 1)
    return is_sharp[:-1] | is_sharp[1:]
