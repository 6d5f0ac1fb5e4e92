"""The one-step-ahead means and covariances of pymc-extras' linear Gaussian time series."""

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_surprisal import compat
from pymc_surprisal.fit.extras import is_from_extras, kalman_pass
from pymc_surprisal.symbolic.graphs import op_of, substitute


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
    """The filter forecasts zero for a gap, but a value that was left out needs the real forecast.

    So the state moves on with the data, while all else comes from the same step without a gap.
    """
    step, *others = inputs = [variable.type() for variable in loop.inner_inputs]
    states = compat.inner_graph(loop, inputs)[: loop.info.n_sit_sot]
    forecasts = compat.inner_graph(loop, [pt.zeros_like(step), *others])[loop.info.n_sit_sot :]
    return Scan(inputs, [*states, *forecasts], loop.info, mode=loop.mode)


def _like(data: Variable, past: Variable) -> Variable:
    return data.type.filter_variable(past.astype(data.dtype))
