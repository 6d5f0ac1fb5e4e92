"""The empirical and the fitted survival function of each group's surprisals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Tail
from pymc_surprisal.api.tail_prob import tail_prob
from pymc_surprisal.results.schema import group_keys, read_settings, reference_surprisals, tail_fits
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.stats.tails.defaults import DEFAULT_FRACTIONS
from pymc_surprisal.stats.tails.gpd_mle import survival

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
        Its selected scores that have a finite surprisal.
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


def survivals(scores: xr.Dataset, selection: Selection) -> Iterator[Survival]:
    """Compute the curves of each group that has something to draw."""
    fits = fits_by_group(scores, selection.name)
    surprisal, prob = selection.field("surprisal"), selection.field("tail_prob")
    reference = _reference_by_group(scores, selection.name)
    fraction = read_settings(scores).tail_fraction
    for group, rows in selected_groups(scores, selection).items():
        rows = rows[np.isfinite(surprisal[rows])]
        rows = rows[np.argsort(surprisal[rows])]
        fit = fits.loc[group]
        if group in reference:
            curves = _of_reference(reference[group], surprisal[rows], fit["tail"], fraction)
        elif rows.size:
            curves = surprisal[rows], tail_prob(surprisal[rows], tail="empirical"), prob[rows]
        else:
            continue
        at, empirical, fitted = curves
        # An empirical tail would only be compared with itself, and a GPD starts at its threshold.
        unfitted = (fit["tail"] == "empirical") | (at <= fit["threshold"])
        yield Survival(group, fit, rows, at, empirical, np.where(unfitted, np.nan, fitted))


def _members(keys: np.ndarray) -> dict[str, np.ndarray]:
    return pd.Series(keys).groupby(keys).indices


def _reference_by_group(scores: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Split the reference's surprisals by group. Empty without a reference."""
    reference = reference_surprisals(scores, name)
    if reference is None:
        return {}
    if "group" not in reference.coords:
        return {"": reference}
    members = _members(reference["group"].values)
    return {group: reference[where] for group, where in members.items()}


def _of_reference(
    reference: xr.DataArray, new: np.ndarray, method: str, fraction: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate a reference's tail: the surprisals, their empirical shares and their probabilities.

    The scores store the probabilities of the new observations only.
    """
    sample = np.sort(reference.values)
    overshoot = new.max(initial=sample[-1]) - sample[-1]
    beyond = sample[-1] + overshoot * _GRID
    at = np.append(sample, beyond.astype(sample.dtype))
    empirical = np.append(tail_prob(sample, tail="empirical"), np.full(beyond.size, np.nan))
    if method not in DEFAULT_FRACTIONS:
        return at, empirical, np.full(at.size, np.nan)
    if method == "gpd" and "left_out" in reference.coords:
        sample = reference.values[~reference["left_out"].values.astype(bool)]
    return (
        at,
        empirical,
        tail_prob(at, tail=cast(Tail, method), tail_fraction=fraction, reference=sample),
    )
