"""Tell surprising observations apart from surprisals that cannot be trusted."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_surprisal.messages import (
    DensityWarning,
    ParetoKWarning,
    PosteriorWarning,
    TailWarning,
    listing,
    warn,
)
from pymc_surprisal.protocols import Likelihood, LogDensity, Modelled
from pymc_surprisal.stats.over_draws.accumulators import MeanLog, OverFiniteDraws
from pymc_surprisal.stats.over_draws.reduction import reduce_over_draws
from pymc_surprisal.utils.parallel.workers import Workers

_DRAWS_TO_COMPARE = 20


def without_invalid(likelihood: Modelled, surprisal: np.ndarray, workers: Workers) -> np.ndarray:
    """Turn an infinite surprisal into NaN where the parameters are at fault, not the value."""
    if not (infinite := np.flatnonzero(np.isposinf(surprisal))).size:
        return surprisal
    marked = likelihood.log_density(mark_invalid=True)
    surprisal = surprisal.copy()
    surprisal[infinite[np.isnan(_mean_log(marked, likelihood.observations[infinite], workers))]] = (
        np.nan
    )
    return surprisal


def without_infinite_draws(
    likelihood: Likelihood, mean: MeanLog, surprisal: np.ndarray, workers: Workers
) -> np.ndarray:
    """Keep one infinite density, as from a normaliser that underflowed, from erasing a score."""
    if not (erased := np.flatnonzero(np.isneginf(surprisal))).size:
        return surprisal
    density, observations = likelihood.log_density(), likelihood.observations[erased]
    surprisal = surprisal.copy()
    surprisal[erased] = reduce_over_draws(
        density, observations, OverFiniteDraws(mean), workers.silent(), "Checking"
    )[:, 0]
    if count := np.count_nonzero(surprisal[erased] != -np.inf):
        warn(
            f"The log-density of {count:,} observations of {likelihood.name!r} is +inf in some "
            "draws but not in all, so their surprisals come from the other draws. Look for a "
            "value at a pole of the density, or a truncation far out in its tail.",
            DensityWarning,
        )
    return surprisal


def check_posterior_mean(likelihood: Modelled, at_mean: np.ndarray, workers: Workers) -> None:
    """Compare the surprisals at the posterior mean with those under a few real draws."""
    few = likelihood.thinned(_DRAWS_TO_COMPARE)
    typical = _mean_log(few.log_density(), likelihood.observations, workers)
    at_mean, typical = at_mean[np.isfinite(typical)], typical[np.isfinite(typical)]
    if not np.isfinite(at_mean).all():
        raise ValueError(
            f"The posterior mean is no valid parameter for {np.sum(~np.isfinite(at_mean)):,} "
            f"observations of {likelihood.name!r}, although the draws are{_needs(likelihood)}. "
            "Use density='loo' or 'predictive', which do not average the parameters."
        )
    # The mean of a posterior with one mode fits the data better than a typical draw does.
    if (at_mean - typical).sum() > 5 + 0.02 * len(typical):
        warn(
            f"The posterior mean fits {likelihood.name!r} much worse than single draws do, so it "
            "may describe none of them, as with several modes or an angle. Use density='loo' or "
            "'predictive'.",
            PosteriorWarning,
        )


def report_undefined(parts: Sequence[Likelihood], surprisal: xr.DataArray) -> None:
    """Say which observations have no surprisal, and refuse if none has one."""
    if (n_defined := surprisal.count()) == sum(len(part.observations) for part in parts):
        return
    cause = (
        "the log-density is NaN or the parameters are invalid in at least one draw"
        f"{_needs(parts[0])}. Look for NaN in the predictors, and check that the posterior "
        "belongs to this model."
    )
    if not n_defined:
        raise ValueError(f"No observation of {parts[0].name!r} has a surprisal: {cause}")
    marks = [part.label(np.ones(len(part.observations))).notnull().values for part in parts]
    is_undefined = (surprisal.isnull() & np.any(marks, axis=0)).to_series()
    places = is_undefined.index[is_undefined]
    warn(f"The surprisal of {parts[0].name!r} is NaN at {listing(places)}: {cause}", DensityWarning)


def warn_of_high_pareto_k(name: str, pareto_k: xr.DataArray, n_scores: int) -> None:
    """Warn if many observations have a high Pareto k. At a few outliers it is normal."""
    limit = pareto_k.attrs["good_k"]
    if (n_high := int((pareto_k > limit).sum())) > n_scores / 10:
        warn(
            f"{n_high:,} of {n_scores:,} observations of {name!r} have a Pareto k above "
            f"{limit:.2f}, so their leave-one-out surprisals are probably understated. Take more "
            "draws, or leave the suspects out with `refit`, after which they need no weights.",
            ParetoKWarning,
        )


def warn_of_atoms(likelihood: Modelled, groups: np.ndarray | None = None) -> None:
    """Warn if masses are compared with densities. ``groups`` has a code for each score."""
    if not likelihood.mixes_masses_with_densities():
        return
    if groups is not None and likelihood.candidate_density() is not None:
        has_mass = (likelihood.atoms() == likelihood.values()[:, None]).any(axis=1)
        if not np.intersect1d(groups[has_mass], groups[~has_mass]).size:
            return
    warn(
        f"The likelihood of {likelihood.name!r} is censored or has a hurdle, so some "
        "observations have a mass and others a density. How the two kinds rank against each "
        "other depends on the units of the data. Score with tail='assumed', which is free of "
        "units, or give each kind its own tail with `by=`, an indicator of the censored or zero "
        "values.",
        TailWarning,
    )


def _mean_log(density: LogDensity, observations: np.ndarray, workers: Workers) -> np.ndarray:
    accumulator = MeanLog(density.n_draws)
    return reduce_over_draws(density, observations, accumulator, workers.silent(), "Checking")[:, 0]


def _needs(likelihood: Likelihood) -> str:
    requirements = likelihood.requirements if isinstance(likelihood, Modelled) else []
    return f" (required: {'; '.join(requirements)})" if requirements else ""
