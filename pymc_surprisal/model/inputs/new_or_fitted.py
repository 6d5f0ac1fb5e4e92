"""Which data are scored, and whether they are those that were fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from pymc_surprisal.graph.rewrite import depends_on
from pymc_surprisal.messages import NewDataWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi import rebuild
from pymc_surprisal.model.inputs.consistency import holds_fitted_data
from pymc_surprisal.model.inputs.data_argument import read_data
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.inputs.set_data import (
    changed_containers,
    containers_of,
    fitted_data,
    given_data,
    observed_containers,
    warn_of_row_statistics,
)
from pymc_surprisal.model.inputs.unseen_codes import with_unseen_groups
from pymc_surprisal.model.variables.value_graph import Data, ValueGraphs
from pymc_surprisal.utils.labels.lookup import are_same, as_index, is_numbering
from pymc_surprisal.utils.labels.time_order import as_dates

FITTED = object()
"""As ``data``, stands for the fitted ones, whatever the model holds now."""


@dataclass(frozen=True)
class DataToScore:
    """A fit, and the data to score under it."""

    fit: FittedModel
    data: Data = field(default_factory=Data)
    frame: pd.DataFrame | None = None
    """The rows of a Bambi model."""
    fitted: "DataToScore | None" = None
    """For new data, what can be recovered of the fitted ones."""
    unlabelled: frozenset[str] = frozenset()
    """The dims that still have the fitted rows' labels, only because no others were given."""
    is_given: bool = False
    """Whether new data came as ``data``, so that the model may still hold the fitted ones."""
    may_be_new: bool = False
    """Whether the call has a reference, so that the scores say which observations were fitted."""

    @cached_property
    def value_graphs(self) -> ValueGraphs:
        effects = [] if self.fit.bambi_model is None else bambi.stored_effects(self.fit.model)
        return ValueGraphs(self.fit.model, effects, self.data)

    @property
    def fitted_groups(self) -> Mapping[str, xr.Dataset]:
        """The groups of the fit, if they describe these data."""
        return self.fit.groups if self.fitted is None else {}


def choose_data(fit: FittedModel, data: Any, coords: Any, may_be_new: bool) -> DataToScore:
    """Take the given data, or else the model's own, which ``may_be_new``."""
    if data is None and coords is not None:
        raise ValueError("coords labels the rows of `data`. Pass data too, or leave coords out.")
    if fit.model is None:
        if data is not None:
            raise ValueError(
                "data needs the model, and only a log_likelihood group was given. Pass the model "
                "as the second argument."
            )
        return DataToScore(fit, fitted=DataToScore(fit) if may_be_new else None)
    present = DataToScore(
        fit,
        frame=None if fit.bambi_model is None else bambi.frame_of(fit.bambi_model),
        may_be_new=may_be_new,
    )
    if data is None:
        if not may_be_new or holds_fitted_data(present.value_graphs, fit.groups):
            return present
        return _as_new(present, _fitted(present))
    if data is FITTED:
        return _fitted(present)
    if fit.bambi_model is not None:
        return _on_frame(present, data, coords)
    return _on_containers(_fitted(present), data, coords)


def _fitted(present: DataToScore) -> DataToScore:
    return replace(present, data=fitted_data(present.fit.model, present.fit.groups))


def _on_frame(fitted: DataToScore, frame: Any, coords: Any) -> DataToScore:
    if coords is not None:
        raise ValueError("The rows of a Bambi model are labelled by the frame. Leave coords out.")
    model, rows = rebuild.on_frame(fitted.fit.bambi_model, frame)
    used = bambi.columns_of(fitted.fit.bambi_model)
    ours = rows[used.columns]
    has_same_values = (
        len(rows) == len(used) and (ours.to_numpy(object) == used.to_numpy(object)).all()
    )
    if has_same_values and not _are_other_labels(rows.index, used.index):
        return replace(fitted, frame=rows)
    return DataToScore(replace(fitted.fit, model=model), frame=rows, fitted=fitted, is_given=True)


def _on_containers(fitted: DataToScore, data: Any, coords: Any) -> DataToScore:
    model, before = fitted.fit.model, fitted.value_graphs
    values, labels = read_data(before, data, coords)
    # idata.constant_data lacks the observed data, so a Dataset is completed from the fit.
    base = fitted.data if isinstance(data, xr.Dataset | xr.DataTree) else Data()
    new = DataToScore(fitted.fit, given_data(model, values, labels, base), is_given=True)
    changed = changed_containers(new.value_graphs, before)
    if not changed and all(_is_kept(x, before.coords[dim]) for dim, x in new.data.coords.items()):
        return fitted
    _warn_if_responses_are_old(model, changed, [containers_of(model)[str(x)] for x in values])
    users = [model[name] for name, each in containers_of(model).items() if each in changed]
    dims = {dim for variable in users for dim in new.value_graphs.dims(variable) if dim}
    new = replace(new, unlabelled=frozenset(dims - set(new.data.coords)))
    _warn_of_fitted_dates(new, changed)
    return _as_new(new, fitted)


def _as_new(new: DataToScore, fitted: DataToScore) -> DataToScore:
    changed = changed_containers(new.value_graphs, fitted.value_graphs)
    warn_of_row_statistics(changed, fitted.value_graphs)
    data = with_unseen_groups(new.data, fitted.value_graphs, changed)
    return replace(new, data=data, fitted=fitted)


def _is_kept(labels: Any, fitted: Any) -> bool:
    """Say whether a dim has the fitted labels, or numbers in their place."""
    if labels is None:
        return True
    return is_numbering(labels) or (
        fitted is not None and are_same(*map(as_index, (labels, fitted)))
    )


def _are_other_labels(new: pd.Index, fitted: pd.Index) -> bool:
    """Say whether equal values are of other rows. Row numbers cannot show that."""
    return not (is_numbering(new) or is_numbering(fitted) or are_same(new, fitted))


def _warn_of_fitted_dates(new: DataToScore, changed: list[Any]) -> None:
    """Warn if other observed values keep the fitted dates, only because they are as many."""
    model, graphs = new.fit.model, new.value_graphs
    names = [name for name, each in observed_containers(model).items() if each in changed]
    dims = new.unlabelled & {dim for name in names for dim in graphs.dims(model[name])}
    labels = {dim: graphs.coords[dim] for dim in sorted(dims) if graphs.coords[dim] is not None}
    if dated := [dim for dim, each in labels.items() if as_dates(as_index(each)) is not None]:
        warn(
            f"The new data come without labels along {listing(dated)}, and are as many as the "
            "fitted ones, so they are shown with the fitted dates. Pass their dates in `coords`.",
            NewDataWarning,
        )


def _warn_if_responses_are_old(model: Any, changed: list[Any], given: list[Any]) -> None:
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if changed and not any(depends_on(x, each) for x in values for each in (*changed, *given)):
        warn(
            f"data changes {listing(each.name for each in changed)}, but the observed data are "
            "still the fitted ones. To score new rows, give their observed values too.",
            NewDataWarning,
        )
