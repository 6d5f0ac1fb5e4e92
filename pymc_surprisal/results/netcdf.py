"""Write any Dataset to a netCDF file, and read it back.

What netCDF holds as it is stays so, for other programs to read. Dates in a time zone become UTC,
and other labels a JSON text each. A note in the attrs of each variable, and of the whole, says
how to undo that.
"""

import math
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.results.json_labels import Allowance, dumps, loads
from pymc_surprisal.utils.labels.convert import flat_labels
from pymc_surprisal.utils.validate import check_option

_NOTE = "surprisal_encoding"
# xarray acts on these attrs as it reads, and would rescale, mask or convert the values.
_ACTED_ON = re.compile(
    r"_.*|units|calendar|scale_factor|add_offset|missing_value|coordinates|dtype|bounds|[A-Z_]+"
)
_PLAIN_NAME = re.compile(r"\w[^\s/%\x00]*")
# Beyond these years xarray needs cftime to read dates.
_EARLIEST, _LATEST = np.datetime64("1700"), np.datetime64("2200")

# xarray reads dates as nanoseconds from the first, which overflow after 292 years.
_LONGEST_SPAN = np.timedelta64(290 * 365, "D")

# A file's arrays may take this many bytes, and this many more for each of its own. The second is
# above what zlib can compress.
_BYTES_ALLOWED, _BYTES_PER_BYTE = 2**27, 1100
# What HDF5, JSON, NumPy and pandas raise at content that makes no sense.
UNREADABLE = (
    *(OSError, RuntimeError, ValueError, TypeError),
    *(LookupError, AttributeError, ArithmeticError),
)


def read(path: Path) -> xr.Dataset:
    """Read a netCDF file whole, with its labels. A damaged file raises one of ``UNREADABLE``."""
    allowance = _allowance_of(path)
    return _decode(_read_encoded(path, allowance), allowance)


def write(data: xr.Dataset, path: Path) -> None:
    """Write a Dataset, and raise TypeError or ValueError unless ``read`` gets it back."""
    encoded = _encode(data)
    encoded.to_netcdf(path, engine="h5netcdf")
    allowance = _allowance_of(path)
    stored = _read_encoded(path, allowance)
    for name, variable in encoded.variables.items():
        try:
            if not variable.equals(stored.variables[name]):
                raise ValueError("its values would change")
            _decode_variable(stored.variables[name], {}, allowance)
        except UNREADABLE as error:
            raise ValueError(_refusal(name, f"it could not be read again ({error})")) from error
    try:
        _without_note(stored.attrs, allowance)
    except UNREADABLE as error:
        raise ValueError(_refusal("attrs", f"they could not be read again ({error})")) from error


def _allowance_of(path: Path) -> Allowance:
    return Allowance(_BYTES_ALLOWED + _BYTES_PER_BYTE * path.stat().st_size)


def _read_encoded(path: Path, allowance: Allowance) -> xr.Dataset:
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return xr.load_dataset(path)
    # An HDF5 array takes no room until it is written to, whatever its shape.
    with h5netcdf.File(path, "r", phony_dims="access") as file:
        for variable in file.variables.values():
            dtype = np.dtype(object) if variable.dtype is str else variable.dtype
            allowance.spend(math.prod(variable.shape), dtype)
    return xr.load_dataset(path, engine="h5netcdf")


def _encode(data: xr.Dataset) -> xr.Dataset:
    """Return what netCDF can hold. A value with no JSON form raises TypeError."""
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


def _decode(data: xr.Dataset, allowance: Allowance) -> xr.Dataset:
    """Undo ``_encode``. A Dataset without its notes is returned as it is."""
    if _NOTE not in data.attrs:
        return data
    attrs, note = _without_note(data.attrs, allowance)
    names = {name: note["names"].get(name, name) for name in (*data.variables, *data.dims)}
    variables = {
        names[name]: _decode_variable(each, names, allowance)
        for name, each in data.variables.items()
    }
    order = dict.fromkeys([*note["coords"], *(names[name] for name in data.coords)])
    coords = {name: variables.pop(name) for name in order if name in variables}
    decoded = xr.Dataset(variables, coords, attrs)
    for dim, levels in note["stacked"].items():
        if dim in decoded.dims and set(levels) <= set(coords):
            index = pd.MultiIndex.from_arrays([flat_labels(coords[key])[0] for key in levels])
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


def _without_note(
    attrs: Mapping[Any, Any], allowance: Allowance
) -> tuple[dict[Any, Any], dict[str, Any]]:
    note = loads(attrs[_NOTE], allowance)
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
        raise TypeError(_refusal(owner, str(error))) from error
    except RecursionError as error:
        raise ValueError(_refusal(owner, "it holds itself, or is nested too deeply")) from error


def _refusal(owner: Hashable, reason: str) -> str:
    return f"{owner!r} cannot be saved: {reason}. Convert that to text or numbers, or drop it."


def _encode_variable(
    name: Hashable, variable: xr.Variable, names: Mapping[Hashable, str]
) -> xr.Variable:
    flat = _flat_values(variable)
    values, form = _encode_values(name, flat)
    note = {"form": form, "dtype": flat.dtype}
    dims = [names[dim] for dim in variable.dims]
    return xr.Variable(dims, values.reshape(variable.shape), _with_note(name, variable.attrs, note))


def _flat_values(variable: xr.Variable) -> Any:
    """Return the values along one axis, as a pandas array where NumPy's would lose something."""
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
        if _are_plain_dates(utc[~np.isnat(utc)]):
            return utc, "utc"
    items = flat.tolist() if flat.dtype.kind == "U" else list(flat)
    if all(map(_is_plain_text, items)):
        return np.array(items, dtype=str), "text"
    return np.array([_dumps(name, item) for item in items], dtype=str), "json"


def _are_plain_dates(dates: np.ndarray) -> bool:
    """Say whether xarray can write and read these dates, none of which is NaT."""
    if not dates.size:
        return False
    first, last = dates.min().astype("M8[D]"), dates.max().astype("M8[D]")
    return bool(first > _EARLIEST and last < _LATEST and last - first < _LONGEST_SPAN)


def _decode_variable(
    variable: xr.Variable, names: Mapping[Hashable, Hashable], allowance: Allowance
) -> xr.Variable:
    dims = [names.get(dim, dim) for dim in variable.dims]
    if _NOTE not in variable.attrs:
        return xr.Variable(dims, variable.values, variable.attrs)
    attrs, note = _without_note(variable.attrs, allowance)
    values = _decode_values(variable.values.ravel(), note["form"], note["dtype"], allowance)
    if variable.ndim != 1:
        values = np.asarray(values).reshape(variable.shape)
    # The fast path keeps xarray from converting objects that look like dates or text.
    return xr.Variable(
        dims, values, attrs, fastpath=isinstance(values, np.ndarray) and values.ndim > 0
    )


def _decode_values(flat: np.ndarray, form: str, dtype: Any, allowance: Allowance) -> Any:
    check_option("form", form, ["plain", "utc", "text", "json"])
    allowance.spend(flat.size, dtype)
    if form == "json":
        flat = np.fromiter((loads(text, allowance) for text in flat), object, flat.size)
    if isinstance(dtype, np.dtype):
        return flat.astype(dtype, copy=False)
    if form == "utc":
        return pd.DatetimeIndex(flat, tz="UTC").astype(dtype)
    return pd.Index(pd.array(flat, dtype), tupleize_cols=False)
