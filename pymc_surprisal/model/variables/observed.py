"""Find a model's observed variables as the user wrote them, with missing values put back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor import scalar
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import op_of, substitute
from pymc_surprisal.model.variables.accurate_cdfs import with_accurate_tails
from pymc_surprisal.model.variables.extras_marginalize import without_states
from pymc_surprisal.model.variables.extras_ops import gap_marker
from pymc_surprisal.model.variables.value_graph import ValueGraphs, shape_of


@dataclass(frozen=True)
class Past:
    """What came before the new steps of a time series."""

    rv: Variable
    """The distribution, on the data of the whole series if it reads any."""
    completed: Variable
    """The whole series: the earlier steps, and then the new ones."""
    n_steps: int
    """The number of earlier steps."""
    n_skipped: int
    """How many of those, at their end, are unknown."""
    is_known: np.ndarray
    """For each series of a panel, whether it has a past at all."""


@dataclass(frozen=True)
class Observed:
    """An observed variable. All but ``data`` and ``dims`` follow the axes of ``rv``."""

    name: str
    data: np.ndarray
    """As the user gave them, with NaN in the gaps."""
    dims: tuple[str | None, ...]
    axes: tuple[int, ...]
    """The axis of ``data`` that each axis of ``rv`` stands for."""
    rv: Variable
    completed: Variable
    """The data with each gap filled by its imputed value, or NaN if the model has none."""
    kept: np.ndarray | None = None
    """If set, ``rv`` is a flat list of just the entries or rows that this mask selects."""
    past: Past | None = None

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.data).transpose(self.axes)

    @property
    def filled(self) -> np.ndarray:
        """The data in the distribution's dtype, with zero in the gaps."""
        return np.where(self.missing, 0, self.data.transpose(self.axes)).astype(self.rv.dtype)

    def stored_axes(self, axes: Sequence[int], stored: xr.DataArray) -> list[int]:
        """Return where these axes of ``data`` lie in the labelled copy that is ``stored``."""
        return compat.stored_axes([self.axes[axis] for axis in axes], self.data.ndim, stored)


def observed_names(model: Any) -> dict[str, Variable]:
    """Map the user's name for each observed variable to the model's random variable."""
    return {_users_name(model, rv): rv for rv in model.observed_RVs}


def read_observed(
    value_graphs: ValueGraphs, name: str, rv: Variable, *, accurate_tails: bool = True
) -> Observed:
    """Read one observed variable. Without ``accurate_tails`` it keeps PyMC's own CDFs."""
    observed = (
        _whole(value_graphs, name, rv) if name == rv.name else _with_gaps(value_graphs, name, rv)
    )
    return replace(observed, rv=with_accurate_tails(observed.rv)) if accurate_tails else observed


def _whole(value_graphs: ValueGraphs, name: str, rv: Variable) -> Observed:
    completed = value_graphs.value(rv)
    if (marker := gap_marker(rv)) is not None:
        completed = pt.switch(pt.eq(completed, marker), np.nan, completed)
    # NaN can enter a data container later, and would not survive the cast to integers.
    is_cast = isinstance(op_of(completed), scalar.Cast)
    data, uncast = (
        evaluate(completed),
        evaluate(completed.owner.inputs[0] if is_cast else completed),
    )
    if np.isnan(uncast).any():
        data = np.where(np.isnan(uncast), np.nan, data)
    axes = tuple(range(data.ndim))
    return _untransposed(
        Observed(
            name, data, value_graphs.dims(rv), axes, without_states(value_graphs, rv), completed
        )
    )


def _users_name(model: Any, rv: Variable) -> str:
    """Return the name that the user gave. PyMC splits data with gaps into two other variables."""
    stem = rv.name.removesuffix("_observed")
    is_split = f"{stem}_unobserved" in model.named_vars and any(
        union.name == stem for union in model.deterministics
    )
    return stem if is_split else rv.name


def _with_gaps(value_graphs: ValueGraphs, name: str, rv: Variable) -> Observed:
    union = filling = value_graphs.model.named_vars[name]
    while len(filling.owner.inputs) == 1:
        filling = filling.owner.inputs[0]
    base, part = filling.owner.inputs[:2]
    shape, values = shape_of(base), evaluate(value_graphs.value(rv))

    def spread(entries: np.ndarray) -> np.ndarray:
        zeros = pt.constant(np.zeros(shape, base.dtype))
        return evaluate(substitute([filling], {base: zeros, part: pt.constant(entries)})[0])

    present = spread(np.ones_like(values)).astype(bool)
    data = np.where(present, spread(values), np.nan)
    if isinstance(rv.owner.op, PartialObservedRV):
        distribution, kept = value_graphs.distribution(rv.owner.inputs[0]), None
    else:
        event_axes = tuple(range(1 - rv.ndim, 0))
        distribution, kept = value_graphs.distribution(rv), present.all(axis=event_axes)
    axes = tuple(range(data.ndim))
    return Observed(
        name, data, value_graphs.dims(union), axes, distribution, value_graphs.value(union), kept
    )


def _untransposed(observed: Observed) -> Observed:
    """Put the event axes last again, which a variable with named dims need not do."""
    op = op_of(observed.rv)
    if not (isinstance(op, DimShuffle) and op.is_transpose):
        return observed
    back = np.argsort(op.new_order).tolist()
    return _untransposed(
        replace(
            observed,
            rv=observed.rv.owner.inputs[0],
            axes=tuple(observed.axes[axis] for axis in back),
            completed=observed.completed.transpose(back),
        )
    )
