"""A log-density with one effect of each observation integrated over its prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.effects.conditional_prior import Draws, Prior
from pymc_surprisal.protocols import Checkpoint
from pymc_surprisal.stats.over_effect import trapezoid
from pymc_surprisal.stats.over_effect.bounded_priors import RealLine
from pymc_surprisal.stats.over_effect.find_peaks import (
    Integrand,
    Search,
    beside_likelihood,
    climb,
    scanned,
)

_MASS_DRAWS = 8


@dataclass(frozen=True)
class Marginal:
    """See ``protocols.LogDensity``. It takes trial values if ``likelihood`` does."""

    likelihood: Program
    prior: Prior
    draws: Draws
    search: Search = Search.ONE

    @property
    def n_draws(self) -> int:
        return self.likelihood.n_draws

    @property
    def values_per_draw(self) -> int:
        return self.likelihood.values_per_draw + self.prior.log_density.values_per_draw

    @property
    def values_per_cell(self) -> int:
        # The integral holds a dozen arrays of a tile's size, which should stay in cache.
        return max(self.likelihood.values_per_cell, self.prior.log_density.values_per_cell, 4)

    @property
    def values_per_observation(self) -> int:
        return self.likelihood.values_per_observation

    def at_draws(self, draws: range, observations: np.ndarray, checkpoint: Checkpoint) -> Any:
        assert self.likelihood.effect is not None
        parameter, owned = self.likelihood.effect[0], self.likelihood.effect[1].ravel()
        prior, *terms = _prior_at(self.prior, self.draws, draws, owned[observations], checkpoint)
        likelihood = self.likelihood.at_draws(draws, observations, checkpoint)
        drawn = np.atleast_2d(self.draws[parameter])[..., draws.start : draws.stop]

        def tile(observations: np.ndarray) -> Any:
            elements = owned[observations]
            cells = _Cells(
                likelihood(observations),
                prior(elements),
                drawn[np.unravel_index(elements, drawn.shape[:-1])],
                *(each and each(elements) for each in terms),
            )
            solve = partial(cells.solve, "float" in parameter.dtype, self.search, checkpoint)
            return solve if self.likelihood.candidate else solve(np.arange(len(observations)), None)

        return tile


@dataclass(frozen=True)
class _Cells:
    """A tile of observations by draws."""

    likelihood: Callable[..., np.ndarray]
    prior: Callable[..., np.ndarray]
    drawn: np.ndarray
    centre: Any
    lower: Any
    upper: Any

    def solve(
        self,
        is_real: bool,
        search: Search,
        checkpoint: Checkpoint,
        rows: np.ndarray,
        values: np.ndarray | None,
    ) -> np.ndarray:
        def likelihood(some: np.ndarray, effect: np.ndarray) -> np.ndarray:
            checkpoint()
            return self.likelihood(rows[some], None if values is None else values[some], effect)

        def prior(some: np.ndarray, effect: np.ndarray) -> np.ndarray:
            return self.prior(rows[some], effect)

        drawn = self.drawn[rows].astype(float)
        centre = drawn if self.centre is None else self.centre[rows]
        with np.errstate(all="ignore"):
            if is_real:
                line = RealLine(*(None if x is None else x[rows] for x in (self.lower, self.upper)))
                result = _over_line(prior, likelihood, line, centre, drawn, search)
            else:
                result = trapezoid.integer_sum(prior, likelihood, centre)
        # Far out NaN stands for overflow. Only at a draw does it show an undefined density.
        if (empty := np.flatnonzero(np.isneginf(result).any(axis=1))).size:
            at_draw = likelihood(empty, self.drawn[rows[empty]])
            result[empty] = np.where(np.isnan(at_draw), np.nan, result[empty])
        if values is not None:
            # An integral over y would take the noise down there for modes.
            np.maximum(result, trapezoid.REMOTE, out=result, where=np.isfinite(result))
        return result


def _over_line(
    prior: Integrand,
    likelihood: Integrand,
    line: RealLine,
    centre: np.ndarray,
    drawn: np.ndarray,
    search: Search,
) -> np.ndarray:
    def likelihood_alone(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        return _finite_or_zero(likelihood(rows, line.effect(rows, position)))

    def prior_alone(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        return _finite_or_zero(line.weighed(prior, rows, position)[1])

    def integrand(rows: np.ndarray, position: np.ndarray) -> np.ndarray:
        effect, weight = line.weighed(prior, rows, position)
        logs = likelihood(rows, effect)
        return _finite_or_zero(np.add(logs, weight, out=logs))

    first = climb(integrand, line.position(centre))
    if (is_lost := np.isneginf(first.height)).any():  # The likelihood rules out the prior's centre.
        start = np.where(is_lost, line.position(drawn), first.position)
        first = climb(integrand, start, np.where(is_lost, 1, first.width))
    peaks = [first]
    if search is not Search.ONE:
        peaks.append(beside_likelihood(integrand, likelihood_alone, first))
    if search is Search.SCAN:
        peaks += scanned(integrand, climb(prior_alone, line.position(centre)), first)
    return trapezoid.integral_over_peaks(integrand, peaks)


def _finite_or_zero(logs: np.ndarray) -> np.ndarray:
    """Overflow far out, or a pole at an end, holds no mass."""
    if not logs.max() < np.inf:
        logs[~(logs < np.inf)] = -np.inf
    return logs


def total_mass(prior: Prior, draws: Draws, drawn: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """Integrate the prior alone in the first draws, to see that it is a proper density."""
    n_draws = min(_MASS_DRAWS, drawn.shape[-1])
    prepared = _prior_at(prior, draws, range(n_draws), elements, lambda: None)
    log_density, *terms = (each and each(elements) for each in prepared)
    first = drawn[..., :n_draws].reshape(-1, n_draws)[elements]
    cells = _Cells(lambda rows, *_: np.zeros((len(rows), n_draws)), log_density, first, *terms)
    rows = np.arange(len(elements))
    return np.exp(cells.solve(drawn.dtype.kind == "f", Search.SCAN, lambda: None, rows, None))


def _prior_at(
    prior: Prior, draws: Draws, chosen: range, elements: np.ndarray, checkpoint: Checkpoint
) -> list[Any]:
    """Prepare the prior's log-density, centre and bounds, of which the last three may be None."""
    programs = prior.log_density, prior.centre, prior.lower, prior.upper
    return [x and x.with_draws(draws).at_draws(chosen, elements, checkpoint) for x in programs]
