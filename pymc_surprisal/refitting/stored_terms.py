"""The ``log_likelihood`` group of a refit, made so that ``az.loo`` is right on it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_surprisal.messages import RefitWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.variables.left_out import flattened
from pymc_surprisal.refitting.first_fit import FreeDraws
from pymc_surprisal.refitting.responses import Masks, Response


def wanted_terms(model: pm.Model, wanted: bool | Iterable[str]) -> list[str]:
    """Return the variables that the sampler's option ``log_likelihood`` asks for."""
    observed = [rv.name for rv in model.observed_RVs]
    if not isinstance(wanted, Iterable):
        return observed if wanted else []
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if unknown := [name for name in names if name not in observed]:
        raise ValueError(
            f"idata_kwargs asks for the log_likelihood of {listing(unknown)}. Choose from "
            f"{listing(observed)}, or pass True."
        )
    return names


def log_likelihood_of(
    refitted: FittedModel, names: list[str], responses: Iterable[Response], masks: Masks
) -> xr.Dataset:
    """Compute the group as the sampler would, and flatten the left-out observations' terms."""
    model, posterior = refitted.model, refitted.groups["posterior"]
    if refitted.bambi_model is not None:
        # Bambi's own compute_log_likelihood knows neither censoring nor weights.
        model = bambi.pymc_model_of(refitted.bambi_model)
        posterior = _as_sampled(replace(refitted, model=model))
    group = pm.compute_log_likelihood(
        {"posterior": posterior},
        var_names=names,
        model=model,
        extend_inferencedata=False,
        progressbar=False,
    )
    for response in responses:
        if response.rv.name in names and np.any(masks.get(response.name, False)):
            terms = _flattened_terms(group[response.rv.name], response, masks[response.name])
            group = group.assign({terms.name: terms})
    return group


def _as_sampled(fit: FittedModel) -> xr.Dataset:
    """Return a Bambi posterior with the values that its PyMC model takes."""
    stored = fit.groups["posterior"]
    sizes = stored.sizes["chain"], stored.sizes["draw"]
    variables: Mapping[str, tuple[list[str], np.ndarray]] = {
        name: (
            [*(f"{name}_dim_{axis}" for axis in range(values.ndim - 1)), "chain", "draw"],
            values.reshape(*values.shape[:-1], *sizes),
        )
        for name, values in FreeDraws.of(fit).values.items()
    }
    coords = {dim: stored[dim] for dim in ("chain", "draw")}
    return xr.Dataset(variables, coords).transpose("chain", "draw", ...)


def _flattened_terms(terms: xr.DataArray, response: Response, mask: np.ndarray) -> xr.DataArray:
    dims = [dim for dim in terms.dims if dim not in ("chain", "draw")]
    if response.observed.kept is not None:  # PyMC lists the observations without the gaps.
        mask = mask[response.present]
    elif mask.ndim == len(response.observed.axes):
        mask = mask.transpose(np.argsort(response.observed.axes))
    if not response.is_dependent and mask.shape == tuple(terms.sizes[dim] for dim in dims):
        return flattened(terms, xr.DataArray(mask, dims=dims))
    warn(
        f"The log_likelihood of {response.name!r} includes the values that were left out, so "
        "az.loo would leave them out a second time. Use `ps.score(result, model)` instead.",
        RefitWarning,
    )
    return terms
