"""An observed variable as it is scored: in parts, each with a density of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Density, Names
from pymc_surprisal.messages import listing
from pymc_surprisal.model.inputs.covariates import CovariateChoice
from pymc_surprisal.protocols import Likelihood


@dataclass(frozen=True)
class ReadOptions:
    """What decides how the variables are read."""

    var_names: Names | None = None
    density: Density = "loo"
    joint: Sequence[Any] = ()
    """Dims, or the keys of groups."""
    covariates: CovariateChoice = field(default_factory=CovariateChoice)
    compile_kwargs: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0


@dataclass(frozen=True)
class OutcomePart:
    """Some of a variable's observations."""

    likelihood: Likelihood
    is_out_of_sample: bool
    """Whether the posterior was fitted without them."""


@dataclass(frozen=True)
class Outcome:
    """One observed variable. Each of its observations is in one of the parts."""

    name: str
    observed: xr.DataArray | None
    parts: Sequence[OutcomePart]
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """What else the scores say of each observation, by suffix."""
    integrated: Sequence[str] = ()


def split_joint(
    joint: Sequence[Any], arrays: Sequence[xr.DataArray]
) -> tuple[list[str], list[Any]]:
    """Return the dims and the keys in ``joint``, of which one list is empty."""
    known = dict.fromkeys(dim for array in arrays for dim in array.dims)
    dims = [each for each in joint if isinstance(each, str) and each in known]
    keys = [each for each in joint if not (isinstance(each, str) and each in known)]
    known |= dict.fromkeys(coord for array in arrays for coord in array.coords)
    if unknown := [each for each in keys if isinstance(each, str) and each not in known]:
        raise ValueError(
            f"joint has {listing(unknown)}, which is not a dim of the observed data, nor a "
            f"coordinate, pm.Data or Bambi column along them. Choose from "
            f"{listing(known) or 'none'}, or pass an array of group keys."
        )
    if dims and keys:
        raise ValueError(
            f"joint mixes the dim {listing(dims)}, which is summed over, with keys, which make "
            "groups. Pass only dims, or only keys."
        )
    return dims, keys


def refuse_partly_left_out(name: str, is_partial: np.ndarray) -> None:
    """Refuse groups that a refit left out in part: weights cannot undo just their kept values."""
    if count := np.count_nonzero(is_partial):
        raise ValueError(
            f"{count:,} of the groups of {name!r} that get one joint score were left out of the "
            "fit only in part. Score the posterior of all the data, or refit with whole groups "
            "left out."
        )
