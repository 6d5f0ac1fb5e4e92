"""``patterns``: what the residuals share, as a table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Names, Scores, Seed
from pymc_surprisal.messages import listing
from pymc_surprisal.results.findings.read_residuals import Context, read_samples
from pymc_surprisal.results.findings.wording import describe
from pymc_surprisal.results.schema import as_scores, read_record, residuals_of
from pymc_surprisal.results.selection import Selection, select
from pymc_surprisal.stats.residual_tests.evidence import Finding
from pymc_surprisal.stats.residual_tests.stepwise import find_patterns
from pymc_surprisal.stats.tails.defaults import check_probability

_COLUMNS = ["variable", "pattern", "where", "start", "end", "p_value", "detail", "advice"]
_ALPHA = 0.05


def patterns(
    scores: Scores, *, var_names: Names | None = None, alpha: float = _ALPHA, random_seed: Seed = 0
) -> pd.DataFrame:
    """Find what the residuals share, to tell whether the points or the model are at fault.

    The residuals are tested against the fitted values, against time, and against every coordinate
    of the scores. So a column that the model lacks is tried after ``scores.assign_coords``. Dates
    also offer their hour, weekday, month and day of the year. A cause is reported once, without
    its echoes in other tests, and not at all if it is too small to matter.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score` or :func:`hampel` with ``residuals=True``, or of
        :func:`score_effects`. ``covariates=True`` in :func:`score` keeps the predictors in it.
    var_names : str or list of str, optional
        The observed variables to include, all by default. A leading ``~`` excludes one.
    alpha : float, default 0.05
        Bounds the chance of any row, over all the variables, under the right model.
    random_seed : int or Generator, default 0
        A count, a category or a censored value stands for a range of residuals, and is tested at
        a random place in it.

    Returns
    -------
    DataFrame
        A row for each finding, the likeliest cause first, and none for a model that fits.
        ``pattern`` is ``"outliers"``, ``"trend"``, ``"spread"``, ``"autocorrelation"``,
        ``"stretch"``, ``"subgroup"``, ``"width"``, ``"skew"``, ``"tails"`` or ``"zeros"``.
        ``where`` names the covariate, dim or group, and ``start`` and ``end`` are the first and
        last label of a stretch. ``p_value`` is corrected for all that was tried. ``detail`` says
        how large the pattern is, and ``advice`` what to try.

    Raises
    ------
    ValueError
        If the scores have no residuals, or are those of ``joint`` groups.

    See Also
    --------
    plot_residuals : The same residuals as a picture.
    summary : The most surprising observations.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_surprisal as ps
    >>> y = np.random.default_rng(1).normal(size=200)
    >>> y[120:150] += 6
    >>> with pm.Model(coords={"day": range(200)}):
    ...     _ = pm.Normal("y", 0.0, 1.0, observed=y, dims="day")
    ...     scores = ps.score(None, residuals=True, progressbar=False)
    >>> ps.patterns(scores)[["pattern", "where", "start", "end"]]
       pattern where start  end
    0  stretch   day   120  149
    """
    check_probability("alpha", alpha)
    scores = as_scores(scores)
    selections = select(scores, var_names)
    if grouped := [each.name for each in selections if _is_joint(scores, each)]:
        raise ValueError(
            f"The scores of {listing(grouped)} are of joint groups, whose residuals depend on "
            "each other even under the right model. For patterns, score without joint."
        )
    found = sorted(
        _findings(scores, selections, float(alpha), random_seed),
        key=lambda pair: (pair[0].pattern != "outliers", pair[0].log_p),
    )
    rows = [row for finding, context in found for row in describe(finding, context)]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    text = dict.fromkeys(["variable", "pattern", "where", "detail", "advice"], str)
    return table.astype({"p_value": float} | text)


def stretches(scores: xr.Dataset, name: str, random_seed: Seed) -> list[tuple[str, xr.DataArray]]:
    """Return a variable's stretches: what each runs along, and a mask like the residuals."""
    (selection,) = select(scores, name)
    if _is_joint(scores, selection):
        return []
    residual, masks = residuals_of(scores, name)[0], []
    for finding, context in _findings(scores, [selection], _ALPHA, random_seed):
        if finding.pattern == "stretch":
            mask = np.zeros(residual.shape, dtype=bool)
            mask.flat[context.places[finding.parts[0].rows]] = True
            masks.append((finding.source, residual.copy(data=mask)))
    return masks


def _is_joint(scores: xr.Dataset, selection: Selection) -> bool:
    residual, joint = residuals_of(scores, selection.name)[0], read_record(scores)["joint"] or ()
    within = set(residual.dims) - set(selection.dims)
    return selection.has("group_size") or bool(within.intersection(joint))


def _findings(
    scores: xr.Dataset, selections: list[Selection], alpha: float, random_seed: Seed
) -> Iterator[tuple[Finding, Context]]:
    """Test each sample at an equal share of ``alpha``."""
    contexts = [one for each in selections for one in read_samples(scores, each, random_seed)]
    for context in contexts:
        for finding in find_patterns(context.sample, alpha / len(contexts)):
            yield finding.among(len(contexts)), context
