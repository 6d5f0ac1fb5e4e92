"""The observed variables whose observations may be left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import Subtensor

from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import substitute
from pymc_surprisal.model.inputs import consistency
from pymc_surprisal.model.likelihood.gp_conditionals import EllipticalVector, as_elliptical_vector
from pymc_surprisal.model.likelihood.pointwise import Pointwise, pointwise_density, unwrapped
from pymc_surprisal.model.likelihood.timeseries import as_steps
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.model.variables.observed import Observed, observed_names, read_observed
from pymc_surprisal.model.variables.value_graph import ValueGraphs

Masks = Mapping[str, np.ndarray]
"""For each variable, whether each observation is left out, laid out as ``Response.present``."""


@dataclass(frozen=True, eq=False)
class Response:
    """One observed variable, cut into the same observations as its scores."""

    rv: Variable
    """As the model has it."""
    observed: Observed
    pointwise: Pointwise
    labels: Labels
    data: Variable
    """The model's graph of the observed values."""

    @property
    def name(self) -> str:
        return self.observed.name

    @property
    def present(self) -> np.ndarray:
        return self.pointwise.present

    @property
    def distribution(self) -> Variable:
        return unwrapped(self.observed.rv)

    @property
    def vector(self) -> EllipticalVector | None:
        """The one vector whose entries are the observations, as under a marginal GP."""
        return as_elliptical_vector(self.distribution) if self.observed.kept is None else None

    @property
    def is_series(self) -> bool:
        steps = as_steps(self.distribution, self.pointwise.value, self.observed.completed)
        return steps is not None

    @property
    def is_dependent(self) -> bool:
        """Whether one observation's density depends on the values of others."""
        return self.vector is not None or self.is_series

    def label(self, values: np.ndarray) -> xr.DataArray:
        """Label an array like the scores."""
        shape = [self.labels.data.shape[axis] for axis in self._axes]
        return self.labels.attach(np.reshape(values, shape), self._axes)

    def unlabel(self, array: xr.DataArray) -> np.ndarray:
        """Undo ``label``."""
        return self.labels.detach(array, self._axes).reshape(self.present.shape)

    @property
    def _axes(self) -> list[int]:
        return self.observed.stored_axes(self.pointwise.axes, self.labels.data)


def read_responses(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> dict[str, Response]:
    """Read every observed variable, and check that its data are the ones that were fitted.

    The distributions keep PyMC's own CDFs, so that a refit has the log-density and gradient of the
    user's model. Our more accurate ones are not written to be differentiated.
    """
    value_graphs, responses = ValueGraphs(model), {}
    for name, rv in observed_names(model).items():
        observed = read_observed(value_graphs, name, rv, accurate_tails=False)
        observed = replace(observed, rv=substitute([observed.rv], {}, _folded_infinity)[0])
        labels = consistency.fitted_labels(value_graphs, observed, rv, groups)
        density = pointwise_density(observed, ())
        responses[name] = Response(rv, observed, density, labels, model.rvs_to_values[rv])
    return responses


def _folded_infinity(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Make an infinite bound a plain constant, as ``model.logp`` does and ``pm.logp`` does not.

    Only then does a TruncatedNormal skip that bound, whose term has a NaN gradient.
    """
    is_reshaped = isinstance(node.op, DimShuffle | Subtensor)  # Beside gaps, PyMC indexes it too.
    is_constant = all(isinstance(each, Constant) for each in inputs)
    if is_reshaped and is_constant and np.isinf(inputs[0].data).all():
        return [pt.constant(evaluate(node.op(*inputs)))]
    return None


def left_out_group(responses: Iterable[Response], masks: Masks) -> xr.Dataset:
    """Label the masks. A variable that has none loses no observation."""
    return xr.Dataset(
        {x.name: x.label(masks.get(x.name, np.zeros_like(x.present))) for x in responses}
    )
