"""The weights with which each density mixes the draws into one distribution, f."""

import numpy as np

from pymc_surprisal.densities import psis
from pymc_surprisal.densities.logspace import log_sum_rows


def log_weights(density: str, at_observed: np.ndarray) -> np.ndarray:
    """Return normalised log weights, from the points x draws log-density of the observed values."""
    if density != "loo":
        return np.full(at_observed.shape, -np.log(at_observed.shape[1]))
    with np.errstate(all="ignore"):
        weights = psis.log_weights_of(at_observed)
        return weights - log_sum_rows(weights.copy())[:, None]
