"""What a refit takes from the fit that it was given: its chains' last draws, or all of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from pymc_surprisal.graph.rewrite import has_dims
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.variables.left_out import left_any_out

Start = dict[str, np.ndarray]
"""Values of free variables, on their natural scale."""


@dataclass(frozen=True)
class FreeDraws:
    """The draws of those free variables that a posterior has, as the PyMC model means them."""

    values: Mapping[str, np.ndarray]
    """With the draws on the last axis."""
    chains: np.ndarray
    """The chain that each draw belongs to."""

    @classmethod
    def of(cls, fit: FittedModel) -> Self:
        """Read them, or raise ValueError if the posterior does not suit the model."""
        reader = ParameterDraws(DataToScore(fit))
        names = [rv.name for rv in fit.model.free_RVs if rv.name in reader.posterior]
        return cls({name: reader.of(name) for name in names}, reader.posterior.chains())


def chain_ends(fit: FittedModel) -> list[Start]:
    """Return the last draw of each chain, or none if the fit was without some of the data.

    Those data count again, and may be impossible at its draws.
    """
    if "posterior" not in fit.groups or left_any_out(fit.groups):
        return []
    draws = FreeDraws.of(fit)
    # PyMC takes no start for a variable with named dims.
    usable = {name: x for name, x in draws.values.items() if not has_dims(fit.model[name])}
    lasts = [np.flatnonzero(draws.chains == chain)[-1] for chain in np.unique(draws.chains)]
    return [{name: values[..., last] for name, values in usable.items()} for last in lasts]


def is_complete_mcmc(fit: FittedModel) -> bool:
    """Say whether the fit is what a sampler returned for all the data, with every free variable."""
    posterior, statistics, observed = (
        fit.groups.get(name, xr.Dataset())
        for name in ("posterior", "sample_stats", "observed_data")
    )
    is_sampled = "diverging" in statistics or "tuning_steps" in statistics.attrs
    needed = {rv.name for rv in fit.model.free_RVs}
    if fit.bambi_model is not None:
        needed -= {f"{effect.name}_offset" for effect in bambi.stored_effects(fit.model)}
    has_all = needed <= set(posterior) and {"chain", "draw"} <= set(posterior.dims)
    return is_sampled and has_all and bool(observed.data_vars) and not left_any_out(fit.groups)
