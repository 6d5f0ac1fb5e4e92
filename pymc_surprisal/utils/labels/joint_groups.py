"""Lay observations out by group, as (other dims, group, member), to score each group as one."""

from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.utils.labels.groupby import MISSING_KEY, Groups, by_parts, find_groups
from pymc_surprisal.utils.memory import require_memory

# The padded data, a copy of them in the scores, and masks.
_BYTES_PER_PADDED_VALUE = 18


def joint_parts(joint: Any) -> list[Any]:
    """List the names and arrays in ``joint``."""
    if isinstance(joint, Set | Iterator):
        joint = list(joint)
    if not (joint is None or isinstance(joint, Iterable)) or isinstance(joint, Mapping):
        raise TypeError(
            f"joint takes a name or a list of names, or an array of keys, not {joint!r}."
        )
    return by_parts(joint)


def key_names(keys: Sequence[Any]) -> tuple[str, ...]:
    """Name each key. An array goes by its own name, or else by "group" and its number."""
    names = [key if isinstance(key, str) else getattr(key, "name", None) for key in keys]
    unnamed = ["group"] if len(keys) == 1 else [f"group_{number}" for number in range(len(keys))]
    return tuple(
        name if isinstance(name, str) else other for name, other in zip(names, unnamed, strict=True)
    )


def member_dim(name: Hashable) -> str:
    """Name the dim along which the observations of one group lie."""
    return f"{name}_member"


@dataclass(frozen=True)
class Members:
    """The members of groups of any sizes, with no padding."""

    positions: np.ndarray
    """Those of the first group's members, then of the second's, and so on."""
    sizes: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """Where each group begins in ``positions``."""
        return self.sizes.cumsum() - self.sizes

    @property
    def groups(self) -> np.ndarray:
        """The group of each of ``positions``."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def padded(self, chosen: np.ndarray) -> np.ndarray:
        """Return a row for each chosen group, padded with -1 to the length of the largest."""
        sizes = self.sizes[chosen, None]
        places = np.arange(sizes.max(initial=0))
        found = self.positions.take(self.starts[chosen, None] + places, mode="clip")
        return np.where(places < sizes, found, -1)


@dataclass(frozen=True)
class Stacking:
    """The groups of one variable."""

    dims: tuple[Hashable, ...]
    """Those along which the keys vary, which the groups replace."""
    members: Members
    """Their flat positions along those dims."""
    group_dim: str
    member_dim: str
    coords: Mapping[Hashable, Any]
    """The labels of the groups."""

    @cached_property
    def table(self) -> xr.DataArray:
        table = self.members.padded(np.arange(len(self.members.sizes)))
        return xr.DataArray(table, self.coords, [self.group_dim, self.member_dim])

    def stack(self, array: xr.DataArray, fill: Any) -> xr.DataArray:
        """Rearrange an array that is laid out like the observations, and pad the groups."""
        values, members = self.in_order(array), self.members
        shape = *values.shape[:-1], len(members.sizes), members.sizes.max()
        stacked = np.full(shape, fill, np.result_type(values, fill))
        places = np.arange(len(members.positions)) - members.starts[members.groups]
        stacked[..., members.groups, places] = values
        return self._labelled(stacked, array, self.group_dim, self.member_dim)

    def summed(self, array: xr.DataArray, dtype: type = float) -> xr.DataArray:
        """Add up each group's values, as (other dims, group)."""
        sums: np.ndarray = np.add.reduceat(self.in_order(array), self.members.starts, -1, dtype)
        return self._labelled(sums, array, self.group_dim)

    def in_order(self, array: xr.DataArray) -> np.ndarray:
        """Return the values as (other dims, members of all the groups in turn)."""
        values = array.transpose(..., *self.dims).to_numpy()
        return values.reshape(*values.shape[: -len(self.dims)], -1)[..., self.members.positions]

    def _labelled(self, values: np.ndarray, like: xr.DataArray, *new_dims: str) -> xr.DataArray:
        others = [dim for dim in like.dims if dim not in self.dims]
        coords = {key: each for key, each in like.coords.items() if set(each.dims) <= set(others)}
        return xr.DataArray(values, {**coords, **self.coords}, [*others, *new_dims], like.name)


def find_stacking(keys: Sequence[Any], is_present: xr.DataArray) -> Stacking:
    """Group the observations of a variable, which ``is_present`` is labelled and named like."""
    name = is_present.name
    groups = find_groups(list(keys), is_present, repr(name), "joint")
    assert groups is not None
    dims, codes = groups.codes.dims, groups.codes.values.ravel()
    others = [dim for dim in is_present.dims if dim not in dims]
    is_observed = is_present.any(others).transpose(*dims).values.ravel()
    has_key = np.asarray(groups.labels != MISSING_KEY)
    if not has_key[codes[is_observed]].all():
        raise ValueError(
            f"joint has missing keys (NaN or None) at observed values of {name!r}. Fill them in, "
            "with a key of their own if they belong to no group."
        )
    kept, order = np.flatnonzero(has_key), np.argsort(codes, kind="stable")
    members = Members(order[has_key[codes[order]]], np.bincount(codes)[kept])
    _require_room(name, members.sizes, is_present.size // codes.size)
    dim, coords = _group_coords(key_names(keys), groups, kept, is_present)
    shared = {key: (dim, x) for key, x in _shared_coords(is_present, dims, members).items()}
    return Stacking(dims, members, dim, member_dim(name), coords | _without(shared, coords))


def _without(coords: Mapping[Hashable, Any], taken: Container[Hashable]) -> dict[Hashable, Any]:
    return {key: each for key, each in coords.items() if key not in taken}


def _require_room(name: Hashable, sizes: np.ndarray, repeats: int) -> None:
    """Refuse groups whose data would not fit once each is padded to the size of the largest."""
    require_memory(
        _BYTES_PER_PADDED_VALUE * float(repeats) * len(sizes) * sizes.max(),
        f"The scores of {name!r}, which pad {len(sizes):,} groups to {sizes.max():,} values each,",
        "Split the largest groups with a second key, as in joint=[group, period]",
    )


def _group_coords(
    names: Sequence[str], groups: Groups, kept: np.ndarray, like: xr.DataArray
) -> tuple[str, dict[Hashable, Any]]:
    taken = {like.name, *(dim for dim in like.dims if dim not in groups.codes.dims)}
    names = [f"{name}_group" if name in taken else name for name in names]
    dim, values = "_".join(names), [_savable(each[kept]) for each in groups.key_values()]
    coords: dict[Hashable, Any] = {dim: groups.labels[kept].astype(str)}
    return dim, coords | {name: (dim, each) for name, each in zip(names, values, strict=True)}


def _savable(labels: pd.Index) -> pd.Index | np.ndarray:
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return labels.to_numpy(str) if labels.inferred_type == "string" else labels.rename(None)


def _shared_coords(
    like: xr.DataArray, dims: Sequence[Hashable], members: Members
) -> dict[Hashable, np.ndarray]:
    """Return each group's value of the coordinates that the members of every group agree on."""
    shared, firsts = {}, members.positions[members.starts]
    sizes = {dim: like.sizes[dim] for dim in dims}
    for name, coord in like.coords.items():
        if name not in like.dims and coord.ndim and set(coord.dims) <= set(sizes):
            spread = coord.variable.to_base_variable().set_dims(sizes).transpose(*sizes)
            values = spread.values.ravel()
            codes = pd.factorize(values)[0]
            if (codes[members.positions] == codes[firsts][members.groups]).all():
                shared[name] = values[firsts]
    return shared
