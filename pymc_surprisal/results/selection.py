"""The part of the scores that a table or a plot shows."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Names
from pymc_surprisal.messages import listing
from pymc_surprisal.results.schema import extras, reserved_names, scored_names
from pymc_surprisal.utils.labels.align import Dims, as_labels
from pymc_surprisal.utils.labels.time_order import holds_dates, is_sorted
from pymc_surprisal.utils.validate import select_variables

Coords = Mapping[str, Any]

# What there is one of for each score, in the order of a table's columns.
FIELDS = (
    *("z", "group_size", "surprisal", "tail_prob", "tail_prob_lower", "tail_prob_upper"),
    *("anomaly", "left_out", "in_fit", "pareto_k"),
)
# What there is one of for each value of the data.
EXPECTED = ("expected", "expected_lower", "expected_upper")
RESIDUAL_FIELDS = (
    *("residual", "residual_lower", "residual_upper"),
    *("fitted", "expected_mean", "zero_prob", "censored"),
)
_NOT_CENSORED = xr.Variable((), 0)


@dataclass(frozen=True)
class Selection:
    """The scores of one observed variable, read as flat arrays with an entry per score.

    Attributes
    ----------
    name : str
        The observed variable.
    whole : Dataset
        Its data and scores, with labels along every dim.
    indexers : dict
        The positions kept along each dim that ``coords`` narrowed.
    """

    name: str
    whole: xr.Dataset
    indexers: dict[Hashable, np.ndarray]

    @property
    def dims(self) -> Dims:
        """The dims of the scores."""
        return self.whole[f"{self.name}_tail_prob"].dims

    @property
    def event_dims(self) -> Dims:
        """The dims that only the data have: those of a multivariate event and of ``joint``."""
        data_dims = self.whole[self.name].dims if self.has_data else ()
        return tuple(dim for dim in data_dims if dim not in self.dims)

    @property
    def all_dims(self) -> Dims:
        return self.dims + self.event_dims

    @property
    def has_data(self) -> bool:
        return self.name in self.whole.data_vars

    @property
    def has_expected(self) -> bool:
        return self.has_data and all(map(self.has, EXPECTED))

    @property
    def categories(self) -> list[Any] | None:
        """The labels that the codes of a categorical response stand for."""
        listed = self.whole[self.name].attrs.get("categories") if self.has_data else None
        if not (isinstance(listed, str) and listed.startswith("[")):
            return None
        try:
            return json.loads(listed)
        except (ValueError, RecursionError):  # an attr of the user's by that name
            return None

    def without_data(self) -> "Selection":
        return replace(self, whole=self.whole.drop_vars(self.name, errors="ignore"))

    def has(self, field: str) -> bool:
        return f"{self.name}_{field}" in self.whole.data_vars

    def shape(self, dims: Dims) -> tuple[int, ...]:
        return tuple(len(self.indexers.get(dim, range(self.whole.sizes[dim]))) for dim in dims)

    def narrow(self, array: xr.Variable) -> xr.Variable:
        """Apply ``coords`` to an array that is laid out like the whole variable."""
        return array.isel(self.indexers, missing_dims="ignore")

    def spread(self, array: xr.Variable, dims: Dims) -> np.ndarray:
        """Apply ``coords`` to an array and broadcast it to ``dims``, in that order."""
        return self.narrow(array).set_dims(dict(zip(dims, self.shape(dims), strict=True))).values

    def field(self, field: str) -> np.ndarray:
        values = self.spread(self.whole[f"{self.name}_{field}"].variable, self.dims).ravel()
        # Dataset.where turns the flags into floats, with NaN for the masked ones.
        return values == 1 if field in ("anomaly", "left_out", "in_fit") else values

    def left_out(self) -> np.ndarray:
        """Say whether each score's observation was left out of the fit."""
        return self.field("left_out") if self.has("left_out") else self.field("anomaly") & False

    def observed(self) -> np.ndarray:
        """Return the data, shaped (scores, components)."""
        return self.in_rows(self.whole[self.name].variable)

    def expected(self) -> np.ndarray:
        """Return the expected values and their lower and upper limits: (3, scores, components)."""
        return np.array([self.per_value(field) for field in EXPECTED], dtype=float)

    def per_value(self, field: str) -> np.ndarray:
        """Return a result that each value of the data has, shaped (scores, components)."""
        return self.in_rows(self.whole[f"{self.name}_{field}"].variable)

    def censoring(self) -> np.ndarray:
        """Return 1 where a value stands for all above it too, -1 for all below, and otherwise 0."""
        return self.per_value("censored") if self.has("censored") else self.in_rows(_NOT_CENSORED)

    def in_rows(self, array: xr.Variable) -> np.ndarray:
        """Apply ``coords`` to an array like the data, and shape it (scores, components)."""
        shape = prod(self.shape(self.dims)), prod(self.shape(self.event_dims))
        return self.spread(array, self.all_dims).reshape(shape)

    def at_fault(self, rows: np.ndarray) -> np.ndarray:
        """Find the component that is furthest out, by its interval or residual, for some scores."""
        if not self.has_expected:
            return np.nan_to_num(np.abs(self.per_value("residual")[rows]), nan=-1).argmax(axis=1)
        values, (middle, lower, upper) = self.observed()[rows], self.expected()[:, rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            half_width = np.where(values > middle, upper - middle, middle - lower)
            # The limit of a count can be its median, and stands for all that rounds to it.
            half_width += 0.5 * (values % 1 == 0) * (half_width % 1 == 0) * (middle % 1 == 0)
            distance = np.abs(values - middle) / half_width
        # A censored value that seems to fall short may stand for an ordinary one.
        distance[self.censoring()[rows] * (values - middle) < 0] = 0
        return np.nan_to_num(distance, nan=-1).argmax(axis=1)

    def labels(self, coord: Hashable, rows: np.ndarray, columns: Any = None) -> pd.Index:
        """Return the values of a coordinate at some of the scores, or at a component of each."""
        values, where = as_labels(self.whole[coord].variable)
        if columns is None:
            return values[self.spread(where, self.dims).flat[rows]]
        return values[self.in_rows(where)[rows, columns]]

    def main_dim(self, dims: Dims) -> Hashable:
        """Pick the one of these dims that holds dates, or else the longest."""
        sizes = dict(zip(dims, self.shape(dims), strict=True))
        dated = [dim for dim in dims if sizes[dim] > 1 and holds_dates(self.whole.get_index(dim))]
        return max(reversed(dated or dims), key=sizes.__getitem__)

    def dates_beside(self, dim: Hashable) -> Hashable | None:
        """Name the coordinate of dates along a dim, if there is just one."""
        beside = {key: coord for key, coord in self.whole.coords.items() if coord.dims == (dim,)}
        dated = [key for key, coord in beside.items() if coord.dtype.kind == "M"]
        return dated[0] if len(dated) == 1 else None

    def dim_labels(self, dim: Hashable) -> pd.Index:
        return self.whole.get_index(dim)[self.indexers.get(dim, slice(None))]

    def ranked(self, *, flagged_only: bool = False) -> np.ndarray:
        """Order the rows of the scores from the most surprising down, with unscored ones last."""
        flagged = self.field("anomaly")
        rows = np.flatnonzero(flagged) if flagged_only else np.arange(flagged.size)
        return rows[np.lexsort((-self.field("surprisal")[rows], self.field("tail_prob")[rows]))]


def select(
    scores: xr.Dataset, var_names: Names | None, coords: Coords | None = None
) -> list[Selection]:
    """Pick observed variables, and narrow each by the ``coords`` that it has."""
    names = select_variables(scored_names(scores), var_names)
    parts = {name: _own_part(scores, name) for name in names}
    coords = {} if coords is None else coords
    if not isinstance(coords, Mapping):
        raise TypeError(f"coords takes a dict from dims to labels, not {coords!r}.")
    known = dict.fromkeys(key for part in parts.values() for key in _selectable(part))
    if unknown := [key for key in coords if key not in known]:
        raise ValueError(
            f"coords has {listing(unknown)}, along which {listing(names)} cannot be selected. "
            + (f"Choose from {listing(known)}." if known else "Leave coords out.")
        )
    return [Selection(name, part, _indexers(part, coords)) for name, part in parts.items()]


def _own_part(scores: xr.Dataset, name: str) -> xr.Dataset:
    wanted = [name, *(f"{name}_{field}" for field in (*FIELDS, *EXPECTED, *RESIDUAL_FIELDS))]
    # A name that this call did not reserve may be another variable's, or the user's.
    ours = {name, *reserved_names(name), *(f"{name}_{end}" for end in extras(scores, name))}
    part = scores[[key for key in wanted if key in ours and key in scores.data_vars]]
    # Numbered before any selection, so that a point keeps its number in every picture.
    unlabelled = {dim: np.arange(n) for dim, n in part.sizes.items() if dim not in part.coords}
    return part.assign_coords(unlabelled)


def _selectable(part: xr.Dataset) -> list[Hashable]:
    return [key for key, coord in part.coords.items() if coord.ndim == 1]


def _indexers(part: xr.Dataset, coords: Coords) -> dict[Hashable, np.ndarray]:
    indexers: dict[Hashable, np.ndarray] = {}
    for key in _selectable(part):
        if key in coords:
            (dim,) = part[key].dims
            labels, wanted = as_labels(part[key].variable)[0], coords[str(key)]
            found = _locate(labels, key, wanted, by_value=key != dim)
            indexers[dim] = pd.unique(found[np.isin(found, indexers.get(dim, found))])
    return indexers


def _locate(labels: pd.Index, key: Hashable, wanted: Any, by_value: bool) -> np.ndarray:
    """Find labels with pandas, which unlike ``Dataset.sel`` copes with repeated ones."""
    if isinstance(wanted, xr.DataArray):
        wanted = wanted.values[()]
    places = pd.Series(np.arange(len(labels)), index=labels)
    try:
        if by_value and isinstance(wanted, slice) and not is_sorted(labels):
            # pandas would take the rows from one label to the other, whatever their values.
            return np.sort(places[labels.notna()].sort_index().loc[wanted])
        return np.atleast_1d(places.loc[wanted])
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"coords asks for {wanted!r} along {key!r}, whose labels are {listing(labels, 5)}."
        ) from error
