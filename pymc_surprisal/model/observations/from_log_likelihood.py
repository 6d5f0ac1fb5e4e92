"""The variables of a ``log_likelihood`` group, as they are scored."""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_surprisal.messages import listing
from pymc_surprisal.model.inputs.covariates import with_covariates
from pymc_surprisal.model.inputs.log_likelihood_group import StoredLikelihood, pair_up
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import sample_dims
from pymc_surprisal.model.observations.outcome import (
    Outcome,
    OutcomePart,
    ReadOptions,
    refuse_partly_left_out,
    split_joint,
)
from pymc_surprisal.model.variables.left_out import left_out_mask
from pymc_surprisal.utils.labels.joint_groups import find_stacking


def read_stored(to_score: DataToScore, request: ReadOptions) -> list[Outcome]:
    """Read the chosen variables."""
    group = to_score.fit.groups["log_likelihood"]
    observed = to_score.fit.groups.get("observed_data", xr.Dataset())
    pairs = pair_up(group, observed, request.var_names)
    dims = sample_dims(group, [str(dim) for dim in observed.dims])
    if empty := [terms.name for terms, _ in pairs if not terms.size]:
        raise ValueError(
            f"The log_likelihood of {listing(empty)} is empty. Check how it was sliced."
        )
    firsts = [
        terms.isel(dict.fromkeys(dims, 0), missing_dims="ignore", drop=True) for terms, _ in pairs
    ]
    firsts = with_covariates(to_score, firsts, request.covariates)
    joint, keys = split_joint(request.joint, firsts)
    outcomes = [
        _outcome(
            to_score,
            terms.assign_coords(first.drop_vars(terms.coords, errors="ignore").coords),
            data,
            dims,
            joint,
            keys,
        )
        for (terms, data), first in zip(pairs, firsts, strict=True)
    ]
    return outcomes if to_score.fitted is None else [_as_new(each) for each in outcomes]


def _as_new(outcome: Outcome) -> Outcome:
    parts = [replace(part, is_out_of_sample=True) for part in outcome.parts]
    return replace(outcome, parts=parts)


def _outcome(
    to_score: DataToScore,
    terms: xr.DataArray,
    data: xr.DataArray | None,
    dims: Sequence[Hashable],
    joint: Sequence[str],
    keys: Sequence[Any],
) -> Outcome:
    stored = StoredLikelihood(terms, dims, data, joint)
    name, shown = stored.name, stored.observed
    like = _numbers(stored) if shown is None else shown
    mask = left_out_mask(to_score.fitted_groups, like.rename(name))
    if not keys:
        return Outcome(name, shown, *_parts(stored, mask, like.isnull()))
    is_present = _numbers(stored).notnull().rename(name)
    stacking = find_stacking(keys, is_present)
    sums = stacking.summed(terms.where(is_present.variable, 0))
    stored = StoredLikelihood(sums, dims, None, ())
    sizes = stacking.summed(is_present, int).transpose(*_numbers(stored).dims)
    stored.observations = np.flatnonzero(sizes)
    is_missing = like.isnull()
    if mask is not None:
        mask, is_missing = stacking.stack(mask, False), stacking.stack(is_missing, True)
    parts, extras = _parts(stored, mask, is_missing)
    shown = None if shown is None else stacking.stack(shown, np.nan)
    return Outcome(name, shown, parts, extras | {"group_size": sizes})


def _numbers(stored: StoredLikelihood) -> xr.DataArray:
    return stored.label(np.arange(len(stored.observations)))


def _parts(
    stored: StoredLikelihood, mask: xr.DataArray | None, is_missing: xr.DataArray
) -> tuple[list[OutcomePart], dict[str, xr.DataArray]]:
    if mask is None:
        return [OutcomePart(stored, False)], {}
    numbers = _numbers(stored)
    within = [dim for dim in mask.dims if dim not in numbers.dims]
    left_out = mask.any(within).transpose(*numbers.dims) & numbers.notnull()
    refuse_partly_left_out(stored.name, (left_out & ~(mask | is_missing).all(within)).values)
    is_out_of_sample, parts = left_out.values.ravel()[stored.observations], []
    for state in np.unique(is_out_of_sample):
        parts.append(OutcomePart(narrowed := copy(stored), bool(state)))
        narrowed.observations = stored.observations[is_out_of_sample == state]
    return parts, {"left_out": left_out}
