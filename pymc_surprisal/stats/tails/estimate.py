"""The tail probabilities of one variable: split into groups, learn each tail, apply it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Side
from pymc_surprisal.stats.tails.auto import (
    ENOUGH_TO_FIT,
    NO_TAIL,
    Choice,
    TailRequest,
    choose_methods,
    first_choice,
)
from pymc_surprisal.stats.tails.defaults import TAIL_EXTRAS, fraction_for
from pymc_surprisal.stats.tails.estimators import EmpiricalTail, LearnedTail, ParetoTail, TailFit
from pymc_surprisal.stats.tails.excesses import Sample, relative_rounding
from pymc_surprisal.stats.tails.gpd_mle import fit_pareto
from pymc_surprisal.stats.tails.sides import outwards, residual_surprisal, tail_holds_the_median
from pymc_surprisal.utils.labels.groupby import MISSING_KEY, Groups

Members = Mapping[str | None, np.ndarray | slice]


@dataclass(frozen=True)
class Grouped:
    """Surprisals, their groups under ``by``, and any of ``TAIL_EXTRAS`` by suffix."""

    surprisal: xr.DataArray
    groups: Groups | None = None
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)

    def flat(self) -> np.ndarray:
        return np.asarray(self.surprisal.values, dtype=np.float64).ravel()

    @cached_property
    def flat_extras(self) -> dict[str, np.ndarray]:
        """The extras that bear on the tail, in the order of ``flat``."""
        return {end: self.flat_extra(end) for end in TAIL_EXTRAS if end in self.extras}

    def flat_extra(self, suffix: str) -> np.ndarray:
        return self.extras[suffix].variable.set_dims(dict(self.surprisal.sizes)).values.ravel()

    def members(self) -> Members:
        """Return the flat positions of each group. Without ``by`` the one group's label is None."""
        if self.groups is None:
            return {None: slice(None)}
        return dict(self.groups.members(self.surprisal).items())

    def outward(self, side: Side) -> np.ndarray:
        """Return the flat inner residuals, positive on ``side``."""
        return outwards(self.flat_extras["inner_residual"], side)

    def ranked_by_residual(self) -> "Grouped":
        """Put the surprisal of each residual in place of that of its observation."""
        ranked = residual_surprisal(self.flat_extras["inner_residual"])
        ranked[np.isnan(self.flat())] = np.nan
        ranked[self.flat() == np.inf] = np.inf
        return replace(
            self, surprisal=self.surprisal.copy(data=ranked.reshape(self.surprisal.shape))
        )


@dataclass(frozen=True)
class Estimate:
    """Probabilities shaped like the surprisals, and how they came about."""

    prob: np.ndarray
    band: np.ndarray | None  # lower and upper, along a leading axis
    fits: dict[str | None, TailFit]
    assumed: xr.DataArray | None  # the model's own probabilities, if they had to be fetched
    ranked: Grouped  # what the tails judged: the surprisals, or those of the residuals
    by_residual: bool = False

    @property
    def methods(self) -> list[str]:
        return sorted({fit.tail for fit in self.fits.values()} - {NO_TAIL})

    @property
    def attrs(self) -> dict[str, str | float]:
        """The method really used and, for a single tail, its parameters."""
        attrs: dict[str, str | float] = {"tail": ", ".join(self.methods) or NO_TAIL}
        if (fit := self.fits.get(None)) is not None:
            numbers = zip(TailFit._fields[1:], fit[1:], strict=True)
            attrs.update({key: value for key, value in numbers if not np.isnan(value)})
        if self.by_residual and self.methods != ["assumed"]:
            attrs["ranked_by"] = "residual"
        return attrs


def estimate(data: Grouped, request: TailRequest, reference: Grouped | None = None) -> Estimate:
    """Judge each surprisal by the tail of its group, in the data or in the reference."""
    members = _checked_members(data, request.subject)
    by_residual = _needs_residuals(reference or data, request)
    if by_residual:
        data = data.ranked_by_residual()
        reference = reference and reference.ranked_by_residual()
    samples = _samples(data, members, reference, request)
    choices, assumed = choose_methods(samples, request, _uneven(data, members, reference))
    tails = _learn_tails(samples, choices, request.tail_fraction)

    values = data.flat()
    prob, band = _apply_tails(tails, values, members, request.ci_prob)
    if reference is not None and "in_fit" in data.extras:
        _restore_fitted(prob, band, data, reference, request)
    if assumed is not None:
        own = assumed.transpose(*data.surprisal.dims).values.ravel()
        for label, where in members.items():
            if choices[label].method == "assumed":
                prob[where] = own[where]
    prob[values == np.inf] = 0.0
    if request.side is not None:
        _clear_other_side(prob, band, data.outward(request.side))
    prob[np.isnan(values)] = np.nan

    fits = {}
    for label, choice in choices.items():
        fit = tails[label].fit if label in tails else TailFit(choice.method, 0)
        # n also counts the observations that a tail has set aside.
        fits[label] = fit._replace(n=samples[label].total)
    shape = data.surprisal.shape
    band = None if band is None else band.reshape(2, *shape)
    return Estimate(prob.reshape(shape), band, fits, assumed, data, by_residual)


def _checked_members(data: Grouped, subject: str) -> Members:
    """Return the groups, refusing empty data and observations that belong to no group."""
    if not data.surprisal.size:
        raise ValueError(f"There is nothing to score: {subject} is empty.")
    members = data.members()
    if MISSING_KEY in members and not np.isnan(data.flat()[members[MISSING_KEY]]).all():
        raise ValueError(
            f"by has missing keys (NaN or None) at observed values of {subject}. Fill "
            "them in, with a key of their own if they belong to no group."
        )
    return {label: where for label, where in members.items() if label != MISSING_KEY}


def _needs_residuals(source: Grouped, request: TailRequest) -> bool:
    """Say whether surprisals fail to rank the side, in all the data or in any large group."""
    if request.side is None or request.tail == "assumed":
        return False
    values, outward = source.flat(), source.outward(request.side)
    parts: list[np.ndarray | slice] = [slice(None)]
    if source.groups is not None:
        parts += [at for at in source.members().values() if values[at].size >= ENOUGH_TO_FIT / 2]
    fraction = max(fraction_for("gpd", None), request.level)
    return any(tail_holds_the_median(values[at], outward[at], fraction) for at in parts)


def _samples(
    data: Grouped, members: Members, reference: Grouped | None, request: TailRequest
) -> dict[str | None, Sample]:
    """Return what each group's tail is learned from: its own surprisals, or the reference's."""
    source = reference or data
    values, left_out = source.flat(), source.flat_extras.get("left_out")
    outward = None if request.side is None else source.outward(request.side)
    known = members if reference is None else reference.members()
    rounding = max(relative_rounding(each.surprisal.dtype) for each in (data, source))
    samples = {}
    for label in members:
        where = known.get(label, slice(0))
        samples[label] = Sample(
            values[where],
            rounding,
            is_reference=reference is not None,
            counts=request.counts,
            left_out=None if left_out is None else left_out[where] == 1,
            outward=None if outward is None else outward[where],
        )
    return samples


def _uneven(data: Grouped, members: Members, reference: Grouped | None) -> list[str | None]:
    """List the groups whose joint surprisals, with the reference's, differ in size."""
    sizes: dict[str | None, set[float]] = {label: set() for label in members}
    for each in filter(None, (data, reference)):
        if (size := each.flat_extras.get("group_size")) is not None:
            is_scored = ~np.isnan(each.flat())
            for label, where in each.members().items():
                sizes.get(label, set()).update(size[where][is_scored[where]].tolist())
    return [label for label, found in sizes.items() if len(found) > 1]


def _learn_tails(
    samples: Mapping[str | None, Sample],
    choices: Mapping[str | None, Choice],
    tail_fraction: float | None,
) -> dict[str | None, LearnedTail]:
    """Return the tail of each group that learns one. All the GPDs are fitted at once."""
    tails: dict[str | None, LearnedTail] = {}
    to_fit = {}
    for label, choice in choices.items():
        if choice.method == "empirical":
            tails[label] = EmpiricalTail(samples[label].fitted)
        elif choice.robust is not None:
            tails[label] = choice.robust
        elif choice.excesses is not None:
            to_fit[label] = choice.excesses
    # A tail with an end would call a new or left-out observation beyond it impossible.
    may_end = not any(sample.fitted.is_reference for sample in samples.values())
    fits = fit_pareto([excesses.values for excesses in to_fit.values()], negative_shape=may_end)
    cap = fraction_for("gpd", tail_fraction)
    for (label, excesses), (scale, shape) in zip(to_fit.items(), fits.tolist(), strict=True):
        tails[label] = ParetoTail(samples[label].fitted, excesses, scale, shape, cap)
    return tails


def _apply_tails(
    tails: Mapping[str | None, LearnedTail],
    values: np.ndarray,
    members: Members,
    ci_prob: float | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the flat probabilities and their (2, observations) band: NaN without a tail."""
    prob = np.full(values.size, np.nan)
    band = None if ci_prob is None else np.full((2, values.size), np.nan)
    for label, tail in tails.items():
        where = members[label]
        own = values[where]
        finite = np.isfinite(own)
        # NaN and +inf get their answers from the caller; -inf is judged as the lowest value.
        judged = own if finite.all() else np.where(finite, own, tail.sample.lowest_value)
        prob[where] = tail.prob(judged)
        if band is not None and ci_prob is not None:
            lower, upper = tail.band(judged, ci_prob)
            # A cap, a constrained fit or a mean over a skewed posterior can lie outside its band.
            limits = np.array([np.minimum(lower, prob[where]), np.maximum(upper, prob[where])])
            limits[:, own == np.inf] = 0.0
            limits[:, np.isnan(own)] = np.nan
            band[:, where] = limits
    return prob, band


def _restore_fitted(
    prob: np.ndarray,
    band: np.ndarray | None,
    data: Grouped,
    reference: Grouped,
    request: TailRequest,
) -> None:
    """Judge the observations that were in the fit as members of the reference, not as new to it."""
    in_fit = data.flat_extra("in_fit") == 1
    members, values = reference.members(), data.flat()
    samples = _samples(reference, members, None, request)
    judged = {}
    for label, where in data.members().items():
        if label in samples and (sample := samples[label]).n:
            at = np.arange(values.size)[where]
            # A user's reference may be of other data, and its tail may end before these do.
            largest = sample.values.max()
            judged[label] = at[in_fit[at] & (values[at] <= largest + sample.tolerance(largest))]
    samples = {label: samples[label] for label in judged}
    choices = {label: first_choice(sample, request) for label, sample in samples.items()}
    tails = _learn_tails(samples, choices, request.tail_fraction)
    own_prob, own_band = _apply_tails(tails, values, judged, request.ci_prob)
    is_judged = ~np.isnan(own_prob)
    prob[is_judged] = own_prob[is_judged]
    if band is not None and own_band is not None:
        band[:, is_judged] = own_band[:, is_judged]


def _clear_other_side(prob: np.ndarray, band: np.ndarray | None, outward: np.ndarray) -> None:
    """Set p and its band to 1 off the side, and to NaN where the side is unknown."""
    prob[outward <= 0] = 1.0
    prob[np.isnan(outward)] = np.nan
    if band is not None:
        band[~np.isnan(band) & (outward <= 0)] = 1.0
        band[:, np.isnan(outward)] = np.nan
