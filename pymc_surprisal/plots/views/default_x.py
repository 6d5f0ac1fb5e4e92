"""Choose what runs along the horizontal axis when ``x`` is not given."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from pymc_surprisal.plots.views import outcome_kinds
from pymc_surprisal.plots.views.x_axis import XValues, along_dim
from pymc_surprisal.results.findings.read_coords import is_named_after_time
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.utils.labels.align import Dims, as_labels
from pymc_surprisal.utils.labels.time_order import holds_dates

_MOST_NAMES = 40
# The range of the medians that makes an axis of them, as a share of an interval's width.
_LEAST_RANGE_OF_MEDIANS = 0.25
# The same for means and fitted values, as a share of the data's mean absolute deviation.
_LEAST_RANGE_OF_MEANS = 0.05
# Without predictors, a leave-one-out mean falls as its own observation rises: a correlation of -1.
_LEAST_CORRELATION = -0.8


def x_for_data(
    selection: Selection, dims: Dims, selections: list[Selection], settings: Settings
) -> XValues:
    """Run along one of ``dims``, unless that is only the rows of a table and the model says more.

    All the ``selections`` on the same dims get the same answer, so that their panels compare.
    """
    along = along_dim(selection, dims)
    if settings.bandwidth is not None or selection.event_dims or not dims:
        return along
    peers = [each for each in selections if set(each.all_dims) == set(dims)]
    from_model = _from_model(selection, settings)
    if from_model is not None and any(_is_best_against_model(each, settings) for each in peers):
        return from_model
    if any(_from_model(each, settings) for each in peers) and not _is_an_axis(along):
        return _dates_beside(selection) or along
    return along


def x_for_residuals(selection: Selection, settings: Settings) -> XValues:
    """Run along time if the scores have it, and else along the fitted values if they vary."""
    if (time := _time_dim(selection)) is not None:
        return along_dim(selection, (time,))
    if (dates := _dates_beside(selection)) is not None and dates.values.is_unique:
        return dates
    if settings.bandwidth is None and selection.has("fitted") and selection.has_data:
        fitted = selection.whole[f"{selection.name}_fitted"].variable
        if _has_range(fitted.values, selection):
            return _along_expected(selection, fitted)
    return along_dim(selection, selection.dims or selection.all_dims)


def _from_model(selection: Selection, settings: Settings) -> XValues | None:
    """Make an x of the expected values or, for categories, of the observed one's probability."""
    expected = outcome_kinds.expected_variable(selection)
    is_binary = outcome_kinds.is_binary(selection)
    if is_binary or selection.categories is not None or outcome_kinds.is_nominal(selection):
        has_mean = expected is not None and selection.has("expected_mean")
        probability = None if has_mean else outcome_kinds.observed_probability(selection, settings)
        if probability is not None:
            label = "probability of what was observed"
            return XValues(label, *as_labels(probability), "probability")
    return None if expected is None else _along_expected(selection, expected)


def _along_expected(selection: Selection, expected: xr.Variable) -> XValues:
    """Make an x of expected values, in the words of the outcome's categories if it has any."""
    name, categories = f"expected {selection.name}", selection.categories
    if categories is not None and len(categories) == 2:
        name, categories = f"probability that {selection.name} is {categories[1]}", None
    elif outcome_kinds.is_nominal(selection):
        name, categories = f"expected code of {selection.name}", None
    return XValues(name, *as_labels(expected), "expected", categories)


def _is_best_against_model(selection: Selection, settings: Settings) -> bool:
    """Tell whether one variable, taken alone, would go against what the model expects of it."""
    x = _from_model(selection, settings)
    if x is None or _time_dim(selection) is not None:
        return False
    is_coarse = outcome_kinds.is_coarse(selection)
    if _long_dims(selection) > 1 and not is_coarse:
        return False  # Several series, or a heat map.
    dates = _dates_beside(selection)
    if dates is not None and (dates.values.is_unique or not is_coarse):
        return False
    if x.kind == "probability":
        return outcome_kinds.is_nominal(selection) or not _is_an_axis(_main_axis(selection))
    if _long_dims(selection) <= 1 and _is_an_axis(_main_axis(selection)):
        return False
    return _expects_variety(selection)


def _long_dims(selection: Selection) -> int:
    return sum(size > 1 for size in selection.shape(selection.all_dims))


def _main_axis(selection: Selection) -> XValues:
    return along_dim(selection, selection.dims)


def _time_dim(selection: Selection) -> Hashable | None:
    """Find the dim that holds dates or durations, or else one that is named after time."""
    dims = [dim for dim in selection.all_dims if selection.shape((dim,)) > (1,)]
    labels = {dim: selection.whole.get_index(dim) for dim in dims}
    dated = [dim for dim in dims if holds_dates(labels[dim]) or labels[dim].dtype.kind == "m"]
    named = [dim for dim in dims if is_named_after_time(dim)]
    return selection.main_dim(tuple(dated or named)) if dated or named else None


def _dates_beside(selection: Selection) -> XValues | None:
    """Make an x of the only coordinate of dates along the rows of a table."""
    if _long_dims(selection) != 1 or not selection.dims:
        return None
    name = selection.dates_beside(selection.main_dim(selection.dims))
    return None if name is None else XValues(str(name), *as_labels(selection.whole[name].variable))


def _is_an_axis(x: XValues) -> bool:
    """Tell whether a dim is one of time, of a quantity or of a few names, and not of rows."""
    labels = x.values
    if holds_dates(labels) or labels.dtype.kind in "mf" or is_named_after_time(x.name):
        return True
    if labels.dtype.kind not in "iu":
        return len(labels) <= _MOST_NAMES
    # Years and ages come in even steps. The index of a frame starts at 0 or 1, or has holes.
    return labels.min() > 1 and np.unique(np.diff(labels)).size == 1


def _expects_variety(selection: Selection) -> bool:
    """Tell whether the expected values differ by more than which observation each leaves out."""
    if selection.has("expected_mean") or not selection.has_expected:
        expected = outcome_kinds.expected_variable(selection)
        return expected is not None and _follows_predictors(expected, selection)
    expected_rows = selection.expected()[..., 0]
    middle, lower, upper = expected_rows[:, np.isfinite(expected_rows).all(axis=0)]
    return bool(middle.size) and np.ptp(middle) > _LEAST_RANGE_OF_MEDIANS * np.median(upper - lower)


def _follows_predictors(expected: xr.Variable, selection: Selection) -> bool:
    """Tell whether means vary, other than by moving against their own observations."""
    pairs = np.array([selection.in_rows(expected).ravel(), selection.observed().ravel()], float)
    means, observed = pairs[:, np.isfinite(pairs).all(axis=0)]
    if not _has_range(means, selection):
        return False
    return not np.ptp(observed) or np.corrcoef(means, observed)[0, 1] > _LEAST_CORRELATION


def _has_range(expected: np.ndarray, selection: Selection) -> bool:
    """Tell whether expected values vary enough, beside the data, to make an axis."""
    expected, data = expected[np.isfinite(expected)], outcome_kinds.finite_data(selection)
    if not (expected.size and data.size):
        return False
    # Clipped, so that one gross outlier does not dwarf the model's predictions.
    data = data.clip(*np.quantile(data, [0.02, 0.98]))
    return bool(np.ptp(expected) > _LEAST_RANGE_OF_MEANS * np.abs(data - np.median(data)).mean())
