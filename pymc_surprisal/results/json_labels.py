"""Labels and their dtypes as JSON, and back. Only the types listed here can be made from a file."""

import datetime as dt
import json
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd


def _zone_name(zone: dt.tzinfo | None) -> str | float | None:
    """Return the name of a time zone, from zoneinfo, pytz or dateutil, or its offset in seconds."""
    if zone is None:
        return None
    in_file = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or in_file:
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(f"the time zone {zone!r} has neither a name nor a fixed offset")
    return offset.total_seconds()


def _zone(name: str | float | None) -> Any:
    return dt.timezone(dt.timedelta(seconds=name)) if isinstance(name, float) else name


def _timestamp(instant: str, zone: str | float | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(instant))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(_zone(zone))


def _timestamp_parts(value: dt.datetime) -> list[Any]:
    return [str(pd.Timestamp(value).asm8), _zone_name(value.tzinfo)]


def _as_text(value: Any) -> list[str]:
    return [str(value)]


def _no_parts(_: Any) -> list[Any]:
    return []


# For each name in a file: the type, its parts, and how to make it of those. Subclasses come first.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "NA": (type(pd.NA), _no_parts, lambda: pd.NA),
    "NaT": (type(pd.NaT), _no_parts, lambda: pd.NaT),
    "tuple": (tuple, list, lambda *items: items),
    "dict": (dict, lambda v: v.items(), lambda *items: dict(items)),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (Decimal, _as_text, Decimal),
    "uuid": (UUID, _as_text, UUID),
    "timestamp": (pd.Timestamp, _timestamp_parts, _timestamp),
    "datetime": (dt.datetime, _timestamp_parts, lambda *v: _timestamp(*v).to_pydatetime()),
    "date": (dt.date, _as_text, dt.date.fromisoformat),
    "time": (dt.time, _as_text, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda v: [str(pd.Timedelta(v))], pd.Timedelta),
    "datetime64": (np.datetime64, lambda v: [str(v), np.datetime_data(v.dtype)], np.datetime64),
    "timedelta64": (
        np.timedelta64,
        lambda v: [v.astype("int64"), np.datetime_data(v.dtype)],
        np.timedelta64,
    ),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "array": (np.ndarray, lambda v: [v.tolist(), v.dtype], np.array),
    "index": (
        pd.Index,
        lambda v: [list(v), v.dtype],
        lambda values, dtype: pd.Index(values, dtype, tupleize_cols=False),
    ),
    "numpy dtype": (np.dtype, _as_text, np.dtype),
    "category dtype": (
        pd.CategoricalDtype,
        lambda v: [v.categories, v.ordered],
        pd.CategoricalDtype,
    ),
    "interval dtype": (pd.IntervalDtype, lambda v: [v.subtype, v.closed], pd.IntervalDtype),
    "zoned dtype": (
        pd.DatetimeTZDtype,
        lambda v: [v.unit, _zone_name(v.tz)],
        lambda unit, zone: pd.DatetimeTZDtype(unit, _zone(zone)),
    ),
    "pandas dtype": (pd.api.extensions.ExtensionDtype, _as_text, pd.api.types.pandas_dtype),
}


class Allowance:
    """The memory that the arrays of one file may still take.

    A dtype can be of any width, so a few characters could otherwise ask for gigabytes.
    """

    def __init__(self, n_bytes: int) -> None:
        self._left = n_bytes

    def spend(self, count: int, dtype: Any) -> None:
        """Raise ValueError unless there is room for ``count`` more values of this dtype."""
        if isinstance(dtype, pd.api.extensions.ExtensionDtype):
            return
        if not isinstance(dtype, np.dtype) or not dtype.itemsize:
            raise ValueError("an array has no dtype of a known size")
        self._left -= count * dtype.itemsize
        if self._left < 0:
            raise ValueError("its arrays would take far more memory than the file can account for")


def dumps(value: Any) -> str:
    """Write a value with its type. One of an unknown type raises TypeError."""
    return json.dumps(_tagged(value))


def loads(text: str, allowance: Allowance) -> Any:
    """Read a value that ``dumps`` wrote."""
    return json.loads(text, object_hook=partial(_untagged, allowance=allowance))


def _tagged(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    for name, (kind, parts, _) in _TYPES.items():
        if isinstance(value, kind):
            return {name: [_tagged(part) for part in parts(value)]}
    raise TypeError(f"it holds a value of type {type(value).__name__}")


def _untagged(tagged: dict[str, list[Any]], allowance: Allowance) -> Any:
    ((name, parts),) = tagged.items()
    if name in ("array", "index"):
        values, dtype = parts
        allowance.spend(np.array(values, dtype=object).size, dtype)
    return _TYPES[name][2](*parts)
