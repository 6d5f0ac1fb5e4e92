"""Where each element of a free variable lies in its prior, given the variable's parents."""

from typing import Any, NoReturn

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.model.likelihood.support import atoms_of

Sides = tuple[Variable, Variable]
"""The log-probabilities below and above a value."""


class _Unsuitable(Exception):
    """Says of a distribution why it cannot take a value to a standard Normal one."""


def sides_of(name: str, prior: Variable, value: Variable, transform: Any) -> Sides:
    """Return the graphs for each element or, in a random walk, for the step that led to it."""
    op = op_of(prior)
    try:
        if any(isinstance(t, Ordered) for t in getattr(transform, "transform_list", [transform])):
            raise _Unsuitable("is ordered, so that its elements are not independent")
        if isinstance(op, ZeroSumNormalRV):
            return _independent(_zero_sum_marginal(prior, value), value)
        if isinstance(op, RandomWalkRV):
            return _walk(prior, value)
        return _independent(prior, value)
    except _Unsuitable as reason:
        _refuse(name, prior, str(reason))


def _independent(prior: Variable, value: Variable) -> Sides:
    op = op_of(prior)
    if getattr(op, "ndim_supp", 0):
        raise _Unsuitable("makes its elements depend on each other")
    if not prior.dtype.startswith("float") or atoms_of(prior):
        raise _Unsuitable("gives single values a probability of their own")
    if isinstance(op, FlatRV | HalfFlatRV):  # PyMC gives them a constant for a CDF.
        raise _Unsuitable("is improper")
    try:
        return pm.logcdf(prior, value, warn_rvs=False), pm.logccdf(prior, value, warn_rvs=False)
    except NotImplementedError as error:
        raise _Unsuitable("has no CDF in PyMC") from error


def _zero_sum_marginal(prior: Variable, value: Variable) -> Variable:
    """Taking out the mean of n Normal values leaves each with 1 - 1/n of its variance."""
    sigma = prior.owner.op.dist_params(prior.owner)[0]
    for axis in range(-prior.owner.op.ndim_supp, 0):
        sigma = sigma * pt.sqrt(1 - 1 / value.shape[axis].astype("float64"))
    return pm.Normal.dist(0, sigma)


def _walk(prior: Variable, value: Variable) -> Sides:
    start, innovation = prior.owner.inputs[:2]  # Both have time as their first axis.
    value = pt.moveaxis(value, -1, 0)
    later = _independent(innovation, value[1:] - value[:-1])
    try:
        first = _independent(start, value[:1])
    except _Unsuitable:  # Commonly Flat, under which no start is unusual.
        first = (pt.full_like(value[:1], pt.log(0.5)),) * 2
    below, above = (pt.moveaxis(pt.concatenate(x), 0, -1) for x in zip(first, later, strict=True))
    return below, above


def _refuse(name: str, prior: Variable, reason: str) -> NoReturn:
    family = compat.distribution_name(op_of(prior))
    raise ValueError(
        f"score_effects cannot score {name!r}: its prior, {family}, {reason}. It takes "
        "independent continuous effects whose prior has a CDF, a ZeroSumNormal, or a random walk "
        "with such steps. If the variable is built from one of those, name that one."
    )
