"""Check that the model, its data and the posterior belong together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal.messages import DensityWarning, PosteriorWarning, listing, warn
from pymc_surprisal.model.variables.coords import (
    Labels,
    labelled,
    labels_if_equal,
)
from pymc_surprisal.model.variables.left_out import imputed_name
from pymc_surprisal.model.variables.observed import Observed, observed_names, read_observed
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.utils.labels.lookup import as_index, have_same_labels


class DataChanged(ValueError):
    """The model holds other data than those that were fitted, for the variable ``name``."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return (
            f"The model's data for {self.name!r} differ from those in idata: they were changed "
            "after sampling, as by pm.set_data or for prediction, or the posterior comes from "
            "another model. To score the fitted data, pass `data=idata.constant_data`. To score "
            "new data, pass them as `data=`, or the scores of the fitted data as `reference=`."
        )


def fitted_labels(
    value_graphs: ValueGraphs, observed: Observed, rv: Variable, groups: Mapping[str, xr.Dataset]
) -> Labels:
    """Return the labels for the scores, and refuse data other than those that ``groups`` hold."""
    model = value_graphs.model
    for container in data_used_by(model, rv):
        _require_unchanged(value_graphs, container, groups.get("constant_data"))
    ours = labelled(observed.name, observed.data, observed.dims, value_graphs.coords)
    stored = groups.get("observed_data")
    if stored is not None and observed.name in stored:
        if (labels := labels_if_equal(ours, stored[observed.name])) is None:
            raise DataChanged(observed.name)
        return labels
    # Data with gaps are stored flat, without the gaps, under the name of ``rv``.
    _require_unchanged(value_graphs, rv, stored)
    return Labels(ours, ours.dims)


def holds_fitted_data(value_graphs: ValueGraphs, groups: Mapping[str, xr.Dataset]) -> bool:
    """Say whether ``groups`` show all the data, and their labels, to be the fitted ones."""
    for name, rv in observed_names(value_graphs.model).items():
        if not {name, rv.name} & set(groups.get("observed_data", ())):
            return False
        try:
            labels = fitted_labels(value_graphs, read_observed(value_graphs, name, rv), rv, groups)
        except DataChanged:
            return False
        for dim, has in labels.data.indexes.items():
            wanted = value_graphs.coords.get(dim)
            if wanted is not None and not have_same_labels(as_index(wanted), has):
                return False
    return True


def warn_of_foreign_variables(model: Any, posterior: xr.Dataset) -> None:
    """Warn of variables that the model lacks. A larger model's posterior would pass all else."""
    names = [str(name) for name in posterior.data_vars]
    # Names that end in two underscores are the samplers' transformed copies.
    known = {*model.named_vars, *map(imputed_name, model.named_vars)}
    if foreign := [n for n in names if n not in known and not n.endswith("__")]:
        warn(
            f"The posterior has {listing(foreign)}, which the model does not, so it may come from "
            "another model. Pass the model that was sampled, or drop what was added by hand.",
            PosteriorWarning,
        )


def warn_of_potentials(value_graphs: ValueGraphs, observed: Observed, rv: Variable) -> None:
    """Warn of each Potential that uses the observed data, as it is no part of their density."""
    model = value_graphs.model
    carriers = {rv, *data_used_by(model, model.rvs_to_values[rv])}

    def carries_data(variable: Variable) -> bool:
        is_copy = (
            isinstance(variable, Constant) and np.size(variable.data) == observed.data.size > 1
        )
        return variable in carriers or (
            is_copy and np.array_equal(np.ravel(variable.data), observed.data.ravel())
        )

    others = [other for other in model.basic_RVs if other is not rv]
    if names := [
        p.name for p in model.potentials if any(map(carries_data, ancestors([p], others)))
    ]:
        warn(
            f"The Potential {listing(names)} depends on the data of {observed.name!r} but is left "
            "out of their surprisals. If it is part of the likelihood, write both as one "
            "pm.CustomDist.",
            DensityWarning,
        )


def data_used_by(model: Any, variable: Variable) -> list[Variable]:
    """Return the data containers that a variable uses, other than through a random variable."""
    others = [rv for rv in model.basic_RVs if rv is not variable]
    return [
        root
        for root in ancestors([variable], others)
        if isinstance(root, SharedVariable | Constant) and model.named_vars.get(root.name) is root
    ]


def _require_unchanged(
    value_graphs: ValueGraphs, variable: Variable, stored: xr.Dataset | None
) -> None:
    if stored is None or variable.name not in stored:
        return
    if labels_if_equal(value_graphs.labelled(variable), stored[variable.name]) is None:
        raise DataChanged(variable.name)
