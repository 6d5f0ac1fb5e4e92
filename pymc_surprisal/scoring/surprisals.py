"""From one likelihood to its surprisals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_surprisal.densities import diagnostics
from pymc_surprisal.densities.accumulators import Accumulator, LeaveOneOut, MeanLog, Predictive
from pymc_surprisal.densities.psis import good_k
from pymc_surprisal.densities.reduction import reduce_over_draws
from pymc_surprisal.integrals.expectations import Expectations
from pymc_surprisal.integrals.paired import PairedExpectations
from pymc_surprisal.latent.compound import CompoundLikelihood
from pymc_surprisal.protocols import Likelihood, Modelled
from pymc_surprisal.tasks.workers import Workers

DENSITIES: dict[str, Callable[[int], Accumulator]] = {
    "loo": LeaveOneOut,
    "predictive": Predictive,
    "mean_log": MeanLog,
    "posterior_mean": MeanLog,
}


@dataclass(frozen=True)
class Surprisals:
    """One variable's results, labelled like its data."""

    surprisal: xr.DataArray
    pareto_k: xr.DataArray | None
    assumed: Callable[[], xr.DataArray] | None
    """Computes the model's own tail probabilities. None without a model."""
    quantiles: Callable[[Sequence[float]], list[xr.DataArray]] | None = None
    """Computes quantiles of each f, labelled like the data."""


def compute_surprisals(
    likelihood: Likelihood, density: str, standardize: bool, workers: Workers, seed: int
) -> Surprisals:
    """Compute the surprisals under one of ``DENSITIES``."""
    if not isinstance(likelihood, Modelled):
        _refuse_without_model(likelihood, density, standardize)
        surprisal, pareto_k = _reduce(likelihood, density, workers)
        return Surprisals(likelihood.label(surprisal), pareto_k, None)

    takes_mean = density == "posterior_mean" and likelihood.n_draws > 1
    used = likelihood.at_mean() if takes_mean else likelihood
    surprisal, pareto_k = _reduce(used, density, workers)
    if takes_mean:
        diagnostics.check_posterior_mean(likelihood, surprisal, workers)
    surprisal = diagnostics.without_invalid(used, surprisal, workers)
    kind = PairedExpectations if isinstance(used, CompoundLikelihood) else Expectations
    expectations = kind(used, density, surprisal, workers, seed)
    shown = expectations.standardized() if standardize else surprisal

    def quantiles(levels: Sequence[float]) -> list[xr.DataArray]:
        return [used.label_numbers(each) for each in expectations.quantiles(levels)]

    return Surprisals(used.label(shown), pareto_k, expectations.assumed_probability, quantiles)


def _reduce(
    likelihood: Likelihood, density: str, workers: Workers
) -> tuple[np.ndarray, xr.DataArray | None]:
    accumulator, title = DENSITIES[density](likelihood.n_draws), f"Scoring {likelihood.name}"
    surprisal, *more = reduce_over_draws(
        likelihood.log_density(), likelihood.points, accumulator, workers, title
    ).T
    if isinstance(accumulator, MeanLog):
        return diagnostics.without_infinite_draws(likelihood, accumulator, surprisal, workers), None
    return surprisal, likelihood.label(more[0]).assign_attrs(good_k=good_k(likelihood.n_draws))


def _refuse_without_model(likelihood: Likelihood, density: str, standardize: bool) -> None:
    if standardize or (density == "posterior_mean" and likelihood.n_draws > 1):
        option = "standardize=True" if standardize else "density='posterior_mean'"
        raise ValueError(
            f"{option} needs the model, and only a log_likelihood group was given. Pass the model "
            "as the second argument, or leave the option out."
        )
