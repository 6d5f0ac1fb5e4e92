"""From tail probabilities to flags, by ``alpha`` or ``fdr``, and when to distrust them."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import binom, false_discovery_control

from pymc_surprisal.messages import MisfitWarning, TailWarning, listing, warn
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.defaults import fraction_for
from pymc_surprisal.stats.tails.estimate import Estimate
from pymc_surprisal.stats.tails.estimators import TailFit
from pymc_surprisal.stats.tails.gpd_mle import survival

# Flags are too many at this multiple of what alpha allows, if chance cannot explain them. A few
# outliers in a small sample stay short of that.
_FAR_MORE = 3
_BEYOND_CHANCE = 1e-4

# A robust tail is too heavy if its shape is above this, and it would leave even a gross value
# unflagged. That matters only if a far one is in fact unflagged. Both are in nats above the
# threshold: about 10 and 5 sd of a Normal.
_HEAVY_SHAPE = 1 / 3
_GROSS_NATS, _FAR_NATS = 50.0, 12.0


def find_cutoff(estimates: Mapping[str, Estimate], settings: Settings) -> float:
    """Return the one probability that separates the anomalies of all variables from the rest."""
    for estimate in estimates.values():
        if "gpd" in estimate.methods:
            settings.check_level("gpd")
        # Under alpha, the data may make "auto" choose "robust", which is then valid at any level.
        if "robust" in estimate.methods and settings.fdr is not None:
            settings.check_level("robust")
    if settings.fdr is None:
        cutoff = settings.alpha
    else:
        probs = [_evidence(estimate, settings) for estimate in estimates.values()]
        cutoff = _benjamini_hochberg(np.concatenate(probs), settings.fdr)
        if settings.referenced and sum(prob.size for prob in probs) == 1:
            _warn_of_one_new(settings.fdr)
    _warn_of_floor(estimates, settings, cutoff)
    return cutoff


def is_flagged(prob: np.ndarray, cutoff: float, settings: Settings) -> np.ndarray:
    """Compare with the cut-off, which Benjamini-Hochberg includes and ``alpha`` does not."""
    return prob < cutoff if settings.fdr is None else prob <= cutoff


def warn_if_too_narrow(
    name: str, estimate: Estimate, flags: np.ndarray, settings: Settings
) -> None:
    """Point out that the model's own probabilities flag far more points than ``alpha`` allows."""
    # New data may simply have changed, and without a likelihood there is none to widen.
    if "assumed" not in estimate.methods or settings.referenced or settings.density is None:
        return
    data = estimate.ranked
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
        allowed = np.format_float_positional(expected, 2, fractional=False, trim="-")
        warn(
            f"tail='assumed' flags {count:,} of {n:,} values of {name!r}, where alpha="
            f"{settings.alpha:g} allows for about {allowed}. The model may be too narrow: "
            "try a heavier likelihood, such as StudentT for Normal or NegativeBinomial for "
            "Poisson. If outliers may have dragged the fit, refit(idata, model) leaves them out. "
            "To tell which it is, score with residuals=True and read patterns(scores).",
            MisfitWarning,
        )


def warn_if_too_heavy(name: str, estimate: Estimate, flags: np.ndarray, settings: Settings) -> None:
    """Point out a robust tail so heavy that ``fdr`` passes over values which are far out."""
    heavy = {label: fit for label, fit in estimate.fits.items() if _is_too_heavy(fit, settings)}
    if not heavy:
        return
    values, members = estimate.ranked.flat(), estimate.ranked.members()
    is_passed_over = ~flags.ravel() & (estimate.prob.ravel() < 1)
    count = sum(
        np.count_nonzero((values[at] > fit.threshold + _FAR_NATS) & is_passed_over[at])
        for fit, at in ((fit, members[label]) for label, fit in heavy.items())
    )
    if count:
        also = "" if settings.bandwidth is None else " with alpha, or use a wider bandwidth"
        warn(
            f"The robust tail of {name!r} is so heavy that next to nothing could stand apart from "
            f"it, and fdr leaves {count:,} far-out values unflagged. Outliers that taper off, as "
            "holidays do, cannot be told from a heavy tail by their size. If you trust the "
            f"model's own tail, use tail='assumed'{also}. To see what such values share, read "
            "patterns(scores), which needs residuals=True.",
            TailWarning,
        )


def _is_too_heavy(fit: TailFit, settings: Settings) -> bool:
    """Say whether ``fdr`` would pass over a lone gross value under this tail."""
    if settings.fdr is None or fit.tail != "robust" or fit.shape <= _HEAVY_SHAPE:
        return False
    prob = fit.share * survival(np.array(_GROSS_NATS), fit.scale, fit.shape)
    return bool(prob > settings.fdr / fit.n)


def _warn_of_one_new(fdr: float) -> None:
    warn(
        f"With 1 new observation, fdr={fdr:g} is the same as alpha={fdr:g}, which by default is "
        f"{Settings.alpha:g}: it bounds the false discovery rate within one call, not over many. "
        "Flag by alpha, or collect the new observations and score them together.",
        TailWarning,
    )


def _evidence(estimate: Estimate, settings: Settings) -> np.ndarray:
    """Return the flat probabilities that Benjamini-Hochberg ranks."""
    prob = estimate.prob[~np.isnan(estimate.prob)]
    if "gpd" in estimate.methods:
        # Below its threshold a GPD says only "at least the tail fraction". Taken at face value,
        # an fdr equal to that fraction would flag every observation.
        prob[prob == fraction_for("gpd", settings.tail_fraction)] = 1.0
    return prob


def _benjamini_hochberg(prob: np.ndarray, fdr: float) -> float:
    """Return the cut-off. Without discoveries, it is the one that a lone anomaly would need."""
    if not prob.size:
        return fdr
    found = prob[false_discovery_control(prob) <= fdr]
    # The second term only guards the last discovery against rounding in the first.
    return float(max(fdr * max(found.size, 1) / prob.size, found.max(initial=0)))


def _warn_of_floor(estimates: Mapping[str, Estimate], settings: Settings, cutoff: float) -> None:
    """Warn if a tail's smallest possible probability is above the cut-off."""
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
    """Return the smallest p that a finite surprisal can get, in the group where that is largest."""
    floors = [0.0]
    if estimate.assumed is not None:
        floors.append(estimate.assumed.attrs.get("floor", 0.0))
    if settings.fdr is not None:
        sizes = [fit.n for fit in estimate.fits.values() if fit.tail == "empirical"]
        floors.extend(1 / (n + settings.referenced) for n in sizes)
    return max(floors)
