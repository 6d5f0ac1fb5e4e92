"""The tail probabilities of one variable: split into groups, learn each tail, apply it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_surprisal.stats.tails.auto import NO_TAIL, Choice, TailRequest, choose_methods
from pymc_surprisal.stats.tails.defaults import TAIL_EXTRAS
from pymc_surprisal.stats.tails.estimators import EmpiricalTail, ParetoTail, Tail, TailFit
from pymc_surprisal.stats.tails.excesses import Sample, relative_rounding
from pymc_surprisal.stats.tails.gpd_mle import fit_pareto
from pymc_surprisal.stats.tails.robust import robust_tail
from pymc_surprisal.utils.labels.groupby import MISSING_KEY, Groups

Members = Mapping[str | None, np.ndarray | slice]


@dataclass(frozen=True)
class Grouped:
    """Surprisals and, with ``by``, their groups."""

    surprisal: xr.DataArray
    groups: Groups | None = None
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)

    def flat(self) -> np.ndarray:
        return np.asarray(self.surprisal.values, dtype=np.float64).ravel()

    @cached_property
    def flat_extras(self) -> dict[str, np.ndarray]:
        """The extras that bear on the tail, in the order of ``flat``."""
        sizes = dict(self.surprisal.sizes)
        known = {end: self.extras[end].variable for end in TAIL_EXTRAS if end in self.extras}
        return {end: each.set_dims(sizes).values.ravel() for end, each in known.items()}

    def members(self) -> Members:
        """The flat positions of each group. Without ``by`` the one group is labelled None."""
        if self.groups is None:
            return {None: slice(None)}
        return dict(self.groups.members(self.surprisal).items())


@dataclass(frozen=True)
class Estimate:
    """Probabilities shaped like the surprisals, and how they came about."""

    prob: np.ndarray
    band: np.ndarray | None  # lower and upper, along a leading axis
    fits: dict[str | None, TailFit]
    assumed: xr.DataArray | None  # the model's own probabilities, if they had to be fetched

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
        return attrs


def estimate(data: Grouped, request: TailRequest, reference: Grouped | None = None) -> Estimate:
    """Judge each surprisal by the tail of its group, in the data or in the reference."""
    if not data.surprisal.size:
        raise ValueError(f"There is nothing to score: {request.subject} is empty.")
    values, members = data.flat(), data.members()
    if MISSING_KEY in members and not np.isnan(values[members[MISSING_KEY]]).all():
        raise ValueError(
            f"by has missing keys (NaN or None) at observed values of {request.subject}. Fill "
            "them in, with a key of their own if they belong to no group."
        )
    members = {label: where for label, where in members.items() if label != MISSING_KEY}
    samples = _samples(data, members, reference, request.counts)
    choices, assumed = choose_methods(samples, request, _uneven(data, members, reference))
    tails = _learn_tails(samples, choices)

    prob, band = _apply_tails(tails, values, members, request.ci_prob)
    if assumed is not None:
        own = assumed.transpose(*data.surprisal.dims).values.ravel()
        for label, where in members.items():
            if choices[label].method == "assumed":
                prob[where] = own[where]
    prob[np.isnan(values)] = np.nan
    prob[values == np.inf] = 0.0

    fits = {label: TailFit(choice.method, samples[label].n) for label, choice in choices.items()}
    # n also counts the points that a tail has set aside.
    fits |= {label: tail.fit._replace(n=samples[label].n) for label, tail in tails.items()}
    shape = data.surprisal.shape
    return Estimate(
        prob.reshape(shape), None if band is None else band.reshape(2, *shape), fits, assumed
    )


def _samples(
    data: Grouped, members: Members, reference: Grouped | None, counts: bool | None
) -> dict[str | None, Sample]:
    source = data if reference is None else reference
    values, left_out = source.flat(), source.flat_extras.get("left_out")
    known = members if reference is None else reference.members()
    rounding = max(relative_rounding(each.surprisal.dtype) for each in (data, source))
    samples = {}
    for label in members:
        where = known.get(label, slice(0))
        unseen = None if left_out is None else left_out[where] == 1
        samples[label] = Sample(values[where], rounding, reference is not None, counts, unseen)
    return samples


def _uneven(data: Grouped, members: Members, reference: Grouped | None) -> list[str | None]:
    """The groups whose joint surprisals, with the reference's, differ in their number of values."""
    sizes: dict[str | None, set[float]] = {label: set() for label in members}
    for each in filter(None, (data, reference)):
        if (size := each.flat_extras.get("group_size")) is not None:
            is_scored = ~np.isnan(each.flat())
            for label, where in each.members().items():
                sizes.get(label, set()).update(size[where][is_scored[where]].tolist())
    return [label for label, found in sizes.items() if len(found) > 1]


def _learn_tails(
    samples: Mapping[str | None, Sample], choices: Mapping[str | None, Choice]
) -> dict[str | None, Tail]:
    tails: dict[str | None, Tail] = {}
    to_fit = {}
    for label, (method, excesses) in choices.items():
        if method == "empirical":
            tails[label] = EmpiricalTail(samples[label].fitted)
        elif excesses is not None and method == "robust":
            tails[label] = robust_tail(samples[label], excesses.fraction)
        elif excesses is not None:
            to_fit[label] = excesses
    # A tail with an end would call a new or left-out point beyond it impossible.
    may_end = not any(sample.fitted.is_reference for sample in samples.values())
    fits = fit_pareto([excesses.values for excesses in to_fit.values()], negative_shape=may_end)
    for (label, excesses), (scale, shape) in zip(to_fit.items(), fits.tolist(), strict=True):
        tails[label] = ParetoTail(samples[label].fitted, excesses, scale, shape)
    return tails


def _apply_tails(
    tails: Mapping[str | None, Tail], values: np.ndarray, members: Members, ci_prob: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    prob = np.full(values.size, np.nan)
    band = None if ci_prob is None else np.full((2, values.size), np.nan)
    for label, tail in tails.items():
        where = members[label]
        own = values[where]
        finite = np.isfinite(own)
        # NaN and +inf get their answers from the caller; -inf is judged as the lowest value.
        judged = own if finite.all() else np.where(finite, own, tail.sample.values.min())
        prob[where] = tail.prob(judged)
        if band is not None and ci_prob is not None:
            lower, upper = tail.band(judged, ci_prob)
            # A cap, a constrained fit or a mean over a skewed posterior can lie outside its band.
            limits = np.array([np.minimum(lower, prob[where]), np.maximum(upper, prob[where])])
            limits[:, own == np.inf] = 0.0
            limits[:, np.isnan(own)] = np.nan
            band[:, where] = limits
    return prob, band
