"""``rescore``: new tail probabilities and flags from the surprisals already computed."""

from dataclasses import replace
from enum import Enum
from typing import Any

import xarray as xr

from pymc_surprisal.aliases import By, Scores, Side, Tail
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.results import schema
from pymc_surprisal.results.assemble import Prepared, Scored, build_scores
from pymc_surprisal.results.reference import check_same_grouping, tail_source
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.estimators import TailFit
from pymc_surprisal.stats.z_scores import normal_prob
from pymc_surprisal.utils.labels.groupby import by_variable, find_groups


class _Keep(Enum):
    KEEP = "keep"

    def __repr__(self) -> str:
        return "<keep>"


KEEP = _Keep.KEEP


def rescore(
    scores: Scores,
    *,
    tail: Tail | _Keep | None = KEEP,
    tail_fraction: float | _Keep | None = KEEP,
    by: By | _Keep = KEEP,
    alpha: float | _Keep | None = KEEP,
    fdr: float | _Keep | None = KEEP,
    ci_prob: float | _Keep | None = KEEP,
    side: Side | _Keep | None = KEEP,
) -> xr.Dataset:
    """Change the tail or the flags of existing scores, without evaluating the model.

    A setting that is left out is kept, and ``None`` returns one to its default.

    Parameters
    ----------
    scores : Dataset or DataTree
        The result of :func:`score`, :func:`hampel` or ``rescore``. If it was narrowed with
        ``sel``, the tail is learned from what remains. If it was made against a reference, the
        tail still comes from that reference.
    tail : {"auto", "empirical", "gpd", "robust", "assumed"}, optional
        See :func:`score`. ``"assumed"`` is available only where ``score`` computed it.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to.
    by : str, array_like, list of these, or mapping, optional
        Gives each group its own tail; see :func:`tail_prob`.
    alpha : float, optional
        Flag the probabilities below this. Giving it clears ``fdr``.
    fdr : float, optional
        Flag by Benjamini-Hochberg at this false discovery rate, in place of ``alpha``.
    ci_prob : float, optional
        The probability of a band around each tail probability.
    side : {"high", "low"}, optional
        Flag only values above, or only below, their median. The scores need residuals.

    Returns
    -------
    Dataset
        New scores. ``scores`` itself is not changed.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.random.default_rng(1).normal(size=1000)
    >>> y[500] = 15
    >>> scores = ps.hampel(y, bandwidth=50)
    >>> np.flatnonzero(ps.rescore(scores, fdr=0.05)["y_anomaly"])
    array([500])
    """
    scores = schema.as_scores(scores)
    names = schema.scored_names(scores)
    given = {"tail": tail, "tail_fraction": tail_fraction, "by": by}
    given |= {"alpha": alpha, "fdr": fdr, "ci_prob": ci_prob, "side": side}
    settings = _updated(schema.read_settings(scores), given)
    if by is KEEP:
        # The stored keys hold even where slicing has dropped or shifted the coordinates.
        each_by = {name: schema.stored_keys(scores, name) for name in names}
    else:
        each_by = by_variable(by, names)
    variables = {}
    for name in names:
        if settings.referenced and by is not KEEP and each_by[name] is not None:
            check_same_grouping(scores, name, each_by[name])
        variables[name] = _recover(scores, name, each_by[name], settings)
    return _with_additions(build_scores(variables, settings), scores)


def _updated(settings: Settings, given: dict[str, Any]) -> Settings:
    """Apply the arguments of ``rescore`` to the settings."""
    if given["alpha"] not in (KEEP, None) and given["fdr"] is KEEP:
        given = given | {"fdr": None}
    defaults = Settings()
    changes = {
        key: getattr(defaults, key) if value is None else value
        for key, value in given.items()
        if value is not KEEP
    }
    return replace(settings, **changes)


def _recover(scores: xr.Dataset, name: str, by: Any, settings: Settings) -> Prepared:
    """Read back from the scores what the model had given for one variable."""
    surprisal = scores[f"{name}_surprisal"]
    if settings.side is not None:
        schema.residuals_of(scores, name)  # refuses scores that have lost any part of them
    known = _stored_assumed(scores, name) if settings.density is not None else None

    def assumed() -> xr.DataArray:
        if settings.density is None:
            return normal_prob(surprisal)
        if known is None:
            raise AssumedUnavailable(
                f"score did not compute tail='assumed' for {name!r}, and rescore has no model; "
                "call score(idata, model, tail='assumed') first."
            )
        return known

    groups = find_groups(by, surprisal, repr(name))
    reference = tail_source(scores, name) if settings.referenced else None
    if reference is not None and groups is None:
        reference = replace(reference, groups=None)
    extras = schema.extras(scores, name) | schema.tail_extras(scores, name)
    scored = Scored(scores.get(name), surprisal, scores.get(f"{name}_pareto_k"), assumed, extras)
    return Prepared(scored, groups, reference, known)


def _stored_assumed(scores: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the model's two-sided probabilities, if the scores have them."""
    if f"{name}_assumed_prob" in scores:
        return scores[f"{name}_assumed_prob"]
    prob = scores[f"{name}_tail_prob"].copy(deep=False)
    if prob.attrs.get("tail") != "assumed" or schema.read_record(scores)["side"] is not None:
        return None
    prob.attrs = {key: value for key, value in prob.attrs.items() if key not in TailFit._fields}
    return prob


def _with_additions(rescored: xr.Dataset, scores: xr.Dataset) -> xr.Dataset:
    """Carry over the variables, coordinates and attrs that the user has added."""
    recorded = schema.read_record(scores)["variables"]
    ours = [each for name in recorded for each in schema.reserved_names(name)]
    additions = scores.drop_vars([*ours, *rescored.variables], errors="ignore")
    combined = rescored.assign_coords(additions.coords).assign(additions.data_vars)
    return combined.assign_attrs(scores.attrs | rescored.attrs)
