"""What every test takes and gives: residuals, and a finding with its p-value."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri
from scipy.stats import truncnorm

from pymc_surprisal.stats.residual_tests.timeline import Timeline

Pattern: TypeAlias = Literal[
    "outliers",
    "trend",
    "spread",
    "autocorrelation",
    "stretch",
    "subgroup",
    "width",
    "skew",
    "tails",
    "zeros",
]

# Sizes are measured with the residuals pulled in to this many robust sds.
_FURTHEST = 5


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of one variable, with the findings so far taken out.

    Attributes
    ----------
    z : array (observation,)
        Finite, without ties, and standard Normal under the right model.
    lags : tuple of (Timeline, int)
        The autocorrelation that was found. It stays in ``z``, which gives the sizes, but is taken
        out of ``scores``, which give the p-values.
    stretches : tuple of arrays
        The observations of each stretch that was taken out.
    """

    z: np.ndarray
    lags: tuple[tuple[Timeline, int], ...] = ()
    stretches: tuple[np.ndarray, ...] = ()

    @cached_property
    def clipped(self) -> np.ndarray:
        """The residuals with gross outliers pulled in, so that one cannot decide a size."""
        centre, scale = median_and_sd(self.z)
        return self.z.clip(centre - _FURTHEST * scale, centre + _FURTHEST * scale)

    @cached_property
    def whitened(self) -> "Residuals":
        """What the earlier residuals do not predict of each one, at the same scale."""
        residuals = Residuals(self.z)
        for timeline, lag in self.lags:
            # Clipped, or each outlier would reappear after itself with the other sign.
            steps, centre = timeline.centred_steps(residuals.clipped), residuals.clipped.mean()
            r, _ = timeline.correlation(steps, lag)
            z, paired = residuals.z.copy(), timeline.has_earlier(lag)
            later = timeline.rows[lag:][paired]
            surprise = z[later] - centre - r * steps[:-lag][paired]
            z[later] = centre + surprise / np.sqrt(max(1 - r**2, 1e-6))
            residuals = Residuals(z)
        return residuals

    @cached_property
    def scores(self) -> np.ndarray:
        """The normal scores of the ranks, which are alike for every shape of distribution."""
        return normal_scores_of(self.whitened.z)

    def with_values(self, z: np.ndarray) -> "Residuals":
        return replace(self, z=z)


@dataclass(frozen=True)
class Part:
    """Some observations that a finding singles out, and the size of their departure."""

    rows: np.ndarray
    size: float


@dataclass(frozen=True)
class Finding:
    """The result of one test. A test returns None if what it finds is too small to matter.

    Attributes
    ----------
    pattern, kind : str
        The row's pattern, and which form it takes, such as ``"stretch"`` and ``"stuck"``.
    log_p : float
        The log of the p-value, times the number of places in which the test looked.
    size : float
        How much, in the unit that suits the kind.
    remove : callable
        Returns the residuals without this pattern.
    source : str
        The name of the covariate, key or timeline.
    parts : tuple of Part
        The stretch, the groups or the outliers.
    other : float
        A second number that some kinds need: the lag, the degree or the expected zeros.
    timeline : Timeline or None
        That of a stretch.
    """

    pattern: Pattern
    kind: str
    log_p: float
    size: float
    remove: Callable[[], Residuals]
    source: str = ""
    parts: tuple[Part, ...] = ()
    other: float = np.nan
    timeline: Timeline | None = None

    def among(self, n_tests: float) -> "Finding":
        """Apply Bonferroni's correction."""
        return replace(self, log_p=self.log_p + np.log(n_tests))


def strongest(*findings: Finding | None) -> Finding | None:
    """Return the finding with the smallest p-value, and of equal ones the first."""
    found = [each for each in findings if each is not None]
    return min(found, key=lambda each: round(each.log_p, 6), default=None)


def fill_ranges(
    residual: np.ndarray, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a standard Normal value within each range.

    The stream depends on the residuals too. Rare events are nearly all filling, so any pattern in
    a fixed stream would show in every data set of that size.
    """
    rng = np.random.default_rng([int(rng.integers(2**32)), zlib.crc32((residual > 0).tobytes())])
    filled, is_range = residual.astype(float), lower < upper
    filled[is_range] = truncnorm.ppf(rng.random(is_range.sum()), lower[is_range], upper[is_range])
    return filled


def normal_scores_of(values: np.ndarray) -> np.ndarray:
    """Replace values by the Normal quantiles of their ranks, with mean 0 and variance 1."""
    scores = np.empty(values.size)
    scores[np.argsort(values)] = ndtri((np.arange(values.size) + 0.5) / values.size)
    return scores / (scores.std() or 1)


def median_and_sd(values: np.ndarray) -> tuple[float, float]:
    """Return the median, and the sd of a Normal in which 80% lie as near to it."""
    centre = np.median(values)
    return float(centre), float(np.quantile(np.abs(values - centre), 0.8) / ndtri(0.9)) or 1.0


def log_chi2_p(statistic: float, df: float = 1) -> float:
    """Return the log of a chi-square p-value, also where SciPy's has underflowed."""
    if (p := chdtrc(df, max(statistic, 0))) > 1e-300:
        return float(np.log(p))
    half = statistic / 2
    log_density = (df / 2 - 1) * np.log(half) - half - gammaln(df / 2)
    return float(log_density - np.log1p(-(df - 2) / statistic))


def deviance(share: np.ndarray | float, n: int, df: int = 1) -> np.ndarray:
    """Return twice the log likelihood ratio of ``df`` terms that explain a share of the variance.

    With Bartlett's correction, so that its chi-square p-value is close to that of the F test.
    """
    return -(n - 2 - df / 2) * np.log1p(-np.minimum(share, 1 - 1e-12))
