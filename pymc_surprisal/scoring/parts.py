"""Score each part of a variable, and join the results."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from pymc_surprisal.densities import diagnostics
from pymc_surprisal.likelihood.targets import Part, Target
from pymc_surprisal.scores.assemble import Scored
from pymc_surprisal.scoring.surprisals import Surprisals, compute_surprisals
from pymc_surprisal.tasks.workers import Workers


def score_target(
    target: Target, density: str, standardize: bool, workers: Workers, seed: int
) -> Scored:
    """Compute the surprisals of one variable, and warn of those that cannot be trusted."""
    results = [
        compute_surprisals(part.likelihood, _density_of(part, density), standardize, workers, seed)
        for part in target.parts
    ]
    surprisal = _joined([result.surprisal for result in results])
    if target.integrated:
        surprisal.attrs["integrated"] = ", ".join(target.integrated)
    diagnostics.report_undefined([part.likelihood for part in target.parts], surprisal)
    pareto_k = None
    if weighted := [result.pareto_k for result in results if result.pareto_k is not None]:
        pareto_k = _joined(weighted)
        diagnostics.warn_of_high_pareto_k(target.name, pareto_k, int(surprisal.count()))
    assumed = None if results[0].assumed is None else partial(_assumed, results)
    return Scored(target.observed, surprisal, pareto_k, assumed, target.extras)


def _density_of(part: Part, density: str) -> str:
    # What was not in the fit needs no weights to leave it out.
    return "predictive" if part.is_held_out and density == "loo" else density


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
