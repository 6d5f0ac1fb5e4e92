"""The surprisal of a standard Normal z, and its two-sided probability."""

import math

import numpy as np
import xarray as xr
from scipy.special import erfc

_SURPRISAL_AT_ZERO = 0.5 * math.log(2 * math.pi)


def normal_surprisal(z: np.ndarray) -> np.ndarray:
    """Minus the log-density of each z."""
    return _SURPRISAL_AT_ZERO + 0.5 * z**2


def normal_prob(surprisal: xr.DataArray) -> xr.DataArray:
    """The two-sided probability of the z behind each surprisal."""
    prob = erfc(np.sqrt(np.maximum(surprisal.values - _SURPRISAL_AT_ZERO, 0)))
    attrs = {"assumed_method": "closed form"}
    return xr.DataArray(prob, surprisal.coords, surprisal.dims, attrs=attrs)
