"""The scores refitted at a range of tail fractions."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.messages import SurprisalWarning
from pymc_surprisal.plots.views.survival import fits_by_group, selected_groups
from pymc_surprisal.scores.layout import read_settings
from pymc_surprisal.scores.rescoring import rescore
from pymc_surprisal.scores.selection import Selection
from pymc_surprisal.scores.settings import Settings
from pymc_surprisal.tails.options import DEFAULT_FRACTIONS, fraction_for

_FRACTIONS = (0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)


@dataclass(frozen=True)
class Sweep:
    """What each fraction makes of one variable.

    Attributes
    ----------
    shapes : DataFrame
        A row per fraction and a column per selected group. NaN where no tail was fitted.
    flagged, kept : ndarray
        The number of flags at each fraction, and how many of those the scores have now.
    sliced : bool
        Whether the scores have lost observations since their own tail was fitted.
    """

    shapes: pd.DataFrame
    flagged: np.ndarray
    kept: np.ndarray
    sliced: bool


def current_fraction(settings: Settings) -> float:
    automatic = "gpd" if settings.fdr is None else "robust"
    method = settings.tail if settings.tail in DEFAULT_FRACTIONS else automatic
    return fraction_for(method, settings.tail_fraction)


def sweep_fractions(scores: xr.Dataset, selections: list[Selection]) -> list[Sweep]:
    """Refit all the variables together, since with ``fdr`` they share one cut-off."""
    settings = read_settings(scores)
    level = settings.fdr or settings.alpha
    fractions = sorted(each for each in {*_FRACTIONS, current_fraction(settings)} if each >= level)
    fits: list[dict[float, pd.DataFrame]] = [{} for _ in selections]
    flags: list[list[np.ndarray]] = [[] for _ in selections]
    for fraction in fractions:
        with warnings.catch_warnings():
            # They would be about fractions that the user did not ask for. The plot marks them.
            warnings.simplefilter("ignore", SurprisalWarning)
            refitted = rescore(scores, tail_fraction=fraction, ci_prob=None)
        for selection, own_fits, own_flags in zip(selections, fits, flags, strict=True):
            own_fits[fraction] = fits_by_group(refitted, selection.name)
            anomaly = refitted[f"{selection.name}_anomaly"].variable
            own_flags.append(selection.spread(anomaly, selection.dims).ravel())
    return [_collect(scores, *each) for each in zip(selections, fits, flags, strict=True)]


def _collect(
    scores: xr.Dataset,
    selection: Selection,
    fits: dict[float, pd.DataFrame],
    flags: list[np.ndarray],
) -> Sweep:
    groups = list(selected_groups(scores, selection))
    shapes = pd.DataFrame({fraction: fit["shape"] for fraction, fit in fits.items()}, index=groups)
    stored = fits_by_group(scores, selection.name)["n"][groups]
    now = selection.field("anomaly")
    return Sweep(
        shapes.T,
        flagged=np.array([each.sum() for each in flags]),
        kept=np.array([(each & now).sum() for each in flags]),
        sliced=any((fit["n"][groups] != stored).any() for fit in fits.values()),
    )
