"""Tell a search that found outliers from one that cut the tails off a wrong likelihood.

A tail that was cut off is densest at the cut, and thins out from there. Outliers leave a gap. The
constants were chosen on simulated regressions of 50 to 300 observations, with and without outliers.
"""

import numpy as np

_MANY = 0.25
# One observation that is a smaller share than this says nothing about the likelihood.
_NEGLIGIBLE = 0.02
# In sds: about where the search cuts a small sample, and a gap beyond the cut that is clear.
_LEAST_CUT, _CLEAR_GAP = 3.7, 2.0
# A cluster's distances beyond the cut have a mean of so many times their sd, at least. Fewer of
# them need more, by this standard error.
_LEAST_TIGHTNESS, _TIGHTNESS_BY_CHANCE, _SMALLEST_CLUSTER = 1.5, 3.0, 4
_LARGEST_EXCESS = 1e6


def sign_of_misfit(kept: np.ndarray, excess: np.ndarray) -> str | None:
    """Say why the likelihood is suspect, if it is. Both arrays have an entry for each observation.

    ``excess`` is the surprisal less the entropy, averaged over the draws given the kept ones.
    """
    n_left_out = np.count_nonzero(~kept)
    share = n_left_out / len(kept)
    if share > _MANY:
        return "which is more than a quarter"
    if n_left_out == 0 or (n_left_out == 1 and share < _NEGLIGIBLE):
        return None
    # How many sds out a Normal value with the same excess lies. NaN is an impossible value's.
    sds = np.sqrt(2 * np.fmin(excess, _LARGEST_EXCESS).clip(min=-0.5) + 1)
    cut = sds[kept & np.isfinite(excess)].max(initial=_LEAST_CUT)
    return None if _stand_apart(sds[~kept], cut) else "with no clear gap to the kept ones"


def _stand_apart(sds: np.ndarray, cut: float) -> bool:
    """Say whether nearly all lie well beyond the cut, or they lie closer together than to it.

    On the log scale, a power tail's distances beyond a cut are exponential: their mean is their sd.
    """
    if np.quantile(sds, 0.1) - cut > _CLEAR_GAP:
        return True
    if len(sds) < _SMALLEST_CLUSTER:
        return False
    beyond = np.log(sds.clip(min=1) / cut)
    least = max(_LEAST_TIGHTNESS, 1 + _TIGHTNESS_BY_CHANCE / np.sqrt(len(sds)))
    return bool(beyond.mean() > least * beyond.std(ddof=1))
