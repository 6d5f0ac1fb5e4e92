"""Lay observations out by group, as (other dims, group, member), to score each group as one."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.utils.labels.groupby import MISSING_KEY, Groups, by_parts, find_groups
from pymc_surprisal.utils.memory import require_memory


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
class Stacking:
    """The groups of one variable."""

    dims: tuple[Hashable, ...]
    """Those along which the keys vary, which the groups replace."""
    table: xr.DataArray
    """The flat position along those dims of each group's members, padded with -1."""

    def stack(self, array: xr.DataArray, fill: Any) -> xr.DataArray:
        """Rearrange an array that is laid out like the observations."""
        others = [dim for dim in array.dims if dim not in self.dims]
        values = array.transpose(*others, *self.dims).to_numpy()
        flat = values.reshape(*values.shape[: len(others)], -1)
        stacked = np.where(self.table.values >= 0, flat[..., self.table.values], fill)
        coords = {key: each for key, each in array.coords.items() if set(each.dims) <= set(others)}
        return xr.DataArray(
            stacked, {**coords, **self.table.coords}, [*others, *self.table.dims], array.name
        )


def find_stacking(keys: Sequence[Any], is_present: xr.DataArray) -> Stacking:
    """Group the observations of a variable, which ``is_present`` is labelled and named like."""
    name = is_present.name
    groups = find_groups(list(keys), is_present, repr(name), "joint")
    assert groups is not None
    dims, codes = groups.codes.dims, groups.codes.values.ravel()
    is_observed = is_present.any([dim for dim in is_present.dims if dim not in dims]).transpose(
        *dims
    )
    if (groups.labels == MISSING_KEY)[codes[is_observed.values.ravel()]].any():
        raise ValueError(
            f"joint has missing keys (NaN or None) at observed values of {name!r}. Fill them in, "
            "with a key of their own if they belong to no group."
        )
    kept = np.flatnonzero(groups.labels != MISSING_KEY)
    sizes = np.bincount(codes)
    require_memory(
        40 * is_present.size / codes.size * sizes.size * sizes.max(), f"Grouping {name!r}"
    )
    table = np.full((sizes.size, sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(codes, kind="stable")
    table = table[kept, : sizes[kept].max()]
    dim, coords = _group_coords(key_names(keys), groups, kept, is_present)
    stacking = Stacking(dims, xr.DataArray(table, coords, [dim, member_dim(name)]))
    shared = _shared_coords(is_present, stacking)
    return Stacking(
        dims, stacking.table.assign_coords({k: v for k, v in shared.items() if k not in coords})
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


def _shared_coords(like: xr.DataArray, stacking: Stacking) -> dict[Hashable, Any]:
    """Keep the coordinates that all the members of each group agree on."""
    table, shared = stacking.table.values, {}
    members = np.where(table >= 0, table, table[:, :1])
    sizes = {dim: like.sizes[dim] for dim in stacking.dims}
    for name, coord in like.coords.items():
        if name not in like.dims and coord.ndim and set(coord.dims) <= set(sizes):
            values = (
                coord.variable.to_base_variable().set_dims(sizes).transpose(*sizes).values.ravel()
            )
            codes = pd.factorize(values)[0][members]
            if (codes == codes[:, :1]).all():
                shared[name] = stacking.table.dims[0], values[members[:, 0]]
    return shared
