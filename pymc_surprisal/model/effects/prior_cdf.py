"""Where each element of a free variable lies in its prior, given the variable's parents."""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.graph.basic import Variable

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.model.likelihood.support import atoms_of
from pymc_surprisal.model.variables.accurate_cdfs import Tails, log_tails


class UnsuitablePrior(ValueError):
    """A prior cannot take an effect's elements to the standard Normal scale."""


def tails_of(name: str, prior: Variable, value: Variable) -> Tails:
    """Return the log-probabilities below and above each element, or each step of a random walk."""
    op = op_of(prior)
    try:
        if isinstance(op, RandomWalkRV):
            return _walk(prior, value)
        return _independent(_marginal(prior, value), value)
    except UnsuitablePrior as reason:
        raise UnsuitablePrior(
            f"score_effects cannot score {name!r}: its prior, {compat.distribution_name(op)}, "
            f"{reason}. It takes independent continuous effects whose prior has a CDF, a random "
            "walk with such steps, a ZeroSumNormal or an MvNormal. If the variable is built from "
            "one of those, name that one."
        ) from None


def _marginal(prior: Variable, value: Variable) -> Variable:
    """Return the distribution of each element of a multivariate Normal, or else the prior."""
    op = op_of(prior)
    if isinstance(op, pm.MvNormal):
        mean, covariance = op.dist_params(prior.owner)
        return pm.Normal.dist(mean, pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1)))
    if not isinstance(op, ZeroSumNormalRV):
        return prior
    sigma = op.dist_params(prior.owner)[0]
    for axis in range(-op.ndim_supp, 0):  # Less their mean, n values keep 1 - 1/n of the variance.
        sigma = sigma * pt.sqrt(1 - 1 / value.shape[axis].astype("float64"))
    return pm.Normal.dist(0, sigma)


def _independent(prior: Variable, value: Variable) -> Tails:
    op = op_of(prior)
    if getattr(op, "ndim_supp", 0):
        raise UnsuitablePrior("makes its elements depend on each other")
    if not prior.dtype.startswith("float") or atoms_of(prior):
        raise UnsuitablePrior("gives single values a probability of their own")
    if isinstance(op, FlatRV | HalfFlatRV):  # PyMC gives them a constant for a CDF.
        raise UnsuitablePrior("is improper")
    try:
        return log_tails(prior, value)
    except NotImplementedError as error:
        raise UnsuitablePrior("has no CDF in PyMC") from error


def _walk(prior: Variable, value: Variable) -> Tails:
    start, innovation = prior.owner.inputs[:2]  # Both have time as their first axis.
    value = pt.moveaxis(value, -1, 0)
    later = _independent(innovation, value[1:] - value[:-1])
    try:
        first = _independent(start, value[:1])
    except UnsuitablePrior:  # Commonly Flat, under which no start is unusual.
        first = (pt.full_like(value[:1], pt.log(0.5)),) * 2
    below, above = (pt.moveaxis(pt.concatenate(x), 0, -1) for x in zip(first, later, strict=True))
    return below, above
