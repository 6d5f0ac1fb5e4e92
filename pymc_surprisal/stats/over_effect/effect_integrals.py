"""Integrate prior times likelihood over the effects of a tile of observations by draws.

Discrete effects are summed over, one inside the other. The real ones are then integrated together:
a single one by the trapezoid rule, which copes with any shape, and several by Gauss-Hermite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_surprisal.protocols import Checkpoint
from pymc_surprisal.stats.over_effect import gauss_hermite, trapezoid
from pymc_surprisal.stats.over_effect.bounded_priors import RealLine
from pymc_surprisal.stats.over_effect.find_peaks import (
    Integrand,
    Search,
    beside_likelihood,
    climb,
    scanned,
)

LogTerm = Callable[..., np.ndarray]
"""From some rows, and the values of each effect for those, to a new (rows, draws) array of logs."""


@dataclass(frozen=True)
class Quadrature:
    """How much work an integral over real effects gets."""

    search: Search = Search.ONE
    order: int = 1
    """For several effects, the number of nodes along each axis."""
    is_smooth: bool = False
    """For one effect, whether the integrand is known to have no kink."""


@dataclass(frozen=True)
class EffectRange:
    """Where one effect lies. The arrays are (rows, draws), and a missing bound is None."""

    is_real: bool
    drawn: np.ndarray
    centre: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None

    def line(self, rows: np.ndarray) -> RealLine:
        return RealLine(*(None if end is None else end[rows] for end in (self.lower, self.upper)))


@dataclass(frozen=True)
class EffectTile:
    """The integrals of some observations under some draws."""

    likelihood: LogTerm
    """It takes candidate values of the data, or None, between the rows and the effects."""
    priors: Sequence[LogTerm]
    """One for each discrete effect, and then one for all the real ones."""
    effects: Sequence[EffectRange]
    """The discrete ones come first."""
    quadrature: Quadrature
    checkpoint: Checkpoint
    lacks_constant: bool = False
    """Whether the prior of the real effects has still to be divided by its integral."""

    def __call__(self, rows: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return the log-density of these rows' data, or of a candidate value for each."""
        with np.errstate(all="ignore"):
            result = self._integral(rows, values, [])
            if self.lacks_constant:
                result -= self._log_prior_mass[rows]
        # Far out NaN stands for overflow. Only at a draw does it show an undefined density.
        if (empty := np.flatnonzero(np.isneginf(result).any(axis=1))).size:
            drawn = (effect.drawn[rows[empty]] for effect in self.effects)
            at_draw = self.likelihood(rows[empty], _some(values, empty), *drawn)
            result[empty] = np.where(np.isnan(at_draw), np.nan, result[empty])
        if values is not None:
            # An integral over y would take the noise down there for modes.
            np.maximum(result, trapezoid.REMOTE, out=result, where=np.isfinite(result))
        return result

    def _integral(
        self, rows: np.ndarray, values: np.ndarray | None, outer: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Integrate over the effects that follow the ``outer`` ones, whose values are given."""

        def likelihood(some: np.ndarray, *inner: np.ndarray) -> np.ndarray:
            self.checkpoint()
            given = [*(each[some] for each in outer), *inner]
            if len(given) < len(self.effects):
                return self._integral(rows[some], _some(values, some), given)
            return self.likelihood(rows[some], _some(values, some), *given)

        def prior(some: np.ndarray, *inner: np.ndarray) -> np.ndarray:
            return self.priors[len(outer)](rows[some], *inner)

        effect = self.effects[len(outer)]
        if effect.is_real:
            return self._over_reals(prior, likelihood, rows, self.quadrature)
        return trapezoid.integer_sum(prior, likelihood, effect.centre[rows])

    def _over_reals(
        self, prior: LogTerm, likelihood: LogTerm, rows: np.ndarray, quadrature: Quadrature
    ) -> np.ndarray:
        effects = [effect for effect in self.effects if effect.is_real]
        lines = [effect.line(rows) for effect in effects]
        pairs = list(zip(lines, effects, strict=True))
        centre = np.stack([line.position(effect.centre[rows]) for line, effect in pairs])
        drawn = np.stack([line.position(effect.drawn[rows]) for line, effect in pairs])
        if len(lines) == 1:
            return _over_line(prior, likelihood, lines[0], centre[0], drawn[0], quadrature)
        return _over_lines(prior, likelihood, lines, centre, drawn, quadrature)

    @cached_property
    def _log_prior_mass(self) -> np.ndarray:
        """Integrate the prior alone. That also conditions a row on its elements that stay."""
        n_rows, n_draws = self.effects[0].drawn.shape
        return self._over_reals(
            self.priors[-1],
            lambda some, *_: np.zeros((len(some), n_draws)),
            np.arange(n_rows),
            Quadrature(Search.ONE, self.quadrature.order),
        )


def _some(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]


def _over_line(
    prior: Integrand,
    likelihood: Integrand,
    line: RealLine,
    centre: np.ndarray,
    drawn: np.ndarray,
    quadrature: Quadrature,
) -> np.ndarray:
    """Integrate over one effect. ``centre`` and ``drawn`` are positions on its line."""

    def likelihood_alone(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        return _finite_or_zero(likelihood(rows, line.effect(rows, position)))

    def prior_alone(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        return _finite_or_zero(line.weighed(prior, rows, position)[1])

    def integrand(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        effect, weight = line.weighed(prior, rows, position)
        logs = likelihood(rows, effect)
        return _finite_or_zero(np.add(logs, weight, out=logs))

    first = climb(integrand, centre)
    if (is_lost := np.isneginf(first.height)).any():  # The likelihood rules out the prior's centre.
        start = np.where(is_lost, drawn, first.position)
        first = climb(integrand, start, np.where(is_lost, 1, first.width))
    peaks = [first]
    if quadrature.search is not Search.ONE:
        peaks.append(beside_likelihood(integrand, likelihood_alone, first))
    if quadrature.search is Search.SCAN:
        peaks += scanned(integrand, climb(prior_alone, centre), first)
    return trapezoid.integral_over_peaks(integrand, peaks, quadrature.is_smooth)


def _over_lines(
    prior: LogTerm,
    likelihood: LogTerm,
    lines: Sequence[RealLine],
    centre: np.ndarray,
    drawn: np.ndarray,
    quadrature: Quadrature,
) -> np.ndarray:
    """Integrate over several effects. Positions are (effects, rows, draws)."""

    def effects_at(rows: np.ndarray, position: np.ndarray) -> list[np.ndarray]:
        return [line.effect(rows, each) for line, each in zip(lines, position, strict=True)]

    def likelihood_alone(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        return _finite_or_zero(likelihood(rows, *effects_at(rows, position)))

    def integrand(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        effects = effects_at(rows, position)
        logs = likelihood(rows, *effects)
        logs += prior(rows, *effects)
        for line, each in zip(lines, position, strict=True):
            if line.is_bounded:
                logs += line.log_slope(rows, each)
        return _finite_or_zero(logs)

    first = gauss_hermite.climb_jointly(integrand, centre)
    if (is_lost := np.isneginf(first.height)).any():
        first = gauss_hermite.climb_jointly(integrand, np.where(is_lost, drawn, first.position))
    starts = []
    if quadrature.search is not Search.ONE:
        fitting = gauss_hermite.climb_each(likelihood_alone, first.position).position
        starts += [drawn, fitting]
    if quadrature.search is Search.SCAN:  # An effect that is squared has a peak on either side.
        for is_mirrored in np.eye(len(lines), dtype=bool)[..., None, None]:
            starts.append(np.where(is_mirrored, 2 * centre - first.position, first.position))
    peaks = [first, *(gauss_hermite.climb_jointly(integrand, start) for start in starts)]
    return gauss_hermite.integral_over_joint_peaks(integrand, peaks, quadrature.order)


def _finite_or_zero(logs: np.ndarray) -> np.ndarray:
    """Turn NaN and infinity into the log of zero: overflow, or a pole at an end, holds no mass."""
    if not logs.max() < np.inf:
        logs[~(logs < np.inf)] = -np.inf
    return logs
