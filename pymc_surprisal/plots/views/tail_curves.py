"""The empirical and the fitted survival function of each group's surprisals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.api.tail_prob import tail_prob
from pymc_surprisal.results.assemble import are_counts
from pymc_surprisal.results.schema import group_keys, read_settings, tail_fits, tail_surprisals
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.auto import TailRequest, choose_methods
from pymc_surprisal.stats.tails.excesses import Sample, relative_rounding
from pymc_surprisal.stats.tails.gpd_mle import survival
from pymc_surprisal.stats.tails.sides import outwards

# Where a curve is evaluated, as shares of its length: dense enough on a linear and a log axis.
_GRID = np.linspace(0, 1, 301)[1:] ** 4


@dataclass(frozen=True)
class Survival:
    """One group's tail.

    Attributes
    ----------
    group : str
        Its label, which is empty without ``by``.
    fit : Series
        Its row of ``tail_fits``.
    rows : ndarray
        Its selected scores that have a finite surprisal, and with a ``side`` lie on it.
    total : int
        How many there are on both sides.
    surprisal : ndarray
        The sample in ascending order: the reference's, or else that of ``rows``. It goes on past
        the end of a reference as far as the new observations do.
    empirical, fitted : ndarray
        The share of the sample at or above each surprisal, and the tail probability there. NaN
        where there is none.
    """

    group: str
    fit: pd.Series
    rows: np.ndarray
    total: int
    surprisal: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted survival from the threshold on, as the vertices of a line."""
        threshold, share = self.fit["threshold"], self.fit["share"]
        known = self.fitted > 0
        at, prob = np.append(threshold, self.surprisal[known]), np.append(share, self.fitted[known])
        if self.fit["tail"] != "gpd" or at.size == 1:
            return at, prob
        # Chords between the last few surprisals would put corners into a smooth curve.
        excess = (at[-1] - threshold) * _GRID
        between = share * survival(excess, self.fit["scale"], self.fit["shape"])
        at, prob = np.append(at, threshold + excess), np.append(prob, between)
        order = np.argsort(at)
        return at[order], prob[order]


def selected_groups(scores: xr.Dataset, selection: Selection) -> dict[str, np.ndarray]:
    """Return the rows of each group that has scores in the selection."""
    rows = np.flatnonzero(~np.isnan(selection.field("tail_prob")))
    keys = group_keys(scores, selection.name)
    if keys is None:
        return {"": rows}
    members = _members(selection.spread(keys.variable, selection.dims).ravel()[rows])
    known = tail_fits(scores, selection.name).index
    return {group: rows[members[group]] for group in known if group in members}


def fits_by_group(scores: xr.Dataset, name: str) -> pd.DataFrame:
    """Return ``tail_fits``, labelled like ``selected_groups``."""
    fits = tail_fits(scores, name)
    return fits if fits.index.name else fits.set_axis([""])


def judged_surprisals(scores: xr.Dataset, selection: Selection) -> np.ndarray:
    """Return the selected surprisals on the scale of the tail's threshold: -inf off a ``side``."""
    surprisal = tail_surprisals(scores, selection.name).variable
    return selection.spread(surprisal, selection.dims).ravel()


def survivals(scores: xr.Dataset, selection: Selection) -> Iterator[Survival]:
    """Compute the curves of each group that has something to draw."""
    fits = fits_by_group(scores, selection.name)
    surprisal, prob = judged_surprisals(scores, selection), selection.field("tail_prob")
    reference = _reference_by_group(scores, selection.name)
    settings = read_settings(scores)
    counts = are_counts(selection.whole.get(selection.name), settings)
    for group, members in selected_groups(scores, selection).items():
        total = int(np.count_nonzero(surprisal[members] < np.inf))
        rows = members[np.isfinite(surprisal[members])]
        rows = rows[np.argsort(surprisal[rows])]
        fit, at = fits.loc[group], surprisal[rows]
        if group in reference and np.isfinite(reference[group]).any():
            at, empirical = _reference_curve(reference[group].values, at)
            fitted = _reference_tail(reference[group], at, fit, settings, counts)
        elif rows.size:
            empirical, fitted = _share_at_least(at, total), prob[rows]
        else:
            continue
        # An empirical tail would only be compared with itself, and a GPD starts at its threshold.
        unfitted = (fit["tail"] == "empirical") | (at <= fit["threshold"])
        yield Survival(group, fit, rows, total, at, empirical, np.where(unfitted, np.nan, fitted))


def _share_at_least(sample: np.ndarray, total: int) -> np.ndarray:
    """Return the share of ``total`` observations at or above each value. The rest lie lower."""
    return tail_prob(sample, tail="empirical") * (sample.size / total)


def _members(keys: np.ndarray) -> dict[str, np.ndarray]:
    return pd.Series(keys).groupby(keys).indices


def _reference_by_group(scores: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Split the reference's surprisals by group. Empty without a reference."""
    if not read_settings(scores).referenced:
        return {}
    reference = tail_surprisals(scores, name, of_reference=True)
    if "group" not in reference.coords:
        return {"": reference}
    members = _members(reference["group"].values)
    return {group: reference[where] for group, where in members.items()}


def _reference_curve(reference: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a reference's ordered surprisals and their shares, with NaN on to the last new one."""
    sample = np.sort(reference[np.isfinite(reference)])
    beyond = sample[-1] + (new.max(initial=sample[-1]) - sample[-1]) * _GRID
    empirical = np.append(_share_at_least(sample, reference.size), np.full(beyond.size, np.nan))
    return np.append(sample, beyond.astype(sample.dtype)), empirical


def _reference_tail(
    reference: xr.DataArray, at: np.ndarray, fit: pd.Series, settings: Settings, counts: bool | None
) -> np.ndarray:
    """Evaluate a reference's tail, of which the scores store only the new observations' p."""
    if fit["tail"] == "gpd":
        excess = np.maximum(at - fit["threshold"], 0, dtype=float)
        return fit["share"] * survival(excess, fit["scale"], fit["shape"])
    if fit["tail"] != "robust":
        return np.full(at.size, np.nan)
    # An average over many GPDs has no parameters to store, so it is learned again.
    values, outward = reference.values.astype(float), None
    if settings.side is not None:
        outward = outwards(reference["inner_residual"].values, settings.side)
        values[outward <= 0] = at[0]
    rounding = relative_rounding(reference.dtype)
    sample = Sample(values, rounding, is_reference=True, counts=counts, outward=outward)
    request = TailRequest("the reference", xr.DataArray, "robust", settings.tail_fraction)
    tail = choose_methods({None: sample}, request)[0][None].robust
    return np.full(at.size, np.nan) if tail is None else tail.prob(at.astype(float))
