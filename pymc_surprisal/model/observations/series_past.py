"""Give the new steps of a time series the fitted steps before them as their past."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_surprisal.graph.rewrite import op_of, substitute
from pymc_surprisal.messages import NewDataWarning, listing, warn
from pymc_surprisal.model.inputs.consistency import data_used_by
from pymc_surprisal.model.inputs.fitted_rows import (
    FittedRows,
    Rows,
    are_labelled,
    by_label,
    by_position,
    flat_positions,
    gather,
)
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.likelihood.pointwise import unwrapped
from pymc_surprisal.model.likelihood.timeseries import (
    can_skip_steps,
    filters_gaps,
    reads_its_data,
    time_axis,
)
from pymc_surprisal.model.variables.left_out import imputed_name
from pymc_surprisal.model.variables.observed import Observed, Past
from pymc_surprisal.utils.labels.time_steps import count_steps, on_one_clock

_AFRESH = (
    "they are scored as a series of its own, whose start is judged by its initial distribution"
)
_LABEL_THEM = "To continue the fitted series, give both their dates or step numbers in `coords`."


@dataclass(frozen=True)
class _Start:
    """Where the new steps begin: after so many fitted steps, and then so many unknown ones."""

    n_fitted: int = 0
    n_skipped: int = 0
    doubt: str | None = None


def with_past(
    to_score: DataToScore, observed: Observed, new: Rows, fitted: FittedRows | None
) -> Observed:
    """Return new data of a time series with their past, and any other variable as it is."""
    if (time := time_axis(unwrapped(observed.rv))) is None or observed.kept is not None:
        _warn_of_loops(observed, new, fitted)
        return observed
    subject = f"The new steps of {observed.name!r}"
    if fitted is None:
        warn(
            f"{subject} cannot be given a past, as idata's observed_data lack it. So {_AFRESH}. To "
            "continue a series, leave its data in the model and pass the new steps as `data=`.",
            NewDataWarning,
        )
        return observed
    positions = [_along_series(*pair) for pair in zip(new.indexes, fitted.indexes, strict=True)]
    if not all((each >= 0).any() for axis, each in enumerate(positions) if axis != time):
        return _as_other_series(observed, new, fitted, time)
    start = _find_start(new, fitted, time)
    if start.n_skipped and not can_skip_steps(unwrapped(observed.rv)):
        start = _Start(doubt=_after_a_hole(start.n_skipped, _AFRESH))
    steps = np.arange(start.n_fitted + start.n_skipped + new.values.shape[time])
    positions[time] = np.where(steps < fitted.values.shape[time], steps, -1)
    source = flat_positions(positions, fitted.values.shape)
    continued = _continued(to_score, observed, fitted, source, time, start)
    if continued is None:
        start = _Start(doubt=f"lack the data that go with the steps before them, so {_AFRESH}.")
    if start.doubt:
        warn(f"{subject} {start.doubt}", NewDataWarning)
    return continued or observed


def _warn_of_loops(observed: Observed, new: Rows, fitted: Rows | None) -> None:
    """Warn if a series is written as a loop, whose state at the end of the fit we cannot read."""
    op = op_of(observed.rv)
    outputs = [observed.rv, *(op.inner_outputs if isinstance(op, CustomSymbolicDistRV) else ())]
    has_loop = any(isinstance(op_of(each), Scan) for each in ancestors(outputs))
    if has_loop and not (fitted and _begins_alike(new, fitted)):
        warn(
            f"The likelihood of {observed.name!r} runs a loop, which starts afresh on the new "
            "data. If they continue a series, pass the fitted steps in front of them.",
            NewDataWarning,
        )


def _along_series(new: pd.Index, fitted: pd.Index) -> np.ndarray:
    """Match the series of a panel. Without labels, only as many series can be the same ones."""
    if are_labelled(new, fitted):
        return by_label(new, fitted)
    return by_position(new, fitted) if len(new) == len(fitted) else np.full(len(new), -1)


def _as_other_series(observed: Observed, new: Rows, fitted: Rows, time: int) -> Observed:
    """Let series that the fit has not seen start afresh, and warn unless labels show them new."""
    pairs = enumerate(zip(new.indexes, fitted.indexes, strict=True))
    if not any(are_labelled(*pair) for axis, pair in pairs if axis != time):
        warn(
            f"No labels show which fitted series the new ones of {observed.name!r} belong to, so "
            "each starts from its initial distribution. Name the series in `coords`.",
            NewDataWarning,
        )
    return observed


def _find_start(new: Rows, fitted: Rows, time: int) -> _Start:
    labels, known = new.indexes[time], fitted.indexes[time]
    doubt: str | None
    if not are_labelled(labels, known):
        doubt = f"have no labels that place them in time, so {_AFRESH}. {_LABEL_THEM}"
        return _Start(doubt=None if _begins_alike(new, fitted) else doubt)
    n_fitted = int(by_label(labels[:1], known)[0])
    before = known if n_fitted < 0 else known[:n_fitted]
    times = _as_one_series(known, labels)
    if times is None:
        doubt = f"have labels that give no order in time, so {_AFRESH}. {_LABEL_THEM}"
        return _Start(doubt=doubt) if n_fitted < 0 else _Start(n_fitted)
    steps = count_steps(times, len(known))
    usual, lead, later = steps[: len(known) - 1], steps[len(known) - 1], steps[len(known) :]
    longest = max(usual.max(initial=1), 1)
    if n_fitted < 0 and not times[len(known)] > times[len(known) - 1]:
        return _Start(doubt=f"do not come after the fitted ones, so {_AFRESH}.")
    if n_fitted < 0 and lead > longest:
        assumed = "they are forecast across that hole, with less power"
        return _Start(len(known), int(lead) - 1, _after_a_hole(int(lead) - 1, assumed))
    doubt = None
    if not times[len(known) :].is_monotonic_increasing or (later > longest).any():
        doubt = (
            "are out of order or skip some steps, but each is taken to follow the one before it. "
            "Sort them, and leave none out."
        )
    elif n_fitted < 0 and lead > 1:
        doubt = (
            f"begin at {listing(labels[:1])}, more than the usual step after the last fitted one. "
            "As those have such gaps too, no step is taken to be missing. Pass any that is."
        )
    return _Start(len(before), 0, doubt)


def _after_a_hole(n_skipped: int, assumed: str) -> str:
    return (
        f"do not follow the fitted ones: {n_skipped:,} between them are missing. So {assumed}. To "
        "judge each given the one before, pass all the steps since the fit."
    )


def _begins_alike(new: Rows, fitted: Rows) -> bool:
    """Say whether the new data begin as the fitted ones do, for as long as both last."""
    shared = tuple(map(slice, np.minimum(new.values.shape, fitted.values.shape)))
    return np.array_equal(new.values[shared], fitted.values[shared], equal_nan=True)


def _as_one_series(known: pd.Index, labels: pd.Index) -> pd.Index | None:
    """Join the fitted and the new labels as times, if they are such and the fitted are in order."""
    both = on_one_clock(known, labels)
    if both is None or not both[0].is_monotonic_increasing or both[1].hasnans:
        return None
    return both[0].append(both[1])


def _continued(
    to_score: DataToScore,
    observed: Observed,
    fitted: FittedRows,
    source: np.ndarray,
    time: int,
    start: _Start,
) -> Observed | None:
    """Put the past in front of the new steps. ``source`` places all of them in the fitted data."""
    n_before = start.n_fitted + start.n_skipped
    earlier, _ = np.split(source, [n_before], axis=time)
    before = gather(fitted.values, earlier, np.nan if filters_gaps(observed.rv) else 0)
    rv = observed.rv
    completed = pt.concatenate([before.astype(rv.dtype), observed.completed], axis=time)
    values = np.concatenate([before, observed.data.transpose(observed.axes)], axis=time)
    is_left_out = gather(fitted.is_left_out, source, False)
    is_left_out &= values == gather(fitted.values, source, np.nan)
    if is_left_out.any():
        completed = pt.switch(is_left_out, _stand_ins(observed, fitted, source), completed)
    if not n_before:
        return replace(observed, completed=completed) if is_left_out.any() else observed
    if reads_its_data(rv):
        earlier_data = _with_earlier_data(to_score, observed, fitted, start, completed)
        if earlier_data is None:
            return None
        rv = earlier_data
    has_past = (earlier >= 0).any(axis=tuple(range(time, earlier.ndim)))
    past = Past(rv, completed, n_before, start.n_skipped, has_past)
    return replace(observed, past=past)


def _stand_ins(observed: Observed, fitted: FittedRows, source: np.ndarray) -> Variable | float:
    """Return what serves as the past in place of each value that a refit left out."""
    if filters_gaps(observed.rv):
        return np.nan
    shape = [fitted.is_left_out.sum()]
    imputed = pt.TensorType(observed.rv.dtype, shape)(imputed_name(observed.name))
    return imputed[np.maximum(gather(fitted.is_left_out.cumsum() - 1, source, 0), 0)]


def _with_earlier_data(
    to_score: DataToScore, observed: Observed, fitted: FittedRows, start: _Start, series: Variable
) -> Variable | None:
    """Rebuild a state-space model on the whole series, with its regressors for the past too."""
    assert to_score.fitted is not None
    new, old, model = to_score.value_graphs, to_score.fitted.value_graphs, to_score.fit.model
    rv = model[observed.name]
    own, longer = data_used_by(model, model.rvs_to_values[rv]), {}
    for container in data_used_by(model, rv):
        now, then = new.array(container), old.array(container)
        lengths = now.shape[:1], then.shape[:1]
        if container in own:
            longer[new.value(container)] = series
        elif lengths == (observed.data.shape[:1], fitted.values.shape[:1]):
            if start.n_skipped:
                return None
            longer[new.value(container)] = pt.constant(np.r_[then[: start.n_fitted], now])
    if fitted.observed is None or not own:
        return None
    return substitute([observed.rv], {x: _typed_like(x, y) for x, y in longer.items()})[0]


def _typed_like(container: Variable, values: Variable) -> Variable:
    """Keep the lengths that a container declares, on which the filter's loop is built."""
    return pt.specify_shape(values.astype(container.dtype), container.type.shape)
