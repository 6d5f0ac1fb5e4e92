"""Which method serves each group: the "auto" rule, and what to do when a method cannot."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from pymc_surprisal.aliases import Side
from pymc_surprisal.messages import AssumedUnavailable, TailWarning, listing, warn
from pymc_surprisal.stats.tails.defaults import WIDEST_ROBUST_FRACTION, fraction_for
from pymc_surprisal.stats.tails.estimators import RobustTail
from pymc_surprisal.stats.tails.excesses import Excesses, Sample
from pymc_surprisal.stats.tails.robust import (
    FEWEST_EXCESSES,
    default_fraction,
    may_be_contaminated,
    robust_tail,
    tail_if_contaminated,
)

NO_TAIL = "none"
_TOO_FEW = "too few excesses"
ENOUGH_TO_FIT = 200
FEWEST_DISTINCT = 5
FEWEST_DISTINCT_FOR_AUTO = 20


@dataclass(frozen=True)
class TailRequest:
    """What is asked of the tails of one variable."""

    subject: str  # what messages call the variable
    # The model's own probabilities. May be costly, and may raise AssumedUnavailable.
    assumed: Callable[[], xr.DataArray]
    tail: str = "auto"
    tail_fraction: float | None = None
    for_fdr: bool = False
    ci_prob: float | None = None
    counts: bool | None = None  # whether the data are whole numbers; None for bare surprisals
    side: Side | None = None  # needs the extra "inner_residual"
    level: float = 0.0  # alpha or fdr
    # Whether some surprisals may stand apart merely as densities do from masses.
    mixes_masses: bool = False


class Choice(NamedTuple):
    """A group's method, with what choosing it has already computed."""

    method: str
    excesses: Excesses | None = None  # for "gpd"
    robust: RobustTail | None = None


def choose_methods(
    samples: Mapping[str | None, Sample], request: TailRequest, uneven: Sequence[str | None] = ()
) -> tuple[dict[str | None, Choice], xr.DataArray | None]:
    """Choose for each group, and fetch the model's probabilities only if one needs them.

    The ``uneven`` groups hold joint surprisals of unequal numbers of values.
    """
    assumed = _assumed_for_uneven(request, uneven)
    choices = {
        label: Choice("assumed")
        if assumed is not None and label in uneven
        else first_choice(sample, request)
        for label, sample in samples.items()
    }
    labels = defaultdict(list)
    for label, choice in choices.items():
        labels[choice.method].append(label)
    _warn_of_no_tail(request, {label: samples[label] for label in labels[NO_TAIL]})
    if tied := labels[_TOO_FEW]:
        _warn_of_few_excesses(request, tied)
        choices.update(dict.fromkeys(tied, Choice("empirical")))
    if assumed is None and (small := labels["assumed"]):
        assumed = _fetch_assumed(request, small, min(samples[label].total for label in small))
        if assumed is None:
            choices.update({label: _ranks_if_any(samples[label]) for label in small})
    return choices, assumed


def first_choice(sample: Sample, request: TailRequest) -> Choice:
    """Choose for one group, without knowing yet whether the model's probabilities can be had."""
    if request.tail == "assumed" and (sample.total or not sample.is_reference):
        return Choice("assumed")
    is_small = sample.total < ENOUGH_TO_FIT or sample.fitted.total < ENOUGH_TO_FIT / 2
    if request.tail == "auto" and sample.total and is_small:
        return Choice("assumed")
    if request.tail == "empirical" or not sample.fitted.n:
        return _ranks_if_any(sample)
    if _fitted_method(request) == "robust":
        return _robust_if_possible(sample.with_median, request)
    if request.tail == "auto" and (robust := _robust_if_contaminated(sample, request)):
        return robust
    return _gpd_if_possible(sample.fitted, request)


def _ranks_if_any(sample: Sample) -> Choice:
    return Choice("empirical" if sample.fitted.total else NO_TAIL)


def _gpd_if_possible(sample: Sample, request: TailRequest) -> Choice:
    fraction = sample.share_of_side(fraction_for("gpd", request.tail_fraction))
    excesses = sample.excesses(min(fraction, 1))
    # The side of a rare event is all tail and no bulk, and need not look like a GPD.
    fills_side = sample.n < sample.total and fraction > WIDEST_ROBUST_FRACTION
    if request.tail == "auto" and (excesses.distinct < FEWEST_DISTINCT_FOR_AUTO or fills_side):
        return Choice("empirical")
    return Choice("gpd", excesses) if excesses.distinct >= FEWEST_DISTINCT else Choice(_TOO_FEW)


def _robust_if_possible(sample: Sample, request: TailRequest) -> Choice:
    fraction = _fraction_to_fit(sample, request.tail_fraction)
    if fraction is None:
        return Choice(_TOO_FEW)
    return Choice("robust", robust=robust_tail(sample, fraction))


def _robust_if_contaminated(sample: Sample, request: TailRequest) -> Choice | None:
    """Choose "robust" where so many observations stand apart that a GPD would explain them."""
    # A GPD is not fitted to what was left out, so that cannot mislead it.
    fitted = sample.fitted.with_median
    if request.mixes_masses or not may_be_contaminated(fitted):
        return None
    fraction = _fraction_to_fit(fitted, request.tail_fraction)
    tail = None if fraction is None else tail_if_contaminated(fitted, fraction)
    if tail is None:
        return None
    if sample.fitted is sample:
        return Choice("robust", robust=tail)
    return _robust_if_possible(sample.with_median, request)


def _fraction_to_fit(sample: Sample, tail_fraction: float | None) -> float | None:
    """Return the share of the sample that "robust" fits, or None if ties leave too little."""
    if tail_fraction is not None:
        widest = max(tail_fraction, WIDEST_ROBUST_FRACTION)
        excesses = sample.excesses(min(sample.share_of_side(tail_fraction), widest))
    else:
        excesses = sample.excesses(default_fraction(sample))
    # Ties do no harm where the counts' own probabilities keep p from falling too low.
    are_enough = excesses.distinct >= FEWEST_DISTINCT or (
        bool(sample.counts) and excesses.values.size >= FEWEST_EXCESSES
    )
    return excesses.fraction if are_enough else None


def _fitted_method(request: TailRequest) -> str:
    if request.tail == "auto":
        return "robust" if request.for_fdr else "gpd"
    return request.tail


def _assumed_for_uneven(request: TailRequest, labels: Sequence[str | None]) -> xr.DataArray | None:
    """Return the model's probabilities if "auto" can have them, or warn of a learned tail."""
    if not labels or request.tail == "assumed":
        return None
    remedy = "Use tail='assumed', or give each size its own tail with by."
    if request.tail == "auto":
        try:
            return request.assumed()
        except AssumedUnavailable as reason:
            remedy = f"The model's own probabilities would not. {reason}"
    warn(
        f"The joint surprisals of {_where(request, labels)} cover unequal numbers of values, so "
        f"they do not compare, and a tail learned from them flags by size. {remedy}",
        TailWarning,
    )
    return None


def _warn_of_no_tail(request: TailRequest, samples: Mapping[str | None, Sample]) -> None:
    unknown = [label for label, each in samples.items() if each.is_reference and not each.total]
    if unknown:
        warn(
            f"The reference has no finite surprisals for {_where(request, unknown)}, so the tail "
            "probabilities there are NaN. Use a reference that covers them, or one without by.",
            TailWarning,
        )
    if unfitted := [label for label, each in samples.items() if each.total]:
        warn(
            f"Every point of {_where(request, unfitted)} was left out of the fit, so there is no "
            "tail to learn and the probabilities are NaN. Use tail='assumed', or larger groups.",
            TailWarning,
        )


def _warn_of_few_excesses(request: TailRequest, labels: list[str | None]) -> None:
    warn(
        f"Fewer than {FEWEST_DISTINCT} distinct surprisals lie above the threshold for "
        f"{_where(request, labels)}, because of ties or a small sample. That is too few to fit "
        f"tail={_fitted_method(request)!r}, so 'empirical' is used there. Raise tail_fraction, "
        "pool more observations, or score with tail='assumed'.",
        TailWarning,
    )


def _fetch_assumed(request: TailRequest, labels: list[str | None], n: int) -> xr.DataArray | None:
    """Return the model's probabilities, or None where "auto" has to do without them."""
    if request.tail == "assumed":
        return request.assumed()
    too_few = (
        f"With fewer than {ENOUGH_TO_FIT} observations for {_where(request, labels)}, "
        "tail='auto' fits no tail"
    )
    try:
        assumed = request.assumed()
    except AssumedUnavailable as reason:
        if request.for_fdr:
            raise ValueError(
                f"{too_few}, and fdr then needs the model's own probabilities. {reason} "
                "Flag by alpha instead, pool more observations, or ask for tail='robust'."
            ) from reason
        warn(
            f"{too_few}, and it cannot use the model's own probabilities. {reason} It uses "
            f"'empirical', whose probabilities go no lower than about 1/{n}. Pass "
            "tail='robust' to find the points that stand apart from the rest, or "
            "tail='empirical' to accept that.",
            TailWarning,
        )
        return None
    if request.for_fdr:
        warn(
            f"{too_few} and uses 'assumed'. The false discovery rate then trusts the likelihood: "
            "data with heavier tails than the model's will be flagged too often. Check the "
            "model and pass tail='assumed' to accept that, or pass tail='robust', which allows "
            "for heavier tails and finds most outliers from 100 points on.",
            TailWarning,
        )
    return assumed


def _where(request: TailRequest, labels: Sequence[str | None]) -> str:
    if list(labels) == [None]:
        return request.subject
    return f"{request.subject} in the group{'s' * (len(labels) > 1)} {listing(labels)}"
