"""What was expected in place of each value, and its residual, laid out like the data."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.pipeline.options import ScoringOptions
from pymc_surprisal.stats.over_y.expectations import Expectations
from pymc_surprisal.stats.over_y.question import Answers, Question
from pymc_surprisal.stats.over_y.residuals import residuals_from

Extras = dict[str, xr.DataArray]
"""Results by their suffix, such as ``"residual"`` for ``y_residual``."""

_INTERVAL = ("expected", "expected_lower", "expected_upper")
# Released calls produce these too, so they give way to a variable of the user's with their name.
_OPTIONAL = ("expected_mean", "censored")


def expected_values(
    parts: Sequence[Expectations], options: ScoringOptions, needs_assumed: bool
) -> tuple[Extras, Extras]:
    """Return what ``interval`` and ``residuals`` add to the scores, and then the optional results.

    With ``needs_assumed``, the same integrals give the model's own probabilities.
    """
    levels: tuple[float, ...] = ()
    if options.interval is not None:
        levels = 0.5, (1 - float(options.interval)) / 2, (1 + float(options.interval)) / 2
    question = Question(probability=needs_assumed, levels=levels, cdf=options.residuals)
    try:
        by_part = [_labelled(part, question) for part in parts]
    except AssumedUnavailable as error:
        option, needed = ("interval", "quantiles") if levels else (options.residuals_option, "CDF")
        raise ValueError(
            f"{option} needs the {needed} of each observation. {error} Leave {option} out, or "
            "leave that variable out with `var_names`."
        ) from error
    ends = dict.fromkeys(end for part in by_part for end in part)
    found = {end: joined([part[end] for part in by_part if end in part]) for end in ends}
    for end in _without_meaning(found):
        del found[end]
    if levels:
        found["expected"].attrs["interval"] = float(options.interval or 0)
    if "censored" in found:
        found["censored"] = found["censored"].fillna(0).astype("int8")
    optional = {end: found.pop(end) for end in _OPTIONAL if end in found}
    return found, optional


def joined(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join the results of a variable's parts, each of which is NaN outside its own observations."""
    if len(parts) == 1:
        return parts[0]
    return parts[0].copy(data=np.fmax.reduce([part.values for part in parts]))


def _labelled(part: Expectations, question: Question) -> Extras:
    found: Answers = {}
    if part.uncensored is not None:
        found["censored"] = part.uncensored.censoring
    if question.describes_values:
        answers = part.describe(question)
        quantiles = (answers[name] for name in question.quantile_names)
        found |= dict(zip(_INTERVAL, quantiles, strict=False), expected_mean=answers["mean"])
        if question.cdf:
            found |= residuals_from(answers, found.get("censored", 0))
    return {end: part.likelihood.label_numbers(values) for end, values in found.items()}


def _without_meaning(found: Extras) -> list[str]:
    """Name the results that say nothing of this kind of data."""
    ends = []
    is_discrete = "expected_mean" in found and bool(found["expected_mean"].notnull().any())
    if "expected_mean" in found and not is_discrete:
        ends.append("expected_mean")
    if "residual" not in found:
        return ends
    if not (is_discrete or (found["residual_lower"] < found["residual_upper"]).any()):
        ends += ["residual_lower", "residual_upper"]
    # A censored zero stands for other values too, so the zeros cannot be counted.
    if "censored" in found or not (found["zero_prob"] > 0).any():
        ends.append("zero_prob")
    return ends
