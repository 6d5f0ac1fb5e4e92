"""Read the arguments ``data`` and ``coords`` as values by name and labels by dim."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import NewData
from pymc_surprisal.messages import listing
from pymc_surprisal.model.inputs.set_data import containers_of
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.utils.labels.convert import as_pandas_frame, columns_of, is_frame
from pymc_surprisal.utils.labels.lookup import are_same, as_index, have_same_labels, is_numbering


def read_data(
    fitted: ValueGraphs, data: NewData, coords: Mapping[str, Any] | None
) -> tuple[dict[Hashable, Any], dict[str, Any]]:
    """Return the values of each container, and the labels of each dim that was given some.

    Labels come from ``coords``, from a frame's column that is named after a dim, or from the index
    of pandas values. Those values are taken in their order, as ``pm.set_data`` takes them.
    """
    data = data.to_dataset() if isinstance(data, xr.DataTree) else data
    if not (isinstance(data, Mapping) or is_frame(data)) or not isinstance(coords, Mapping | None):
        raise TypeError(
            "data takes a dict from the names of pm.Data to values, a Dataset, or a DataFrame of "
            "pandas or Polars, and coords a dict from dims to labels. They are a "
            f"{type(data).__name__} and a {type(coords).__name__}."
        )
    labels = {dim: _as_labels(each) for dim, each in (coords or {}).items()}
    containers = containers_of(fitted.model)
    if isinstance(data, Mapping):
        values = dict(data.items())
    else:
        values = columns_of(as_pandas_frame(data), "data")
        dims = [dim for dim in fitted.coords if dim in values and dim not in containers]
        labels = {dim: pd.Index(values.pop(dim)) for dim in dims} | labels
    from_indexes: dict[str, pd.Index] = {}
    for name, dim, index in _indexes(fitted, values):
        if dim in labels:
            _refuse_other_order(name, dim, index, as_index(labels[dim]))
        elif not are_same(from_indexes.setdefault(dim, index), index):
            raise ValueError(
                f"The index of {name!r} differs from that of the other data along {dim!r}. Give "
                "them the same rows in the same order, or pass arrays, and the labels as `coords`."
            )
    return values, from_indexes | labels


def _as_labels(given: Any) -> Any:
    variable = getattr(given, "variable", given)
    return variable.to_index() if isinstance(variable, xr.Variable) else given


def _indexes(
    fitted: ValueGraphs, values: Mapping[Hashable, Any]
) -> Iterator[tuple[str, str, pd.Index]]:
    """Yield the name, the dim and the labels of each pandas index that labels a dim."""
    containers = containers_of(fitted.model)
    for name, given in values.items():
        if isinstance(given, pd.Series | pd.DataFrame) and name in containers:
            [dim, *_] = *_dims_of(fitted, containers[str(name)]), None
            if dim is not None and _labels_a_dim(given.index, dim, fitted.coords[dim]):
                yield str(name), dim, given.index


def _dims_of(fitted: ValueGraphs, container: Any) -> tuple[str | None, ...]:
    """Return a container's dims, which for observed data may be stated on their variable alone."""
    observed_as = (name for name, each in containers_of(fitted.model).items() if each is container)
    stated = (fitted.dims(fitted.model[name]) for name in observed_as)
    return next((dims for dims in stated if any(dims)), ())


def _labels_a_dim(index: pd.Index, dim: str, fitted_labels: Any) -> bool:
    """Tell labels from the row numbers that a frame keeps when it is sorted or filtered."""
    if index.name == dim or index.dtype.kind not in "iu":
        return True
    if is_numbering(index):
        return False
    if is_numbering(fitted_labels):
        return index.is_monotonic_increasing
    return as_index(fitted_labels).dtype.kind in "iuf"


def _refuse_other_order(name: str, dim: str, index: pd.Index, labels: pd.Index) -> None:
    if have_same_labels(labels, index) and not are_same(labels, index):
        raise ValueError(
            f"The index of {name!r} has the labels of coords[{dim!r}], {listing(labels, 3)}, in "
            "another order. Put both in one order, or leave that dim out of coords."
        )
