"""The weights with which each density mixes the draws into one distribution, f."""

import numpy as np

from pymc_surprisal.densities import psis
from pymc_surprisal.densities.logspace import log_sum_rows


def log_weights(density: str, at_observed: np.ndarray) -> np.ndarray:
    """Return normalised log weights, from the points x draws log-density of the observed values."""
    if density != "loo":
        # As for the surprisal, a draw with a pole at the observed value is left out.
        is_kept = ~np.isposinf(at_observed)
        is_kept[~is_kept.any(axis=1)] = True
        return np.where(is_kept, -np.log(is_kept.sum(axis=1, keepdims=True)), -np.inf)
    with np.errstate(all="ignore"):
        weights = psis.log_weights_of(at_observed)
        return weights - log_sum_rows(weights.copy())[:, None]
