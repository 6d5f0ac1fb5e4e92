"""From tail probabilities to flags: below ``alpha``, or by Benjamini-Hochberg."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import binom, false_discovery_control

from pymc_surprisal.messages import MisfitWarning, TailWarning, listing, warn
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.defaults import DEFAULT_FRACTIONS, fraction_for
from pymc_surprisal.stats.tails.estimate import Estimate, Grouped

# Flags are too many at this multiple of what alpha allows, if chance cannot explain them. A few
# outliers in a small sample stay short of that.
_FAR_MORE = 3
_BEYOND_CHANCE = 1e-4


def find_cutoff(estimates: Mapping[str, Estimate], settings: Settings) -> float:
    """The one probability that separates the anomalies of all variables from the rest."""
    for estimate in estimates.values():
        for method in DEFAULT_FRACTIONS.keys() & estimate.methods:
            settings.check_level(method)
    if settings.fdr is None:
        cutoff = settings.alpha
    else:
        probs = [_evidence(estimate, settings) for estimate in estimates.values()]
        cutoff = _benjamini_hochberg(np.concatenate(probs), settings.fdr)
    _warn_if_out_of_reach(estimates, settings, cutoff)
    return cutoff


def is_flagged(prob: np.ndarray, cutoff: float, settings: Settings) -> np.ndarray:
    """Benjamini-Hochberg includes its cut-off; ``alpha`` does not."""
    return prob < cutoff if settings.fdr is None else prob <= cutoff


def warn_if_too_narrow(
    name: str, data: Grouped, estimate: Estimate, flags: np.ndarray, settings: Settings
) -> None:
    """Point out that the model's own probabilities flag far more points than ``alpha`` allows."""
    # New data may simply have changed, and without a likelihood there is none to widen.
    if "assumed" not in estimate.methods or settings.referenced or settings.density is None:
        return
    judged = np.zeros(flags.size, dtype=bool)
    for label, where in data.members().items():
        judged[where] = label in estimate.fits and estimate.fits[label].tail == "assumed"
    judged &= np.isfinite(data.flat())
    if (left_out := data.flat_extras.get("left_out")) is not None:
        judged &= left_out != 1
    n = np.count_nonzero(judged)
    count = np.count_nonzero(judged & (flags & (estimate.prob < settings.alpha)).ravel())
    expected = n * settings.alpha
    if count > _FAR_MORE * expected and binom.sf(count - 1, n, settings.alpha) < _BEYOND_CHANCE:
        warn(
            f"tail='assumed' flags {count:,} of {n:,} values of {name!r}, where alpha="
            f"{settings.alpha:g} allows for about {expected:.2g}. The model may be too narrow: "
            "try a heavier likelihood, such as StudentT for Normal or NegativeBinomial for "
            "Poisson. If outliers may have dragged the fit, refit(idata, model) leaves them out.",
            MisfitWarning,
        )


def _evidence(estimate: Estimate, settings: Settings) -> np.ndarray:
    prob = estimate.prob[~np.isnan(estimate.prob)]
    if "gpd" in estimate.methods:
        # Below its threshold a GPD says only "at least the tail fraction". Taken at face value,
        # an fdr equal to that fraction would flag every observation.
        prob[prob == fraction_for("gpd", settings.tail_fraction)] = 1.0
    return prob


def _benjamini_hochberg(prob: np.ndarray, fdr: float) -> float:
    """The cut-off; without discoveries, the one that a single point would have had to reach."""
    if not prob.size:
        return fdr
    found = prob[false_discovery_control(prob) <= fdr]
    # The second term only guards the last discovery against rounding in the first.
    return float(max(fdr * max(found.size, 1) / prob.size, found.max(initial=0)))


def _warn_if_out_of_reach(
    estimates: Mapping[str, Estimate], settings: Settings, cutoff: float
) -> None:
    floors = {name: _highest_floor(estimate, settings) for name, estimate in estimates.items()}
    blind = [name for name in floors if not is_flagged(np.array(floors[name]), cutoff, settings)]
    if blind:
        warn(
            f"The smallest possible tail probability of {listing(blind)} is "
            f"{max(floors.values()):.2g}, which cannot reach the cut-off {cutoff:.2g}, so a lone "
            "anomaly goes unflagged however extreme it is. Use a larger reference, a tail that "
            "extrapolates such as 'robust', or a higher alpha or fdr.",
            TailWarning,
        )


def _highest_floor(estimate: Estimate, settings: Settings) -> float:
    """The smallest p that a finite surprisal can get, in the group where that is largest."""
    floors = [0.0]
    if estimate.assumed is not None:
        floors.append(estimate.assumed.attrs.get("floor", 0.0))
    if settings.fdr is not None:
        sizes = [fit.n for fit in estimate.fits.values() if fit.tail == "empirical"]
        floors.extend(1 / (n + settings.referenced) for n in sizes)
    return max(floors)
