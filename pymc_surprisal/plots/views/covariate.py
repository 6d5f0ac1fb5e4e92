"""Matching the ``x`` of a plot with the observations."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_surprisal.messages import listing, warn
from pymc_surprisal.plots.drawing.ruler import Ruler, ruler_for
from pymc_surprisal.scores.selection import Dims, Selection, as_labels

X: TypeAlias = str | xr.DataArray | pd.Series | ArrayLike


@dataclass(frozen=True)
class Covariate:
    """What runs along the horizontal axis: ``values[where]`` is its value at each observation."""

    name: str
    values: pd.Index
    where: xr.Variable
    is_dim: bool = False


def along_dim(selection: Selection, dims: Dims) -> Covariate:
    """Run along the dim that holds dates, or else along the longest."""
    if not dims:
        return Covariate("observation", pd.Index([selection.name]), xr.Variable((), 0))
    sizes = dict(zip(dims, selection.shape(dims), strict=True))
    dated = [dim for dim in dims if sizes[dim] > 1 and selection.whole[dim].dtype.kind == "M"]
    dim = max(reversed(dated or dims), key=sizes.__getitem__)
    return Covariate(str(dim), *as_labels(selection.whole[dim].variable), is_dim=True)


def match_x(x: X | None, scores: xr.Dataset, selections: list[Selection]) -> list[Covariate | None]:
    """Match ``x`` with each variable. One that lacks the name in ``x`` gets ``None``."""
    if x is None:
        return [None] * len(selections)
    if not isinstance(x, str):
        return [_from_values(x, scores, each) for each in selections]
    matches = [_from_name(x, scores, each) for each in selections]
    if any(matches):
        return matches
    valid = dict.fromkeys(
        key
        for each in selections
        for key, coord in each.whole.coords.items()
        if coord.ndim and set(coord.dims) <= set(each.all_dims)
    )
    raise ValueError(
        f"x={x!r} is no dim or coordinate of what this plot shows. "
        + (f"Choose from {listing(valid)}, or pass the values." if valid else "Leave x out.")
    )


def place(selection: Selection, x: Covariate) -> tuple[Ruler, np.ndarray]:
    """Find where each selected value lies along x: a row per score, as in ``observed``."""
    where = selection.spread(x.where, selection.all_dims)
    # Only the selected labels make up the axis, in the order in which they were selected.
    used = selection.narrow(x.where).values.ravel()
    ruler = ruler_for(x.name, x.values[used])
    positions = np.empty(len(x.values))
    positions[used] = ruler.positions
    flagged = selection.field("anomaly")
    placed = positions[where].reshape(flagged.size, -1)
    lost = ~np.isfinite(placed).all(axis=1) & ~np.isnan(selection.field("tail_prob"))
    if lost.any():
        warn(
            f"{x.name!r} is missing or infinite for {lost.sum():,} scored observations of "
            f"{selection.name!r}, {(lost & flagged).sum():,} of them flagged, so they cannot be "
            "drawn. Choose another x to see them."
        )
    return ruler, placed


def _from_name(x: str, scores: xr.Dataset, selection: Selection) -> Covariate | None:
    dims = selection.all_dims
    array = selection.whole.variables.get(x, scores.variables.get(x))
    if array is None or not set(array.dims) <= set(dims):
        return None
    return Covariate(x, *as_labels(array), is_dim=x in dims)


def _from_values(x: X, scores: xr.Dataset, selection: Selection) -> Covariate:
    name, dims = getattr(x, "name", None), selection.all_dims
    if isinstance(x, xr.DataArray) and x.ndim == 1 and x.dims[0] not in scores.dims:
        # Such as pm.Data without dims, whose only dim has a name of its own.
        x = x.to_series()
    if isinstance(x, xr.DataArray):
        values, where = as_labels(_align_data_array(x, selection, dims))
    elif isinstance(x, pd.Series):
        values, where = pd.Index(x), _align_series(x.index, selection, dims)
    else:
        shape = np.shape(x)
        values = pd.Index(x if len(shape) == 1 else np.ravel(x))
        places = np.arange(len(values)).reshape(shape)
        where = xr.Variable(_dims_of_shape(shape, selection, dims), places)
    return Covariate("x" if name is None else str(name), values, where)


def _align_data_array(x: xr.DataArray, selection: Selection, dims: Dims) -> xr.Variable:
    if foreign := [dim for dim in x.dims if dim not in dims]:
        raise ValueError(
            f"x has the dims {listing(foreign)}, but {selection.name!r} is drawn along "
            f"{dims}. Rename them, or choose other variables with var_names."
        )
    places = {}
    for dim in x.dims:
        own, labels = x.get_index(dim), selection.whole.get_index(dim)
        if own.equals(labels) or (dim not in x.indexes and len(own) == len(labels)):
            continue
        if dim not in x.indexes or not _covers(own, labels):
            raise _mismatch(selection, dim)
        places[dim] = own.get_indexer(labels)
    return x.variable.isel(places)


def _align_series(index: pd.Index, selection: Selection, dims: Dims) -> xr.Variable:
    """Match by label where both sides have real labels, and by position where one only counts."""
    dim = _dim_of_series(index, selection, dims)
    labels = selection.whole.get_index(dim)
    by_position = xr.Variable([dim], np.arange(len(index)))
    if index.equals(labels):
        return by_position
    if len(index) == len(labels) and (_only_counts(index) or _only_counts(labels)):
        if _covers(index, labels):
            raise ValueError(
                f"The index of x holds the labels of {dim!r} in another order, so it could be "
                "matched in two ways. Pass x.to_numpy() to match by position, or reindex x by "
                "those labels to match by label."
            )
        return by_position
    # Mere numbering cannot tell which rows of a longer x were left out of the model.
    if _only_counts(labels) or not _covers(index, labels):
        raise _mismatch(selection, dim)
    return xr.Variable([dim], index.get_indexer(labels))


def _dim_of_series(index: pd.Index, selection: Selection, dims: Dims) -> Hashable:
    """Find the dim by the index's name, or else by its labels, or else by its length."""
    if index.name in dims:
        return index.name
    if len(dims) == 1:
        return dims[0]
    covered = [dim for dim in dims if _covers(index, selection.whole.get_index(dim))]
    if len(covered) == 1 and not _only_counts(index):
        return covered[0]
    return _dims_of_shape((len(index),), selection, dims)[0]


def _dims_of_shape(shape: tuple[int, ...], selection: Selection, dims: Dims) -> Dims:
    sizes = selection.whole.sizes
    data_dims = selection.whole[selection.name].dims if selection.has_data else dims
    layouts = {tuple(dim for dim in data_dims if dim in dims), selection.dims}
    layouts |= {(dim,) for dim in dims}
    fitting = [layout for layout in layouts if tuple(sizes[dim] for dim in layout) == shape]
    if len(fitting) == 1:
        return fitting[0]
    raise ValueError(
        f"x has shape {shape}, which fits {'several' if fitting else 'none'} of the dims of "
        f"{selection.name!r}: { {dim: sizes[dim] for dim in dims} }. Pass a DataArray with those "
        "dims, or choose other variables with var_names."
    )


def _only_counts(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def _covers(index: pd.Index, labels: pd.Index) -> bool:
    return index.is_unique and index.nlevels == labels.nlevels and bool(labels.isin(index).all())


def _mismatch(selection: Selection, dim: Hashable) -> ValueError:
    return ValueError(
        f"x does not have exactly one value for each label of {selection.name!r} along {dim!r}. "
        "Give it those labels, or pass a plain array to match by position."
    )
