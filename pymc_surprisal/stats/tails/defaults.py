"""The choices of tail, the shares of a sample that they fit, and the checks of those options."""

from numbers import Real

from pymc_surprisal.utils.validate import check_option

TAILS = ("auto", "empirical", "gpd", "robust", "assumed")
# Also the highest alpha and fdr. What "robust" really fits is `robust_fraction`: 0.2 at n = 850.
DEFAULT_FRACTIONS = {"gpd": 0.1, "robust": 0.2}
WIDEST_ROBUST_FRACTION = 0.45
_NARROWEST_ROBUST_FRACTION = 0.05

# The suffixes of what else may be known of each score, and bears on the tail.
TAIL_EXTRAS = ("left_out", "group_size", "inner_residual")

# The attr that marks a scores Dataset. Named here so that `tail_prob` can tell one from a
# Dataset of surprisals.
SETTINGS_ATTR = "surprisal_settings"


def check_probability(argument: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must be a number strictly between 0 and 1, not {value!r}.")


def check_tail(tail: object, tail_fraction: object) -> None:
    """Refuse an unknown method, or a fraction that is none."""
    check_option("tail", tail, TAILS)
    if tail_fraction is not None:
        check_probability("tail_fraction", tail_fraction)


def fraction_for(method: str, tail_fraction: float | None) -> float:
    """Return the nominal share of the surprisals to which a method fits its tail."""
    return DEFAULT_FRACTIONS[method] if tail_fraction is None else float(tail_fraction)


def robust_fraction(n: int) -> float:
    """Return the share of ``n`` surprisals that "robust" fits, unless it is told another.

    A small sample needs its bulk to tell a heavy tail from an outlier. In a large one the bulk
    would only bias the fit.
    """
    return min(max(18 / n ** (2 / 3), _NARROWEST_ROBUST_FRACTION), WIDEST_ROBUST_FRACTION)
