"""Score each part of a variable, and join the results."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from pymc_surprisal.messages import PosteriorWarning, warn
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.observations.from_model import read_outcomes
from pymc_surprisal.model.observations.outcome import Outcome, ReadOptions
from pymc_surprisal.pipeline.expected import expected_values, joined
from pymc_surprisal.pipeline.options import ScoringOptions
from pymc_surprisal.pipeline.surprisals import compute_surprisals
from pymc_surprisal.protocols import Modelled
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.stats.over_draws import diagnostics
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_y.expectations import Expectations


def read_checked(to_score: DataToScore, request: ReadOptions) -> Sequence[Outcome]:
    """Read the variables to score, and warn if the draws do not suit the density."""
    outcomes = read_outcomes(to_score, request)
    fitted = [part for each in outcomes for part in each.parts if not part.is_out_of_sample]
    has_draws = any(part.likelihood.n_draws > 1 for part in fitted)
    if DENSITIES[request.density].leaves_out and has_draws and to_score.fit.looks_variational:
        warn(
            "These draws look like those of a variational fit, which does not support the "
            "weighting of density='loo' well. Use density='predictive', or sample with MCMC.",
            PosteriorWarning,
        )
    return outcomes


def score_outcomes(
    outcomes: Sequence[Outcome], options: ScoringOptions, seed: int
) -> dict[str, Scored]:
    """Score each variable, with a seed of its own."""
    seeds = np.random.default_rng(seed).integers(2**30, size=len(outcomes))
    return {
        each.name: score_outcome(each, options, int(own))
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


def score_outcome(outcome: Outcome, options: ScoringOptions, seed: int) -> Scored:
    """Compute the surprisals of one variable, and warn of those that cannot be trusted."""
    out_of_sample = replace(options, density=DENSITIES[options.density].out_of_sample)
    results = [
        compute_surprisals(
            part.likelihood, out_of_sample if part.is_out_of_sample else options, seed
        )
        for part in outcome.parts
    ]
    surprisal = joined([result.surprisal for result in results])
    if outcome.integrated:
        surprisal.attrs["integrated"] = ", ".join(outcome.integrated)
    likelihood = outcome.parts[0].likelihood
    if isinstance(likelihood, Modelled) and likelihood.mixes_masses_with_densities():
        surprisal.attrs["mixes_masses"] = 1
    diagnostics.report_undefined([part.likelihood for part in outcome.parts], surprisal)
    n_scores, pareto_k = int(surprisal.count()), None
    if weighted := [result.pareto_k for result in results if result.pareto_k is not None]:
        pareto_k = joined(weighted)
        diagnostics.warn_of_high_pareto_k(outcome.name, pareto_k, n_scores)
    parts = [result.expectations for result in results if result.expectations is not None]
    if not parts:
        return Scored(outcome.observed, surprisal, pareto_k, None, outcome.extras)
    extras, optional = expected_values(parts, options, options.expects_assumed(n_scores))
    observed, order = outcome.observed, parts[0].likelihood.category_order()
    if observed is not None and order is not None:
        observed = observed.assign_attrs(outcome=order)
    extras = {**outcome.extras, **extras}
    return Scored(observed, surprisal, pareto_k, partial(_assumed, parts), extras, optional)


def _assumed(parts: Sequence[Expectations]) -> xr.DataArray:
    """Return the model's own probabilities, with attrs that say how the parts' were found."""
    found = [part.assumed_probability() for part in parts]
    whole = joined(found)
    methods = [each.attrs["assumed_method"] for each in found if "assumed_method" in each.attrs]
    if methods:
        distinct = dict.fromkeys(" and ".join(methods).split(" and "))
        whole.attrs["assumed_method"] = " and ".join(distinct)
    if floors := [each.attrs["floor"] for each in found if "floor" in each.attrs]:
        whole.attrs["floor"] = max(floors)
    return whole
