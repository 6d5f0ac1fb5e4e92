"""Columns that describe the observations, as coordinates of the scores."""

import json
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr
from pymc.distributions import Categorical
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.adapter import OBSERVATION_DIM
from pymc_surprisal.model.bambi.row_labels import with_frame_index
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.set_data import containers_of
from pymc_surprisal.utils.labels.convert import as_coordinate_values
from pymc_surprisal.utils.labels.lookup import is_numbering


@dataclass(frozen=True)
class CovariateChoice:
    """The covariates that a call asks for."""

    names: Sequence[str] = ()
    everything: bool = False
    if_found: Sequence[str] = ()
    """The names in ``by`` and ``joint``, which may also be dims or coordinates."""


def with_covariates(
    to_score: DataToScore, arrays: Sequence[xr.DataArray], wanted: CovariateChoice
) -> list[xr.DataArray]:
    """Attach the wanted columns to each array of observations that they lie along."""
    arrays = [with_frame_index(each, to_score.frame) for each in arrays]
    taken = {name for each in arrays for name in (each.name, *each.dims, *each.coords)}
    columns, fitting = _columns(to_score), []
    names = [*wanted.names, *wanted.if_found, *(_predictors(to_score) if wanted.everything else ())]
    for name in dict.fromkeys(names):
        if name in columns and name not in taken:
            for number, column in _placed(to_score, name, arrays):
                arrays[number] = arrays[number].assign_coords({name: column})
                fitting.append(name)
    if unknown := [name for name in wanted.names if name not in {*fitting, *taken}]:
        valid = [
            name for name in columns if name not in taken and any(_placed(to_score, name, arrays))
        ]
        raise ValueError(
            f"covariates has {listing(unknown)}, which is no pm.Data or Bambi column that lies "
            f"along the dims of the observed data. Choose from {listing(valid) or 'none'}."
        )
    return arrays


def _columns(to_score: DataToScore) -> Collection[str]:
    if to_score.frame is not None:
        return [name for name in to_score.frame.columns if isinstance(name, str)]
    if to_score.fit.model is None:
        return [str(name) for name in to_score.fit.groups.get("constant_data", ())]
    return [container.name for container in to_score.fit.model.data_vars]


def _predictors(to_score: DataToScore) -> list[str]:
    if (model := to_score.fit.model) is None or to_score.frame is not None:
        return list(_columns(to_score))
    observed = {each.name for name, each in containers_of(model).items() if name != each.name}
    return [name for name in _columns(to_score) if name not in observed]


def _column(to_score: DataToScore, name: str) -> xr.DataArray:
    if to_score.frame is not None:
        return xr.DataArray(
            as_coordinate_values(pd.Index(to_score.frame[name])), dims=OBSERVATION_DIM
        )
    if to_score.fit.model is None:
        return to_score.fit.groups["constant_data"][name]
    return to_score.value_graphs.labelled(to_score.fit.model[name]).rename(name)


def _placed(
    to_score: DataToScore, name: str, arrays: Sequence[xr.DataArray]
) -> Iterator[tuple[int, xr.Variable]]:
    """Yield the number of each array that takes a column. It can have only one set of dims."""
    column, first = _column(to_score, name), None
    for number, array in enumerate(arrays):
        if to_score.fit.model is None:  # A model's data are all in its own order.
            column = column.reindex(
                {dim: array[dim] for dim in column.indexes if dim in array.indexes}
            )
        if (dims := _dims_along(column, array)) and dims == (first := first or dims):
            yield number, xr.Variable(dims, column.variable.data)


def _dims_along(column: xr.DataArray, array: xr.DataArray) -> tuple[Hashable, ...]:
    if all(array.sizes.get(dim) == size for dim, size in column.sizes.items()):
        return column.dims
    is_unnamed = all(str(dim).startswith(f"{column.name}_dim_") for dim in column.dims)
    if is_unnamed and column.shape == array.shape:
        return array.dims
    fitting = [dim for dim, size in array.sizes.items() if column.shape == (size,)]
    return tuple(fitting) if is_unnamed and len(fitting) == 1 else ()


def category_attrs(to_score: DataToScore, rv: Variable) -> dict[str, str]:
    """Return the attr ``categories``, if Bambi or the last dim of the probabilities names them."""
    if to_score.fit.bambi_model is not None:
        labels = bambi.categories_of(to_score.fit.bambi_model)
    else:
        labels = (
            _labels_of_probabilities(to_score, rv) if isinstance(op_of(rv), Categorical) else None
        )
    return {} if is_numbering(labels) else {"categories": json.dumps([*map(str, labels or ())])}


def _labels_of_probabilities(to_score: DataToScore, rv: Variable) -> list[str] | None:
    p = rv.owner.inputs[-1]
    while isinstance(op_of(p), DimShuffle) and op_of(p).is_left_expand_dims:
        p = p.owner.inputs[0]
    labels = to_score.value_graphs.coords.get(to_score.value_graphs.dims(p)[-1])
    return None if labels is None else list(labels)
