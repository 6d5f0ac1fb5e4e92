"""Arrays, lists, columns and tables from any library, seen as NumPy, pandas and xarray ones."""

from collections.abc import Collection, Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import issparse

from pymc_surprisal.messages import listing


def is_frame(data: Any) -> bool:
    """Say whether this is a DataFrame, of pandas or of Polars."""
    return isinstance(data, pd.DataFrame) or (_is_polars(data) and hasattr(data, "get_columns"))


def as_pandas_frame(frame: Any) -> pd.DataFrame:
    """Return a DataFrame of pandas or Polars as one of pandas. ``to_pandas`` would need PyArrow."""
    if isinstance(frame, pd.DataFrame):
        return frame
    return pd.DataFrame({name: flat_labels(frame[name])[0] for name in frame.columns})


def columns_of(frame: Any, argument: str) -> dict[Hashable, Any]:
    """Return the columns of a DataFrame, by name."""
    names = pd.Index(frame.columns)
    if not names.is_unique:
        raise ValueError(
            f"{argument} has several columns called {listing(names[names.duplicated()])}. Give "
            "each a name of its own."
        )
    return {name: frame[name] for name in names}


def as_variables(
    data: Any, argument: str, keys: Collection[Hashable] = ()
) -> dict[Hashable, xr.DataArray]:
    """Return the numbers in each column of a DataFrame or variable of a Dataset.

    The columns named in ``keys`` are not numbers to score, and become coordinates of the others.
    """
    parts = columns_of(data, argument) if is_frame(data) else dict(data.data_vars)
    coords = {key: _as_coordinate(parts.pop(key), data) for key in keys if key in parts}
    if not parts:
        raise ValueError(f"There is nothing to score: {argument} is empty.")
    return {
        name: _with_coords(as_labelled(part, f"{argument}[{name!r}]").rename(name), coords)
        for name, part in parts.items()
    }


def as_labelled(data: Any, argument: str) -> xr.DataArray:
    """View one array of real numbers with its labels. Masked and missing values become NaN."""
    if isinstance(data, xr.Dataset | xr.DataTree | dict) or is_frame(data):
        raise TypeError(
            f"{argument} must be an array, a Series or a DataArray, not a {type(data).__name__}. "
            "Select one column or variable."
        )
    if isinstance(data, xr.DataArray):
        values = data.data if isinstance(data.dtype, np.dtype) else data.variable.to_index()
        return data.copy(deep=False, data=_as_numbers(values, argument))
    numbers = _as_numbers(data, argument)
    if isinstance(data, pd.Series):
        return xr.DataArray(pd.Series(numbers, data.index, name=data.name))
    return xr.DataArray(numbers)


def flat_labels(data: Any) -> tuple[pd.Index, tuple[int, ...]]:
    """Flatten labels of any type, and give their shape. NumPy alone would lose a time zone."""
    if isinstance(data, xr.Variable):
        is_pandas = isinstance(data, xr.IndexVariable) or not isinstance(data.dtype, np.dtype)
        data = data.to_index() if is_pandas and data.ndim == 1 else data.values
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(data.dtype, pd.SparseDtype):
            data = np.asarray(data)
        elif not isinstance(data.dtype, np.dtype) or isinstance(data, pd.Index):
            return (data if isinstance(data, pd.Index) else pd.Index(data)), (len(data),)
    # As objects, 1 and "1" stay apart, and a large integer beside a gap keeps its digits.
    is_column = _is_polars(data) and not is_frame(data) and not data.dtype.is_float()
    is_listed = is_column or isinstance(data, list | tuple)
    values = np.array(list(data), dtype=object) if is_listed else _as_numpy(data, object)
    return pd.Index(values.ravel(), tupleize_cols=False).infer_objects(), values.shape


def as_coordinate_values(labels: pd.Index) -> np.ndarray | pd.Index:
    """Return labels with a NumPy dtype wherever one holds them, as netCDF needs."""
    if isinstance(labels, pd.CategoricalIndex) or labels.dtype.kind in "biuf":
        labels = pd.Index(labels.to_numpy(object, na_value=np.nan)).infer_objects()
    if labels.inferred_type == "string" and not labels.hasnans:
        return labels.to_numpy(str)
    is_zoned = getattr(labels, "tz", None) is not None
    return labels if is_zoned or isinstance(labels, pd.PeriodIndex) else labels.to_numpy()


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.")


def _as_coordinate(column: Any, data: Any) -> xr.Variable:
    if isinstance(column, xr.DataArray):
        return column.variable
    dim = getattr(getattr(data, "index", None), "name", None)
    return xr.Variable(["dim_0" if dim is None else dim], flat_labels(column)[0])


def _with_coords(data: xr.DataArray, coords: dict[Hashable, xr.Variable]) -> xr.DataArray:
    own = {key: coord for key, coord in coords.items() if set(coord.dims) <= set(data.dims)}
    return data.assign_coords(own)


def _as_numbers(data: Any, argument: str) -> np.ndarray:
    dtype = getattr(data, "dtype", None)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "fiu":
        width = getattr(dtype, "numpy_dtype", float) if dtype.kind == "f" else float
        data = pd.array(data).to_numpy(width, na_value=np.nan)
    values = _as_numpy(data, float)
    if values.dtype == object:
        present = ~pd.isna(values)
        kinds = set(map(type, values[present]))
        if all(issubclass(kind, Real | Decimal) and kind is not bool for kind in kinds):
            values = np.where(present, values, np.nan).astype(float)
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"{argument} must hold real numbers, not values of dtype {values.dtype}. Convert it "
            "with astype(float), with NaN for what is missing, or leave it out."
        )
    return values


def _as_numpy(data: Any, masked_integers: type) -> np.ndarray:
    """Return a dense array, with NaN for what is masked, in a dtype that netCDF can hold."""
    if issparse(data):
        data = data.toarray()
    elif hasattr(type(data), "todense"):
        data = data.todense()
    elif isinstance(data, list | tuple) and np.ma.MaskedArray in set(map(type, data)):
        data = np.ma.stack(data)
    values = np.asarray(data)
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        values = values.astype(float)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if np.ma.is_masked(data) and isinstance(data, np.ma.MaskedArray):
        kind = values.dtype.kind
        if kind not in "fmM":
            values = values.astype(masked_integers if kind in "iu" else object)
        return np.where(data.mask, values.dtype.type("NaT") if kind in "mM" else np.nan, values)
    return values
