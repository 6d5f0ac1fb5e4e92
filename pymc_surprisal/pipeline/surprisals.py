"""From one likelihood to its surprisals, and to what else can be asked of the same f."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_surprisal.model.effects.integrated_likelihood import IntegratedLikelihood
from pymc_surprisal.pipeline.options import ScoringOptions
from pymc_surprisal.protocols import Likelihood, Modelled
from pymc_surprisal.stats.over_draws import diagnostics
from pymc_surprisal.stats.over_draws.accumulators import MeanLog
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_draws.psis import good_k
from pymc_surprisal.stats.over_draws.reduction import reduce_over_draws
from pymc_surprisal.stats.over_y.expectations import Expectations
from pymc_surprisal.stats.over_y.simulate_groups import PairedExpectations


@dataclass(frozen=True)
class Surprisals:
    """The results for one part of a variable, labelled like its data and NaN outside that part."""

    surprisal: xr.DataArray
    pareto_k: xr.DataArray | None
    expectations: Expectations | None = None
    """Answers further questions about each f. None without a model."""


def compute_surprisals(likelihood: Likelihood, options: ScoringOptions, seed: int) -> Surprisals:
    """Reduce a likelihood over the draws, as its density asks."""
    if not isinstance(likelihood, Modelled):
        _refuse_without_model(likelihood, options)
        surprisal, pareto_k = _reduce(likelihood, options)
        return Surprisals(likelihood.label(surprisal), pareto_k)

    takes_mean = _takes_mean(likelihood, options)
    used = likelihood.at_mean() if takes_mean else likelihood
    surprisal, pareto_k = _reduce(used, options)
    if takes_mean:
        diagnostics.check_posterior_mean(likelihood, surprisal, options.workers)
    surprisal = diagnostics.without_invalid(used, surprisal, options.workers)
    kind = PairedExpectations if isinstance(used, IntegratedLikelihood) else Expectations
    expectations = kind(used, options.density, surprisal, options.workers, seed)
    shown = expectations.standardized() if options.standardize else surprisal
    return Surprisals(used.label(shown), pareto_k, expectations)


def _reduce(
    likelihood: Likelihood, options: ScoringOptions
) -> tuple[np.ndarray, xr.DataArray | None]:
    """Return the flat surprisals, and the labelled Pareto k if the draws were weighted."""
    accumulator = DENSITIES[options.density].accumulator(likelihood.n_draws)
    workers, title = options.workers, f"Scoring {likelihood.name}"
    surprisal, *more = reduce_over_draws(
        likelihood.log_density(), likelihood.observations, accumulator, workers, title
    ).T
    if isinstance(accumulator, MeanLog):
        return diagnostics.without_infinite_draws(likelihood, accumulator, surprisal, workers), None
    return surprisal, likelihood.label(more[0]).assign_attrs(good_k=good_k(likelihood.n_draws))


def _takes_mean(likelihood: Likelihood, options: ScoringOptions) -> bool:
    return DENSITIES[options.density].at_posterior_mean and likelihood.n_draws > 1


def _refuse_without_model(likelihood: Likelihood, options: ScoringOptions) -> None:
    asked = {
        "interval": options.interval is not None,
        options.residuals_option: options.residuals,
        "standardize=True": options.standardize,
        "density='posterior_mean'": _takes_mean(likelihood, options),
    }
    for option, is_asked in asked.items():
        if is_asked:
            raise ValueError(
                f"{option} needs the model, and only a log_likelihood group was given. Pass the "
                "model as the second argument, or leave the option out."
            )
