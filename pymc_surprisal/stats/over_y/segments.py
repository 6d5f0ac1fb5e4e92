"""Univariate densities cut into segments of known mass, and what can be read from those."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pymc_surprisal.stats.over_y.panel_rule import centre_within, way_to_share

# A CDF that misses a level by no more than rounding has reached it.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Segments:
    """One entry for each interval or point mass, of any number of densities."""

    row: np.ndarray
    """The density that the segment belongs to."""
    low: np.ndarray
    high: np.ndarray
    log_density: np.ndarray
    """At ``low``."""
    mass: np.ndarray
    error: np.ndarray
    below: np.ndarray
    """The part of the mass where the density is no higher than the level."""
    surprisal: np.ndarray
    """Its mean within the segment."""
    rise: np.ndarray
    bulge: np.ndarray
    """With ``rise``, the shape of the log-density within it: see ``panel_rule.Intervals``."""

    @classmethod
    def point_masses(
        cls,
        row: np.ndarray,
        values: np.ndarray,
        log_mass: np.ndarray,
        surprisal: np.ndarray,
        level: np.ndarray,
    ) -> "Segments":
        """Return point masses."""
        mass, zero = np.exp(log_mass), np.zeros(len(row))
        below, surprisal = mass * (log_mass <= level), np.where(mass > 0, surprisal, 0)
        return cls(row, values, values, log_mass, mass, zero, below, surprisal, zero, zero)

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        return cls(*(np.concatenate([getattr(p, x.name) for p in parts]) for x in fields(cls)))

    def __getitem__(self, index: np.ndarray) -> "Segments":
        return Segments(*(getattr(self, field.name)[index] for field in fields(self)))

    def total(self, terms: np.ndarray, n_rows: int) -> np.ndarray:
        """Add up one term for each segment, by row."""
        return np.bincount(self.row, terms, n_rows)

    def in_order(self) -> "Segments":
        """Sort by row, and then from left to right."""
        # The segments of a row often are in order already, and sorting by row alone is quicker.
        order = np.argsort(self.row, kind="stable")
        is_new_row, low = np.diff(self.row[order]) > 0, self.low[order]
        if not (is_new_row | (low[1:] > low[:-1])).all():
            order = np.lexsort((self.high, self.low, self.row))
        return self[order]

    def updated(self, rows: np.ndarray, new: "Segments") -> "Segments":
        """Replace the segments of these rows by ``new`` ones, which number them from zero."""
        return Segments.joined([self[~np.isin(self.row, rows)], replace(new, row=rows[new.row])])

    def table(self, terms: np.ndarray, n_rows: int, padding: float) -> np.ndarray:
        """Lay one term for each of these sorted segments out by row."""
        column = np.arange(len(self.row)) - np.searchsorted(self.row, np.arange(n_rows))[self.row]
        table = np.full((n_rows, column.max(initial=0) + 1), padding, dtype=float)
        table[self.row, column] = terms
        return table


def quantiles_of(
    segments: Segments, levels: Sequence[float], unit: np.ndarray, on_integers: bool
) -> np.ndarray:
    """Return for each row the smallest values at which the CDF reaches the levels."""
    segments, n_rows = segments[segments.mass > 0].in_order(), len(unit)
    passed = segments.table(segments.mass, n_rows, 0).cumsum(axis=1)
    rows = np.flatnonzero(passed[:, -1] > 0)
    results = np.full((n_rows, len(levels)), np.nan)
    for column, level in enumerate(levels):
        wanted = passed[rows, -1] * level * (1 - _ROUNDING)
        before = (passed[rows] < wanted[:, None]).sum(axis=1)
        found = segments[np.searchsorted(segments.row, rows) + before]
        share = np.clip((wanted - passed[rows, before]) / found.mass + 1, 0, 1)
        within = _integer_within(found, share) if on_integers else _within(found, share, unit[rows])
        results[rows, column] = np.where(found.low == found.high, found.low, within)
    return results


def integer_mean(segments: Segments, n_rows: int) -> np.ndarray:
    """Return the mean of each distribution of integers."""
    segments = segments[segments.mass > 0]
    width = segments.high - segments.low
    way = centre_within(segments.rise, segments.bulge, 1 - 1 / np.maximum(width, 1))
    # That treats the mass as spread out. Each integer holds that of its own step at the middle.
    within_step = centre_within(segments.rise / np.maximum(width, 1), 0, 1) - 0.5
    centre = segments.low + np.where(width > 0, way * width - within_step, 0)
    return segments.total(segments.mass * centre, n_rows) / segments.total(segments.mass, n_rows)


def _within(found: Segments, share: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return part_way(found.low, found.high, way_to_share(share, found.rise, found.bulge), unit)


def _integer_within(found: Segments, share: np.ndarray) -> np.ndarray:
    """Return the integer at this share of a segment. Each owns the half step on either side."""
    count = found.high - found.low - 1
    inner = count / (count + 1)
    way = way_to_share(share, found.rise * inner, found.bulge * inner**2)
    return found.low + np.clip(np.ceil(way * count), 1, count)


def part_way(low: np.ndarray, high: np.ndarray, way: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Go this share of the way from ``low`` to ``high``, in the coordinate asinh(y / unit)."""
    start = np.arcsinh(low / unit)
    width = np.arcsinh(high / unit) - start
    # Far from zero that coordinate has fewer digits than y, but a short way is straight in both.
    return np.where(width < 1e-6, low + way * (high - low), unit * np.sinh(start + way * width))
