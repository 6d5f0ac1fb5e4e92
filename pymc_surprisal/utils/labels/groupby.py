"""From ``by`` to the group of each observation."""

import datetime
import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.messages import listing
from pymc_surprisal.utils.labels.align import Dims, Matcher, as_labels
from pymc_surprisal.utils.labels.convert import columns_of, is_frame

MISSING_KEY = "<missing>"

Name = TypeVar("Name", bound=Hashable)
# The values of one key, and the place among them of each observation's.
Key = tuple[pd.Index, xr.Variable]


@dataclass(frozen=True)
class Groups:
    """A partition of the observations. Text labels let groups match across files and dtypes."""

    codes: xr.Variable  # positions in `labels`, over only the dims along which they vary
    labels: np.ndarray
    sources: Sequence[Key] = ()

    def key_values(self) -> list[pd.Index]:
        """Return each key's value in each group, with the dtype and name that it came with."""
        firsts = np.unique(self.codes.values, return_index=True)[1]
        places = (where.set_dims(dict(self.codes.sizes)).values for _, where in self.sources)
        return [key[0][at.flat[firsts]] for key, at in zip(self.sources, places, strict=True)]

    def keys(self) -> xr.Variable:
        """Return the label of each observation's group."""
        flat = self.labels[self.codes.values.ravel()]
        return xr.Variable(self.codes.dims, flat.reshape(self.codes.shape))

    def flat_codes(self, like: xr.DataArray) -> np.ndarray:
        """Return one code for each value of ``like``, in the order of ``ravel``."""
        return self.codes.set_dims(dict(like.sizes)).transpose(*like.dims).values.ravel()

    def members(self, like: xr.DataArray) -> dict[str, np.ndarray]:
        """Return the flat positions in ``like`` of each group."""
        # NumPy sorts narrow integers in linear time.
        codes = self.flat_codes(like).astype(np.min_scalar_type(self.labels.size))
        ends = np.cumsum(np.bincount(codes, minlength=self.labels.size))
        positions = np.split(np.argsort(codes, kind="stable"), ends[:-1])
        return dict(zip(self.labels, positions, strict=True))


def by_variable(by: Any, names: Iterable[Name]) -> dict[Name, Any]:
    """Give each variable its ``by``: the common one, or its entry in a mapping."""
    names = list(names)
    if not isinstance(by, Mapping):
        return dict.fromkeys(names, by)
    if unknown := [name for name in by if name not in names]:
        raise ValueError(
            f"by has an entry for {listing(unknown)}, which is not being scored. The keys of a "
            f"mapping are variables: choose from {listing(names)}."
        )
    return {name: by.get(name) for name in names}


def by_parts(by: Any) -> list[Any]:
    """List the names and arrays whose combinations make the groups."""
    if by is None:
        return []
    if is_frame(by):
        return list(columns_of(by, "by").values())
    parts = list(by) if isinstance(by, list | tuple) and not _lists_keys(by) else [by]
    if not all(isinstance(part, Sequence) or _is_array(part) for part in parts):
        raise TypeError(
            "by takes the name of a dim or coordinate, an array of group keys (such as a "
            f"DataArray, a Series or a list), or a list of those, not this {type(by).__name__}."
        )
    return parts


def _is_array(part: Any) -> bool:
    return hasattr(part, "shape") or hasattr(part, "__array__")


def _lists_keys(items: Sequence[Any]) -> bool:
    """Tell keys from a list of names, which has only text and no repeats."""
    if not all(map(pd.api.types.is_scalar, items)):
        return False
    return not all(isinstance(item, str) for item in items) or len(set(items)) < len(items)


def names_in(by: Any) -> list[str]:
    """Return the names among the parts of ``by``, for any variable."""
    each = by.values() if isinstance(by, Mapping) else [by]
    return [part for one in each for part in by_parts(one) if isinstance(part, str)]


def find_groups(by: Any, like: xr.DataArray, subject: str, argument: str = "by") -> Groups | None:
    """Group the values of ``like``. Messages call them ``subject``, and the keys ``argument``."""
    matcher = Matcher(like, like.dims, [like.dims], argument, "key", subject)
    keys = [_match(part, matcher) for part in by_parts(by)]
    if not keys:
        return None
    sizes = {dim: like.sizes[dim] for dim in like.dims if any(dim in at.dims for _, at in keys)}
    parts = [_label(values, where, sizes, argument) for values, where in keys]
    codes, labels = parts[0] if len(parts) == 1 else _combine(parts)
    return Groups(xr.Variable(list(sizes), codes.reshape(list(sizes.values()))), labels, keys)


def _match(part: Any, matcher: Matcher) -> Key:
    name = part if isinstance(part, str) else getattr(part, "name", None)
    if isinstance(part, str):
        values, where = as_labels(_named_keys(part, matcher))
    elif isinstance(part, xr.DataArray) and _has_made_up_dim(part, matcher.dims):
        values, where = matcher.match(part.to_series())
    else:
        values, where = matcher.match(part)
    return values.to_flat_index().rename(name or None), where


def _has_made_up_dim(keys: xr.DataArray, dims: Dims) -> bool:
    """Say whether these are a column or a ``pm.Data`` whose only dim nobody has named."""
    made_up = {("index",), ("dim_0",), (f"{keys.name}_dim_0",)}
    is_own = any(dim in keys.dims or str(dim).startswith(f"{keys.name}_dim_") for dim in dims)
    return keys.dims in made_up and not is_own


def _named_keys(name: str, matcher: Matcher) -> xr.Variable:
    available = list(dict.fromkeys([*matcher.dims, *matcher.like.coords]))
    if name not in available:
        choices = f"Choose from {listing(available)}, or pass" if available else "Pass"
        raise ValueError(
            f"{matcher.argument} names {name!r}, which is not a dim or coordinate of "
            f"{matcher.subject}. {choices} an array of group keys. To group only some variables, "
            "use var_names or by={variable: ...}."
        )
    return matcher.like[name].variable


def _label(
    values: pd.Index, where: xr.Variable, sizes: dict[Any, int], argument: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return flat codes over ``sizes`` and their labels, in order of appearance."""
    where = where.transpose(*(dim for dim in sizes if dim in where.dims))
    codes, distinct = values[where.values.ravel()].factorize(use_na_sentinel=False)
    # Floats go through NumPy, where a float32 is spelled with its own few digits.
    spelled = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    labels = np.array([_as_text(value) for value in spelled], dtype=object)
    if (repeated := pd.Index(labels).duplicated()).any():
        raise ValueError(
            f"{argument} has different keys that read {listing(labels[repeated])}. Use keys of "
            "one type."
        )
    spread = xr.Variable(where.dims, codes.reshape(where.shape)).set_dims(sizes).transpose(*sizes)
    return spread.values.ravel(), labels


def _combine(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Make a group of each combination of keys that occurs."""
    combined = np.zeros_like(parts[0][0])
    for codes, labels in parts:
        combined = pd.factorize(combined * labels.size + codes)[0]
    firsts = np.flatnonzero(~pd.Index(combined).duplicated())
    combinations = zip(*(labels[codes[firsts]] for codes, labels in parts), strict=True)
    codes, labels = pd.factorize(np.array([_join(texts) for texts in combinations], dtype=object))
    return codes[combined], labels


def _join(texts: tuple[str, ...]) -> str:
    if MISSING_KEY in texts:
        return MISSING_KEY
    # Quoting keeps ("a, b", "c") apart from ("a", "b, c").
    return ", ".join(json.dumps(text) if "," in text or '"' in text else text for text in texts)


def _as_text(key: Any) -> str:
    """Spell a key the same whatever its dtype, since saved labels must match later ones."""
    if isinstance(key, tuple):
        return _join(tuple(map(_as_text, key)))
    if pd.isna(key):
        return MISSING_KEY
    if isinstance(key, np.datetime64 | datetime.date):
        return pd.Timestamp(key).isoformat().removesuffix("T00:00:00")
    if isinstance(key, np.timedelta64 | datetime.timedelta):
        return str(pd.Timedelta(key))
    if isinstance(key, float | np.floating) and float(key).is_integer():
        return str(int(key))
    return key.decode() if isinstance(key, bytes) else str(key)
