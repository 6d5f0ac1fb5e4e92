"""The fitted observations of a variable, and where the labels of new data are among theirs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.model.bambi.adapter import OBSERVATION_DIM
from pymc_surprisal.model.inputs.consistency import DataChanged, fitted_labels
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.model.variables.left_out import left_out_mask
from pymc_surprisal.model.variables.observed import Observed, observed_names, read_observed
from pymc_surprisal.utils.labels.lookup import as_index, is_numbering, look_up
from pymc_surprisal.utils.labels.time_steps import on_one_clock


@dataclass(frozen=True)
class Rows:
    """The data of one variable, with the axes of its distribution."""

    values: np.ndarray
    indexes: list[pd.Index]
    """The labels along each axis. An axis without any is numbered."""


@dataclass(frozen=True)
class FittedRows(Rows):
    """The data that the posterior was fitted to."""

    labels: Labels
    is_left_out: np.ndarray
    observed: Observed | None
    """None if the model was built anew on other data, and only idata has the fitted ones."""


def rows_of(to_score: DataToScore, observed: Observed, labels: Labels) -> Rows:
    """Return a variable's data and the labels that identify them."""
    if not observed.data.ndim:
        return Rows(observed.data, [])
    indexes = [_index(to_score, labels.data, axis) for axis in observed.axes]
    return Rows(observed.data.transpose(observed.axes), indexes)


def fitted_rows(to_score: DataToScore, new: Observed) -> FittedRows | None:
    """Recover the fitted data of a variable that has new ones, or None if nothing records them."""
    fitted, groups = to_score.fitted, to_score.fit.groups
    if fitted is None:
        return None
    rv = observed_names(fitted.fit.model)[new.name]
    stored = groups.get("observed_data", xr.Dataset())
    # Without a record, a model that was changed in place has lost them.
    if not (to_score.is_given or new.name in stored or rv.name in stored):
        return None
    observed: Observed | None
    try:
        observed = read_observed(fitted.value_graphs, new.name, rv)
        labels = fitted_labels(fitted.value_graphs, observed, rv, groups)
        rows = rows_of(fitted, observed, labels)
    except DataChanged:
        if new.name not in stored or stored[new.name].ndim != new.data.ndim:
            return None
        data = stored[new.name]
        data = data.transpose(*new.dims) if set(new.dims) == set(data.dims) else data
        observed, labels = None, Labels(data, data.dims)
        indexes = [as_index(data.get_index(data.dims[axis])) for axis in new.axes]
        rows = Rows(data.to_numpy().transpose(new.axes), indexes)
    is_left_out = np.zeros(rows.values.shape, dtype=bool)
    if (mask := left_out_mask(groups, labels.observed.rename(new.name))) is not None:
        is_left_out = labels.detach(mask, new.axes) & ~np.isnan(rows.values)
    return FittedRows(rows.values, rows.indexes, labels, is_left_out, observed)


def _index(to_score: DataToScore, data: xr.DataArray, axis: int) -> pd.Index:
    dim = data.dims[axis]
    if dim == OBSERVATION_DIM and to_score.frame is not None:
        return as_index(to_score.frame.index)
    if dim in to_score.unlabelled:
        return pd.RangeIndex(data.shape[axis])
    return as_index(data.get_index(dim))


def by_label(
    new: pd.Index, fitted: pd.Index, ties: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Return each new label's position among the fitted, or -1.

    Repeated labels pair in turn, or by ``ties``: a value for each new and each fitted label.
    """
    new, fitted = on_one_clock(new, fitted) or (new, fitted)
    if (positions := look_up(new, fitted)) is not None:
        return positions
    distinct, keys = fitted.unique(), []
    for labels, values in zip((new, fitted), ties or (0, 0), strict=True):
        key = pd.DataFrame({"label": look_up(labels, distinct), "value": values})
        key["turn"] = key.groupby(["label", "value"], dropna=False).cumcount()
        keys.append(pd.MultiIndex.from_frame(key))
    return keys[1].get_indexer(keys[0])


def by_position(new: pd.Index, fitted: pd.Index) -> np.ndarray:
    """Pair the first with the first, and so on. Those beyond the fitted ones get -1."""
    positions = np.arange(len(new))
    return np.where(positions < len(fitted), positions, -1)


def are_labelled(new: pd.Index, fitted: pd.Index) -> bool:
    """Say whether labels identify the new rows. Numbers that go on from the fitted ones do."""
    return not is_numbering(new) and (not is_numbering(fitted) or new.dtype.kind in "iu")


def flat_positions(positions: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Combine positions along each axis of ``shape`` into flat ones, with -1 where any is -1."""
    flat, is_found = np.array(0), np.array(True)
    for along, length in zip(np.ix_(*positions), shape, strict=True):
        flat, is_found = flat * length + along, is_found & (along >= 0)
    return np.where(is_found, flat, -1)


def gather(values: np.ndarray, source: np.ndarray, fill: float) -> np.ndarray:
    """Return the values at the flat positions ``source``, and ``fill`` where those are -1."""
    return np.where(source >= 0, np.ravel(values)[source], fill)
