"""The log-likelihood of one variable when some of its observations count as missing."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.rewrite import depends_on, op_of, substitute
from pymc_surprisal.model.likelihood.timeseries import filters_gaps
from pymc_surprisal.model.variables.extras_ops import is_from_extras
from pymc_surprisal.model.variables.left_out import imputed_name
from pymc_surprisal.model.variables.value_graph import shape_of
from pymc_surprisal.refitting.responses import Response

_ANY_INTEGER = 2**52


@dataclass(frozen=True)
class Term:
    """Graphs of a ``ValueGraphs``'s inputs, in which the mask is data that can be changed."""

    total: Variable
    kept: SharedVariable
    pointwise: Variable | None = None
    """The log-density of each observation, kept or not, if they are independent."""
    imputed: Variable | None = None
    """One more input, for the values that a time series goes on from."""
    imputed_start: np.ndarray | None = None


def term_of(response: Response, room: np.ndarray) -> Term:
    """Build the log-likelihood without ``room``. Any part of that may be put back later."""
    kept = pytensor.shared(np.asarray(~room), f"{response.name}_kept", shape=room.shape)
    if (vector := response.vector) is not None:
        joint = vector.restricted(kept).joint()
        return Term(pm.logp(joint, response.observed.completed[kept.nonzero()]), kept)
    if filters_gaps(response.distribution):
        return _filtered(response, kept)
    if response.is_series:
        return _series(response, kept, room)
    return _independent(response, kept)


def free_stand_in(response: Response, like: np.ndarray) -> Variable:
    """Make a variable with no density of its own, that may take any of the response's values."""
    if like.dtype.kind == "f":
        return pm.Flat.dist(shape=like.shape)
    if is_from_extras(op_of(response.distribution), "DiscreteMarkovChainRV"):
        # Its log-density would read a state that does not exist as an index.
        n_states = shape_of(response.distribution.owner.inputs[0])[-1]
        return pm.Categorical.dist(np.full(n_states, 1 / n_states), shape=like.shape)
    return pm.DiscreteUniform.dist(-_ANY_INTEGER, _ANY_INTEGER, shape=like.shape)


def _independent(response: Response, kept: SharedVariable) -> Term:
    density, observed = response.pointwise, response.observed
    [logp] = substitute([density.logp], {density.value: observed.completed})
    # Where PyMC has not split the gaps off, their imputed values get their density here.
    counted = kept if observed.kept is None else kept & density.present
    return Term(pt.switch(counted, logp, 0).sum(), kept, pointwise=logp)


def _filtered(response: Response, kept: SharedVariable) -> Term:
    """A Kalman filter reads the data's container for itself, and skips the steps that are NaN."""
    data = response.data
    if not depends_on(response.distribution, data):
        raise ValueError(
            f"The Kalman filter of {response.name!r} does not read the data that are observed, so "
            "nothing can be left out of it. Build the model with `build_statespace_graph`."
        )
    gappy = pt.switch(pt.shape_padright(kept, data.ndim - kept.ndim), data, np.nan)
    [rv] = substitute([response.distribution], {data: pt.specify_shape(gappy, data.type.shape)})
    return Term(pm.logp(rv, data, warn_rvs=False).sum(), kept)


def _series(response: Response, kept: SharedVariable, room: np.ndarray) -> Term:
    observed = response.observed
    event_axes = (..., *[None] * (observed.missing.ndim - room.ndim))
    places = np.broadcast_to(room[event_axes], observed.missing.shape).nonzero()
    start, is_kept = observed.filled[places], kept[places[: room.ndim]]
    imputed = pt.TensorType(start.dtype.name, start.shape)(imputed_name(response.name))
    value = pt.set_subtensor(observed.completed[places], pt.switch(is_kept, start, imputed))
    # While an observation is kept, its stand-in has no part in the model but must stay nearby.
    idle = -0.5 * pt.square((imputed - start) / _typical_step(response))
    total = pm.logp(response.distribution, value, warn_rvs=False).sum()
    return Term(total + pt.switch(is_kept, idle, 0).sum(), kept, None, imputed, start)


def _typical_step(response: Response) -> float:
    data = response.observed.data.transpose(response.observed.axes)
    steps = np.abs(np.diff(data, axis=response.present.ndim - 1))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
