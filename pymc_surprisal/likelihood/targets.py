"""An observed variable as it is scored: in parts, each with a density of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pymc_surprisal.protocols import Likelihood


@dataclass(frozen=True)
class Part:
    """Some of a variable's observations."""

    likelihood: Likelihood
    is_held_out: bool
    """Whether the posterior was fitted without them."""


@dataclass(frozen=True)
class Target:
    """One observed variable. Each of its observations is in one of the parts."""

    name: str
    observed: xr.DataArray | None
    parts: Sequence[Part]
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """What else the scores say of each observation, by suffix."""
    integrated: Sequence[str] = ()


def refuse_partly_left_out(name: str, is_partial: np.ndarray) -> None:
    """The weights of "loo" would have to undo the kept values of such a group, and only those."""
    if count := np.count_nonzero(is_partial):
        raise ValueError(
            f"{count:,} of the groups of {name!r} that get one joint score were left out of the "
            "fit only in part. Score the posterior of all the data, or refit with whole groups "
            "left out."
        )
