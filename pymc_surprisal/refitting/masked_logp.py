"""The log-likelihood of one variable when some of its observations count as missing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.rewrite import depends_on, op_of, substitute
from pymc_surprisal.model.likelihood.parameter_checks import with_pointwise_checks
from pymc_surprisal.model.likelihood.pointwise import Pointwise, pointwise_density
from pymc_surprisal.model.likelihood.timeseries import filters_gaps
from pymc_surprisal.model.variables.extras_ops import is_from_extras
from pymc_surprisal.model.variables.left_out import imputed_name
from pymc_surprisal.model.variables.observed import Observed
from pymc_surprisal.model.variables.value_graph import shape_of
from pymc_surprisal.refitting.donors import inputs_at, with_donors, with_donors_before_split
from pymc_surprisal.refitting.responses import Response

_ANY_INTEGER = 2**52


@dataclass(frozen=True)
class Term:
    """One variable's masked log-likelihood, as graphs of the inputs of a ``ValueGraphs``."""

    total: Variable
    kept: Variable
    """The mask of the observations that count: a constant, or a shared variable."""
    pointwise: Variable | None = None
    """The log-density of each observation, kept or not, if they are independent."""
    imputed: Variable | None = None
    """One more input, for the values that a time series goes on from."""
    imputed_start: np.ndarray | None = None


def term_of(
    response: Response, left_out: np.ndarray, example: Mapping[str, np.ndarray], changeable: bool
) -> Term:
    """Return the log-likelihood with the observations in ``left_out`` treated as missing.

    If ``changeable``, the mask is a shared variable, so the search can restore any of them without
    recompiling. ``example`` has a value for each free variable, from which shapes are learned.
    """
    mask = np.asarray(~left_out)
    kept = pytensor.shared(mask, shape=mask.shape) if changeable else pt.constant(mask)
    if (vector := response.vector) is not None:
        mean = pt.broadcast_to(vector.mean, mask.shape)
        vector = replace(vector, mean=with_donors(mean, kept, example))
        joint = vector.restricted(kept).joint()
        return Term(pm.logp(joint, response.observed.completed[kept.nonzero()]), kept)
    if filters_gaps(response.distribution):
        return _filtered(response, kept)
    if response.is_series:
        return _series(response, kept, left_out)
    if not (changeable or mask[response.present].any() or response.observed.missing.any()):
        return Term(pt.zeros(()), kept)  # There is no donor.
    return _independent(response, kept, example)


def free_stand_in(response: Response, like: np.ndarray) -> Variable:
    """Make a variable with no density of its own, that may take any of the response's values."""
    if like.dtype.kind == "f":
        return pm.Flat.dist(shape=like.shape)
    if is_from_extras(op_of(response.distribution), "DiscreteMarkovChainRV"):
        # Its log-density would read a state that does not exist as an index.
        n_states = shape_of(response.distribution.owner.inputs[0])[-1]
        return pm.Categorical.dist(np.full(n_states, 1 / n_states), shape=like.shape)
    return pm.DiscreteUniform.dist(-_ANY_INTEGER, _ANY_INTEGER, shape=like.shape)


def _independent(response: Response, kept: Variable, example: Mapping[str, np.ndarray]) -> Term:
    """Sum the kept terms. The others have no say, not by their parameter checks either."""
    observed = response.observed
    logp = terms = _checked(response.pointwise, observed, example)
    counted = kept  # Where PyMC has not split the gaps off, their imputed values count here.
    if observed.kept is not None:
        counted = kept & response.present
        safe = replace(  # The donors must step in before that split.
            observed,
            rv=with_donors_before_split(observed.rv, counted, example),
            completed=with_donors(observed.completed, counted, example),
        )
        terms = _checked(pointwise_density(safe, ()), safe, example)
    total = pt.switch(counted, with_donors(terms, counted, example), 0).sum()
    return Term(total, kept, pointwise=logp)


def _checked(density: Pointwise, observed: Observed, example: Mapping[str, np.ndarray]) -> Variable:
    """Return the log-density of the data, in which a failed check affects only its own term."""
    [logp] = substitute([density.logp], {density.value: observed.completed})
    inputs = inputs_at(logp, example)
    return with_pointwise_checks(logp, density.value, run_dry([logp], inputs, inputs), -np.inf)


def _filtered(response: Response, kept: Variable) -> Term:
    """Hand a Kalman filter NaN for the left-out steps, which it skips. It reads the data itself."""
    data = response.data
    if not depends_on(response.distribution, data):
        raise ValueError(
            f"The Kalman filter of {response.name!r} does not read the data that are observed, so "
            "nothing can be left out of it. Build the model with `build_statespace_graph`."
        )
    gappy = pt.switch(pt.shape_padright(kept, data.ndim - kept.ndim), data, np.nan)
    [rv] = substitute([response.distribution], {data: pt.specify_shape(gappy, data.type.shape)})
    return Term(pm.logp(rv, data, warn_rvs=False).sum(), kept)


def _series(response: Response, kept: Variable, left_out: np.ndarray) -> Term:
    """Impute the left-out steps, since each is the past of the next."""
    observed = response.observed
    event_axes = (..., *[None] * (observed.missing.ndim - left_out.ndim))
    places = np.broadcast_to(left_out[event_axes], observed.missing.shape).nonzero()
    start, is_kept = observed.filled[places], kept[places[: left_out.ndim]]
    imputed = pt.TensorType(start.dtype.name, start.shape)(imputed_name(response.name))
    value = pt.set_subtensor(observed.completed[places], pt.switch(is_kept, start, imputed))
    # While an observation is kept, its stand-in has no part in the model but must stay nearby.
    idle = -0.5 * pt.square((imputed - start) / _typical_step(response))
    total = pm.logp(response.distribution, value, warn_rvs=False).sum()
    return Term(total + pt.switch(is_kept, idle, 0).sum(), kept, None, imputed, start)


def _typical_step(response: Response) -> float:
    """Return the median size of the series' changes, as a scale for its stand-ins."""
    data = response.observed.data.transpose(response.observed.axes)
    steps = np.abs(np.diff(data, axis=response.present.ndim - 1))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
