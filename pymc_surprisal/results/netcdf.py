"""Any Dataset as one that netCDF can hold, and back.

What netCDF holds as it is stays so, for other programs to read. Dates in a time zone become UTC,
and other labels a JSON text each. A note in the attrs of each variable, and of the whole, says
how to undo that.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.results.json_labels import dumps, loads
from pymc_surprisal.utils.labels.convert import as_index

_NOTE = "surprisal_encoding"
# xarray acts on these attrs as it reads, and would rescale, mask or convert the values.
_ACTED_ON = re.compile(
    r"_.*|units|calendar|scale_factor|add_offset|missing_value|coordinates|dtype|bounds|[A-Z_]+"
)
_PLAIN_NAME = re.compile(r"\w[^\s/%\x00]*")
# Beyond these years xarray needs cftime to read dates.
_EARLIEST, _LATEST = np.datetime64("1700"), np.datetime64("2200")


def encode(data: xr.Dataset) -> xr.Dataset:
    """Raises TypeError, with the variable's name, at a value that has no JSON form."""
    stacked = {dim: list(at.names) for dim, at in data.indexes.items() if _is_stacked(dim, at)}
    names = {name: _plain_name(name) for name in (*data.variables, *data.dims)}
    variables = {
        names[name]: _encode_variable(name, variable, names)
        for name, variable in data.variables.items()
        if name not in stacked
    }
    note = {
        "stacked": stacked,
        "names": {plain: name for name, plain in names.items() if plain != name},
        "coords": list(data.coords),
    }
    coords = [names[name] for name in data.coords if name not in stacked]
    return xr.Dataset(variables, attrs=_with_note("attrs", data.attrs, note)).set_coords(coords)


def decode(data: xr.Dataset) -> xr.Dataset:
    """Undo ``encode``. A Dataset without its notes is returned as it is."""
    if _NOTE not in data.attrs:
        return data
    attrs, note = _without_note(data.attrs)
    names = {name: note["names"].get(name, name) for name in (*data.variables, *data.dims)}
    variables = {
        names[name]: _decode_variable(each, names) for name, each in data.variables.items()
    }
    order = dict.fromkeys([*note["coords"], *(names[name] for name in data.coords)])
    coords = {name: variables.pop(name) for name in order if name in variables}
    decoded = xr.Dataset(variables, coords, attrs)
    for dim, levels in note["stacked"].items():
        if dim in decoded.dims and set(levels) <= set(coords):
            index = pd.MultiIndex.from_arrays([as_index(coords[key])[0] for key in levels])
            stacked = xr.Coordinates.from_pandas_multiindex(index.set_names(levels), dim)
            decoded = decoded.drop_vars(levels).assign_coords(stacked)
    # As they were saved, the labels of the dims come before the other coordinates.
    others = {name: decoded.variables[name] for name in coords if name not in decoded.xindexes}
    return decoded.drop_vars(others).assign_coords(others) if note["stacked"] else decoded


def _is_stacked(name: Hashable, index: pd.Index) -> bool:
    return isinstance(index, pd.MultiIndex) and name not in index.names


def _plain_name(name: Hashable) -> str:
    if isinstance(name, str) and _PLAIN_NAME.fullmatch(name):
        return name
    return f"_{quote(dumps(name), safe='')}"


def _with_note(owner: Hashable, attrs: Mapping[Any, Any], note: dict[str, Any]) -> dict[str, Any]:
    plain = {key: value for key, value in attrs.items() if _is_plain_attr(key, value)}
    others = {key: value for key, value in attrs.items() if key not in plain}
    return plain | {_NOTE: _dumps(owner, note | {"attrs": others})}


def _without_note(attrs: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[str, Any]]:
    note = loads(attrs[_NOTE])
    return {key: value for key, value in attrs.items() if key != _NOTE} | note["attrs"], note


def _is_plain_attr(key: Any, value: Any) -> bool:
    if key == _NOTE or _plain_name(key) != key or _ACTED_ON.fullmatch(key):
        return False
    return _is_plain_text(value) or (np.isscalar(value) and np.asarray(value).dtype.kind in "iuf")


def _is_plain_text(value: Any) -> bool:
    return type(value) is str and value.isprintable()


def _dumps(owner: Hashable, value: Any) -> str:
    try:
        return dumps(value)
    except TypeError as error:
        raise TypeError(
            f"{owner!r} cannot be saved: {error}. Convert that to text or numbers, or drop it."
        ) from error


def _encode_variable(
    name: Hashable, variable: xr.Variable, names: Mapping[Hashable, str]
) -> xr.Variable:
    flat = _flat_values(variable)
    values, form = _encode_values(name, flat)
    note = {"form": form, "dtype": flat.dtype}
    dims = [names[dim] for dim in variable.dims]
    return xr.Variable(dims, values.reshape(variable.shape), _with_note(name, variable.attrs, note))


def _flat_values(variable: xr.Variable) -> Any:
    """A pandas array where NumPy's would lose something."""
    is_pandas = isinstance(variable, xr.IndexVariable) or not isinstance(variable.dtype, np.dtype)
    if is_pandas and variable.ndim == 1 and variable.dtype.kind != "U":
        index = variable.to_index()
        return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array
    return variable.values.ravel()


def _encode_values(name: Hashable, flat: Any) -> tuple[np.ndarray, str]:
    if isinstance(flat.dtype, np.dtype) and flat.dtype.kind in "biuf":
        return flat.astype("float32") if flat.dtype == "float16" else flat, "plain"
    if isinstance(flat.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        utc = flat if isinstance(flat, np.ndarray) else flat.tz_convert(None).to_numpy()
        if (known := utc[~np.isnat(utc)]).size and _EARLIEST < known.min() <= known.max() < _LATEST:
            return utc, "utc"
    items = flat.tolist() if flat.dtype.kind == "U" else list(flat)
    if all(map(_is_plain_text, items)):
        return np.array(items, dtype=str), "text"
    return np.array([_dumps(name, item) for item in items], dtype=str), "json"


def _decode_variable(variable: xr.Variable, names: Mapping[Hashable, Hashable]) -> xr.Variable:
    dims = [names[dim] for dim in variable.dims]
    if _NOTE not in variable.attrs:
        return xr.Variable(dims, variable.values, variable.attrs)
    attrs, note = _without_note(variable.attrs)
    values = _decode_values(variable.values.ravel(), note["form"], note["dtype"])
    if variable.ndim != 1:
        values = np.asarray(values).reshape(variable.shape)
    # The fast path keeps xarray from converting objects that look like dates or text.
    return xr.Variable(
        dims, values, attrs, fastpath=isinstance(values, np.ndarray) and values.ndim > 0
    )


def _decode_values(flat: np.ndarray, form: str, dtype: Any) -> Any:
    if form == "json":
        flat = np.fromiter(map(loads, flat), dtype=object, count=flat.size)
    if isinstance(dtype, np.dtype):
        return flat.astype(dtype, copy=False)
    if form == "utc":
        return pd.DatetimeIndex(flat, tz="UTC").astype(dtype)
    return pd.Index(pd.array(flat, dtype), tupleize_cols=False)
