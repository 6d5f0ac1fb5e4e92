"""Do the residuals resemble their neighbours in time?"""

from dataclasses import replace

import numpy as np

from pymc_surprisal.stats.residual_tests.evidence import Finding, Residuals, deviance, log_chi2_p
from pymc_surprisal.stats.residual_tests.timeline import Timeline

# Too small to matter.
LEAST_CORRELATION = 0.1
_LONGEST_LAG = 24
_CLEAR_DEVIANCE = 4
# The share of the level that the lags beyond 1 get, together.
_LATER_LAGS = 0.2
# A later lag is reported if neighbours correlate by less than this share of its correlation.
_SEASONAL_BELOW = 0.6


def alternation(timeline: Timeline, residuals: Residuals) -> float:
    """Return how much a negative correlation of neighbours inflates the tests of spread, or 1.

    Such a correlation is no fault. Leaving a point out moves its neighbours' expectation away
    from it wherever they share an effect, as in a group or under a Gaussian process.
    """
    scores = timeline.centred_steps(residuals.scores)
    r, n_pairs = timeline.correlation(scores, 1)
    if timeline.is_pooled or r > -LEAST_CORRELATION or r**2 * n_pairs < _CLEAR_DEVIANCE:
        return 1
    later = [timeline.correlation(scores, lag)[0] for lag in range(2, min(timeline.longest, 6))]
    return 1 + 2 * float(np.sum(np.square([r, *later])))


def autocorrelation(timeline: Timeline, residuals: Residuals) -> Finding | None:
    """Test for a positive correlation between neighbours, or at a seasonal lag."""
    scores = timeline.centred_steps(residuals.scores)
    lags = range(1, min(_LONGEST_LAG, timeline.longest // 3 + 1) + 1)
    log_ps = {}
    for lag in lags:
        r, n_pairs = timeline.correlation(scores, lag)
        if r >= LEAST_CORRELATION:
            share = 1 - _LATER_LAGS if lag == 1 else _LATER_LAGS / (len(lags) - 1)
            log_ps[lag] = log_chi2_p(float(deviance(r**2, n_pairs))) - np.log(2 * share)
    if not log_ps:
        return None
    lag = min(log_ps, key=log_ps.__getitem__)
    allowed_for = (*residuals.lags, *((timeline, each) for each in sorted({1, lag})))
    steps = timeline.centred_steps(residuals.clipped)
    near, far = (timeline.correlation(steps, each)[0] for each in (1, lag))
    is_seasonal = near < _SEASONAL_BELOW * far
    return Finding(
        "autocorrelation",
        "seasonal" if is_seasonal else "neighbours",
        log_ps[lag],
        far if is_seasonal else near,
        lambda: replace(residuals, lags=allowed_for),
        timeline.name,
        other=lag,
    )
