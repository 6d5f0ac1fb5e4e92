"""From ``by`` to the group of each observation."""

import datetime
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.messages import listing

MISSING_KEY = "<missing>"


@dataclass(frozen=True)
class Groups:
    """A partition of the observations. Text labels let groups match across files and dtypes."""

    codes: xr.Variable  # positions in `labels`, over only the dims along which they vary
    labels: np.ndarray

    def keys(self) -> xr.Variable:
        """The label of each observation's group."""
        flat = self.labels[self.codes.values.ravel()]
        return xr.Variable(self.codes.dims, flat.reshape(self.codes.shape))

    def flat_codes(self, like: xr.DataArray) -> np.ndarray:
        """One code for each value of ``like``, in the order of ``ravel``."""
        return self.codes.set_dims(dict(like.sizes)).transpose(*like.dims).values.ravel()

    def members(self, like: xr.DataArray) -> dict[str, np.ndarray]:
        """The flat positions in ``like`` of each group."""
        # NumPy sorts narrow integers in linear time.
        codes = self.flat_codes(like).astype(np.min_scalar_type(self.labels.size))
        ends = np.cumsum(np.bincount(codes, minlength=self.labels.size))
        positions = np.split(np.argsort(codes, kind="stable"), ends[:-1])
        return dict(zip(self.labels, positions, strict=True))


def by_variable(by: Any, names: Iterable[str]) -> dict[str, Any]:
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
    kinds = (str, xr.DataArray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray)
    parts = list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(part, kinds) for part in parts):
        raise TypeError(
            "by takes the name of a dim or coordinate, an array of group keys (a DataArray, "
            f"Series or NumPy array), or a list of those, not this {type(by).__name__}. "
            "Wrap a list of keys in np.array."
        )
    return parts


def find_groups(by: Any, like: xr.DataArray, subject: str) -> Groups | None:
    """Group the values of ``like``, which messages call ``subject``."""
    keys = [_key_variable(part, like, subject) for part in by_parts(by)]
    if not keys:
        return None
    sizes = {dim: like.sizes[dim] for dim in like.dims if any(dim in key.dims for key in keys)}
    parts = [_label(key, sizes) for key in keys]
    codes, labels = parts[0] if len(parts) == 1 else _combine(parts)
    return Groups(xr.Variable(list(sizes), codes.reshape(list(sizes.values()))), labels)


def _key_variable(part: Any, like: xr.DataArray, subject: str) -> xr.Variable:
    if isinstance(part, str):
        return _named_keys(part, like, subject)
    if isinstance(part, pd.Series):
        part = _series_keys(part, like, subject)
    if isinstance(part, xr.DataArray):
        return _aligned_keys(part, like, subject)
    if part.shape != like.shape:
        raise ValueError(
            f"by has shape {part.shape}, but {subject} has shape {like.shape}. Give one key per "
            "score, or a DataArray over some of the dims."
        )
    return xr.Variable(like.dims, np.asarray(part))


def _named_keys(name: str, like: xr.DataArray, subject: str) -> xr.Variable:
    available = list(dict.fromkeys([*like.dims, *like.coords]))
    if name not in available:
        choices = f"Choose from {listing(available)}, or pass" if available else "Pass"
        raise ValueError(
            f"by names {name!r}, which is not a dim or coordinate of {subject}. {choices} an "
            "array of group keys. To group only some variables, use by={variable: ...}."
        )
    return like[name].variable.to_base_variable()


def _series_keys(series: pd.Series, like: xr.DataArray, subject: str) -> xr.DataArray:
    dim = series.index.name
    if dim not in like.dims:
        if like.ndim != 1:
            raise ValueError(
                f"by is a Series, but its index is not named after a dim of {subject}. Name it "
                f"with rename_axis, as one of {listing(like.dims)}."
            )
        dim = like.dims[0]
    return xr.DataArray(series.to_numpy(), dims=[dim], coords={dim: series.index.to_flat_index()})


def _aligned_keys(keys: xr.DataArray, like: xr.DataArray, subject: str) -> xr.Variable:
    if extra := [dim for dim in keys.dims if dim not in like.dims]:
        raise ValueError(
            f"by has the dim {listing(extra)}, which the scores of {subject} lack. Give keys over "
            f"some of ({listing(like.dims)}). To group only some variables, use "
            "by={variable: ...}."
        )
    aligned = keys.variable.to_base_variable()
    for dim in keys.dims:
        if dim in keys.indexes and dim in like.indexes:
            positions = _match_labels(keys.indexes[dim], like.indexes[dim], f"{dim!r} of {subject}")
            aligned = aligned.isel({dim: positions})
        elif keys.sizes[dim] != like.sizes[dim]:
            raise ValueError(
                f"by has {keys.sizes[dim]:,} keys along {dim!r}, but {subject} has "
                f"{like.sizes[dim]:,} values. Give one key for each."
            )
    return aligned


def _match_labels(given: pd.Index, wanted: pd.Index, where: str) -> np.ndarray | slice:
    given, wanted = given.to_flat_index(), wanted.to_flat_index()
    if given.equals(wanted):
        return slice(None)
    if not given.is_unique:
        raise ValueError(
            f"by repeats labels, so it cannot be matched to {where}. Give it the same labels in "
            "the same order, or each label once."
        )
    positions = given.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"by has no key for the labels {listing(wanted[positions < 0])} along {where}. Give "
            "it those labels, or pass a NumPy array to match by position."
        )
    return positions


def _label(key: xr.Variable, sizes: dict[Any, int]) -> tuple[np.ndarray, np.ndarray]:
    """Flat codes over ``sizes`` and their labels, in order of appearance."""
    key = key.transpose(*(dim for dim in sizes if dim in key.dims))
    codes, values = pd.factorize(key.values.ravel(), use_na_sentinel=False)
    labels = np.array([_as_text(value) for value in values], dtype=object)
    if (repeated := pd.Index(labels).duplicated()).any():
        raise ValueError(
            f"by has different keys that read {listing(labels[repeated])}. Use keys of one type."
        )
    spread = xr.Variable(key.dims, codes.reshape(key.shape)).set_dims(sizes).transpose(*sizes)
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
