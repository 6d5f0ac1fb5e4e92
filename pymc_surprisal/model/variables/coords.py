"""Label scores like the observed data, and check that those are the data that were fitted."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.utils.labels.lookup import as_index, positions_of


@dataclass(frozen=True)
class Labels:
    """The observed data in the model's order, and the way from there to the user's order."""

    data: xr.DataArray
    shown_dims: tuple[Hashable, ...]
    shown_order: Mapping[Hashable, np.ndarray] = field(default_factory=dict)

    @property
    def observed(self) -> xr.DataArray:
        return self.attach(self.data.to_numpy().copy(), range(self.data.ndim))

    def attach(self, values: np.ndarray, axes: Sequence[int]) -> xr.DataArray:
        """Label values that have these axes of the data."""
        dims = [self.data.dims[axis] for axis in axes]
        coords = self.data.coords.to_dataset().drop_dims(
            set(self.data.dims) - set(dims), errors="ignore"
        )
        array = xr.DataArray(values, dims=dims, coords=coords.copy(deep=True).coords)
        array = array.isel(self.shown_order, missing_dims="ignore")
        return array.transpose(*self.shown_dims, missing_dims="ignore")

    def numbered(self, axes: Sequence[int]) -> xr.DataArray:
        """Label the flat positions of an array that has these axes of the data."""
        shape = [self.data.shape[axis] for axis in axes]
        return self.attach(np.arange(np.prod(shape, dtype=int)).reshape(shape), axes)

    def detach(self, array: xr.DataArray, axes: Sequence[int]) -> np.ndarray:
        """Undo ``attach``."""
        numbers = self.numbered(axes)
        values = array.transpose(*numbers.dims).to_numpy().ravel()
        shape = [self.data.shape[axis] for axis in axes]
        return values[np.argsort(numbers.to_numpy().ravel())].reshape(shape)


def labelled(
    name: str, values: np.ndarray, dims: Sequence[str | None], coords: Mapping[str, Any]
) -> xr.DataArray:
    """Label an array from the model's coords, with ArviZ's names and numbers where it has none."""
    names = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
    lengths = zip(names, values.shape, strict=True)
    labels = {dim: _coordinate(coords.get(dim), length) for dim, length in lengths}
    return xr.DataArray(values, dims=names, coords=labels)


def labels_if_equal(ours: xr.DataArray, stored: xr.DataArray) -> Labels | None:
    """Return the labels of the stored data, or None if those are other data than ours."""
    arranged, order = stored, {}
    if set(stored.dims) == set(ours.dims):
        for dim in set(stored.indexes) & set(ours.indexes):
            wanted, has = ours.indexes[dim], stored.indexes[dim]
            may_have_moved = len(wanted) == len(has) and not wanted.equals(has)
            if may_have_moved and (positions := positions_of(wanted, has)) is not None:
                order[dim] = positions
        arranged = stored.isel(order).transpose(*ours.dims)
    # PyMC 5 stores a scalar with shape (1,).
    values = ours.to_numpy().reshape(arranged.shape) if ours.size == stored.size == 1 else ours
    if values.shape != arranged.shape or not _are_same(np.asarray(values), arranged.to_numpy()):
        return None
    back = {dim: np.argsort(positions) for dim, positions in order.items()}
    return Labels(arranged.copy(deep=False, data=np.asarray(values)), stored.dims, back)


def _coordinate(labels: Any, length: int) -> pd.Index | np.ndarray:
    if labels is None or len(labels) != length:
        return np.arange(length)
    index = as_index(labels)
    return np.array(list(index)) if index.inferred_type == "string" else index


def _are_same(ours: np.ndarray, stored: np.ndarray) -> bool:
    if "float32" in (ours.dtype, stored.dtype):
        ours, stored = ours.astype("float32"), stored.astype("float32")
    return np.allclose(ours, stored.astype(float), rtol=1e-12, atol=0, equal_nan=True)
