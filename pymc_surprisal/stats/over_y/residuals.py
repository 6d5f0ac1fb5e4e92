"""Quantile residuals (Dunn and Smyth, 1996): each value's place in its f, on the Normal scale."""

import numpy as np

from pymc_surprisal.stats.over_y.cdf import LOG_HALF, normal_score
from pymc_surprisal.stats.over_y.question import Answers


def residuals_from(answers: Answers, censoring: np.ndarray | int) -> Answers:
    """Return the residuals, their bounds and the one-sided probabilities, from the CDF's answers.

    ``censoring`` is 1 where a value stands for all above it too, and -1 for all below it. A value
    with a mass stands for a range of the CDF, and its residual is that of the range's midpoint.
    """
    below, at, above = (answers[f"log_{place}"] for place in ("below", "at", "above"))
    with np.errstate(invalid="ignore"):  # NaN marks the gaps.
        at = np.logaddexp(at, np.select([censoring == 1, censoring == -1], [above, below], -np.inf))
        below = np.where(censoring == -1, -np.inf, below)
        above = np.where(censoring == 1, -np.inf, above)
        half = at + LOG_HALF
        up_to, from_here = np.logaddexp(below, at), np.logaddexp(at, above)
        middle = normal_score(np.logaddexp(below, half), np.logaddexp(half, above))
        one_sided = np.exp(np.minimum(up_to, from_here))
    multimodal = np.where(censoring == 0, answers["multimodal_side_prob"], np.nan)
    has_side = (below >= from_here) | (up_to < above)
    side_prob = np.where(has_side, np.where(np.isnan(multimodal), one_sided, multimodal), 1)
    return {
        "residual": middle,
        "residual_lower": normal_score(below, from_here),
        "residual_upper": normal_score(up_to, above),
        "assumed_side_prob": np.where(np.isnan(middle), np.nan, side_prob),
        "zero_prob": answers["zero_prob"],
        "fitted": answers["fitted"],
    }
