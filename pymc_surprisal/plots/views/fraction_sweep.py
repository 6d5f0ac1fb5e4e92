"""The scores refitted at a range of tail fractions."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.api.rescore import KEEP, rescore
from pymc_surprisal.messages import SurprisalWarning
from pymc_surprisal.plots.views.tail_curves import fits_by_group, selected_groups
from pymc_surprisal.results.schema import read_settings
from pymc_surprisal.results.selection import Selection
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.defaults import DEFAULT_FRACTIONS, fraction_for

_FRACTIONS = (0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)


@dataclass(frozen=True)
class Sweep:
    """What each fraction makes of one variable.

    Attributes
    ----------
    current : float
        The fraction that the scores have now.
    shapes : DataFrame
        A row per fraction and a column per selected group. NaN where no tail was fitted.
    flagged, kept, left_out : ndarray
        The number of flags at each fraction, how many of those the scores have now, and how many
        are at observations that were left out of the fit. The last is None without any.
    sliced : bool
        Whether the scores have lost observations since their own tail was fitted.
    """

    current: float
    shapes: pd.DataFrame
    flagged: np.ndarray
    kept: np.ndarray
    left_out: np.ndarray | None
    sliced: bool


def sweep_fractions(scores: xr.Dataset, selections: list[Selection]) -> list[Sweep]:
    """Refit all the variables together, since with ``fdr`` they share one cut-off."""
    settings = read_settings(scores)
    level = settings.fdr or settings.alpha
    fits: list[dict[float, pd.DataFrame]] = [{} for _ in selections]
    flags: list[dict[float, np.ndarray]] = [{} for _ in selections]
    currents = [_current_fraction(scores, selection, settings) for selection in selections]
    # The setting itself comes last, and takes the place of an equal fraction.
    fractions: list[Any] = [*(each for each in _FRACTIONS if each >= level), KEEP]
    for fraction in fractions:
        with warnings.catch_warnings():
            # They would be about fractions that the user did not ask for. The plot marks them.
            warnings.simplefilter("ignore", SurprisalWarning)
            refitted = rescore(scores, tail_fraction=fraction, ci_prob=None)
        for number, selection in enumerate(selections):
            if fraction is KEEP and _has_two_fractions(scores, selection, settings):
                continue
            at = fraction if isinstance(fraction, float) else currents[number]
            fits[number][at] = fits_by_group(refitted, selection.name)
            anomaly = refitted[f"{selection.name}_anomaly"].variable
            flags[number][at] = selection.spread(anomaly, selection.dims).ravel()
    return [_collect(scores, *each) for each in zip(selections, currents, fits, flags, strict=True)]


def _has_two_fractions(scores: xr.Dataset, selection: Selection, settings: Settings) -> bool:
    """Tell whether some groups have the default fraction of "gpd", and others that of "robust"."""
    methods = set(fits_by_group(scores, selection.name)["tail"])
    return settings.tail_fraction is None and methods >= DEFAULT_FRACTIONS.keys()


def _current_fraction(scores: xr.Dataset, selection: Selection, settings: Settings) -> float:
    """Return the fraction that the scores have, by the method that most of their groups use."""
    fits = fits_by_group(scores, selection.name)
    fits = fits[fits["tail"].isin(list(DEFAULT_FRACTIONS))]
    if fits.empty:
        is_robust = settings.tail == "robust" or settings.fdr is not None
        return fraction_for("robust" if is_robust else "gpd", settings.tail_fraction)
    method = fits["tail"].mode()[0]
    if method == "robust" and settings.tail_fraction is None:
        return float(fits.loc[fits["tail"] == method, "share"].median())
    return fraction_for(method, settings.tail_fraction)


def _collect(
    scores: xr.Dataset,
    selection: Selection,
    current: float,
    fits: dict[float, pd.DataFrame],
    flags_at: dict[float, np.ndarray],
) -> Sweep:
    """Gather one variable's fits and flags, both keyed by fraction."""
    flags = [flags_at[fraction] for fraction in sorted(fits)]
    groups = list(selected_groups(scores, selection))
    shapes = pd.DataFrame({fraction: fit["shape"] for fraction, fit in fits.items()}, index=groups)
    stored = fits_by_group(scores, selection.name)["n"][groups]
    now, left_out = selection.field("anomaly"), selection.left_out()
    return Sweep(
        current,
        shapes.T.sort_index(),
        flagged=np.array([each.sum() for each in flags]),
        kept=np.array([(each & now).sum() for each in flags]),
        left_out=np.array([(each & left_out).sum() for each in flags]) if left_out.any() else None,
        sliced=any((fit["n"][groups] != stored).any() for fit in fits.values()),
    )
