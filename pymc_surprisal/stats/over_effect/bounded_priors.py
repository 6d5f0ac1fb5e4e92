"""Carry a bounded prior over to the real line, where the integral over its effect runs.

A *position* on that line is the log of the distance from the one bound, or the logit between two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_surprisal.stats.over_effect.find_peaks import Integrand
from pymc_surprisal.utils import vector_math

# How near floats come to a bound with a few digits to spare: as a share of it, and to zero.
_NEAR, _NEAR_ZERO = 1e-12, 1e-140
# Nearer than that, the log prior goes on with the slope that it has over this stretch.
_BASELINE = 5.0


@dataclass(frozen=True)
class RealLine:
    """The map from the real line to the support of the prior.

    A bound is (rows, draws), or (rows, 1) if all the draws agree on it, or None.
    """

    lower: np.ndarray | None
    upper: np.ndarray | None

    @property
    def is_bounded(self) -> bool:
        return bool(self._ends)

    def effect(self, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the effect at a position."""
        return self._mapped(rows, self._inner(rows, position))[0] if self._ends else position

    def log_slope(self, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the log of the map's derivative, if it has a bound."""
        return self._mapped(rows, position)[1]

    def weighed(
        self, prior: Integrand, rows: np.ndarray, position: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the effect at a position, and the position's log prior density.

        Beta(1, 0.05) has a sixth of its mass nearer to 1 than floats can tell. There the density is
        a power of the distance, so its log goes on along a straight line.
        """
        if not self._ends:
            return position, prior(rows, position)
        inner = self._inner(rows, position)
        effect, weight = self._at(prior, rows, inner)
        if inner is not position:
            beyond = position - inner
            _, before = self._at(prior, rows, inner - _BASELINE * np.sign(beyond))
            weight += np.where(beyond == 0, 0, (weight - before) / _BASELINE * np.abs(beyond))
        return effect, weight

    def position(self, effect: np.ndarray) -> np.ndarray:
        """Return where an effect lies on the line, or 0 for one at a bound."""
        ends = [vector_math.log(np.abs(effect - end)) for end in self._ends]
        position = effect if not ends else ends[0] - sum(ends[1:])
        return np.where(np.isfinite(position), position, 0.0)

    @property
    def _ends(self) -> list[np.ndarray]:
        return [end for end in (self.lower, self.upper) if end is not None]

    @cached_property
    def _resolved(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest position whose effect can be told from a bound."""
        gaps = [np.log(np.maximum(_NEAR * np.abs(end), _NEAR_ZERO)) for end in self._ends]
        if len(gaps) == 1:
            return gaps[0], np.full_like(gaps[0], np.inf)
        span = np.log(self._ends[1] - self._ends[0])
        return gaps[0] - span, span - gaps[1]

    def _inner(self, rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the nearest positions that can be told from a bound: the same array if all can."""
        least, greatest = (end[rows] for end in self._resolved)
        if position.min() >= least.max() and position.max() <= greatest.min():
            return position
        return np.clip(position, least, greatest)

    def _at(
        self, prior: Integrand, rows: np.ndarray, position: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        effect, log_slope = self._mapped(rows, position)
        weight = prior(rows, effect)
        weight += log_slope
        return effect, weight

    def _mapped(self, rows: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the effect, and the log of its derivative."""
        end, *other = (each[rows] for each in self._ends)
        if not other:
            distance = vector_math.exp(position.copy())
            return end - distance if self.lower is None else end + distance, position
        span, odds_against = other[0] - end, vector_math.exp(-position)
        share = odds_against + 1
        np.reciprocal(share, out=share)
        effect = share * span
        odds_against *= share
        odds_against *= effect
        effect += end
        return effect, vector_math.log(odds_against)
