"""The marginal prior of each element of an effect that is linear in Normal variables.

Its mean is the effect at those variables' means. Its variance is the sum of g' S g over them, where
S is a variable's covariance and g the element's gradient. Both are given the other variables.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from scipy import linalg

from pymc_surprisal.graph.rewrite import op_of, substitute

NORMAL_PRIORS = pm.Normal | pm.MvNormal | ZeroSumNormalRV

VarianceAt = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From flat positions in the effect, and draws, to the variances as (elements, draws)."""

# The variances' rank is read from this many draws. It is believed if a few of them add nothing.
_PILOT_DRAWS, _SPARE_DRAWS, _RANK_RTOL = 24, 4, 1e-11


def marginal_moments(
    value: Variable, priors: Mapping[Variable, Variable], shapes: Mapping[Variable, tuple[int, ...]]
) -> tuple[Variable, Variable, Variable]:
    """Return the effect's mean, an input of weights like it, and its weighted sum's variance.

    ``priors`` has the distribution of each Normal input, and ``shapes`` also has the effect's.
    """
    weights = pt.TensorType("float64", shapes[value])("weights")
    gradients = pt.grad((weights * value).sum(), list(priors))
    variance = pt.add(*map(_variance_of_sum, priors.values(), gradients))
    means = {x: pt.broadcast_to(_mean_of(rv), shapes[x]) for x, rv in priors.items()}
    mean, variance = substitute([value, variance], means)
    return mean, weights, variance


def _mean_of(rv: Variable) -> Variable:
    op = op_of(rv)
    mean = pt.constant(0.0) if isinstance(op, ZeroSumNormalRV) else op.dist_params(rv.owner)[0]
    return mean.astype(rv.dtype)


def _variance_of_sum(rv: Variable, weights: Variable) -> Variable:
    """Return the variance of the weighted sum of a Normal variable's elements."""
    op = op_of(rv)
    if isinstance(op, ZeroSumNormalRV):
        for axis in range(-op.ndim_supp, 0):
            weights = weights - weights.mean(axis=axis, keepdims=True)
        return ((op.dist_params(rv.owner)[0] * weights) ** 2).sum()
    spread = op.dist_params(rv.owner)[1]
    if isinstance(op, pm.MvNormal):
        return (weights[..., None] * spread * weights[..., None, :]).sum()
    return ((spread * weights) ** 2).sum()


def variances_by_element(
    variance_at: VarianceAt, size: int, n_draws: int, is_smooth: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Prepare the function from elements to their variances under all the draws.

    Each variance costs a pass over the whole effect. But over the draws they usually differ in only
    a few ways, one for each scale. So a few elements' variances are computed, and the others are
    combined from those, exactly. That needs the parents to be continuous: ``is_smooth``.
    """
    in_full = partial(_at_all_draws, variance_at, n_draws)
    if not is_smooth or min(size, n_draws) <= _PILOT_DRAWS:
        return in_full
    pilot = variance_at(np.arange(size), np.linspace(0, n_draws - 1, _PILOT_DRAWS).astype(int))
    if not np.isfinite(pilot).all():
        return in_full
    largest = np.maximum(pilot.max(axis=1, keepdims=True), np.finfo(float).tiny)
    triangle, order = linalg.qr((pilot / largest).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _RANK_RTOL * abs(triangle[0, 0]))
    if not 0 < rank <= _PILOT_DRAWS - _SPARE_DRAWS:
        return in_full
    shares = np.empty((size, rank))
    shares[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    basis = in_full(order[:rank]) / largest[order[:rank]]
    return lambda elements: largest[elements] * shares[elements] @ basis


def _at_all_draws(variance_at: VarianceAt, n_draws: int, elements: np.ndarray) -> np.ndarray:
    return variance_at(elements, np.arange(n_draws))
