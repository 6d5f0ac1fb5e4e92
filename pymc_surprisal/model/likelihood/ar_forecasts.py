"""Forecast a Normal autoregression across steps that are unknown, with a Kalman filter.

The state is the latest ``order`` values, the newest first. Its covariance is in units of the
innovations' variance. A loop is avoided, since it would have to be compiled.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

# The matrix, the shift and the added covariance of a linear step of the state.
_Move = tuple[Variable, Variable, Variable]


def forecasts_after_hole(
    rho: Variable, order: int, constant: Variable, known: Variable, n_skipped: int, new: Variable
) -> tuple[Variable, Variable]:
    """Return the mean of each new step given those before, and its sd over the innovations'.

    ``rho`` is shaped (..., order), and the series ``known`` and ``new`` (..., steps).
    """
    first = np.eye(order)[:, :1]
    step = (
        first * rho[..., None, :] + np.eye(order, k=-1),
        first * constant[..., None, None],
        pt.constant(first * first.T),
    )
    latest = known[..., : -order - 1 : -1, None]
    state, covariance = _moved(latest, pt.zeros((order, order)), _repeated(step, n_skipped + 1))
    # Padding lets the filter run ``order`` steps, however few the new ones are.
    padded = pt.concatenate([new, pt.zeros_like(known[..., :order])], axis=-1)
    means, variances = [], []
    for time in range(order):
        means.append(state[..., 0, :])
        variances.append(covariance[..., 0, :1])
        gain = covariance[..., :1] / covariance[..., :1, :1]
        state = state + gain * (padded[..., time, None, None] - state[..., :1, :])
        state, covariance = _moved(state, covariance - gain * covariance[..., :1, :], step)
    lags = (
        rho[..., lag - 1, None] * padded[..., order - lag : -lag] for lag in range(1, order + 1)
    )
    later = constant[..., None] + sum(lags)
    mean = pt.concatenate([*means, later], axis=-1)
    variance = pt.concatenate(
        [*pt.broadcast_arrays(*variances, *means)[:order], pt.ones_like(later)], axis=-1
    )
    return mean[..., :-order], pt.sqrt(variance[..., :-order])


def _moved(state: Variable, covariance: Variable, move: _Move) -> tuple[Variable, Variable]:
    matrix, shift, added = move
    return matrix @ state + shift, matrix @ covariance @ matrix.mT + added


def _repeated(move: _Move, times: int) -> _Move:
    """Return the move that does as much as this one so many times, by repeated squaring."""
    if times == 1:
        return move
    half = _repeated(move, times // 2)
    whole = _after(half, half)
    return _after(whole, move) if times % 2 else whole


def _after(first: _Move, second: _Move) -> _Move:
    return second[0] @ first[0], *_moved(first[1], first[2], second)
