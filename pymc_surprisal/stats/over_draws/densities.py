"""What each choice of ``density`` decides.

f is the distribution against which an observation is scored: a mixture of its likelihood over the
posterior draws. The choices differ in how they weight the draws, and in whether there is one f.
"""

from collections.abc import Callable
from dataclasses import dataclass

from pymc_surprisal.aliases import Density
from pymc_surprisal.stats.over_draws.accumulators import (
    Accumulator,
    LeaveOneOut,
    MeanLog,
    Predictive,
)


@dataclass(frozen=True)
class DensityTraits:
    """All that the rest of the package needs to know of one choice."""

    accumulator: Callable[[int], Accumulator]
    """Makes the reduction of log-densities over this number of draws."""
    out_of_sample: Density
    """The choice that takes its place for an observation that was not in the fit."""
    leaves_out: bool = False
    """Whether the draws are weighted so as to leave each observation out of its own f."""
    has_single_f: bool = True
    """If not, there are no quantiles, residuals or tail probabilities of the model's own."""
    at_posterior_mean: bool = False
    """Whether the mean of the parameters takes the place of the draws."""


DENSITIES: dict[Density, DensityTraits] = {
    "loo": DensityTraits(LeaveOneOut, "predictive", leaves_out=True),
    "predictive": DensityTraits(Predictive, "predictive"),
    "mean_log": DensityTraits(MeanLog, "mean_log", has_single_f=False),
    "posterior_mean": DensityTraits(MeanLog, "posterior_mean", at_posterior_mean=True),
}
