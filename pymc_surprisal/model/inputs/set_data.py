"""Other values for a model's data containers: the user's new ones, or the fitted ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import depends_on, op_of
from pymc_surprisal.messages import NewDataWarning, listing, warn
from pymc_surprisal.model.variables.coords import labels_if_equal
from pymc_surprisal.model.variables.value_graph import Data, ValueGraphs
from pymc_surprisal.utils.labels.lookup import (
    as_index,
    have_same_labels,
    is_numbering,
    positions_of,
)


def containers_of(model: Any) -> dict[str, Variable]:
    """Return each ``pm.Data`` by its name, and by that of the variable which it is observed as."""
    found = {container.name: container for container in model.data_vars}
    return found | observed_containers(model)


def observed_containers(model: Any) -> dict[str, Variable]:
    """Return the ``pm.Data`` that each variable is observed as, if it has one."""
    found = {}
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        while isinstance(op_of(value), scalar.Cast):
            value = value.owner.inputs[0]
        if value in model.data_vars:
            found[rv.name] = value
    return found


def fitted_data(model: Any, groups: Mapping[str, xr.Dataset]) -> Data:
    """Put back what ``groups`` hold of the fitted data, if the model now has others."""
    stored = {
        name: groups[group][name]
        for group in ("observed_data", "constant_data")
        for name in containers_of(model)
        if name in groups.get(group, ())
    }
    present, containers = ValueGraphs(model), containers_of(model)
    labels = {
        str(dim): index
        for group in ("posterior", "constant_data", "observed_data")
        for dim, index in groups.get(group, xr.Dataset()).indexes.items()
        if model.coords.get(dim) is not None and not _are_labels_of(model, str(dim), index)
    }
    is_same = all(labels_if_equal(present.labelled(containers[n]), stored[n]) for n in stored)
    if is_same and not labels:
        return Data()
    coords = {**model.coords, **labels}
    arranged = {name: _in_order(array, coords) for name, array in stored.items()}
    return given_data(model, arranged, labels, Data())


def given_data(model: Any, data: Mapping[Any, Any], coords: Mapping[str, Any], base: Data) -> Data:
    """Do what ``pm.set_data`` would, on top of ``base``, but leave the model as it is."""
    containers, present = containers_of(model), ValueGraphs(model, data=base)
    _check_names(model, containers, data, coords)
    values, lengths = dict(base.values), {dim: len(labels) for dim, labels in coords.items()}
    labels, observed = dict(coords), observed_containers(model).values()
    arrays = {}
    for name, given in data.items():
        container, dims = containers[name], present.dims(containers[name])
        if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
            given = _in_order(given, labels).transpose(*dims)
            labels = {str(dim): index for dim, index in given.indexes.items()} | labels
        arrays[container] = _as_numbers(str(name), given, container)
        _record_lengths(str(name), dims, arrays[container].shape, lengths)
    gaps = {each: np.isnan(arrays[each]) for each in observed if each in arrays}
    for container, numbers in arrays.items():
        array = _cast(container, numbers, gaps)
        if isinstance(container, SharedVariable):
            values[container] = array
        elif not np.array_equal(array, container.data):
            raise ValueError(
                f"{container.name!r} is frozen in this model. Pass the model before freezing."
            )
    for dim, length in lengths.items():
        if isinstance(model.dim_lengths[dim], SharedVariable):
            values[model.dim_lengths[dim]] = np.array(length, model.dim_lengths[dim].dtype)
        if dim not in labels and (old := present.coords[dim]) is not None and len(old) != length:
            labels[dim] = None
    return Data(values, {**base.coords, **labels})


def changed_containers(new: ValueGraphs, old: ValueGraphs) -> list[Variable]:
    """Return the containers whose values differ."""
    return [
        container
        for container in new.model.data_vars
        if not np.array_equal(new.array(container), old.array(container), equal_nan=True)
    ]


def _are_labels_of(model: Any, dim: str, index: pd.Index) -> bool:
    wanted = as_index(model.coords[dim])
    # A posterior that was stored without labels is matched by position.
    is_unlabelled = (
        len(index) == len(wanted) and is_numbering(index) and wanted.dtype.kind not in "iu"
    )
    return is_unlabelled or have_same_labels(wanted, index)


def _in_order(array: xr.DataArray, coords: Mapping[str, Any]) -> xr.DataArray:
    """Sort an array as ``coords`` are, along each dim where it has the same labels."""
    for dim, has in array.indexes.items():
        if coords.get(str(dim)) is not None:
            wanted = as_index(coords[str(dim)])
            order = positions_of(wanted, has) if len(wanted) == len(has) else None
            array = array if order is None else array.isel({dim: order})
    return array


def _check_names(
    model: Any, containers: Mapping[str, Variable], data: Mapping[Any, Any], coords: Any
) -> None:
    if unknown := [name for name in data if name not in containers]:
        names = listing(container.name for container in model.data_vars) or "none"
        raise ValueError(
            f"data has {listing(unknown)}, which is no pm.Data of the model. It has {names}. Put "
            "the predictors and the observed data in pm.Data to be able to replace them."
        )
    if unknown := [dim for dim in coords if dim not in model.coords]:
        raise ValueError(
            f"coords has {listing(unknown)}, which is no dim of the model. Choose from "
            f"{listing(model.coords) or 'none'}."
        )


def _record_lengths(
    name: str, dims: tuple[str | None, ...], shape: tuple[int, ...], lengths: dict[str, int]
) -> None:
    for dim, length in zip(dims, shape, strict=True):
        if dim is not None and lengths.setdefault(dim, length) != length:
            raise ValueError(
                f"{name!r} has {length:,} values along {dim!r}, but the coords or the other data "
                f"have {lengths[dim]:,}. Give them all the same length."
            )


def _as_numbers(name: str, given: Any, container: Variable) -> np.ndarray:
    """Return the values as an array that fits the container's shape, with NaN in the gaps."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    array = np.array(given)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    try:
        numbers = array if array.dtype.kind in "biuf" else array.astype(object).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The data for {name!r} must be numbers ({error}).") from error
    numbers = compat.without_scalar_dim(numbers, container.ndim)
    declared = container.type.shape
    pairs = zip(declared, numbers.shape, strict=False)
    if numbers.ndim != container.ndim or any(size not in (None, has) for size, has in pairs):
        raise ValueError(
            f"The data for {name!r} have shape {numbers.shape}, but its container takes "
            f"{tuple('any' if size is None else size for size in declared)}. Reshape them."
        )
    return numbers


def _cast(
    container: Variable, numbers: np.ndarray, gaps: Mapping[Variable, np.ndarray]
) -> np.ndarray:
    """Give numbers their container's dtype. ``gaps`` are those of each of the observed data.

    Observed counts with gaps stay floats. Other whole numbers, such as a number of trials, may be
    missing only in rows that have nothing to score.
    """
    if np.dtype(container.dtype).kind == "f":
        return numbers.astype(container.dtype)
    is_gap, alike = np.isnan(numbers), [x for x in gaps.values() if x.shape == numbers.shape]
    if container not in gaps:
        is_gap &= np.all(alike, axis=0) if alike else False
    filled = np.where(is_gap, 0, numbers) if is_gap.any() else numbers
    with np.errstate(invalid="ignore"):
        cast = filled.astype(container.dtype)
    if not np.array_equal(cast, filled):
        raise ValueError(
            f"{container.name!r} holds {container.dtype}, which cannot take these data: they have "
            "gaps, fractions or too large a value. Drop those rows, or use a container of floats."
        )
    return numbers.astype(float) if container in gaps and is_gap.any() else cast


def warn_of_row_statistics(changed: list[Variable], fitted: ValueGraphs) -> None:
    """Warn if the model reduces changed data over their rows.

    Recomputing is right for ``x / x.sum()`` and wrong for ``x - x.mean()``, and only the user knows
    which is meant.
    """
    if used := [x for x in changed if _has_row_statistic(fitted, x)]:
        warn(
            f"The model takes a mean, sum or extreme of {listing(used)} over its rows, and that is "
            "now taken over the new rows. If it centres or scales a predictor, the scores are "
            "wrong: compute it with NumPy, outside the model.",
            NewDataWarning,
        )


def _has_row_statistic(fitted: ValueGraphs, container: Variable) -> bool:
    model = fitted.model
    for rv in model.observed_RVs:
        for term in ancestors(rv.owner.inputs, model.basic_RVs):
            if _reduces_data(term, model.basic_RVs) and depends_on(term, container):
                rows, before, after = (
                    set(evaluate(fitted.value(x)).shape) for x in (rv, term.owner.inputs[0], term)
                )
                if (rows & before) - {1} and not (rows & after) - {1}:
                    return True
    return False


def _reduces_data(term: Variable, rvs: list[Variable]) -> bool:
    # Those that give a boolean are checks.
    is_reduction = isinstance(op_of(term), CAReduce) and term.dtype != "bool"
    return is_reduction and set(ancestors([term], rvs)).isdisjoint(rvs)
