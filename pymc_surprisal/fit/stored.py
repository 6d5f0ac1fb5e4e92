"""A likelihood read from the ``log_likelihood`` group, block by block, without a model."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from math import prod

import numpy as np
import xarray as xr

from pymc_surprisal.fit.pairing import laid_out_like


class StoredLikelihood:
    """See ``protocols.Likelihood`` and ``LogDensity``, both of which this is."""

    values_per_cell = values_per_point = 1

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
        self._template, self.points = absent, np.flatnonzero(~absent.to_numpy())
        self.n_draws = prod(self._array.sizes[dim] for dim in self._sample_dims)
        self.values_per_draw = 2 * first.size

    def label(self, values: np.ndarray) -> xr.DataArray:
        full = np.full(self._template.size, np.nan)
        full[self.points] = values
        return self._template.copy(data=full.reshape(self._template.shape))

    def log_density(self) -> "StoredLikelihood":
        return self

    def at_draws(
        self, draws: range, points: np.ndarray, checkpoint: Callable[[], None]
    ) -> Callable[..., np.ndarray]:
        rows, offset = {}, 0
        if self._template.ndim:
            row_size = prod(self._template.shape[1:])
            first, last = points.min() // row_size, points.max() // row_size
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


def _columns(block: np.ndarray, offset: int, points: np.ndarray) -> np.ndarray:
    return np.array(block.take(points - offset, axis=1).T, dtype=float, order="C")


def _missing(observed: xr.DataArray | None, first: xr.DataArray) -> xr.DataArray:
    nothing = xr.DataArray(np.zeros(first.shape, dtype=bool), first.coords, first.dims)
    if observed is None:
        return nothing
    return nothing | observed.isnull().any([d for d in observed.dims if d not in first.dims])
