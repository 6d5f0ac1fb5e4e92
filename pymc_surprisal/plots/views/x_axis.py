"""Match the ``x`` of a plot with the observations, and place them along it."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Column
from pymc_surprisal.messages import LabelWarning, listing, warn
from pymc_surprisal.plots.drawing.text import as_text
from pymc_surprisal.plots.drawing.ticks import Ruler, ruler_for
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.utils.labels.align import Dims, Matcher, as_labels
from pymc_surprisal.utils.labels.convert import columns_of, is_frame

X: TypeAlias = str | Column


@dataclass(frozen=True)
class XValues:
    """What runs along the horizontal axis: ``values[where]`` is its value at each observation.

    Where the values are means of an ordinal outcome's codes, ``code_names`` are its categories.
    """

    name: str
    values: pd.Index
    where: xr.Variable
    kind: Literal["covariate", "dim", "expected", "probability"] = "covariate"
    code_names: list[Any] | None = None


def along_dim(selection: Selection, dims: Dims) -> XValues:
    """Run along the dim that holds dates, or else along the longest."""
    if not dims:
        return XValues("observation", pd.Index([selection.name]), xr.Variable((), 0))
    dim = selection.main_dim(dims)
    return XValues(str(dim), *as_labels(selection.whole[dim].variable), "dim")


def match_x(x: X | None, scores: xr.Dataset, selections: list[Selection]) -> list[XValues | None]:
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


def place(selection: Selection, x: XValues) -> tuple[Ruler, np.ndarray]:
    """Find where each selected value lies along x, as an array (score, component)."""
    where = selection.spread(x.where, selection.all_dims)
    # Only the selected labels make up the axis, in the order in which they were selected.
    used = selection.narrow(x.where).values.ravel()
    ruler = replace(ruler_for(x.name, x.values[used]), code_names=x.code_names)
    positions = np.empty(len(x.values))
    positions[used] = ruler.positions
    flagged = selection.field("anomaly")
    placed = positions[where].reshape(flagged.size, -1)
    absent = np.isnan(selection.observed().astype(float)) if selection.has_data else False
    lost = ~(np.isfinite(placed) | absent).all(axis=1) & ~np.isnan(selection.field("tail_prob"))
    if lost.any():
        warn(
            f"{x.name!r} is missing or infinite for {lost.sum():,} scored observations of "
            f"{selection.name!r}, {(lost & flagged).sum():,} of them flagged, so they cannot be "
            "drawn. Choose another x to see them.",
            LabelWarning,
        )
    return ruler, placed


def series_dims(selection: Selection, x: XValues) -> Dims:
    """Return the dims along which there are several values at the same x."""
    others = (dim for dim in selection.all_dims if dim not in x.where.dims)
    # The first member of one group has nothing to do with that of the next.
    members = selection.event_dims if selection.has("group_size") else ()
    return tuple(dim for dim in others if selection.shape((dim,)) > (1,) and dim not in members)


def combine_labels(selection: Selection, dims: Dims) -> tuple[pd.Index, np.ndarray]:
    """Return the combinations of labels along some dims, and which of them each value has."""
    shape = selection.shape(dims)
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    full = dict(zip(selection.all_dims, selection.shape(selection.all_dims), strict=True))
    which = xr.Variable(dims, numbers).set_dims(full).values.ravel()
    labels = [selection.dim_labels(dim) for dim in dims]
    if len(dims) > 1:
        return pd.MultiIndex.from_product([as_text(one) for one in labels]), which
    return (labels[0] if labels else pd.Index([""])), which


def _from_name(x: str, scores: xr.Dataset, selection: Selection) -> XValues | None:
    """Look up a dim, coordinate or variable. None if it does not lie along this variable."""
    dims = selection.all_dims
    array = selection.whole.variables.get(x, scores.variables.get(x))
    if array is None or not set(array.dims) <= set(dims):
        return None
    return XValues(x, *as_labels(array), "dim" if x in dims else "covariate")


def _from_values(x: Any, scores: xr.Dataset, selection: Selection) -> XValues:
    """Match an array, a Series or a frame with all the observations of a variable."""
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
    return XValues("x" if name in (None, "") else str(name), *matcher.match(x))
