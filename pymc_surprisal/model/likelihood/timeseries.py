"""Time series, seen step by step given the past."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.timeseries import (
    GARCH11RV,
    AutoRegressiveRV,
    EulerMaruyamaRV,
    RandomWalkRV,
)
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of, substitute
from pymc_surprisal.model.likelihood.ar_forecasts import forecasts_after_hole
from pymc_surprisal.model.variables.extras_ops import is_from_extras, kalman_pass
from pymc_surprisal.model.variables.observed import Observed, Past


@dataclass(frozen=True)
class Steps:
    """The log-density of each step at ``value``, and a fresh draw of each, given the real past."""

    logp: Variable
    replicate: Variable
    serves_jointly: bool = False
    """Whether to take the joint density from the steps, as the series cannot be simulated whole."""


Split = Callable[[Apply, Variable, Variable], Steps | None]


def as_steps(rv: Variable, value: Variable, past: Variable) -> Steps | None:
    """Split a time series into its steps. Time is the last axis of their log-density."""
    split = _split_of(rv)
    return None if split is None else split(rv.owner, value, past)


def _split_of(rv: Variable) -> Split | None:
    op = op_of(rv)
    for kind, split in _SPLITS.items():
        if is_from_extras(op, kind) if isinstance(kind, str) else isinstance(op, kind):
            return split
    return None


def steps_of(observed: Observed, rv: Variable, value: Variable) -> Steps | None:
    """Split observed data into steps, which follow their ``past`` if they have one."""
    if (past := observed.past) is None:
        return _afresh(observed, rv, value)
    steps = (
        _after_hole(rv.owner, value, past)
        if past.n_skipped and not filters_gaps(rv)
        else _continued(value, past)
    )
    if steps is None:
        return None
    if not past.is_known.all() and (afresh := _afresh(observed, rv, value)):
        n_within = value.ndim - past.is_known.ndim
        steps = Steps(
            pt.switch(past.is_known[..., None], steps.logp, afresh.logp),
            pt.switch(
                pt.shape_padright(past.is_known, n_within), steps.replicate, afresh.replicate
            ),
        )
    return replace(steps, serves_jointly=True)


def _afresh(observed: Observed, rv: Variable, value: Variable) -> Steps | None:
    """Split a series that has no past. One that is shorter than its order is padded meanwhile."""
    op, shape = op_of(rv), observed.missing.shape
    if not (isinstance(op, AutoRegressiveRV) and shape[-1] < op.ar_order):
        return as_steps(rv, value, observed.completed)
    padding = pt.zeros((*shape[:-1], op.ar_order), value.dtype)
    whole = as_steps(rv, *(pt.concatenate([x, padding], -1) for x in (value, observed.completed)))
    return whole and Steps(whole.logp[..., : shape[-1]], whole.replicate[..., : shape[-1]], True)


def _continued(value: Variable, past: Past) -> Steps | None:
    """Split the whole series, and keep the new steps."""
    time = past.is_known.ndim
    series, later = (slice(None),) * time, slice(past.n_steps, None)
    # The log-density of the earlier steps is dropped, so any values that it can take will do.
    filler = pt.zeros_like(past.completed[*series, : past.n_steps], dtype=value.dtype)
    whole = as_steps(past.rv, pt.concatenate([filler, value], axis=time), past.completed)
    return whole and Steps(whole.logp[..., later], whole.replicate[*series, later])


def time_axis(rv: Variable) -> int | None:
    """Return the axis of time, or None unless this is a series that can be split into steps."""
    if _split_of(rv) is None:
        return None
    return rv.ndim - (2 if reads_its_data(rv) else rv.owner.op.ndim_supp)


def reads_its_data(rv: Variable) -> bool:
    """Say whether a distribution has its observed data among its inputs, as a filter has."""
    return filters_gaps(rv) or is_from_extras(op_of(rv), "StationaryVARRV")


def can_skip_steps(rv: Variable) -> bool:
    """Say whether a series can be forecast exactly across steps that are unknown."""
    op = op_of(rv)
    if isinstance(op, RandomWalkRV):
        return isinstance(op_of(rv.owner.inputs[1]), NormalRV)
    return isinstance(op, AutoRegressiveRV) or kalman_pass(rv) is not None


def filters_gaps(rv: Variable) -> bool:
    """Say whether a series integrates its gaps out itself, so that its past has NaN in them."""
    return is_from_extras(op_of(rv), "KalmanFilterRV")


def _in_two_parts(start: Variable, order: int, later: Variable, value: Variable) -> Steps:
    parts = [(start, value[..., :order]), (later, value[..., order:])]
    logps = [pm.logp(part, values, warn_rvs=False) for part, values in parts]
    return Steps(pt.concatenate(logps, axis=-1), pt.concatenate([start, later], axis=-1))


def _autoregression(node: Apply, value: Variable, past: Variable) -> Steps | None:
    rho, sigma, start = node.inputs[:3]
    order, first_lag = node.op.ar_order, int(node.op.constant_term)
    mean = rho[..., :1] if first_lag else 0
    for lag in range(1, order + 1):
        mean = mean + rho[..., first_lag + lag - 1, None] * past[..., order - lag : -lag]
    if isinstance(start.owner.op, MvNormalRV):
        start = _given_earlier_observations(start, past[..., :order])
    elif start.owner.op.ndim_supp:
        return None
    return _in_two_parts(start, order, pm.Normal.dist(mean, sigma[..., None]), value)


def _given_earlier_observations(normal_vector: Variable, data: Variable) -> Variable:
    mean, covariance = normal_vector.owner.op.dist_params(normal_vector.owner)
    factor = pt.linalg.cholesky(covariance)
    white = pt.linalg.solve_triangular(factor, data - mean, lower=True, b_ndim=1)
    sigma = pt.diagonal(factor, axis1=-2, axis2=-1)
    return pm.Normal.dist(data - sigma * white, sigma)


def _random_walk(node: Apply, value: Variable, past: Variable) -> Steps:
    start, innovation = node.inputs[:2]  # Both have time as their first axis.
    time = -node.op.ndim_supp
    value, before = pt.moveaxis(value, time, 0), pt.moveaxis(past, time, 0)[:-1]
    # New data may have another number of steps than the model was built for.
    batch = [start.shape[axis] for axis in range(1, start.ndim + time + 1)]
    innovation = change_dist_size(innovation, (before.shape[0], *batch))
    parts = [(start, value[:1]), (innovation, value[1:] - before)]
    logp = pt.concatenate([pm.logp(part, values, warn_rvs=False) for part, values in parts])
    replicate = pt.concatenate([start, before + innovation])
    return Steps(pt.moveaxis(logp, 0, -1), pt.moveaxis(replicate, 0, time))


def _after_hole(node: Apply, value: Variable, past: Past) -> Steps:
    """Return the new steps of a Normal autoregression or walk, after some that are unknown."""
    if isinstance(node.op, AutoRegressiveRV):
        rho, sigma = node.inputs[:2]
        has_constant = int(node.op.constant_term)
        constant, rho = rho[..., 0] * has_constant, rho[..., has_constant:]
        order = node.op.ar_order
    else:
        innovation = node.inputs[1].owner
        constant, sigma = (each[0] for each in innovation.op.dist_params(innovation))
        rho, order = pt.ones(1), 1
    known = past.completed[..., : past.n_steps - past.n_skipped]
    new = past.completed[..., past.n_steps :]
    mean, spread = forecasts_after_hole(rho, order, constant, known, past.n_skipped, new)
    steps = pm.Normal.dist(mean, spread * sigma[..., None])
    return Steps(pm.logp(steps, value), steps)


def _garch(node: Apply, value: Variable, past: Variable) -> Steps:
    *coefficients, first_volatility = node.inputs[:4]
    past = pt.moveaxis(past, -1, 0)
    first_variance = pt.square(first_volatility) * pt.ones_like(past[0])
    variance = pytensor.scan(
        lambda last, before, omega, alpha, beta: omega + alpha * last**2 + beta * before,
        sequences=[past[:-1]],
        outputs_info=[first_variance],
        non_sequences=coefficients,
        return_updates=False,
    )
    variance = pt.concatenate([first_variance[None], variance])
    steps = pm.Normal.dist(0, pt.sqrt(pt.moveaxis(variance, 0, -1)))
    return Steps(pm.logp(steps, value), steps)


def _diffusion(node: Apply, value: Variable, past: Variable) -> Steps:
    start, _, *coefficients, _ = node.inputs
    before, dt = past[..., :-1], node.op.dt
    drift, diffusion = node.op.sde_fn(before, *(c[..., None] for c in coefficients))
    later = pm.Normal.dist(before + dt * drift, pt.sqrt(dt) * diffusion)
    first = pm.logp(start, value[..., 0], warn_rvs=False)[..., None]
    logp = pt.concatenate([first, pm.logp(later, value[..., 1:])], axis=-1)
    return Steps(logp, pt.concatenate([start[..., None], later], axis=-1))


def _state_space(node: Apply, value: Variable, past: Variable) -> Steps | None:
    moments = filtered_moments(node, past)
    return None if moments is None else _normal_rows(value, *moments)


def _stationary_autoregression(node: Apply, value: Variable, past: Variable) -> Steps:
    return _normal_rows(value, *autoregressive_moments(node, past))


def _normal_rows(value: Variable, *moments: Variable) -> Steps:
    mean, covariance = moments
    if value.type.shape[-1] == 1:
        steps = pm.Normal.dist(mean, pt.sqrt(covariance[..., 0]))
        return Steps(pm.logp(steps, value)[..., 0], steps, serves_jointly=True)
    steps = pm.MvNormal.dist(mean, covariance)
    return Steps(pm.logp(steps, value), steps, serves_jointly=True)


def _markov_chain(node: Apply, value: Variable, past: Variable) -> Steps | None:
    moves, _, start = node.inputs[:3]
    if start.owner.op.ndim_supp:
        return None
    order, states = node.op.n_lags, past.astype("int64")
    if not getattr(node.op, "time_varying_P", False):
        moves = pt.expand_dims(moves, -(order + 2))
    # Where the axes of the series and of time have length one, all take the same matrix.
    n_axes = moves.ndim - order - 1
    places = [
        pt.shape_padright(pt.arange(moves.shape[axis]), n_axes - 1 - axis) for axis in range(n_axes)
    ]
    lags = [states[..., lag : lag - order] for lag in range(order)]
    return _in_two_parts(start, order, pm.Categorical.dist(moves[*places, *lags]), value)


# A name stands for a class of pymc-extras.
_SPLITS: dict[type | str, Split] = {
    AutoRegressiveRV: _autoregression,
    RandomWalkRV: _random_walk,
    GARCH11RV: _garch,
    EulerMaruyamaRV: _diffusion,
    "KalmanFilterRV": _state_space,
    "StationaryVARRV": _stationary_autoregression,
    "DiscreteMarkovChainRV": _markov_chain,
}


def filtered_moments(node: Apply, past: Variable) -> list[Variable] | None:
    """Return the Kalman filter's forecasts, given a past that has NaN in its gaps."""
    moments = node.inputs[:2]
    if loop := kalman_pass(node.default_output()):
        n_steps, data, *others = loop.inputs
        outputs = _forecasting_gaps(loop.op)(n_steps, _like(data, past), *others)
        return substitute(moments, dict(zip(loop.outputs, outputs, strict=True)))
    # This filter takes no gaps.
    converges = any(is_from_extras(op_of(v), "ConvergentKalmanOp") for v in ancestors(moments))
    return moments if converges else None


def autoregressive_moments(node: Apply, past: Variable) -> list[Variable]:
    """Return the forecasts of a stationary autoregression, which draws each step from them."""
    *parameters, data, rng = node.inputs
    steps = compat.inlined(node, [*parameters, _like(data, past), rng])[node.op.default_output]
    return list(steps.owner.op.dist_params(steps.owner))


def _forecasting_gaps(loop: Scan) -> Scan:
    """Return the filter's loop, changed to forecast its gaps too.

    It forecasts zero there, but a value that was left out needs the real forecast. So the state
    moves on with the data, while all else comes from the same step without a gap.
    """
    step, *others = inputs = [variable.type() for variable in loop.inner_inputs]
    states = compat.inner_graph(loop, inputs)[: loop.info.n_sit_sot]
    forecasts = compat.inner_graph(loop, [pt.zeros_like(step), *others])[loop.info.n_sit_sot :]
    return Scan(inputs, [*states, *forecasts], loop.info, mode=loop.mode)


def _like(data: Variable, past: Variable) -> Variable:
    return data.type.filter_variable(past.astype(data.dtype))
