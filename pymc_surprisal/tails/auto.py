"""Which method serves each group: the "auto" rule, and what to do when a method cannot."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from pymc_surprisal.messages import AssumedUnavailable, listing, warn
from pymc_surprisal.tails.options import fraction_for
from pymc_surprisal.tails.sample import Excesses, Sample

NO_TAIL = "none"
ENOUGH_TO_FIT = 200
FEWEST_DISTINCT = 5
FEWEST_DISTINCT_FOR_AUTO = 20


@dataclass(frozen=True)
class Request:
    """What is asked of the tails of one variable."""

    subject: str  # what messages call the variable
    # The model's own probabilities. May be costly, and may raise AssumedUnavailable.
    assumed: Callable[[], xr.DataArray]
    tail: str = "auto"
    tail_fraction: float | None = None
    for_fdr: bool = False
    ci_prob: float | None = None


class Choice(NamedTuple):
    method: str
    excesses: Excesses | None = None


def choose_methods(
    samples: Mapping[str | None, Sample], request: Request
) -> tuple[dict[str | None, Choice], xr.DataArray | None]:
    """Choose for each group, and fetch the model's probabilities only if one needs them."""
    choices = {label: _first_choice(sample, request) for label, sample in samples.items()}
    labels = defaultdict(list)
    for label, choice in choices.items():
        labels[choice.method].append(label)
    if unknown := [label for label in labels[NO_TAIL] if samples[label].held_out]:
        warn(
            f"The reference has no finite surprisals for {_where(request, unknown)}, so the tail "
            "probabilities there are NaN. Use a reference that covers them, or one without by."
        )
    if tied := labels["too few excesses"]:
        _warn_of_few_excesses(request, tied)
        choices.update(dict.fromkeys(tied, Choice("empirical")))
    assumed = None
    if small := labels["assumed"]:
        assumed = _fetch_assumed(request, small, min(samples[label].n for label in small))
        if assumed is None:
            choices.update(dict.fromkeys(small, Choice("empirical")))
    return choices, assumed


def _first_choice(sample: Sample, request: Request) -> Choice:
    if request.tail == "assumed" and (sample.n or not sample.held_out):
        return Choice("assumed")
    if not sample.n:
        return Choice(NO_TAIL)
    if request.tail == "empirical":
        return Choice("empirical")
    if request.tail == "auto" and sample.n < ENOUGH_TO_FIT:
        return Choice("assumed")
    method = _fitted_method(request)
    excesses = sample.excesses(fraction_for(method, request.tail_fraction))
    if request.tail == "auto" and method == "gpd" and excesses.distinct < FEWEST_DISTINCT_FOR_AUTO:
        return Choice("empirical")
    if excesses.distinct < FEWEST_DISTINCT:
        return Choice("too few excesses")
    return Choice(method, excesses)


def _fitted_method(request: Request) -> str:
    if request.tail == "auto":
        return "robust" if request.for_fdr else "gpd"
    return request.tail


def _warn_of_few_excesses(request: Request, labels: list[str | None]) -> None:
    warn(
        f"Fewer than {FEWEST_DISTINCT} distinct surprisals lie above the threshold for "
        f"{_where(request, labels)}, because of ties or a small sample. That is too few to fit "
        f"tail={_fitted_method(request)!r}, so 'empirical' is used there. Raise tail_fraction, "
        "pool more observations, or score with tail='assumed'."
    )


def _fetch_assumed(request: Request, labels: list[str | None], n: int) -> xr.DataArray | None:
    """The model's probabilities, or None where "auto" has to do without them."""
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
            "tail='empirical' to accept that, or tail='gpd' to fit a tail anyway."
        )
        return None
    if request.for_fdr:
        warn(
            f"{too_few} and uses 'assumed'. The false discovery rate then trusts the likelihood: "
            "data with heavier tails than the model's will be flagged too often. Check the "
            "model, and pass tail='assumed' to accept that."
        )
    return assumed


def _where(request: Request, labels: list[str | None]) -> str:
    if labels == [None]:
        return request.subject
    return f"{request.subject} in the group{'s' * (len(labels) > 1)} {listing(labels)}"
