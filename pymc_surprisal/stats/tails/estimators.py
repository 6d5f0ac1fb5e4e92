"""The tails that can be learned from a sample. Each judges finite surprisals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_surprisal.stats.tails.confidence import Band, dkw_band, fitted_band
from pymc_surprisal.stats.tails.excesses import Excesses, Sample
from pymc_surprisal.stats.tails.gpd_mle import survival
from pymc_surprisal.stats.tails.gpd_posterior import (
    VAGUE,
    GpdPosterior,
    near_exponential,
    pareto_posterior,
)


class TailFit(NamedTuple):
    """What one group's tail came to. Above the threshold, p = share x the GPD's survival."""

    tail: str
    n: int
    threshold: float = math.nan
    scale: float = math.nan
    shape: float = math.nan
    share: float = math.nan


@dataclass(frozen=True)
class EmpiricalTail:
    """The share of the sample that is at least as large."""

    sample: Sample

    @property
    def fit(self) -> TailFit:
        return TailFit("empirical", self.sample.total)

    def prob(self, surprisals: np.ndarray) -> np.ndarray:
        # A new observation counts itself, as one of the sample does.
        itself = int(self.sample.is_reference)
        return (itself + self.sample.count_at_least(surprisals)) / (itself + self.sample.total)

    def band(self, surprisals: np.ndarray, ci_prob: float) -> Band:
        return dkw_band(self.sample, surprisals, ci_prob)


@dataclass(frozen=True)
class ParetoTail:
    """A maximum-likelihood GPD above the threshold, and a constant at or below it."""

    sample: Sample
    excesses: Excesses
    scale: float
    shape: float
    cap: float  # the tail fraction, which is the probability at or below the threshold

    @property
    def share(self) -> float:
        if self.excesses.thinned_by_ties or self.excesses.fraction >= 1:
            return self.excesses.values.size / self.sample.total
        return self.cap

    @property
    def fit(self) -> TailFit:
        threshold = self.excesses.threshold
        return TailFit("gpd", self.sample.total, threshold, self.scale, self.shape, self.share)

    def prob(self, surprisals: np.ndarray) -> np.ndarray:
        prob = np.full(surprisals.size, self.cap)
        above, excess = self.excesses.locate(surprisals)
        prob[above] = self.share * survival(excess, self.scale, self.shape)
        return prob

    def band(self, surprisals: np.ndarray, ci_prob: float) -> Band:
        posterior = pareto_posterior(self.excesses.values, VAGUE)
        return fitted_band(self.sample, self.excesses, posterior, surprisals, ci_prob)


@dataclass(frozen=True)
class RobustTail:
    """An average of GPDs above the threshold, and empirical at or below it."""

    sample: Sample  # without the outliers
    excesses: Excesses
    counts: bool

    @cached_property
    def posterior(self) -> GpdPosterior:
        return pareto_posterior(self.excesses.values, near_exponential(self.excesses.values.size))

    @property
    def share(self) -> float:
        # The real share, since the nominal one could exceed the empirical p just below it.
        return self.excesses.values.size / self.sample.total

    @property
    def fit(self) -> TailFit:
        scale, shape = self.posterior.mean_scale, self.posterior.mean_shape
        threshold = self.excesses.threshold
        return TailFit("robust", self.sample.total, threshold, scale, shape, self.share)

    def prob(self, surprisals: np.ndarray) -> np.ndarray:
        prob = EmpiricalTail(self.sample).prob(surprisals)
        above, excess = self.excesses.locate(surprisals)
        prob[above] = self.share * self.posterior.survival(excess)
        return np.maximum(prob, self._mass(surprisals)) if self.counts else prob

    def band(self, surprisals: np.ndarray, ci_prob: float) -> Band:
        # p errs on the safe side by ruling out light tails. A band that did would miss them.
        posterior = pareto_posterior(self.excesses.values, VAGUE)
        return fitted_band(self.sample, self.excesses, posterior, surprisals, ci_prob)

    def _mass(self, surprisals: np.ndarray) -> np.ndarray:
        """Return the probability of each count itself, which its tail probability includes."""
        # Standardised surprisals have lost their origin. No mass is above 1, which bounds it.
        origin = min(self.sample.ordered[0], 0)
        return np.exp(-np.maximum(surprisals - origin, 0))


LearnedTail = EmpiricalTail | ParetoTail | RobustTail
