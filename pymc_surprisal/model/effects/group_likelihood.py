"""The likelihood of groups that ``joint`` makes from keys, whose data are shown padded."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_surprisal.model.effects.integrated_likelihood import IntegratedLikelihood
from pymc_surprisal.utils.labels.joint_groups import Members


@dataclass(frozen=True, kw_only=True)
class GroupLikelihood(IntegratedLikelihood):
    """Its "observations" are groups, and its labelled data have a row for each."""

    members: Members
    """The flat positions in the model's data of each group's numbers."""

    @property
    def observed(self) -> xr.DataArray:
        return self.labels.data  # It may be large, and is already a copy.

    def numbers(self) -> np.ndarray:
        return self.members.padded(self.observations)

    def label_numbers(self, values: np.ndarray) -> xr.DataArray:
        shown = self.labels.data
        full = np.full(shown.shape, np.nan)
        full.reshape(len(self.members.sizes), -1)[self.observations, : values.shape[1]] = values
        full[np.isnan(shown.values)] = np.nan
        return self.labels.attach(full, range(shown.ndim))

    @property
    def _is_univariate(self) -> bool:
        return False
