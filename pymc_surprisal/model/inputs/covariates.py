"""Columns that describe the observations, as coordinates of the scores."""

import json
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from pymc.distributions import Categorical
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.adapter import OBSERVATION_DIM
from pymc_surprisal.model.inputs.new_or_fitted import Case
from pymc_surprisal.model.inputs.set_data import containers_of
from pymc_surprisal.model.variables.coords import is_numbering


@dataclass(frozen=True)
class Wanted:
    """The covariates that a call asks for."""

    names: Sequence[str] = ()
    everything: bool = False
    if_found: Sequence[str] = ()
    """The names in ``by`` and ``joint``, which may also be dims or coordinates."""


def with_covariates(
    case: Case, arrays: Sequence[xr.DataArray], wanted: Wanted
) -> list[xr.DataArray]:
    """Attach the wanted columns to each array of observations that they lie along."""
    arrays = [each.assign_coords(_row_labels(case, each)) for each in arrays]
    taken = {name for each in arrays for name in (each.name, *each.dims, *each.coords)}
    columns, fitting = _columns(case), []
    names = [*wanted.names, *wanted.if_found, *(_predictors(case) if wanted.everything else ())]
    for name in dict.fromkeys(names):
        if name in columns and name not in taken:
            for number, column in _placed(case, name, arrays):
                arrays[number] = arrays[number].assign_coords({name: column})
                fitting.append(name)
    if unknown := [name for name in wanted.names if name not in {*fitting, *taken}]:
        valid = [name for name in columns if name not in taken and any(_placed(case, name, arrays))]
        raise ValueError(
            f"covariates has {listing(unknown)}, which is no pm.Data or Bambi column that lies "
            f"along the dims of the observed data. Choose from {listing(valid) or 'none'}."
        )
    return arrays


def _columns(case: Case) -> Collection[str]:
    if case.frame is not None:
        return [name for name in case.frame.columns if isinstance(name, str)]
    if case.fit.model is None:
        return [str(name) for name in case.fit.groups.get("constant_data", ())]
    return [container.name for container in case.fit.model.data_vars]


def _predictors(case: Case) -> list[str]:
    if (model := case.fit.model) is None or case.frame is not None:
        return list(_columns(case))
    observed = {each.name for name, each in containers_of(model).items() if name != each.name}
    return [name for name in _columns(case) if name not in observed]


def _column(case: Case, name: str) -> xr.DataArray:
    if case.frame is not None:
        return xr.DataArray(_plain(pd.Index(case.frame[name])), dims=OBSERVATION_DIM)
    if case.fit.model is None:
        return case.fit.groups["constant_data"][name]
    return case.detacher.labelled(case.fit.model[name]).rename(name)


def _placed(
    case: Case, name: str, arrays: Sequence[xr.DataArray]
) -> Iterator[tuple[int, xr.Variable]]:
    """Yield the number of each array that takes a column. It can have only one set of dims."""
    column, first = _column(case, name), None
    for number, array in enumerate(arrays):
        if case.fit.model is None:  # A model's data are all in its own order.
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


def _row_labels(case: Case, array: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """A Bambi frame's index, which Bambi itself replaces by numbers."""
    if case.frame is None or OBSERVATION_DIM not in array.dims or is_numbering(case.frame.index):
        return {}
    index = case.frame.index
    labels: dict[Hashable, xr.Variable] = {}
    for level, name in enumerate(index.names):
        name = str(name or ("index" if index.nlevels == 1 else f"level_{level}"))
        values = index.get_level_values(level)
        while name in (array.name, *array.dims, *array.coords, *labels) or _is_other_column(
            case, name, values
        ):
            name += "_index"
        plain = _plain(values)
        # These come unasked, so they must not keep `to_netcdf` from saving the scores.
        is_savable = isinstance(plain, np.ndarray) and plain.dtype != object
        labels[name] = xr.Variable(
            OBSERVATION_DIM, plain if is_savable else np.array([*map(str, values)])
        )
    return labels


def _is_other_column(case: Case, name: str, values: pd.Index) -> bool:
    return (
        case.frame is not None
        and name in case.frame
        and not pd.Index(case.frame[name]).equals(values)
    )


def _plain(values: pd.Index) -> np.ndarray | pd.Index:
    """Use a NumPy dtype wherever one holds the values."""
    if isinstance(values, pd.CategoricalIndex) or values.dtype.kind in "biuf":
        values = pd.Index(values.to_numpy(object, na_value=np.nan)).infer_objects()
    if values.inferred_type == "string" and not values.hasnans:
        return values.to_numpy(str)
    is_zoned = getattr(values, "tz", None) is not None
    return values if is_zoned or isinstance(values, pd.PeriodIndex) else values.to_numpy()


def category_attrs(case: Case, rv: Variable) -> dict[str, str]:
    """Return the attr ``categories``, if Bambi or the last dim of the probabilities names them."""
    if case.fit.bambi_model is not None:
        labels = bambi.categories_of(case.fit.bambi_model)
    else:
        labels = _labels_of_probabilities(case, rv) if isinstance(op_of(rv), Categorical) else None
    return {} if is_numbering(labels) else {"categories": json.dumps([*map(str, labels or ())])}


def _labels_of_probabilities(case: Case, rv: Variable) -> list[str] | None:
    p = rv.owner.inputs[-1]
    while isinstance(op_of(p), DimShuffle) and op_of(p).is_left_expand_dims:
        p = p.owner.inputs[0]
    labels = case.detacher.coords.get(case.detacher.dims(p)[-1])
    return None if labels is None else list(labels)
