"""Make the result of a refit: a posterior of the user's model that says what it left out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_surprisal import compat
from pymc_surprisal.messages import RefitWarning, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.kept_rows import scaled_to
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.variables.left_out import with_note
from pymc_surprisal.refitting.first_fit import Start
from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import Masks, Response, left_out_group, read_responses
from pymc_surprisal.refitting.run_sampler import sample_masked
from pymc_surprisal.refitting.stored_terms import log_likelihood_of

Groups = dict[str, xr.Dataset]
_DATA_GROUPS = ("observed_data", "constant_data")


def sampled_again(
    fit: FittedModel,
    responses: Sequence[Response],
    masks: Masks,
    starts: Sequence[Start],
    options: Mapping[str, Any],
    terms: list[str],
) -> tuple[Any, Groups]:
    """Return the sampler's result, and the refit's groups, with the log-likelihood of ``terms``."""
    sampled = _to_sample(fit, masks)
    own = responses if sampled is fit else list(read_responses(sampled.model, {}).values())
    masked = masked_model(sampled.model, own, masks).model
    added = _data_groups(fit) | {"left_out": left_out_group(responses, masks)}
    offsets = _unwanted_offsets(fit, options)
    if fit.bambi_model is not None:  # The log-likelihood needs them.
        options = {**options, "omit_offsets": False}
    result = sample_masked(sampled, masked, starts, options)
    groups = compat.groups_of(result) | added
    if terms:
        with sparing_the_draws("The log_likelihood could not be computed"):
            groups["log_likelihood"] = log_likelihood_of(
                replace(fit, groups=groups), terms, own, masks
            )
    data = [each.labels.data.rename(each.name) for each in responses]
    posterior = groups["posterior"].drop_vars(offsets, errors="ignore")
    return result, groups | {"posterior": with_note(posterior, groups["left_out"], data)}


def _to_sample(fit: FittedModel, masks: Masks) -> FittedModel:
    """Give a Bambi model its weights, which scoring drops, and the kept rows' default priors."""
    if (model := fit.bambi_model) is None:
        return fit
    for mask in filter(np.any, masks.values()):  # There is one response.
        model = scaled_to(model, ~mask.reshape(len(mask), -1).all(axis=1))
    return replace(fit, model=bambi.pymc_model_of(model), bambi_model=model)


def packed_like(original: Any, groups: Groups) -> Any:
    """Return the groups as an InferenceData or a DataTree, whichever ``original`` is."""
    is_tree = isinstance(original, xr.DataTree)
    whole = xr.DataTree.from_dict(groups) if is_tree else type(original)(**groups)
    whole.attrs = dict(original.attrs)
    return whole


@contextmanager
def sparing_the_draws(what: str) -> Iterator[None]:
    """Turn the failure of a step that follows sampling into a warning."""
    try:
        yield
    except (ValueError, TypeError, LookupError, NotImplementedError, MemoryError) as error:
        warn(f"{what} ({error!r}). The refit's draws are returned without it.", RefitWarning)


def _unwanted_offsets(fit: FittedModel, options: Mapping[str, Any]) -> list[str]:
    """Return the variables that Bambi would drop: by default, if it did so in the first fit."""
    if fit.bambi_model is None:
        return []
    free = bambi.pymc_model_of(fit.bambi_model).free_RVs
    offsets = [rv.name for rv in free if rv.name.endswith("_offset")]
    were_stored = any(name in fit.groups.get("posterior", ()) for name in offsets)
    return offsets if options.get("omit_offsets", not were_stored) else []


def _data_groups(fit: FittedModel) -> Groups:
    """Take the data as ``idata`` has labelled them, or else as PyMC would."""
    groups = {**fit.groups}
    if "observed_data" not in groups:
        groups = compat.groups_of(pm.to_inference_data(prior={}, model=fit.model)) | groups
    return {name: groups[name].copy(deep=True) for name in _DATA_GROUPS if name in groups}
