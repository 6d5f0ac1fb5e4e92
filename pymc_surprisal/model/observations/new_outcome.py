"""Score new data, and the fitted observations that come along with them as they were fitted.

Those are scored with the fitted data's own graph and draws, and their results are moved to where
the observations lie among the new data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_surprisal.messages import NewDataWarning, warn
from pymc_surprisal.model.inputs.fitted_rows import FittedRows, fitted_rows, gather, rows_of
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.observations.joint import Layout, lay_out
from pymc_surprisal.model.observations.match_fitted import match_fitted
from pymc_surprisal.model.observations.outcome import Outcome, OutcomePart, ReadOptions
from pymc_surprisal.model.observations.series_past import with_past
from pymc_surprisal.model.observations.split_parts import outcome_of
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.model.variables.observed import Observed


def new_outcome(
    to_score: DataToScore,
    observed: Observed,
    labels: Labels,
    joint: Sequence[str],
    keys: Sequence[Any],
    request: ReadOptions,
) -> Outcome:
    """Give each score of a variable its likelihood, when the call has new data."""
    rows, fitted = rows_of(to_score, observed, labels), fitted_rows(to_score, observed)
    observed = with_past(to_score, observed, rows, fitted)
    layout, parameters = lay_out(observed, labels, {}, joint, keys), ParameterDraws(to_score)
    if fitted is None or (source := match_fitted(to_score, observed, rows, fitted)).max() < 0:
        return outcome_of(layout, parameters, request)
    sizes = _count(layout, True)
    n_left_out = _count(layout, gather(fitted.is_left_out, source, False))
    n_fitted = _count(layout, source >= 0)
    in_fit = (n_fitted == sizes) & (sizes > 0) & ((n_left_out == 0) | (n_left_out == sizes))
    _warn_of_mixed_groups(observed.name, ~in_fit & (n_fitted > n_left_out))
    if not in_fit.any():
        return outcome_of(layout, parameters, request)

    source = np.where(gather(in_fit, _score_of_value(layout), False), source, -1)
    outcomes = [_as_fitted(to_score, layout, fitted, source, joint, request)]
    if (is_new := (sizes > 0) & ~in_fit).any():
        outcomes.insert(0, outcome_of(replace(layout, wanted=is_new), parameters, request))
    marks = {"in_fit": in_fit} | (
        {"left_out": in_fit & (n_left_out > 0)} if fitted.is_left_out.any() else {}
    )
    return Outcome(
        observed.name,
        layout.labels.observed,
        [part for each in outcomes for part in each.parts],
        {
            **layout.extras,
            **{end: layout.labels.attach(x, layout.axes) for end, x in marks.items()},
        },
        list(dict.fromkeys(name for each in outcomes for name in each.integrated)),
    )


def _score_of_value(layout: Layout) -> np.ndarray:
    """Return the flat position of the score that each value goes into, or -1."""
    scores, missing = layout.score_of_entry, layout.observed.missing
    return np.where(missing, -1, scores.reshape(scores.shape + (1,) * (missing.ndim - scores.ndim)))


def _count(layout: Layout, chosen: np.ndarray | bool) -> np.ndarray:
    """Count the chosen values of each score."""
    scores, like = _score_of_value(layout), layout.is_out_of_sample
    return np.bincount(scores[(scores >= 0) & chosen], minlength=like.size).reshape(like.shape)


def _warn_of_mixed_groups(name: str, is_mixed: np.ndarray) -> None:
    if count := np.count_nonzero(is_mixed):
        warn(
            f"{count:,} of the joint scores of {name!r} cover both fitted and new values. They are "
            "scored as new, by a posterior that has seen some of them, so they may be too small. "
            "Pass only the new values of those groups, or leave `joint` out.",
            NewDataWarning,
        )


def _as_fitted(
    to_score: DataToScore,
    layout: Layout,
    fitted: FittedRows,
    source: np.ndarray,
    joint: Sequence[str],
    request: ReadOptions,
) -> Outcome:
    """Give the scores whose values have a ``source`` among the fitted ones their likelihood."""
    assert to_score.fitted is not None
    if fitted.observed is None:
        return _with_weights(to_score, layout, fitted, source, request)
    keys = [] if layout.members is None else [_same_groups(layout, fitted, source)]
    old = lay_out(fitted.observed, fitted.labels, to_score.fit.groups, joint, keys)
    scores, is_found = np.full(layout.is_out_of_sample.shape, -1), source >= 0
    scores.flat[_score_of_value(layout)[is_found]] = _score_of_value(old).flat[source[is_found]]
    if (gather(_count(old, True), scores, 0) != _count(layout, is_found)).any():
        return _with_weights(to_score, layout, fitted, source, request)
    cells = _cells(old)
    cell_of_value = np.full(fitted.values.size, -1)
    cell_of_value[cells[cells >= 0]] = np.flatnonzero(cells >= 0)
    values = gather(cell_of_value, gather(source, _cells(layout), -1), -1)
    labels = _MovedLabels(
        old.labels.data, (), to=layout, own_axes=old.axes, scores=scores, values=values
    )
    shape = old.is_out_of_sample.shape
    wanted = np.isin(np.arange(old.is_out_of_sample.size), scores).reshape(shape)
    moved = replace(old, labels=labels, wanted=wanted)
    return outcome_of(moved, ParameterDraws(to_score.fitted), request)


def _with_weights(
    to_score: DataToScore,
    layout: Layout,
    fitted: FittedRows,
    source: np.ndarray,
    request: ReadOptions,
) -> Outcome:
    """Leave fitted values out by weights on the new data's graph, if the fitted one cannot serve.

    It may be lost, or ``joint`` may cover only a stretch of what was fitted.
    """
    in_fit = _count(layout, source >= 0) > 0
    is_left_out = _count(layout, gather(fitted.is_left_out, source, False)) > 0
    parts = []
    for state in np.unique(is_left_out[in_fit]):
        wanted = in_fit & (is_left_out == state)
        outcome = outcome_of(replace(layout, wanted=wanted), ParameterDraws(to_score), request)
        parts += [OutcomePart(part.likelihood, bool(state)) for part in outcome.parts]
    return replace(outcome, parts=parts)


def _same_groups(layout: Layout, fitted: FittedRows, source: np.ndarray) -> xr.DataArray:
    """Return keys that group the fitted values as ``layout`` groups them among the new data."""
    assert fitted.observed is not None
    n_axes, n_scores = layout.score_of_entry.ndim, layout.is_out_of_sample.size
    keys = np.full(fitted.values.shape, -1)
    keys.flat[source[source >= 0]] = _score_of_value(layout)[source >= 0]
    keys = keys.max(axis=tuple(range(n_axes, keys.ndim)))
    # The others are not scored. They make groups no larger than the rest, which bounds the padding,
    # and never of both kept and left-out values.
    is_other, largest = keys < 0, np.bincount(keys[keys >= 0]).max()
    is_left_out = fitted.is_left_out.any(axis=tuple(range(n_axes, source.ndim)))[is_other]
    keys[is_other] = n_scores + 2 * (np.arange(is_other.sum()) // largest) + is_left_out
    return fitted.labels.attach(keys, fitted.observed.axes[:n_axes])


def _cells(layout: Layout) -> np.ndarray:
    """Return the flat position of the value in each cell of the labelled data, or -1."""
    shape, observed = layout.labels.data.shape, layout.observed
    if layout.members is not None:
        return layout.members.padded(np.arange(layout.is_out_of_sample.size)).reshape(shape)
    positions = np.arange(observed.data.size).reshape(observed.missing.shape)
    return positions.transpose(np.argsort(observed.axes)).reshape(shape)


@dataclass(frozen=True, kw_only=True)
class _MovedLabels(Labels):
    """Labels the results of fitted observations like the new data, with NaN for the new ones."""

    to: Layout
    own_axes: Sequence[int]
    scores: np.ndarray
    """The flat position among the fitted scores of each new score, or -1."""
    values: np.ndarray
    """The same for each cell of the labelled data."""

    def attach(self, values: np.ndarray, axes: Sequence[int]) -> xr.DataArray:
        labels = self.to.labels
        if list(axes) != list(self.own_axes):
            return labels.attach(gather(values, self.values, np.nan), range(labels.data.ndim))
        shape = [labels.data.shape[axis] for axis in self.to.axes]
        return labels.attach(gather(values, self.scores, np.nan).reshape(shape), self.to.axes)
