"""Read which observations a posterior was fitted without."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_surprisal.model.variables.coords import positions_of


def imputed_name(name: str) -> str:
    """Name the draws of the values that were left out of a time series."""
    return f"{name}_imputed"


def left_out_mask(groups: Mapping[str, xr.Dataset], like: xr.DataArray) -> xr.DataArray | None:
    """Return the mask of a variable, laid out as ``like``, or None if there is none."""
    if (mask := groups.get("left_out", xr.Dataset()).get(like.name)) is None:
        return None
    if not (set(mask.dims) <= set(like.dims) and np.isin(mask, [0, 1]).all()):
        raise _mismatch(like)
    order = {dim: _positions(mask, like, dim) for dim in mask.dims}
    spread = mask.variable.isel(order).set_dims(dict(like.sizes)).transpose(*like.dims)
    return xr.DataArray(spread.values.astype(bool), like.coords, like.dims)


def _positions(mask: xr.DataArray, like: xr.DataArray, dim: object) -> np.ndarray | slice:
    has, wanted = mask.get_index(dim), like.get_index(dim)
    if has.equals(wanted) or (len(has) == len(wanted) and dim not in mask.indexes):
        return slice(None)
    if (positions := positions_of(wanted, has)) is None:
        raise _mismatch(like)
    return positions


def _mismatch(like: xr.DataArray) -> ValueError:
    return ValueError(
        f"The group left_out does not hold a boolean for each observation of {like.name!r}, with "
        "its dims and labels. Pass the result of `refit` whole, with the model that it was given."
    )
