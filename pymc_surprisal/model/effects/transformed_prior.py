"""What a variable's transform does to its prior.

PyMC samples only the values that a transform can produce. So a Normal under a log transform is a
HalfNormal, and one under ``ordered`` has elements that depend on each other, though its ``logp``
shows neither.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import (
    ChainedTransform,
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    Transform,
)
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import as_plain, op_of
from pymc_surprisal.model.variables.value_graph import ValueGraphs

Bounds = tuple[Variable | None, Variable | None]
"""The lowest and the highest value, or None where there is no limit."""

_ONTO_AN_INTERVAL = LogTransform | LogOddsTransform | IntervalTransform | transforms.LogExpM1
_DIMS_MODULE = "pymc.dims.distributions.transforms"


def prior_as_sampled(value_graphs: ValueGraphs, variable: Variable) -> Variable | None:
    """Return a free variable's distribution given its parents, cut to its transform's range.

    The result is None if the transform is any other constraint than bounds on each element.
    """
    rv, transform = (
        value_graphs.distribution(variable),
        value_graphs.model.rvs_to_transforms[variable],
    )
    if transform is None or not hasattr(op_of(rv), "ndim_supp"):
        return rv
    transform, default = _without_dims(transform), compat.default_transform(rv)
    parts = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
    if op_of(rv).ndim_supp or not all(isinstance(part, _ONTO_AN_INTERVAL) for part in parts):
        return rv if default is not None and transform.name == default.name else None
    bounds = _range_of(transform, rv)
    if all(map(_are_equal, bounds, bounds_of(rv))):
        return rv
    try:
        # A copy, since PyMC refuses a variable that is part of the enclosing model.
        return pm.Truncated.dist(rv.owner.clone().outputs[rv.index], *bounds)
    except NotImplementedError:  # It has no CDF.
        return None


def bounds_of(rv: Variable) -> Bounds:
    """Return the ends of a continuous distribution's support, as its default transform has them."""
    if "float" not in rv.dtype or (transform := compat.default_transform(rv)) is None:
        return None, None
    return _range_of(transform, rv)


def _range_of(transform: Transform, rv: Variable) -> Bounds:
    ends = (pt.constant(end, dtype="float64") for end in (-np.inf, np.inf))
    images = [transform.backward(end, *rv.owner.inputs) for end in ends]
    # The transform of a variable with only an upper bound runs downwards.
    return _finite_or_none(pt.minimum(*images)), _finite_or_none(pt.maximum(*images))


def _finite_or_none(bound: Variable) -> Variable | None:
    return None if _is_fixed(bound) and not np.isfinite(evaluate(bound)).any() else bound


def _is_fixed(term: Variable) -> bool:
    return not list(explicit_graph_inputs(term))


def _are_equal(first: Variable | None, second: Variable | None) -> bool:
    if first is None or second is None:
        return first is second
    if _is_fixed(first) and _is_fixed(second):
        return bool(np.all(evaluate(first) == evaluate(second)))
    return equal_computations([first], [second])


def _without_dims(transform: Transform) -> Transform:
    """Return the plain twin of a transform of ``pymc.dims``, which warns if it is imported."""
    if isinstance(transform, ChainedTransform):
        return ChainedTransform([_without_dims(part) for part in transform.transform_list])
    if type(transform).__module__ != _DIMS_MODULE:
        return transform
    if transform.name == "interval" and not (transform.lower.ndim or transform.upper.ndim):
        return transforms.Interval(
            *(evaluate(as_plain(end)).item() for end in (transform.lower, transform.upper))
        )
    return {"log": transforms.log, "logodds": transforms.logodds}.get(transform.name, transform)
