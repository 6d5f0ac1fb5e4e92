"""Lay out a posterior's draws as the model expects them, by dim name and label."""

import re
from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.variables.value_graph import Parameter
from pymc_surprisal.utils.labels.lookup import (
    as_index,
    have_same_labels,
    is_numbering,
    look_up,
    positions_of,
)

_OTHER_MODEL = "Pass the model that this posterior was sampled from."


def sample_dims(group: xr.Dataset, reserved: Sequence[str] = ()) -> list[Hashable]:
    """Return the dims that run over draws, whether they are stacked, sliced or as sampled."""
    along = [d for name in ("chain", "draw") if name in group.coords for d in group[name].dims]
    usual = [d for d in ("chain", "draw", "sample", "__sample__") if d not in reserved]
    return [dim for dim in dict.fromkeys([*usual, *along]) if dim in group.dims]


class Posterior:
    """The draws of a model's free variables.

    ``coords`` are the labels to lay them out by. Draws that were stored without labels are taken to
    have the ``fitted_coords``.
    """

    def __init__(
        self,
        group: xr.Dataset,
        coords: Mapping[str, Any],
        fitted_coords: Mapping[str, Any] | None = None,
    ) -> None:
        self._group, self._coords, self._fitted_coords = group, coords, fitted_coords or {}
        self._sizes = {dim: group.sizes[dim] for dim in sample_dims(group, list(coords))}
        self._read: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        if not prod(self._sizes.values()):
            raise ValueError("The posterior has no draws. Check how it was sliced.")

    def __contains__(self, name: str) -> bool:
        return name in self._group.data_vars

    def chains(self) -> np.ndarray:
        """Return the number of the chain that each draw belongs to."""
        chain = self._group["chain"].variable if "chain" in self._group else xr.Variable((), 0)
        if "chain" in self._sizes:
            chain = xr.Variable("chain", np.arange(self._sizes["chain"]))
        return pd.factorize(chain.set_dims(self._sizes).values.ravel())[0]

    def draws(self, parameter: Parameter) -> np.ndarray:
        """Return a parameter's values, with all draws on one last axis."""
        return self.seen(parameter, allow_unseen=False)[0]

    def seen(
        self, parameter: Parameter, allow_unseen: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also mark the elements whose labels have no draws. Their values are placeholders."""
        if parameter.name not in self._read:
            values, unseen = self._aligned(parameter, allow_unseen)
            self._read[parameter.name] = _checked(parameter, values), unseen
        return self._read[parameter.name]

    def first_draw(self, name: str) -> xr.DataArray:
        """Return a variable's first draw as it is stored."""
        return self._group[name].isel(dict.fromkeys(self._sizes, 0), missing_dims="ignore")

    def _aligned(self, parameter: Parameter, allow_unseen: bool) -> tuple[np.ndarray, np.ndarray]:
        array = self._group[parameter.name]
        axes = _matching_axes(parameter, array.dims, list(self._sizes))
        over_draws = [array.dims.index(dim) for dim in self._sizes if dim in array.dims]
        core = [array.shape[axis] for axis in axes]
        sizes = [size if dim in array.dims else 1 for dim, size in self._sizes.items()]
        values = array.to_numpy().transpose(*over_draws, *axes).reshape([*sizes, *core])
        values = np.broadcast_to(values, (*self._sizes.values(), *core))
        values = np.moveaxis(values.reshape(prod(self._sizes.values()), *core), 0, -1)
        unseen = np.zeros(parameter.shape, dtype=bool)
        for position, axis in enumerate(axes):
            order = self._label_order(parameter, position, array.dims[axis], allow_unseen)
            if order is not None:
                values = values.take(order, axis=position)
                unseen.swapaxes(0, position)[np.flatnonzero(order < 0)] = True
        if values.shape[:-1] != parameter.shape:
            raise ValueError(
                f"{parameter.name!r} has shape {values.shape[:-1]} in the posterior but "
                f"{parameter.shape} in the model. {_OTHER_MODEL}"
            )
        return values, unseen

    def _label_order(
        self, parameter: Parameter, position: int, dim: Hashable, allow_unseen: bool
    ) -> np.ndarray | None:
        """Return where the model's labels are among the posterior's, if they have moved."""
        name, has = parameter.dims[position] or "", self._group.indexes.get(dim)
        labels = self._coords.get(name) if dim == name else None
        if is_numbering(has) and (fitted := self._replaced_labels(name, dim)) is not None:
            has, labels = fitted, self._coords[name]
        wanted = None if labels is None else as_index(labels)
        if has is None or (wanted is not None and wanted.equals(has)):
            return None
        if wanted is not None and (order := positions_of(wanted, has)) is not None:
            return order
        numbers = pd.RangeIndex(parameter.shape[position])
        is_numbered = has.dtype.kind in "iu" and have_same_labels(numbers, has)
        if wanted is None or (is_numbered and wanted.dtype.kind not in "iu"):
            # ArviZ numbers a dim that has no labels, and the numbers move with the values.
            return positions_of(numbers, has) if is_numbered and not has.equals(numbers) else None
        if allow_unseen and (order := look_up(wanted, has)) is not None:
            return order
        raise ValueError(
            f"The labels of dim {dim!r} of {parameter.name!r} do not match: the model has "
            f"{listing(wanted, 5)} and the posterior {listing(has, 5)}. {_OTHER_MODEL} To score a "
            "new group, pass its rows as `data=`, with `coords`."
        )

    def _replaced_labels(self, name: str, stored_dim: Hashable) -> pd.Index | None:
        """Return the fitted labels of the model's dim ``name``, if new data replaced them."""
        new, length = self._coords.get(name), self._group.sizes[stored_dim]
        if new is None or name not in self._fitted_coords:
            return None
        old = self._fitted_coords[name]
        fitted = pd.RangeIndex(length) if old is None else as_index(old)
        is_comparable = old is not None or as_index(new).dtype.kind in "iu"
        is_replaced = len(fitted) == length and not fitted.equals(as_index(new))
        return fitted if is_comparable and is_replaced else None


def _matching_axes(
    parameter: Parameter, dims: tuple[Hashable, ...], over_draws: Sequence[Hashable]
) -> list[int]:
    """Return the axis of the stored array that each axis of the parameter corresponds to."""
    free = [axis for axis, dim in enumerate(dims) if dim not in over_draws]
    found: dict[int, int] = {}
    for position, name in enumerate(parameter.dims):
        if matches := [axis for axis in free if dims[axis] == name]:
            found[position] = matches[0]
            free.remove(matches[0])
    unmatched = [position for position in range(len(parameter.dims)) if position not in found]
    numbers = {axis: re.search(r"dim_(\d+)$", str(dims[axis])) for axis in free}
    by_number = sorted((int(match[1]), axis) for axis, match in numbers.items() if match)
    # Names that ArviZ made up carry the position, and a single unnamed axis leaves no choice.
    is_only_choice = len(unmatched) == 1 and parameter.dims[unmatched[0]] is None
    if len(free) != len(unmatched) or not (len(by_number) == len(free) or is_only_choice):
        wanted = tuple(dim or "unnamed" for dim in parameter.dims)
        raise ValueError(
            f"{parameter.name!r} has dims {dims} in the posterior, which cannot be matched with "
            f"{wanted} in the model. Rename the posterior's dims if that is all that differs. "
            f"{_OTHER_MODEL}"
        )
    found.update(zip(unmatched, [axis for _, axis in by_number] or free, strict=True))
    return [found[position] for position in range(len(parameter.dims))]


def _checked(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        values = values.astype(float)
    # The sum is finite only if every value is, and needs no array as large as the draws.
    if values.dtype.kind == "f" and not np.isfinite(values.sum(dtype=float)):
        bad = ~np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
        raise ValueError(
            f"{parameter.name!r} is NaN or infinite in {bad.sum():,} of {bad.size:,} draws. Drop "
            "those draws, or the chain that they are in, from the posterior."
        )
    if np.dtype(parameter.dtype).kind == "f":
        return values if values.dtype.kind == "f" else values.astype(float)
    if values.dtype.kind == "f" and (values != np.round(values)).any():
        raise ValueError(
            f"{parameter.name!r} is discrete, but its draws are not whole numbers. {_OTHER_MODEL}"
        )
    return values.astype(parameter.dtype, copy=False)


class MissingDraws(ValueError):
    """The posterior lacks a parameter."""


class ParameterDraws:
    """Looks graph inputs up in the posterior, by name."""

    def __init__(self, to_score: DataToScore) -> None:
        self.to_score, self._group = to_score, to_score.fit.groups.get("posterior")
        fitted = to_score.fitted or to_score
        self.posterior = Posterior(
            xr.Dataset() if self._group is None else self._group,
            to_score.value_graphs.coords,
            fitted.value_graphs.coords,
        )

    def draws(self, inputs: Sequence[Variable], subject: str) -> dict[Variable, np.ndarray]:
        """Return the draws of the inputs of a graph, which messages call ``subject``."""
        self.require(inputs, subject)
        return {x: self._draws_of(x) for x in inputs}

    def of(self, name: str) -> np.ndarray:
        """Return the draws of one of the model's variables, shaped (*its shape, draws)."""
        model = self.to_score.fit.bambi_model
        if model is None or bambi.is_as_sampled(self.to_score.fit.groups["posterior"]):
            return self._stored(name)
        return bambi.as_sampled(model, name, self._stored)

    def require(self, inputs: Sequence[Variable], subject: str) -> None:
        """Refuse a posterior that lacks any of the inputs."""
        names = [x.name for x in inputs]
        if names and self._group is None:
            raise MissingDraws(
                f"There is no posterior, but {subject} needs draws of {listing(names)}. Pass the "
                "result of pm.sample as idata."
            )
        if absent := [name for name in names if name not in self.posterior]:
            raise MissingDraws(
                f"The posterior lacks {listing(absent)}, which {subject} needs. Pass the model "
                "that was sampled, and do not leave free variables out of pm.sample's `var_names`."
            )

    def describe(self, name: str) -> Parameter:
        """Return the dims and the shape that one of the model's variables has with these data."""
        return self.to_score.value_graphs.parameter(self.to_score.fit.model.named_vars[name])

    def _draws_of(self, x: Variable) -> np.ndarray:
        if x.name in self.to_score.fit.model.named_vars:
            return self.of(x.name)
        # The values that a refit left out of a time series.
        return self.posterior.draws(Parameter(x.name, (None,), x.type.shape, x.dtype))

    def _stored(self, name: str) -> np.ndarray:
        return self.posterior.draws(self.describe(name))
