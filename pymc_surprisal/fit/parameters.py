"""The draws of each input of a graph, as the model means them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_surprisal.fit import bambi
from pymc_surprisal.fit.cases import Case
from pymc_surprisal.fit.detach import Parameter
from pymc_surprisal.fit.draws import Posterior
from pymc_surprisal.messages import listing


class MissingDraws(ValueError):
    """The posterior lacks a parameter."""


class Parameters:
    """Looks graph inputs up in the posterior, by name."""

    def __init__(self, case: Case) -> None:
        self.case, self._group = case, case.fit.groups.get("posterior")
        self.posterior = Posterior(
            xr.Dataset() if self._group is None else self._group, case.detacher.coords
        )

    def draws(self, inputs: Sequence[Variable], subject: str) -> dict[Variable, np.ndarray]:
        """Return the draws of the inputs of a graph, which messages call ``subject``."""
        self.require(inputs, subject)
        return {x: self._draws_of(x) for x in inputs}

    def require(self, inputs: Sequence[Variable], subject: str) -> None:
        """Refuse a posterior that lacks any of the inputs."""
        names = [x.name for x in inputs]
        if names and self._group is None:
            raise MissingDraws(
                f"There is no posterior, but {subject} needs draws of {listing(names)}. Pass the "
                "result of pm.sample as idata."
            )
        if absent := [name for name in names if name not in self.posterior]:
            raise MissingDraws(
                f"The posterior lacks {listing(absent)}, which {subject} needs. Pass the model "
                "that was sampled, and do not leave free variables out of pm.sample's `var_names`."
            )

    def describe(self, name: str) -> Parameter:
        """Return the dims and the shape that one of the model's variables has with these data."""
        return self.case.detacher.parameter(self.case.fit.model.named_vars[name])

    def _draws_of(self, x: Variable) -> np.ndarray:
        if x.name not in self.case.fit.model.named_vars:  # The values left out of a time series.
            return self.posterior.draws(Parameter(x.name, (None,), x.type.shape, x.dtype))
        if (model := self.case.fit.bambi_model) is None or bambi.is_as_sampled(
            self.case.fit.groups["posterior"]
        ):
            return self._stored(x.name)
        return bambi.as_sampled(model, x.name, self._stored)

    def _stored(self, name: str) -> np.ndarray:
        return self.posterior.draws(self.describe(name))
