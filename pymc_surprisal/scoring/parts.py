"""Score each part of a variable, and join the results."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from pymc_surprisal.densities import diagnostics
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.protocols import Modelled
from pymc_surprisal.scores.assemble import Scored
from pymc_surprisal.scoring.options import Method
from pymc_surprisal.scoring.surprisals import Surprisals, compute_surprisals
from pymc_surprisal.targets.records import Part, Target


def score_targets(targets: Sequence[Target], method: Method, seed: int) -> dict[str, Scored]:
    """Score each variable, with a seed of its own."""
    seeds = np.random.default_rng(seed).integers(2**30, size=len(targets))
    return {
        each.name: score_target(each, method, int(own))
        for each, own in zip(targets, seeds, strict=True)
    }


def warn_of_masses(target: Target, keys: xr.DataArray | None) -> None:
    """Warn if a tail is learned from masses and densities together. ``keys`` tell tails apart."""
    likelihood = target.parts[0].likelihood
    if not isinstance(likelihood, Modelled):
        return
    groups = None
    if keys is not None:
        numbers = likelihood.label(np.arange(len(likelihood.points))).values.ravel()
        groups = keys.values.ravel()[np.argsort(numbers)[: len(likelihood.points)]]
    diagnostics.warn_of_atoms(likelihood, groups)


def score_target(target: Target, method: Method, seed: int) -> Scored:
    """Compute the surprisals of one variable, and warn of those that cannot be trusted."""
    if method.interval is not None and not isinstance(target.parts[0].likelihood, Modelled):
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
    expected = {} if method.interval is None else _expected(results, float(method.interval))
    return Scored(target.observed, surprisal, pareto_k, assumed, {**target.extras, **expected})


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
