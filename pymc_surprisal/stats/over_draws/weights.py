"""The weights with which each density mixes the draws into one distribution, f."""

import numpy as np

from pymc_surprisal.aliases import Density
from pymc_surprisal.stats.over_draws import psis


def log_weights(density: Density, at_observed: np.ndarray) -> np.ndarray:
    """Return normalised log weights, from the points x draws log-density of the observed values."""
    if density != "loo":
        # As for the surprisal, a draw with a pole at the observed value is left out.
        is_kept = ~np.isposinf(at_observed)
        is_kept[~is_kept.any(axis=1)] = True
        return np.where(is_kept, -np.log(is_kept.sum(axis=1, keepdims=True)), -np.inf)
    with np.errstate(all="ignore"):
        weights = psis.log_weights_of(at_observed)
        return weights - log_sum_rows(weights.copy())[:, None]


def log_sum_rows(logs: np.ndarray) -> np.ndarray:
    """Return the log of each row's sum of exponentials, using ``logs`` as scratch space.

    ``scipy.special.logsumexp`` does the same with several more passes and copies.
    """
    top = logs.max(axis=1)
    with np.errstate(all="ignore"):
        logs -= np.where(np.isfinite(top), top, 0)[:, None]
        total = np.exp(logs, out=logs).sum(axis=1)
        return np.where(np.isfinite(top), top + np.log(total), top)
