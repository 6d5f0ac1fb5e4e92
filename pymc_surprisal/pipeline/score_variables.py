"""Score each part of a variable, and join the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Density
from pymc_surprisal.messages import AssumedUnavailable, PosteriorWarning, warn
from pymc_surprisal.model.effects.integrated_likelihood import IntegratedLikelihood
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.observations.from_model import read_outcomes
from pymc_surprisal.model.observations.outcome import Outcome, OutcomePart, ReadOptions
from pymc_surprisal.pipeline.options import DENSITIES, ScoringOptions
from pymc_surprisal.protocols import Likelihood, Modelled
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.stats.over_draws import diagnostics
from pymc_surprisal.stats.over_draws.accumulators import MeanLog
from pymc_surprisal.stats.over_draws.psis import good_k
from pymc_surprisal.stats.over_draws.reduction import reduce_over_draws
from pymc_surprisal.stats.over_y.expectations import Expectations
from pymc_surprisal.stats.over_y.simulate_groups import PairedExpectations
from pymc_surprisal.utils.parallel.workers import Workers


@dataclass(frozen=True)
class Surprisals:
    """One variable's results, labelled like its data."""

    surprisal: xr.DataArray
    pareto_k: xr.DataArray | None
    assumed: Callable[[], xr.DataArray] | None
    """Computes the model's own tail probabilities. None without a model."""
    quantiles: Callable[[Sequence[float]], list[xr.DataArray]] | None = None
    """Computes quantiles of each f, labelled like the data."""


def read_checked(to_score: DataToScore, request: ReadOptions) -> Sequence[Outcome]:
    """Read the variables to score, and warn if the draws do not suit the density."""
    outcomes = read_outcomes(to_score, request)
    weighted = [
        part.likelihood for each in outcomes for part in each.parts if not part.is_out_of_sample
    ]
    if (
        request.density == "loo"
        and to_score.fit.looks_variational
        and any(x.n_draws > 1 for x in weighted)
    ):
        warn(
            "These draws look like those of a variational fit, which does not support the "
            "weighting of density='loo' well. Use density='predictive', or sample with MCMC.",
            PosteriorWarning,
        )
    return outcomes


def score_outcomes(
    outcomes: Sequence[Outcome], method: ScoringOptions, seed: int
) -> dict[str, Scored]:
    """Score each variable, with a seed of its own."""
    seeds = np.random.default_rng(seed).integers(2**30, size=len(outcomes))
    return {
        each.name: score_outcome(each, method, int(own))
        for each, own in zip(outcomes, seeds, strict=True)
    }


def warn_of_masses(outcome: Outcome, keys: xr.DataArray | None) -> None:
    """Warn if a tail is learned from masses and densities together. ``keys`` tell tails apart."""
    likelihood = outcome.parts[0].likelihood
    if not isinstance(likelihood, Modelled):
        return
    groups = None
    if keys is not None:
        numbers = likelihood.label(np.arange(len(likelihood.observations))).values.ravel()
        groups = keys.values.ravel()[np.argsort(numbers)[: len(likelihood.observations)]]
    diagnostics.warn_of_atoms(likelihood, groups)


def score_outcome(outcome: Outcome, method: ScoringOptions, seed: int) -> Scored:
    """Compute the surprisals of one variable, and warn of those that cannot be trusted."""
    if method.interval is not None and not isinstance(outcome.parts[0].likelihood, Modelled):
        raise ValueError(
            "interval needs the model, and only a log_likelihood group was given. Pass the model "
            "as the second argument, or leave the option out."
        )
    results = [
        compute_surprisals(
            part.likelihood,
            _density_of(part, method.density),
            method.standardize,
            method.workers,
            seed,
        )
        for part in outcome.parts
    ]
    surprisal = _joined([result.surprisal for result in results])
    if outcome.integrated:
        surprisal.attrs["integrated"] = ", ".join(outcome.integrated)
    diagnostics.report_undefined([part.likelihood for part in outcome.parts], surprisal)
    pareto_k = None
    if weighted := [result.pareto_k for result in results if result.pareto_k is not None]:
        pareto_k = _joined(weighted)
        diagnostics.warn_of_high_pareto_k(outcome.name, pareto_k, int(surprisal.count()))
    assumed = None if results[0].assumed is None else partial(_assumed, results)
    expected = {} if method.interval is None else _expected(results, float(method.interval))
    return Scored(outcome.observed, surprisal, pareto_k, assumed, {**outcome.extras, **expected})


def _expected(results: Sequence[Surprisals], interval: float) -> dict[str, xr.DataArray]:
    levels = 0.5, (1 - interval) / 2, (1 + interval) / 2
    try:
        by_part = [result.quantiles(levels) for result in results if result.quantiles]
    except AssumedUnavailable as error:
        raise ValueError(
            f"interval needs the quantiles of each observation. {error} Leave interval out, or "
            "leave that variable out with `var_names`."
        ) from error
    median, lower, upper = map(_joined, zip(*by_part, strict=True))
    median.attrs["interval"] = interval
    return {"expected": median, "expected_lower": lower, "expected_upper": upper}


def _density_of(part: OutcomePart, density: Density) -> Density:
    # What was not in the fit needs no weights to leave it out.
    return "predictive" if part.is_out_of_sample and density == "loo" else density


def _assumed(results: Sequence[Surprisals]) -> xr.DataArray:
    parts = [result.assumed() for result in results if result.assumed is not None]
    joined = _joined(parts)
    methods = [part.attrs["assumed_method"] for part in parts if "assumed_method" in part.attrs]
    if methods:
        joined.attrs["assumed_method"] = " and ".join(
            dict.fromkeys(" and ".join(methods).split(" and "))
        )
    if floors := [part.attrs["floor"] for part in parts if "floor" in part.attrs]:
        joined.attrs["floor"] = max(floors)
    return joined


def _joined(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """Each part is NaN outside its own observations."""
    if len(parts) == 1:
        return parts[0]
    return parts[0].copy(data=np.fmax.reduce([part.values for part in parts]))


def compute_surprisals(
    likelihood: Likelihood, density: Density, standardize: bool, workers: Workers, seed: int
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
    kind = PairedExpectations if isinstance(used, IntegratedLikelihood) else Expectations
    expectations = kind(used, density, surprisal, workers, seed)
    shown = expectations.standardized() if standardize else surprisal

    def quantiles(levels: Sequence[float]) -> list[xr.DataArray]:
        return [used.label_numbers(each) for each in expectations.quantiles(levels)]

    return Surprisals(used.label(shown), pareto_k, expectations.assumed_probability, quantiles)


def _reduce(
    likelihood: Likelihood, density: Density, workers: Workers
) -> tuple[np.ndarray, xr.DataArray | None]:
    accumulator, title = DENSITIES[density](likelihood.n_draws), f"Scoring {likelihood.name}"
    surprisal, *more = reduce_over_draws(
        likelihood.log_density(), likelihood.observations, accumulator, workers, title
    ).T
    if isinstance(accumulator, MeanLog):
        return diagnostics.without_infinite_draws(likelihood, accumulator, surprisal, workers), None
    return surprisal, likelihood.label(more[0]).assign_attrs(good_k=good_k(likelihood.n_draws))


def _refuse_without_model(likelihood: Likelihood, density: Density, standardize: bool) -> None:
    if standardize or (density == "posterior_mean" and likelihood.n_draws > 1):
        option = "standardize=True" if standardize else "density='posterior_mean'"
        raise ValueError(
            f"{option} needs the model, and only a log_likelihood group was given. Pass the model "
            "as the second argument, or leave the option out."
        )
