"""Read from the scores the samples of residuals that ``patterns`` tests."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri_exp, stdtr

from pymc_surprisal.aliases import Seed
from pymc_surprisal.results.findings import read_coords
from pymc_surprisal.results.findings.read_coords import Clock, Column
from pymc_surprisal.results.schema import read_record, residuals_of
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.stats.residual_tests.along_covariate import Covariate
from pymc_surprisal.stats.residual_tests.along_time import Timeline
from pymc_surprisal.stats.residual_tests.evidence import Pattern, fill_ranges, median_and_sd
from pymc_surprisal.stats.residual_tests.stepwise import FEWEST_RESIDUALS, Sample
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
    dims: tuple[Column, ...]
    clocks: tuple[Clock, ...]
    is_new: bool

    def clock(self, name: str, is_pooled: bool) -> Clock:
        wanted = name, is_pooled
        return next(x for x in self.clocks if (x.timeline.name, x.timeline.is_pooled) == wanted)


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
        return self._with_coords(replace(context, sample=self._with_kind(sample, places)))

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
            return replace(sample, z=z, shapes=("outliers", "tails", "skew"))
        is_count = self._selection.has("expected_mean")
        attrs = (
            self._selection.whole[self._selection.name].attrs if self._selection.has_data else {}
        )
        is_nominal = attrs.get("outcome") == "nominal"
        if is_nominal or (is_count and self._is_binary(sample, places)):
            shapes: tuple[Pattern, ...] = ("outliers",)
            expected = None if is_nominal else self._expected(sample, places)
            return replace(sample, expected=expected, shapes=shapes)
        zero_prob = self._field("zero_prob") if self._selection.has_data else None
        return replace(
            sample,
            expected=self._expected(sample, places),
            zero_prob=None if zero_prob is None else np.nan_to_num(zero_prob[places]),
            is_count=is_count,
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

    def _with_coords(self, context: Context) -> Context:
        sample, places = context.sample, context.places
        everything = self._columns(places)
        censored = self._field("censored")
        outcomes = [sample.observed, *([] if censored is None else [censored[places]])]
        expected = None if sample.expected is None else sample.expected.values
        columns = {
            name: column
            for name, column in everything.items()
            if column.is_dim or not any(_restates(column, each, expected) for each in outcomes)
        }
        dated = [each for each in columns.values() if each.dates is not None]
        calendar = {
            part.name: part
            for each in dated
            for part in read_coords.calendar_columns(each, f"{each.name} " * (len(dated) > 1))
        }
        own_keys = read_coords.keys_among(columns)
        for name in [*calendar]:
            if name in columns:
                calendar[f"calendar {name}"] = replace(calendar.pop(name), name=f"calendar {name}")
        keys = read_coords.keys_among(calendar | columns)
        pairs = read_coords.pairs_among(keys)
        positions = {str(dim): self._position(dim)[places] for dim in self._sizes}
        clocks = read_coords.clocks_among(columns, positions, own_keys)
        by_outcome = {x.time.name for x in clocks if _is_sorted_by_outcome(x, sample, expected)}
        clocks = [each for each in clocks if each.time.name not in by_outcome]
        covariates = [x for x in read_coords.covariates_among(columns) if x.name not in by_outcome]
        is_named = expected is not None and any(
            _is_same_order(x.values, expected) for x in covariates
        )
        sample = replace(
            sample,
            covariates=covariates,
            keys=[each.key for each in keys],
            pairs=[pair for pair, *_ in pairs.values()],
            timelines=[each.timeline for each in clocks],
            tests_expected=not is_named,
        )
        named = {each.name: (each,) for each in keys}
        named |= {name: (one, other) for name, (_, one, other) in pairs.items()}
        dims = tuple(each for each in everything.values() if each.is_dim)
        return replace(context, sample=sample, columns=named, dims=dims, clocks=tuple(clocks))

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


def _restates(column: Column, outcome: np.ndarray, expected: np.ndarray | None) -> bool:
    """Tell whether a column is the outcome in another form, as a frame's response column is."""
    if np.ptp(outcome) == 0:
        return False
    if column.is_key and len(column.labels) <= pd.unique(outcome).size:
        one_of_each = np.empty(column.key.sizes.size)
        one_of_each[column.key.codes] = outcome
        if (one_of_each[column.key.codes] == outcome).all():
            return True
    if column.numbers is None or column.dates is not None:
        return False
    is_predictor = expected is not None and _is_same_order(column.numbers, expected)
    return _is_same_order(column.numbers, outcome) and not is_predictor


def _is_same_order(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether each is a monotone function of the other, judging by up to 1,000 rows."""
    known = np.flatnonzero(np.isfinite(one) & np.isfinite(other))
    known = known[:: 1 + known.size // 1000]
    order = known[np.argsort(one[known])]
    steps, is_tie = np.diff(other[order]), np.diff(one[order]) == 0
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_monotone and not steps[is_tie].any() and np.count_nonzero(steps) >= 5)


def _is_sorted_by_outcome(clock: Clock, sample: Sample, expected: np.ndarray | None) -> bool:
    """Tell whether the rows of a table were sorted by the outcome, perhaps within groups."""
    if clock.time.is_time:
        return False
    ups, downs = _ups_and_downs(clock.timeline, sample.observed)
    if min(ups, downs) > 0.15 * max(ups, downs):
        return False
    if expected is None:
        return True
    ups, downs = _ups_and_downs(clock.timeline, expected)
    is_curve = ups + downs > clock.timeline.rows.size / 2 and min(ups, downs) <= 0.15 * max(
        ups, downs
    )
    return not is_curve


def _ups_and_downs(timeline: Timeline, values: np.ndarray) -> tuple[int, int]:
    steps = np.diff(values[timeline.rows])[timeline.has_earlier(1)]
    return np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
