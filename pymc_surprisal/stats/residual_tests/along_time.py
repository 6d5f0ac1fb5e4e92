"""Do the residuals resemble their neighbours in time?"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_surprisal.stats.residual_tests.evidence import Finding, Residuals, deviance, log_chi2_p

# Too small to matter.
LEAST_CORRELATION = 0.1
_LONGEST_LAG = 24
_FEWEST_PAIRS = 8
# The share of the level that the lags beyond 1 get, together.
_LATER_LAGS = 0.2


@dataclass(frozen=True)
class Timeline:
    """The observations in order, series after series.

    Attributes
    ----------
    name : str
        The dim or coordinate that gives the order.
    rows, series : array (step,)
        The observation at each step, and the number of its series.
    is_pooled : bool
        Whether this is all the series of a panel merged, so that neighbours share a time.
    """

    name: str
    rows: np.ndarray
    series: np.ndarray
    is_pooled: bool = False

    @cached_property
    def first(self) -> np.ndarray:
        """The step at which each step's series begins."""
        return np.searchsorted(self.series, self.series)

    @cached_property
    def stop(self) -> np.ndarray:
        """The step after the last of each step's series."""
        return np.searchsorted(self.series, self.series, side="right")

    def has_earlier(self, lag: int) -> np.ndarray:
        """Say for the steps from ``lag`` on whether the step that far back is in their series."""
        return self.series[lag:] == self.series[:-lag]


def autocorrelation(timeline: Timeline, residuals: Residuals) -> Finding | None:
    """Test for a positive correlation between neighbours, or at a seasonal lag.

    A negative one is no fault. Leaving a point out moves its neighbours' expectation away from
    it wherever they share an effect, as in a group or under a smooth curve.
    """
    scores = residuals.scores[timeline.rows]
    lags = range(1, min(_LONGEST_LAG, int((timeline.stop - timeline.first).max()) // 3 + 1) + 1)
    log_ps = {}
    for lag in lags:
        r, n_pairs = _correlation(timeline, scores, lag)
        if lag == 1 and r < -LEAST_CORRELATION:
            return None  # Such residuals alternate, so that later lags correlate too.
        if r >= LEAST_CORRELATION:
            share = 1 - _LATER_LAGS if lag == 1 else _LATER_LAGS / (len(lags) - 1)
            log_ps[lag] = log_chi2_p(float(deviance(r**2, n_pairs))) - np.log(2 * share)
    if not log_ps:
        return None
    lag = min(log_ps, key=log_ps.__getitem__)
    return Finding(
        "autocorrelation",
        "neighbours" if lag == 1 else "seasonal",
        log_ps[lag],
        _correlation(timeline, residuals.clipped[timeline.rows], lag)[0],
        lambda: _whitened(timeline, residuals, lag),
        timeline.name,
        other=lag,
    )


def _correlation(timeline: Timeline, values: np.ndarray, lag: int) -> tuple[float, int]:
    """Return the correlation of values ``lag`` steps apart, and the number of such pairs."""
    paired, centred = timeline.has_earlier(lag), values - values.mean()
    if (n_pairs := np.count_nonzero(paired)) < _FEWEST_PAIRS:
        return 0, n_pairs
    later, earlier = centred[lag:] * paired, centred[:-lag] * paired
    return float(later @ earlier / np.sqrt((later @ later) * (earlier @ earlier))), n_pairs


def _whitened(timeline: Timeline, residuals: Residuals, lag: int) -> Residuals:
    """Keep of each residual what its neighbour, and the one ``lag`` steps back, do not predict."""
    whitened = dict(residuals.whitened)
    for step in sorted({1, lag}):
        r, _ = _correlation(timeline, residuals.clipped[timeline.rows], step)
        centre, z = residuals.clipped.mean(), residuals.z.copy()
        # Clipped, or each outlier would reappear after itself with the other sign.
        earlier = residuals.clipped[timeline.rows[:-step]] - centre
        later, paired = timeline.rows[step:], timeline.has_earlier(step)
        new = (z[later] - centre - r * earlier) / np.sqrt(max(1 - r**2, 1e-6))
        z[later[paired]] = centre + new[paired]
        whitened.setdefault(timeline.name, r)
        residuals = residuals.with_values(z)
    return replace(residuals, whitened=whitened)
