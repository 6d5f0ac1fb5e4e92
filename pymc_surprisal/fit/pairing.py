"""Which observed data a stored log-likelihood belongs to, and which value to which term."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.arguments import Names, as_names, select_variables
from pymc_surprisal.arrays.matching import covers, only_counts
from pymc_surprisal.messages import listing, warn

Pair = tuple[xr.DataArray, xr.DataArray | None]


def pair_up(terms: xr.Dataset, observed: xr.Dataset, var_names: Names | None) -> list[Pair]:
    """Each chosen log-likelihood, under the name of its scores, with its data if those are known.

    Names pair them. Stan's ``log_lik`` has none of the data's, so where it is the only such
    variable it goes with the only data left, or with those that ``var_names`` asks for.
    """
    pairs = {str(name): (terms[name], observed.get(name)) for name in terms.data_vars}
    spare = [name for name, (_, data) in pairs.items() if data is None]
    unused = [str(name) for name in observed.data_vars if name not in pairs]
    names = None if var_names is None else as_names("var_names", var_names)
    if asked := [name for name in names or () if name in unused]:
        _check_single(spare, asked)
        pairs[asked[0]] = (terms[spare[0]].rename(asked[0]), observed[asked[0]])
    elif len(spare) == len(unused) == len(pairs) == 1:
        pairs[spare[0]] = (terms[spare[0]], observed[unused[0]])
    return [pairs[name] for name in select_variables(list(pairs), names)]


def _check_single(spare: Sequence[str], asked: Sequence[str]) -> None:
    if len(spare) != 1 or len(asked) != 1:
        raise ValueError(
            f"var_names has {listing(asked)}, but the log_likelihood group has no variable of "
            "that name, and it is not clear which belongs to those data. Rename that variable "
            "after its data."
        )


def laid_out_like(observed: xr.DataArray, terms: xr.DataArray) -> xr.DataArray | None:
    """The data with the labels and order of one draw's terms. None if they are other data."""
    data = _with_dims_of(observed, terms)
    rows = {} if data is None else {dim: _rows(data, terms, dim) for dim in terms.dims}
    if data is None or any(found is None for found in rows.values()):
        warn(
            f"The log_likelihood {terms.name!r}, of shape {dict(terms.sizes)}, does not hold the "
            f"same observations as the observed_data {observed.name!r}, of shape "
            f"{dict(observed.sizes)}, so the scores are given without the data. To show them, give "
            "both the same dims and labels, and cut the data to those that have a term."
        )
        return None
    return _with_labels(data.isel(rows), terms).compute()


def _with_labels(data: xr.DataArray, terms: xr.DataArray) -> xr.DataArray:
    replaced = [key for key in data.xindexes if data[key].dims[0] in terms.indexes]
    return data.drop_vars(replaced).assign_coords(terms.coords)


def _with_dims_of(observed: xr.DataArray, terms: xr.DataArray) -> xr.DataArray | None:
    """Give the data every dim of the terms. Further ones are those of a multivariate value."""
    if any(dim in terms.coords and dim not in terms.dims for dim in observed.dims):
        return None  # The terms were narrowed to one label along a dim that the data still have.
    if set(terms.dims) <= set(observed.dims):
        return observed
    # Converters that know no dims make up names, and not always the same ones in each group.
    names = {old: new for old, new in zip(observed.dims, terms.dims, strict=False) if old != new}
    is_crossed = any(old in terms.dims or new in observed.dims for old, new in names.items())
    if is_crossed or observed.shape[: terms.ndim] != terms.shape:
        return None
    return observed.rename(names)


def _rows(data: xr.DataArray, terms: xr.DataArray, dim: Hashable) -> np.ndarray | slice | None:
    has, wanted = data.get_index(dim), terms.get_index(dim)
    is_numbered = _is_numbering(has), _is_numbering(wanted)
    if has.equals(wanted):
        return slice(None)
    # Numbers cannot tell which observations have no term, as the first has none in a lagged model.
    if (
        dim in data.indexes
        and dim in terms.indexes
        and not all(is_numbered)
        and covers(has, wanted)
    ):
        return has.get_indexer(wanted)
    return slice(None) if any(is_numbered) and len(has) == len(wanted) else None


def _is_numbering(labels: pd.Index) -> bool:
    return only_counts(labels) or only_counts(labels, start=1)
