"""Matching the ``x`` of a plot with the observations."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_surprisal.arrays.containers import columns_of, is_frame
from pymc_surprisal.arrays.matching import Dims, Matcher, as_labels
from pymc_surprisal.messages import listing, warn
from pymc_surprisal.plots.drawing.ruler import Ruler, ruler_for
from pymc_surprisal.scores.selection import Selection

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


def _from_values(x: Any, scores: xr.Dataset, selection: Selection) -> Covariate:
    if is_frame(x):
        columns = columns_of(x, "x")
        x = next(iter(columns.values())) if len(columns) == 1 else columns.get(selection.name, x)
    if isinstance(x, xr.DataArray) and x.ndim == 1 and x.dims[0] not in scores.dims:
        # Such as pm.Data without dims, whose only dim has a name of its own.
        x = x.to_series()
    dims, name = selection.all_dims, None if is_frame(x) else getattr(x, "name", None)
    data_dims = selection.whole[selection.name].dims if selection.has_data else dims
    layouts = [data_dims, selection.dims, *((dim,) for dim in dims)]
    matcher = Matcher(selection.whole, dims, layouts, "x", "value", repr(selection.name))
    return Covariate("x" if name in (None, "") else str(name), *matcher.match(x))
