"""The weights with which each density mixes the draws into one distribution, f."""

import numpy as np

from pymc_surprisal.aliases import Density
from pymc_surprisal.stats.over_draws import psis
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows


def log_weights(density: Density, at_observed: np.ndarray) -> np.ndarray:
    """Return normalised log weights, from the (observations, draws) log-density of the data."""
    if not DENSITIES[density].leaves_out:
        # As for the surprisal, a draw with a pole at the observed value is left out.
        is_kept = ~np.isposinf(at_observed)
        is_kept[~is_kept.any(axis=1)] = True
        return np.where(is_kept, -np.log(is_kept.sum(axis=1, keepdims=True)), -np.inf)
    with np.errstate(all="ignore"):
        weights = psis.log_weights_of(at_observed)
        return weights - log_sum_rows(weights)[:, None]
