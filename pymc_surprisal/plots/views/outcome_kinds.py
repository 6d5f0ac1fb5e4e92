"""What the scores tell of the kind of outcome, which decides how it can be shown."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pymc_surprisal.results.selection import Selection
from pymc_surprisal.results.settings import Settings

# Whole numbers form visible rows if the middle 90% of them span no more than this.
_WIDEST_COARSE = 15


def is_discrete(selection: Selection) -> bool:
    """Tell whether the data are counts or codes."""
    if not selection.has_data:
        return False
    data = selection.whole[selection.name]
    is_coded = selection.categories is not None or "outcome" in data.attrs
    return is_coded or selection.has("expected_mean") or data.dtype.kind in "biu"


def is_coarse(selection: Selection) -> bool:
    """Tell whether the data take so few values that their median says little: small counts, say."""
    if not is_discrete(selection):
        return False
    if is_nominal(selection):
        return True
    values = finite_data(selection)
    return bool(values.size and np.ptp(np.quantile(values, [0.05, 0.95])) <= _WIDEST_COARSE)


def is_binary(selection: Selection) -> bool:
    """Tell whether the data are all 0 or 1."""
    return is_discrete(selection) and bool(np.isin(finite_data(selection), (0, 1)).all())


def is_nominal(selection: Selection) -> bool:
    """Tell whether the data are categories without an order, whose mean and quantiles are void."""
    if not selection.has_data:
        return False
    outcome = selection.whole[selection.name].attrs.get("outcome")
    if outcome is None:
        # Earlier releases saved the categories, but not whether they have an order.
        return len(selection.categories or ()) > 2 and not selection.has("expected_mean")
    return outcome == "nominal"


def finite_data(selection: Selection) -> np.ndarray:
    """Return the finite values of the whole variable, so that ``coords`` cannot change its kind."""
    values = selection.whole[selection.name].values.astype(float)
    return values[np.isfinite(values)]


def expected_variable(selection: Selection) -> xr.Variable | None:
    """Return the mean of discrete data, or else the median, if the scores have either."""
    if not selection.has_data or is_nominal(selection):
        return None
    mean = _result(selection, "expected_mean")
    if mean is not None and not np.isinf(mean.values).any():
        return mean
    return _result(selection, "expected" if selection.has_expected else "fitted")


def observed_probability(selection: Selection, settings: Settings) -> xr.Variable | None:
    """Return the probability that the model gave each discrete value, if the scores tell it."""
    surprisal = selection.whole[f"{selection.name}_surprisal"].variable
    if not settings.standardize:
        # No probability is above 1, so a negative surprisal is that of a density.
        return None if (surprisal < -1e-6).any() else surprisal.copy(data=np.exp(-surprisal.values))
    lower, upper = _result(selection, "residual_lower"), _result(selection, "residual_upper")
    if lower is None or upper is None:
        return None
    low, high = lower.values, upper.values
    return lower.copy(data=np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)))


def _result(selection: Selection, suffix: str) -> xr.Variable | None:
    return selection.whole[f"{selection.name}_{suffix}"].variable if selection.has(suffix) else None
