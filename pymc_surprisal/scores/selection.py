"""The part of the scores that a table or a plot shows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.arguments import Names, select_variables
from pymc_surprisal.arrays.matching import Dims, as_labels
from pymc_surprisal.messages import listing
from pymc_surprisal.scores.layout import scored_names

Coords = Mapping[str, Any]

FIELDS = ("surprisal", "tail_prob", "tail_prob_lower", "tail_prob_upper", "anomaly", "pareto_k")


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
        return values == 1 if field == "anomaly" else values

    def observed(self) -> np.ndarray:
        """The data, with a row per score and a column per component of its event."""
        values = self.spread(self.whole[self.name].variable, self.all_dims)
        return values.reshape(np.prod(self.shape(self.dims), dtype=int), -1)

    def labels(self, coord: Hashable, rows: np.ndarray) -> pd.Index:
        """The values that a coordinate has at some of the scores."""
        values, where = as_labels(self.whole[coord].variable)
        return values[self.spread(where, self.dims).flat[rows]]

    def dim_labels(self, dim: Hashable) -> pd.Index:
        return self.whole.get_index(dim)[self.indexers.get(dim, slice(None))]

    def ranked(self, *, flagged_only: bool = False) -> np.ndarray:
        """The rows of the scores from the most surprising down, with the unscored ones last."""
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
    wanted = [name, *(f"{name}_{field}" for field in FIELDS)]
    part = scores[[key for key in wanted if key in scores.data_vars]]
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
            found = _locate(part[key].variable.to_index(), key, coords[str(key)])
            indexers[dim] = pd.unique(found[np.isin(found, indexers.get(dim, found))])
    return indexers


def _locate(labels: pd.Index, key: Hashable, wanted: Any) -> np.ndarray:
    """Find labels with pandas, which unlike ``Dataset.sel`` copes with repeated ones."""
    if isinstance(wanted, xr.DataArray):
        wanted = wanted.values[()]
    try:
        return np.atleast_1d(pd.Series(np.arange(len(labels)), index=labels).loc[wanted])
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"coords asks for {wanted!r} along {key!r}, whose labels are {listing(labels, 5)}."
        ) from error
