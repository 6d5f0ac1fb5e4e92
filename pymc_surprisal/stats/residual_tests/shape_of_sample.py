"""Do the residuals, taken as one sample, look standard Normal?

Outliers, heavy tails and skew all trip each other's tests. Each is therefore fitted as a
distribution of its own, and the likelihood says which explains the residuals best.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import gammaln, log_ndtr, ndtri, ndtri_exp, stdtr

from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Part,
    Residuals,
    log_chi2_p,
    median_and_sd,
)

# Too small to matter.
LEAST_WIDTH_RATIO = 1.1
LEAST_OFFSET = 0.25
LEAST_SKEWNESS = 0.25
MOST_NU = 15
MOST_KURTOSIS = -0.5
LEAST_ZERO_RATIO = 1.1
# Outliers are at most this share, and at least this many sds of the others away.
_MOST_OUTLIERS, _NEAREST_OUTLIER = 0.2, 3
# Outliers were picked for their fit, so heavy tails get the benefit of this much log likelihood.
_COST_PER_OUTLIER, _MOST_COST = 0.8, 3.5
FEWEST_FOR_SHAPE = 20
_NUS = (1, 1.5, 2, 3, 4, 6, 9, MOST_NU, 30)
_POWERS = (-1, -0.5, 0, 0.25, 0.5, 0.65, 0.8, 0.9)
# More residuals than this are summed up by as many of their quantiles.
_MOST_FITTED = 20_000


@dataclass(frozen=True)
class Shape:
    """A finding, and the log likelihood that its distribution gains over the Normal."""

    finding: Finding
    gain: float


def outliers(residuals: Residuals) -> Shape | None:
    """Test whether a few residuals stand apart from a Normal rest (Rosner's generalised ESD)."""
    z, n = residuals.z, residuals.z.size
    centred = z - np.median(z)
    order = np.argsort(-np.abs(centred))
    ordered, k = centred[order], np.arange(1, max(int(_MOST_OUTLIERS * n), 1) + 1)
    mean = np.cumsum(ordered[::-1])[::-1][k] / (n - k)
    variance = (np.cumsum(ordered[::-1] ** 2)[::-1][k] / (n - k) - mean**2).clip(min=1e-300)
    distances = np.abs(ordered[k - 1] - mean) / np.sqrt(variance)
    # The outliers' own density is flat in the log of their distance.
    log_span = np.log(np.log(np.maximum(np.abs(ordered[0]) / np.sqrt(variance) / 3, math.e)))
    n_high = np.cumsum(ordered[k - 1] > 0)
    choices = gammaln(n + 2) - gammaln(n - k + 1) - gammaln(n_high + 1) - gammaln(k - n_high + 1)
    own = -np.cumsum(np.log(np.abs(ordered[k - 1]) + 1e-300)) - k * log_span - choices + np.log(n)
    gains = own + _normal_log_likelihood(variance, n - k) - _normal_log_likelihood(z.var(), n)
    if not (is_apart := distances >= _NEAREST_OUTLIER).any():
        return None
    best = np.where(is_apart, gains, -np.inf).argmax()
    # The largest of n ordinary residuals does not become an outlier by the company of gross ones.
    from_rest = np.abs(ordered[: k[best]] - mean[best]) / np.sqrt(variance[best])
    nearest = min(-ndtri(0.025 / n), 0.8 * np.median(from_rest))
    count = np.flatnonzero(from_rest >= nearest)[-1] + 1
    rows, size = order[:count], from_rest[:count].min()
    # The j-th furthest of n needs j of them that far, and the j-th test gets 1 / (j (j + 1)).
    j, df = k[:count], n - k[:count] - 1
    tail = np.log(2) + stats.t.logsf(distances[:count] * np.sqrt(df / (df + 2)), df)
    by_rest = np.min(np.log(n - j + 1) + tail.clip(min=-1e4) + np.log(j * (j + 1)))
    by_model = np.log(2 * n) + log_ndtr(-np.abs(z[order[0]]))
    finding = Finding(
        "outliers",
        "apart",
        min(by_rest + np.log(1.25), by_model + np.log(5)),
        size,
        lambda: Residuals(np.delete(z, rows)),
        parts=(Part(rows, size),),
    )
    return Shape(finding, gains[best] - min(_COST_PER_OUTLIER * count, _MOST_COST))


def tails(residuals: Residuals) -> Shape | None:
    """Test a Student-t against the Normal, or else for too low a kurtosis."""
    x, weight = _standardised(residuals)
    fits = {nu: _fit_t(x, nu) for nu in _NUS}
    nu = max(fits, key=lambda each: fits[each][0])
    log_likelihood, scale = fits[nu]
    gain = weight * (log_likelihood - _normal_log_likelihood(x.var(), x.size))
    if gain <= 0 or nu > MOST_NU:
        return _light_tails(residuals)

    def remove() -> Residuals:
        centre, sd = median_and_sd(residuals.z)
        t = (residuals.z - centre) / (sd * scale)
        return Residuals(centre - sd * np.sign(t) * ndtri_exp(np.log(stdtr(nu, -np.abs(t)))))

    return Shape(Finding("tails", "heavy", log_chi2_p(2 * gain) - np.log(1.5), nu, remove), gain)


def _light_tails(residuals: Residuals) -> Shape | None:
    if (kurtosis := stats.kurtosis(residuals.z)) > MOST_KURTOSIS:
        return None
    z = stats.kurtosistest(residuals.z).statistic
    # The statistic's transformation breaks down for two sharp modes.
    z = z if -np.inf < z < 0 else kurtosis * np.sqrt(residuals.z.size / 24) * 2
    log_p = log_ndtr(z) + np.log(4)
    return Shape(Finding("tails", "light", log_p, kurtosis, lambda: residuals), z**2 / 2)


def skew(residuals: Residuals) -> Shape | None:
    """Test whether a Yeo-Johnson transformation makes the residuals more Normal."""
    x, weight = _standardised(residuals)
    skewness = stats.skew(residuals.clipped)
    if abs(skewness) < LEAST_SKEWNESS:
        return None
    sign = np.sign(skewness)
    log_slope = np.sum(np.sign(sign * x) * np.log1p(np.abs(x)))
    gains = {
        power: (power - 1) * log_slope
        - x.size / 2 * np.log(stats.yeojohnson(sign * x, float(power)).var() / x.var())
        for power in _POWERS
    }
    power = max(gains, key=gains.__getitem__)

    def remove() -> Residuals:
        centre, sd = median_and_sd(residuals.z)
        even = stats.yeojohnson(sign * (residuals.z - centre) / sd, float(power))
        return Residuals(centre + sign * sd * even)

    gain = weight * gains[power]
    kind = "right" if skewness > 0 else "left"
    return Shape(Finding("skew", kind, log_chi2_p(2 * gain), skewness, remove), gain)


def offset(residuals: Residuals) -> Finding | None:
    """Test whether the residuals are centred on 0, which those of new data need not be."""
    mean, sd = residuals.clipped.mean(), max(residuals.clipped.std(), 1)
    if abs(mean) < LEAST_OFFSET * sd:
        return None
    log_p = log_chi2_p(residuals.z.size * (mean / sd) ** 2)
    return Finding("skew", "offset", log_p, mean, lambda: residuals)


def width(residuals: Residuals) -> Finding | None:
    """Test whether the residuals' variance is 1."""
    sd, df = residuals.clipped.std(ddof=1), residuals.z.size - 1
    if abs(np.log(sd)) < np.log(LEAST_WIDTH_RATIO):
        return None
    log_p = log_chi2_p(df * (sd**2 - 1 - 2 * np.log(sd)) / (1 + 1 / (3 * df)))
    return Finding("width", "wide" if sd > 1 else "tight", log_p, sd, lambda: residuals)


def zeros(is_zero: np.ndarray, zero_prob: np.ndarray, residuals: Residuals) -> Finding | None:
    """Test the number of zeros against the model's, by the binomial of that mean and variance."""
    count, expected = int(np.count_nonzero(is_zero)), zero_prob.sum() + 1e-300
    if max(count, expected) < 3 or 1 / LEAST_ZERO_RATIO < count / expected < LEAST_ZERO_RATIO:
        return None
    p = float(np.clip(zero_prob @ zero_prob / expected, 1e-9, 1 - 1e-9))
    n = int(np.ceil(expected / p))
    null = stats.binom(max(n, count), expected / max(n, count))
    log_p = null.logsf(count - 1) if count > expected else null.logcdf(count)
    log_p = np.log(2) + (log_p if np.isfinite(log_p) else null.logpmf(count))
    kind = "many" if count > expected else "few"
    return Finding("zeros", kind, log_p, count, lambda: residuals, other=expected)


def _standardised(residuals: Residuals) -> tuple[np.ndarray, float]:
    """Return the residuals on a robust scale, and how many of them each entry stands for."""
    centre, sd = median_and_sd(residuals.z)
    x, step = (residuals.z - centre) / sd, 1 + residuals.z.size // _MOST_FITTED
    return (x, 1) if step == 1 else (np.sort(x)[step // 2 :: step], step)


def _fit_t(x: np.ndarray, nu: float) -> tuple[float, float]:
    """Return the log likelihood and the scale of a Student-t around 0, fitted by EM."""
    squares, variance = x**2, 1.0
    for _ in range(8):
        weights = 1 / (nu + squares / variance)
        variance = max(weights @ squares / weights.sum(), 1e-6)
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu * np.pi * variance) / 2
    log_likelihood = x.size * constant - (nu + 1) / 2 * np.log1p(squares / (nu * variance)).sum()
    return log_likelihood, np.sqrt(variance)


def _normal_log_likelihood(variance: np.ndarray, n: np.ndarray | int) -> np.ndarray:
    return -n / 2 * (np.log(2 * np.pi * variance) + 1)
