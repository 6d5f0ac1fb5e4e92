"""Where the observed value lies in its distribution: the mass below it, at it and above it.

Each tail is summed on its own and kept as a log. One minus a CDF would round to zero just where
the outliers are.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri_exp

from pymc_surprisal.stats.over_y.adaptive import Rule, integrate
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.segments import Segments

LOG_HALF = np.log(0.5)
UNDERFLOW = -600.0
"""A tail whose log is below this, 34.5 sd of a Normal, is integrated again after scaling."""
# Below this, a tail's log and the log-density at its start agree to seven digits.
_AS_THE_DENSITY = -1e8
_STEPS_OUT = np.concatenate([[0], np.geomspace(1e-12, 1e12, 25)])
# A valley lies this far below a higher log-density on each side, and each side has this much mass.
_VALLEY_DEPTH, _LEAST_MODE = 0.05, 1e-6


def masses_around(segments: Segments, values: np.ndarray) -> np.ndarray:
    """Return the shares of each density below, at and above one of its nodes, as (3, rows)."""
    node = values[segments.row]
    place = 1 + (segments.high > node).astype(int) - (segments.low < node)
    masses = np.bincount(3 * segments.row + place, segments.mass, 3 * len(values))
    by_place = masses.reshape(-1, 3).T
    return by_place / by_place.sum(axis=0)


def has_valley(segments: Segments, n_rows: int, on_integers: bool) -> np.ndarray:
    """Say of each density whether it has several modes. A real value's own mass is no mode."""
    is_density = on_integers | (segments.low < segments.high)
    segments = segments[is_density].in_order()
    heights = segments.table(segments.log_density, n_rows, -np.inf)
    mass = segments.table(segments.mass, n_rows, 0)

    def from_both_ends(accumulate: Callable[..., np.ndarray], table: np.ndarray) -> np.ndarray:
        return np.minimum(accumulate(table, axis=1), accumulate(table[:, ::-1], axis=1)[:, ::-1])

    is_low = heights < from_both_ends(np.maximum.accumulate, heights) - _VALLEY_DEPTH
    return (is_low & (from_both_ends(np.cumsum, mass) > _LEAST_MODE)).any(axis=1)


def multimodal_side_prob(
    segments: Segments, observed: np.ndarray, median: np.ndarray
) -> np.ndarray:
    """Return the mass on the observed side of the median that is no denser than the observed value.

    With several modes this takes the place of P(Y >= y), which cannot see a value in a valley.
    """
    side = np.sign((segments.low + segments.high) / 2 - median[segments.row])
    is_same_side = side == np.sign(observed - median)[segments.row]
    n_rows = len(observed)
    return segments.total(segments.below * is_same_side, n_rows) / segments.total(
        segments.mass, n_rows
    )


def far_log_masses(
    mixture: Mixture, observed: np.ndarray, outward: np.ndarray, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mass at each value and of all beyond it, where floats cannot hold them.

    ``outward`` is 1 for an upper tail and -1 for a lower one. The density is divided by its height
    at the observed value, which brings the tail near one.
    """
    height = mixture(np.arange(len(observed)), observed)[0]
    at = height if rule.on_integers else np.full(len(height), -np.inf)

    def scaled(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_density, surprisal = mixture(rows, values)
        return log_density - height[rows], surprisal

    steps = np.maximum(np.abs(observed), rule.unit)[:, None] * _STEPS_OUT
    start = observed[:, None] + outward[:, None] * steps
    start[height < _AS_THE_DENSITY] = np.nan
    if np.isnan(start).all():
        return at, height
    segments = integrate(scaled, start, rule)
    is_beyond = (segments.low != segments.high) | (segments.low != observed[segments.row])
    beyond = np.log(segments.total(segments.mass * is_beyond, len(observed)))
    has_nodes = np.isin(np.arange(len(observed)), segments.row)
    return at, height + np.where(has_nodes & (beyond < np.inf), beyond, 0)


def normal_score(log_left: np.ndarray, log_right: np.ndarray) -> np.ndarray:
    """Return the z that splits a standard Normal into these two masses, read from the smaller."""
    z = ndtri_exp(np.minimum(np.minimum(log_left, log_right), LOG_HALF))
    return np.where(log_left < log_right, z, -z)
