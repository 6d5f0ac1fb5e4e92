"""Read from the scores the samples of residuals that ``patterns`` tests."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri_exp, stdtr

from pymc_surprisal.aliases import Seed
from pymc_surprisal.results.findings import read_coords
from pymc_surprisal.results.findings.leaks import follows, is_sorted_by_outcome, restates_outcome
from pymc_surprisal.results.findings.read_coords import Clock, Column
from pymc_surprisal.results.schema import read_record, residuals_of
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.stats.residual_tests.along_covariate import Covariate
from pymc_surprisal.stats.residual_tests.evidence import fill_ranges, median_and_sd
from pymc_surprisal.stats.residual_tests.sample import FEWEST_RESIDUALS, Sample
from pymc_surprisal.stats.residual_tests.timeline import Timeline
from pymc_surprisal.utils.labels.align import as_labels

# A MAD says as much about the spread as the sd of this share of its points.
_MAD_EFFICIENCY = 0.37
# An impossible value has an infinite residual.
_FURTHEST = 1e3


@dataclass(frozen=True)
class Context:
    """A sample, and what is needed to say in the user's labels where a finding is.

    Attributes
    ----------
    places : array (observation,)
        Where each observation is in the flattened residuals of the variable.
    component : str
        Which component of a multivariate variable this is, or empty.
    source : {"model", "hampel", "effects"}
    """

    name: str
    sample: Sample
    places: np.ndarray
    component: str
    source: str
    columns: Mapping[str, tuple[Column, ...]]
    names: tuple[Column, ...]
    clocks: tuple[Clock, ...]
    is_new: bool

    def clock(self, timeline: Timeline | None) -> Clock:
        return next(each for each in self.clocks if each.timeline is timeline)


def read_samples(scores: xr.Dataset, selection: Selection, seed: Seed) -> list[Context]:
    """Return a variable's sample, or one for each component, since those depend on each other."""
    residual, lower, upper = residuals_of(scores, selection.name)
    reader = _Reader(selection, read_record(scores), residual.variable)
    rng = np.random.default_rng(seed)
    ends = reader.flat(lower.variable), reader.flat(upper.variable)
    z = fill_ranges(reader.flat(residual.variable), *ends, rng).clip(-_FURTHEST, _FURTHEST)
    # Ties would be ranked in the order of the rows, which looks like autocorrelation.
    z += rng.normal(0, 1e-9, z.size)
    return [reader.context(z, _log_mass(*ends), *each) for each in reader.components(z)]


def _log_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower)))


class _Reader:
    """The arrays of one variable, flattened like its residuals."""

    def __init__(self, selection: Selection, record: Mapping, residual: xr.Variable) -> None:
        self._selection, self._record, self._sizes = selection, record, dict(residual.sizes)
        self._bandwidth = record["bandwidth"]

    def flat(self, array: xr.Variable) -> np.ndarray:
        return array.set_dims(self._sizes).values.ravel()

    def _field(self, suffix: str) -> np.ndarray | None:
        if not self._selection.has(suffix):
            return None
        return self.flat(self._selection.whole[f"{self._selection.name}_{suffix}"].variable)

    def _position(self, dim: object) -> np.ndarray:
        return self.flat(xr.Variable((dim,), np.arange(self._sizes[dim])))

    def components(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """Yield the places of the usable residuals of each component, and its labels."""
        usable = ~np.isnan(z)
        if self._bandwidth is not None and (fitted := self._field("fitted")) is not None:
            usable &= ~np.isnan(fitted)  # The edges, where hampel has no window.
        within = [dim for dim in self._sizes if dim not in self._selection.dims]
        if not within or np.prod(self._selection.shape(self._selection.dims)) == 1:
            yield np.flatnonzero(usable), ""
            return
        places = xr.Variable(self._sizes, np.arange(z.size).reshape(tuple(self._sizes.values())))
        for at in np.ndindex(*(self._sizes[dim] for dim in within)):
            where = dict(zip(within, at, strict=True))
            own = places.isel(where).values.ravel()
            labels = (
                f"{dim}={self._selection.whole.get_index(dim)[i]}" for dim, i in where.items()
            )
            yield own[usable[own]], ", ".join(labels)

    def context(
        self, z: np.ndarray, log_mass: np.ndarray, places: np.ndarray, component: str
    ) -> Context:
        name, left_out = self._selection.name, self._field("left_out")
        is_out = np.zeros(places.size, bool) if left_out is None else left_out[places] == 1
        beyond, places = z[places[is_out]], places[~is_out]
        has_data = self._selection.has_data
        observed = self.flat(self._selection.whole[name].variable) if has_data else z
        sample = Sample(
            z[places], observed[places].astype(float), log_mass[places], left_out=beyond
        )
        source = "effects" if self._selection.has("z") else "hampel" if self._bandwidth else "model"
        context = Context(name, sample, places, component, source, {}, (), (), self._is_new())
        if places.size < FEWEST_RESIDUALS:
            return context
        context = replace(context, sample=self._with_kind(sample, places))
        positions = {str(dim): self._position(dim)[places] for dim in self._sizes}
        censored = None if (field := self._field("censored")) is None else field[places]
        return _with_coords(context, self._columns(places), positions, censored)

    def _is_new(self) -> bool:
        """Tell whether the observations had no say in the fit."""
        k = self._field("pareto_k")
        is_unweighted = self._record["density"] == "loo" and (k is None or np.isnan(k).all())
        return bool(is_unweighted or (self._record["referenced"] and k is None))

    def _with_kind(self, sample: Sample, places: np.ndarray) -> Sample:
        """Add what depends on the kind of outcome, and on what gave the scores."""
        if self._bandwidth is not None:
            # z is measured in a MAD, whose own error gives it the tails of a Student-t.
            nu = _MAD_EFFICIENCY * (2 * self._bandwidth + 1)
            tail = np.log(stdtr(nu, -np.abs(sample.z)).clip(min=1e-300))
            z = -np.sign(sample.z) * ndtri_exp(tail)
            return replace(sample, z=z, outcome="rescaled")
        is_count = self._selection.has("expected_mean")
        attrs = (
            self._selection.whole[self._selection.name].attrs if self._selection.has_data else {}
        )
        if attrs.get("outcome") == "nominal" and np.unique(sample.observed).size > 2:
            return replace(sample, outcome="nominal")
        if is_count and self._is_binary(sample, places):
            return replace(sample, expected=self._expected(sample, places), outcome="binary")
        zero_prob = self._field("zero_prob") if self._selection.has_data else None
        return replace(
            sample,
            expected=self._expected(sample, places),
            zero_prob=None if zero_prob is None else np.nan_to_num(zero_prob[places]),
            outcome="count" if is_count else "continuous",
        )

    def _is_binary(self, sample: Sample, places: np.ndarray) -> bool:
        """Tell whether the model allows only 0 and 1: a mean that is 1 minus P(0) says so."""
        mean, zero_prob = self._field("expected_mean"), self._field("zero_prob")
        if mean is None or zero_prob is None:
            return bool(np.isin(sample.observed, (0, 1)).all())
        return np.allclose(mean[places] + zero_prob[places], 1, atol=0.01)

    def _expected(self, sample: Sample, places: np.ndarray) -> Covariate | None:
        if (fitted := self._field("fitted")) is None:
            return None
        fitted = fitted[places]
        known = fitted[np.isfinite(fitted)]
        # Rounded, since fitted values that are equal but for numerical error must stay tied.
        unit = 1e-4 * median_and_sd(sample.observed)[1]
        if known.size < 2 * FEWEST_RESIDUALS or np.ptp(known) < 100 * unit:
            return None
        return Covariate("expected", np.round(fitted / unit), may_rise=not self._is_new())

    def _columns(self, places: np.ndarray) -> dict[str, Column]:
        """Return the coordinates that vary among the observations."""
        columns = {}
        for name, coord in self._selection.whole.coords.items():
            if coord.ndim and set(coord.dims) <= set(self._sizes):
                values, where = as_labels(coord.variable)
                if isinstance(values, pd.MultiIndex):  # Its levels are coordinates of their own.
                    values = pd.RangeIndex(len(values))
                column = Column.of(name, values, self.flat(where)[places], name in self._sizes)
                if len(column.labels) > 1:
                    columns[str(name)] = column
        return columns


def _with_coords(
    context: Context,
    everything: Mapping[str, Column],
    positions: Mapping[str, np.ndarray],
    censored: np.ndarray | None,
) -> Context:
    """Add the covariates, keys and timelines. ``positions`` are the places along each dim."""
    sample = context.sample
    columns = {
        name: column
        for name, column in everything.items()
        if column.is_dim or not restates_outcome(column, sample, censored)
    }
    keys = read_coords.keys_among(read_coords.calendar_of(columns) | columns)
    pairs = read_coords.pairs_among(keys)
    clocks = read_coords.clocks_among(columns, positions, read_coords.keys_among(columns))
    clocks = [each for each in clocks if not is_sorted_by_outcome(each, sample)]
    sample = replace(
        sample,
        covariates=_covariates(columns, clocks, sample.expected),
        keys=[each.key for each in keys],
        pairs=[pair for pair, *_ in pairs.values()],
        timelines=[each.timeline for each in clocks],
    )
    named: dict[str, tuple[Column, ...]] = {each.name: (each,) for each in keys}
    named |= {name: (one, other) for name, (_, one, other) in pairs.items()}
    names = tuple(each for each in everything.values() if each.is_dim)
    if clocks and clocks[0].time.is_time and not clocks[0].timeline.is_pooled:
        names = (*clocks[0].series, clocks[0].time)
    return replace(context, sample=sample, columns=named, names=names, clocks=tuple(clocks))


def _covariates(
    columns: Mapping[str, Column], clocks: list[Clock], expected: Covariate | None
) -> list[Covariate]:
    """List the numbers. Row order and the fitted values count unless another says the same."""
    found = read_coords.covariates_among(x for x in columns.values() if x.is_time or not x.is_dim)
    for order in read_coords.covariates_among(x.time for x in clocks if not x.time.is_time):
        if not any(follows(each.values, order.values) for each in found):
            found.append(order)
    if expected is not None and not any(follows(expected.values, each.values) for each in found):
        found.append(expected)
    return found
