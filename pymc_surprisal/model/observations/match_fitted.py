"""Find the observations among new data that were in the fit: the same label, and the same data.

An observation's data are its value, and all that its distribution is made from: predictors, group
codes, the past of a series. These can enter a model in any way, so they are compared through their
effect: the log-density at one draw is the same with the new data as with the fitted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from warnings import catch_warnings

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy.stats import binom

from pymc_surprisal.messages import DensityWarning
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
from pymc_surprisal.model.inputs.posterior import ParameterDraws, Posterior
from pymc_surprisal.model.likelihood.gp_conditionals import as_elliptical_vector
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import (
    kept_and_held_out,
    pointwise_density,
    unwrapped,
)
from pymc_surprisal.model.likelihood.timeseries import time_axis
from pymc_surprisal.model.variables.observed import Observed, observed_names
from pymc_surprisal.model.variables.value_graph import Parameter
from pymc_surprisal.utils.labels.lookup import are_same, as_index

# Without labels, equal rows are taken for the same ones if chance is less likely than this.
_BEYOND_CHANCE = 1e-3
_SAME_LOG_DENSITY = 1e-6


def match_fitted(
    to_score: DataToScore, observed: Observed, new: Rows, fitted: FittedRows
) -> np.ndarray:
    """Return the flat position of each new value among the fitted ones, or -1 if it is none."""
    pairings = [flat_positions(each, fitted.values.shape) for each in _pairings(new, fitted)]
    are_equal = [gather(fitted.values, each, np.nan) == new.values for each in pairings]
    best = int(np.argmax([each.sum() for each in are_equal]))
    paired, is_same, fingerprints = pairings[best], are_equal[best], [fitted.values]
    if is_same.any() and fitted.observed is not None:
        now, then = _log_densities(to_score, observed, fitted, np.where(is_same, paired, -1))
        tolerance = _SAME_LOG_DENSITY
        is_same = is_same & np.isclose(now, gather(then, paired, 0), tolerance, tolerance, True)
        is_same &= _have_same_priors(to_score, observed.name, paired, fitted.values.shape)
        fingerprints.append(then)
    is_labelled = all(are_labelled(*pair) for pair in zip(new.indexes, fitted.indexes, strict=True))
    if not (is_labelled or _are_no_coincidence(is_same[paired >= 0], fingerprints)):
        return np.full(paired.shape, -1)
    source = np.where(is_same, paired, -1)
    # The fit has seen a row once, so a second copy of it is new.
    return np.where(pd.Index(source.ravel()).duplicated().reshape(source.shape), -1, source)


def _pairings(new: Rows, fitted: Rows) -> Iterator[list[np.ndarray]]:
    """Yield the ways to pair the rows along each axis. Numbers may be positions or labels."""
    pairs = list(zip(new.indexes, fitted.indexes, strict=True))
    ties = (new.values, fitted.values) if new.values.ndim == 1 else None
    yield [by_label(*pair, ties) if are_labelled(*pair) else by_position(*pair) for pair in pairs]
    if not all(are_labelled(*pair) for pair in pairs):
        yield [by_label(*pair, ties) for pair in pairs]


def _are_no_coincidence(is_same: np.ndarray, fingerprints: Sequence[np.ndarray]) -> bool:
    """Say whether more unlabelled rows equal their fitted partner than chance explains.

    Any two batches of counts have some equal rows. ``fingerprints`` are the fitted values and
    log-densities, whose ties show how often that happens.
    """
    rows = pd.DataFrame(np.column_stack([each.ravel() for each in fingerprints]))
    counts = rows[rows[0].notna()].value_counts(dropna=False).to_numpy()
    n_same, n_fitted = is_same.sum(), counts.sum()
    chance = (np.sum(counts * (counts - 1.0)) + 1) / float(n_fitted) ** 2
    return n_same == n_fitted or binom.sf(n_same - 1, is_same.size, chance) < _BEYOND_CHANCE


def _log_densities(
    to_score: DataToScore, observed: Observed, fitted: FittedRows, source: np.ndarray
) -> list[np.ndarray]:
    """Return the log-density at one draw of the new data and of the fitted, shaped like each."""
    assert to_score.fitted is not None
    assert fitted.observed is not None
    new, old, rv = observed, fitted.observed, unwrapped(observed.rv)
    if as_elliptical_vector(rv) and observed.kept is None:
        # Each point is given all the others, so those have to be the same on both sides.
        is_shared = np.isin(np.arange(old.data.size), source)
        new = replace(new, data=np.where(source >= 0, new.data, np.nan))
        old = replace(old, data=np.where(is_shared, old.data, np.nan))
    is_no_past = fitted.is_left_out & (time_axis(rv) is not None)
    with catch_warnings(action="ignore", category=DensityWarning):  # Scoring gives them.
        densities = pointwise_density(new, ()), kept_and_held_out(old, (), is_no_past)[0]
    graphs = [LogpGraph(x, each.filled, {}) for x, each in zip(densities, (new, old), strict=True)]
    row_dims = [observed.dims[observed.axes[axis]] for axis in densities[0].axes]
    draw = _OneDraw(ParameterDraws(to_score), ParameterDraws(to_score.fitted), row_dims)
    return [draw.log_density(graph, side) for side, graph in enumerate(graphs)]


class _OneDraw:
    """The first draw, laid out for the new data (side 0) and for the fitted ones (side 1)."""

    def __init__(
        self, new: ParameterDraws, old: ParameterDraws, row_dims: Sequence[str | None]
    ) -> None:
        self._sides, self._row_dims = (new, old), row_dims

    def log_density(self, graph: LogpGraph, side: int) -> np.ndarray:
        """Evaluate a graph, and give each value its observation's result."""
        self._sides[side].require(graph.parameters, f"the likelihood of {graph.name!r}")
        draws = {x: self._values(x.name, side).astype(x.dtype)[..., None] for x in graph.parameters}
        [logp] = graph.dry_run(graph.checked(draws, np.nan), draws, candidate=False).results
        padded = np.reshape(logp, np.shape(logp) + (1,) * (graph.data.ndim - np.ndim(logp)))
        return np.broadcast_to(padded, graph.data.shape)

    def _values(self, name: str, side: int) -> np.ndarray:
        models = [each.to_score.fit.model.named_vars for each in self._sides]
        if name not in models[side]:  # The values that a refit left out of a time series.
            return self._sides[side].posterior.first_draw(name).to_numpy()
        own = self._sides[side].describe(name)
        in_both = all(name in each for each in models)
        if not (in_both and (axes := self._axes_of_rows(name))):
            return self._aligned(own, side)
        # An effect of each row would tell apart rows that have moved. All get the first row's.
        fitted = self._aligned(self._sides[1].describe(name), 1)
        first = fitted[tuple(slice(1 if axis in axes else None) for axis in range(fitted.ndim))]
        return np.broadcast_to(first, own.shape)

    def _axes_of_rows(self, name: str) -> list[int]:
        """Return the axes of a parameter that the new rows have changed."""
        new, old = (each.describe(name) for each in self._sides)
        axes, is_resized = [], np.not_equal(new.shape, old.shape)
        for axis, dim in enumerate(new.dims):
            now, then = (x.to_score.value_graphs.coords.get(dim or "") for x in self._sides)
            has_moved = (
                now is not None and then is not None and not are_same(as_index(now), as_index(then))
            )
            if (is_resized[axis] or has_moved) and (dim in self._row_dims or now is None):
                axes.append(axis)
        return axes

    def _aligned(self, parameter: Parameter, side: int) -> np.ndarray:
        """Lay the draw out by label. A group that has none gets a value that no other group has."""
        coords = [self._sides[each].to_score.value_graphs.coords for each in (side, 1)]
        first = xr.Dataset({parameter.name: self._sides[side].posterior.first_draw(parameter.name)})
        values, unseen = Posterior(first, *coords).seen(parameter)
        return np.where(unseen, 0.9 * values[..., 0] + 0.03, values[..., 0])


def _have_same_priors(
    to_score: DataToScore, name: str, paired: np.ndarray, fitted_shape: tuple[int, ...]
) -> np.ndarray:
    """Compare the data of each row that enter only a prior, as the inputs of a latent GP do."""
    model, is_same = to_score.fit.model, np.ones(paired.shape, dtype=bool)
    if to_score.fitted is None or to_score.fitted.fit.model is not model or not paired.ndim:
        return is_same
    rv = observed_names(model)[name]
    partners = paired // np.prod(fitted_shape[1:], dtype=int)
    own = np.arange(len(paired)).reshape(-1, *[1] * (paired.ndim - 1))
    for container in set(ancestors([rv])).intersection(model.data_vars) - {
        *data_used_by(model, rv)
    }:
        now, then = (x.value_graphs.array(container) for x in (to_score, to_score.fitted))
        has_rows = (now.shape[:1], then.shape[:1]) == (paired.shape[:1], fitted_shape[:1])
        if has_rows and now.shape[1:] == then.shape[1:]:
            are_equal = np.isclose(now[own], then[partners], rtol=1e-12, atol=0, equal_nan=True)
            is_same &= are_equal.reshape(*paired.shape, -1).all(axis=-1)
    return is_same
