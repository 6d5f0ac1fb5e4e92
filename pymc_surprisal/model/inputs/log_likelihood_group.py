"""A likelihood read from the ``log_likelihood`` group, block by block, without a model."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from math import prod

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Names
from pymc_surprisal.messages import LabelWarning, listing, warn
from pymc_surprisal.utils.labels.lookup import are_same, is_numbering, positions_of
from pymc_surprisal.utils.validate import as_names, select_variables


class StoredLikelihood:
    """See ``protocols.Likelihood`` and ``LogDensity``, both of which this is."""

    values_per_cell = values_per_observation = 1

    def __init__(
        self,
        log_likelihood: xr.DataArray,
        sample_dims: Sequence[Hashable],
        observed: xr.DataArray | None,
        joint: Sequence[str],
    ) -> None:
        self.name = str(log_likelihood.name)
        self._sample_dims = [dim for dim in sample_dims if dim in log_likelihood.dims]
        along_draws = [
            name
            for name, coord in log_likelihood.coords.items()
            if name in ("chain", "draw") or set(coord.dims) & set(self._sample_dims)
        ]
        self._array = log_likelihood.drop_vars(along_draws)
        self._joint = [dim for dim in joint if dim in self._array.dims]
        # A template of one draw's shape and labels, made without reading anything.
        first = self._array.isel(dict.fromkeys(self._sample_dims, 0))
        self.observed = None if observed is None else laid_out_like(observed, first)
        self._missing = _missing(self.observed, first)
        order = [
            d for d in (first if self.observed is None else self.observed).dims if d in first.dims
        ]
        absent = self._missing.transpose(*order).all(self._joint)
        self._template, self.observations = absent, np.flatnonzero(~absent.to_numpy())
        self.n_draws = prod(self._array.sizes[dim] for dim in self._sample_dims)
        self.values_per_draw = 2 * first.size

    def label(self, values: np.ndarray) -> xr.DataArray:
        full = np.full(self._template.size, np.nan)
        full[self.observations] = values
        return self._template.copy(data=full.reshape(self._template.shape))

    def log_density(self) -> "StoredLikelihood":
        return self

    def at_draws(
        self, draws: range, observations: np.ndarray, checkpoint: Callable[[], None]
    ) -> Callable[..., np.ndarray]:
        rows, offset = {}, 0
        if self._template.ndim:
            row_size = prod(self._template.shape[1:])
            first, last = observations.min() // row_size, observations.max() // row_size
            rows, offset = {self._template.dims[0]: slice(first, last + 1)}, first * row_size
        block = np.concatenate([self._read(run, rows) for run in self._runs(draws)])
        return partial(_columns, block, offset)

    def _runs(self, draws: range) -> Iterator[dict[Hashable, slice]]:
        """Split a range of draws into slices, each within one chain, that a file can read."""
        sizes = [self._array.sizes[dim] for dim in self._sample_dims] or [1]
        start = draws.start
        while start < draws.stop:
            *outer, inner = map(int, np.unravel_index(start, sizes))
            length = min(draws.stop - start, sizes[-1] - inner)
            slices = [*(slice(i, i + 1) for i in outer), slice(inner, inner + length)]
            yield dict(zip(self._sample_dims, slices, strict=False))
            start += length

    def _read(self, run: dict[Hashable, slice], rows: dict[Hashable, slice]) -> np.ndarray:
        block = self._array.variable.isel(run | rows).compute()
        if self._joint:
            gaps = self._missing.variable.isel(rows)
            block = block.where(~gaps, 0).astype(float).sum(self._joint, skipna=False)
        n_draws = prod(block.sizes[dim] for dim in run)
        return block.transpose(*run, *self._template.dims).to_numpy().reshape(n_draws, -1)


def _columns(block: np.ndarray, offset: int, observations: np.ndarray) -> np.ndarray:
    return np.array(block.take(observations - offset, axis=1).T, dtype=float, order="C")


def _missing(observed: xr.DataArray | None, first: xr.DataArray) -> xr.DataArray:
    nothing = xr.DataArray(np.zeros(first.shape, dtype=bool), first.coords, first.dims)
    if observed is None:
        return nothing
    return nothing | observed.isnull().any([d for d in observed.dims if d not in first.dims])


Pair = tuple[xr.DataArray, xr.DataArray | None]


def pair_up(terms: xr.Dataset, observed: xr.Dataset, var_names: Names | None) -> list[Pair]:
    """Pair each chosen log-likelihood, named as its scores will be, with its data if known.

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
    """Give the data the labels and order of one draw's terms. Return None for other data."""
    data = _with_dims_of(observed, terms)
    rows = {} if data is None else {dim: _rows(data, terms, dim) for dim in terms.dims}
    if data is None or any(found is None for found in rows.values()):
        warn(
            f"The log_likelihood {terms.name!r}, of shape {dict(terms.sizes)}, does not hold the "
            f"same observations as the observed_data {observed.name!r}, of shape "
            f"{dict(observed.sizes)}, so the scores are given without the data. To show them, give "
            "both the same dims and labels, and cut the data to those that have a term.",
            LabelWarning,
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
    """Return where the observation of each term is along one dim, or None if that is unclear."""
    has, wanted = data.get_index(dim), terms.get_index(dim)
    if are_same(wanted, has):
        return slice(None)
    # Stan counts from 1.
    is_numbered = [is_numbering(each) or is_numbering(each, start=1) for each in (has, wanted)]
    # Numbers cannot tell which observations have no term, as the first has none in a lagged model.
    are_labelled = dim in data.indexes and dim in terms.indexes and not all(is_numbered)
    if are_labelled and (positions := positions_of(wanted, has)) is not None:
        return positions
    return slice(None) if any(is_numbered) and len(has) == len(wanted) else None
