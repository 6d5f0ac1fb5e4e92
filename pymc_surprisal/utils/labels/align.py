"""Match a user's values, such as ``by`` or ``x``, with the observations."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.messages import LabelWarning, listing, warn
from pymc_surprisal.utils.labels.convert import flat_labels
from pymc_surprisal.utils.labels.lookup import are_same, is_numbering, look_up, positions_of

Dims = tuple[Hashable, ...]

FRAME_INDEX_ATTR = "frame_index"
"""Marks a dim that numbers the rows of a frame, as Bambi's does. It lists, as JSON, the coordinates
that hold the frame's own index: none if that is the same numbers."""


def as_labels(array: xr.Variable) -> tuple[pd.Index, xr.Variable]:
    """Split an array into its values and their places, so that ``values[places]`` is the array."""
    return flat_labels(array)[0], xr.Variable(
        array.dims, np.arange(array.size).reshape(array.shape)
    )


def frame_index(like: xr.DataArray | xr.Dataset, dim: Hashable) -> pd.Index | None:
    """Return the index of the frame whose rows lie along a dim, if one is recorded."""
    if dim not in like.coords or FRAME_INDEX_ATTR not in like[dim].attrs:
        return None
    names = json.loads(like[dim].attrs[FRAME_INDEX_ATTR]) or [dim]
    if not all(name in like.coords for name in names):
        return None
    levels = [flat_labels(like[name].variable)[0] for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels, names=names)


@dataclass(frozen=True)
class Matcher:
    """Matches an argument with the observations, and refuses where that would be a guess.

    Attributes
    ----------
    like : DataArray or Dataset
        Has the sizes and labels of the observations.
    dims : tuple
        The dims along which the argument may vary.
    layouts : sequence of tuples
        The dims that an array without labels may have.
    argument, item, subject : str
        What messages call the argument, one of its values, and the observations.
    """

    like: xr.DataArray | xr.Dataset
    dims: Dims
    layouts: Sequence[Dims]
    argument: str
    item: str
    subject: str

    def match(self, given: Any) -> tuple[pd.Index, xr.Variable]:
        """Return the given values, flat, and the place among them of each observation's."""
        if isinstance(given, xr.DataArray):
            values, places = as_labels(given.variable)
            return values, places.isel({dim: self._along(given, dim) for dim in given.dims})
        if isinstance(given, pd.Series):
            return flat_labels(given)[0], self._of_index(given.index)
        if isinstance(given, pd.DataFrame):
            rows, columns = self._of_frame(given)
            return flat_labels(given.to_numpy())[0], rows * given.shape[1] + columns
        values, shape = flat_labels(given)
        return values, xr.Variable(self._dims_of(shape), np.arange(len(values)).reshape(shape))

    def _along(self, given: xr.DataArray, dim: Hashable) -> np.ndarray | slice:
        """Match one dim of a DataArray, whose labels mean the same as the observations'."""
        if dim not in self.dims:
            raise ValueError(
                f"{self.argument} has the dim {dim!r}, but {self.subject} lies along "
                f"({listing(self.dims)}). Rename it, or use it only for variables that have "
                "it, with var_names or by={variable: ...}."
            )
        if dim in given.indexes and dim in self.like.indexes:
            return self._by_label(given.indexes[dim], self.like.indexes[dim], dim)
        return self._by_position(given.sizes[dim], dim)

    def _of_frame(self, frame: pd.DataFrame) -> tuple[xr.Variable, xr.Variable]:
        dims = self._dims_of(frame.shape)
        if frame.index.name == dims[1] or frame.columns.name == dims[0]:
            dims = dims[::-1]
        return self._of_index(frame.index, dims[0]), self._of_index(frame.columns, dims[1])

    def _of_index(self, index: pd.Index, dim: Hashable | None = None) -> xr.Variable:
        dim = self._dim_of(index) if dim is None else dim
        return xr.Variable([dim], np.arange(len(index))[self._rows(index, dim)])

    def _rows(self, index: pd.Index, dim: Hashable) -> np.ndarray | slice:
        """Match by label where both sides have real labels, and by position where one counts."""
        rows = frame_index(self.like, dim)
        labels = self.like.indexes.get(dim) if rows is None else rows
        if labels is None or are_same(labels, index):
            return self._by_position(len(index), dim)
        fits = len(index) == len(labels)
        if not (is_numbering(labels) or (fits and is_numbering(index))):
            return self._by_label(index, labels, dim)
        if not _covers(index, labels):
            return self._by_position(len(index), dim)
        if rows is None:
            self._doubt(index, dim)
        return self._by_label(index, labels, dim)

    def _doubt(self, index: pd.Index, dim: Hashable) -> None:
        """Refuse or warn, as numbers do not show if rows were sorted or dropped before the fit."""
        if len(index) == self.like.sizes[dim]:
            problem = "in another order, so it could be matched in two ways"
        else:
            problem = f"and more, so it does not have just one {self.item} for each label"
        problem = f"The index of {self.argument} holds the numbers along {dim!r} {problem}."
        remedy = (
            f"Pass the observations' own rows as {self.argument}.to_numpy() to match by position, "
            f"or {self.argument}.rename_axis({dim!r}).to_xarray() to match by label."
        )
        if index.name != dim:
            raise ValueError(f"{problem} {remedy}")
        warn(f"{problem} It has that dim's name, so its labels are used. {remedy}", LabelWarning)

    def _by_position(self, length: int, dim: Hashable) -> slice:
        if length != self.like.sizes[dim]:
            raise ValueError(
                f"{self.argument} has {length:,} {self.item}s along {dim!r}, but {self.subject} "
                f"has length {self.like.sizes[dim]:,}. Give one {self.item} for each label."
            )
        return slice(None)

    def _by_label(self, index: pd.Index, labels: pd.Index, dim: Hashable) -> np.ndarray | slice:
        """Return where each of the observations' ``labels`` is in the argument's ``index``."""
        where = f"along {dim!r} of {self.subject}"
        if are_same(labels, index):
            return slice(None)
        remedy = f"Give one {self.item} for each label, or a NumPy array to match by position."
        if (positions := look_up(labels, index)) is None:
            raise ValueError(
                f"{self.argument} repeats labels, so it cannot be matched {where}. {remedy}"
            )
        if (positions < 0).any():
            raise ValueError(
                f"{self.argument} has no {self.item} for the labels "
                f"{listing(labels[positions < 0])} {where}. {remedy}"
            )
        return positions

    def _dim_of(self, index: pd.Index) -> Hashable:
        """Find the dim by the index's name, or else by its labels, or else by its length."""
        dims = self.dims
        if index.name in dims:
            return index.name
        if len(dims) == 1:
            return dims[0]
        if framed := [dim for dim in dims if _covers(index, frame_index(self.like, dim))]:
            return framed[0]
        labelled = [dim for dim in dims if not is_numbering(self.like.get_index(dim))]
        covered = [dim for dim in labelled if _covers(index, self.like.indexes[dim])]
        if len(covered) == 1 and not is_numbering(index):
            return covered[0]
        return self._dims_of((len(index),))[0]

    def _dims_of(self, shape: tuple[int, ...]) -> Dims:
        """Return the one layout that has this shape."""
        sizes = {dim: self.like.sizes[dim] for dim in self.dims}
        fitting = {dims for dims in self.layouts if tuple(sizes[dim] for dim in dims) == shape}
        if len(fitting) == 1:
            return fitting.pop()
        raise ValueError(
            f"{self.argument} has shape {shape}, which fits {'several' if fitting else 'none'} of "
            f"the layouts of {self.subject}, whose dims are {sizes}. Give one {self.item} per "
            "score, a DataArray over some of those dims, or a Series whose index is named after "
            "one with rename_axis."
        )


def _covers(index: pd.Index, labels: pd.Index | None) -> bool:
    """Say whether there are labels, and each is in the index exactly once."""
    return labels is not None and positions_of(labels, index) is not None
