"""What ``side`` needs of a variable's results, and the model's own one-sided probabilities."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pymc_surprisal.results.schema import inner_residuals


def check_is_ordered(name: str, observed: xr.DataArray | None) -> None:
    """Refuse categories that have no order."""
    if observed is not None and observed.attrs.get("outcome") == "nominal":
        raise ValueError(
            f"side cannot be used with {name!r}, whose categories have no order and so no side. "
            "Leave side out, or leave that variable out. Ordered categories need a likelihood "
            "such as OrderedLogistic."
        )


def checked_inner_residuals(
    name: str, surprisal: xr.DataArray, extras: Mapping[str, xr.DataArray]
) -> xr.DataArray:
    """Return one inner residual for each score, or refuse scores that have no side."""
    inner = inner_residuals(extras)
    if inner is None:
        raise ValueError(
            f"side needs the residuals of {name!r}, which these scores lack. Compute them with "
            "residuals=True."
        )
    if set(inner.dims) != set(surprisal.dims) or "group_size" in extras:
        raise ValueError(
            f"side cannot be used with {name!r}: each of its scores is of a row or group of "
            "values, which has no side. Leave side out, or leave that variable out. With "
            "residuals=True, summary shows the sign of the value that is furthest out."
        )
    return inner


def one_sided_prob(extras: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """Return the model's probability of each value or a more surprising one on the same side."""
    if "assumed_side_prob" in extras:
        return extras["assumed_side_prob"]
    inner = extras["inner_residual"]
    return inner.copy(data=ndtr(-np.abs(inner.values)))
