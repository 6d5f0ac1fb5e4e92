"""Arrays, Series and DataArrays, all seen as DataArrays of numbers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def as_labelled(data: Any, argument: str) -> xr.DataArray:
    """View one array of real numbers with its labels. Masked and missing values become NaN."""
    if isinstance(data, pd.DataFrame | xr.Dataset | xr.DataTree | dict):
        raise TypeError(
            f"{argument} must be an array, a Series or a DataArray, not a {type(data).__name__}. "
            "Select one column or variable, or convert the whole to a DataArray."
        )
    if isinstance(data, pd.Series):
        data = _from_series(data)
    elif isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "fiu":
        data = xr.DataArray(np.where(np.ma.getmaskarray(data), np.nan, data.data))
    elif not isinstance(data, xr.DataArray):
        data = xr.DataArray(np.asarray(data))
    if data.dtype.kind not in "fiu":
        raise TypeError(
            f"{argument} must hold real numbers, not values of dtype {data.dtype}. Convert it "
            "with astype(float), with NaN for what is missing."
        )
    return data


def _from_series(series: pd.Series) -> xr.DataArray:
    if pd.api.types.is_extension_array_dtype(series) and series.dtype.kind in "fiu":
        dtype = series.dtype.numpy_dtype if series.dtype.kind == "f" else float
        series = pd.Series(series.to_numpy(dtype, na_value=np.nan), series.index, name=series.name)
    return xr.DataArray(series)
