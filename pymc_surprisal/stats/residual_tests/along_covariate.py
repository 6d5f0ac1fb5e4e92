"""Does the level or the spread of the residuals follow a number?

Both are likelihood-ratio tests of a polynomial, for the mean or for the log of the variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri
from scipy.stats import rankdata, skew

from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Residuals,
    deviance,
    log_chi2_p,
)

# Too small to matter: a trend's share of the variance, and the widest sd over the narrowest.
LEAST_SHARE = 0.01
LEAST_SD_RATIO = 1.25
# The degrees that are tried, and the share of the level that each gets.
_DEGREES = {1: 0.2, 2: 0.45, 4: 0.25, 8: 0.1}
_ROWS_PER_TERM = 5
_SCORING_STEPS = 5


@dataclass(frozen=True)
class Covariate:
    """A number for each observation, NaN where it is unknown.

    ``may_rise`` says that the right model's residuals can rise along it, as they do along the
    fitted values of a model that shrinks its effects.
    """

    name: str
    values: np.ndarray
    may_rise: bool = False

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.values))

    @cached_property
    def _scaled(self) -> np.ndarray:
        """The known values within [-1, 1], by their ranks if a long tail would crowd the rest."""
        x = self.values[self.rows]
        x = (x - x.min()) / np.ptp(x)
        if abs(skew(x)) > 1 or np.ptp(np.quantile(x, [0.1, 0.9])) < 0.2:
            x = ndtri((rankdata(x) - 0.5) / x.size)
        return 2 * (x - x.min()) / np.ptp(x) - 1

    def polynomials(self, degree: int) -> np.ndarray:
        """Return orthonormal polynomials from degree 1 up, as an array (known row, degree)."""
        terms = legvander(self._scaled, min(degree, max(self.rows.size // _ROWS_PER_TERM, 1)))
        gram = terms.T @ terms
        while np.linalg.cond(gram) > 1e9:  # Few distinct values support few terms.
            gram = gram[:-1, :-1]
        return terms[:, : len(gram)] @ np.linalg.inv(np.linalg.cholesky(gram)).T[:, 1:]


def trend(covariate: Covariate, residuals: Residuals) -> Finding | None:
    """Test whether the residuals rise, fall or bend along a covariate."""
    rows, basis = covariate.rows, covariate.polynomials(max(_DEGREES))
    scores = residuals.scores[rows] - residuals.scores[rows].mean()
    slopes = scores @ basis
    shares = slopes**2 / (scores @ scores)
    skipped = int(covariate.may_rise and slopes[0] > 0)
    shares = shares[skipped:] / (1 - shares[:skipped].sum())
    log_ps: dict[int, float] = {}
    for degree, weight in _DEGREES.items():
        tested = shares[: degree - skipped]
        if tested.sum() >= LEAST_SHARE:
            statistic = float(deviance(tested.sum(), rows.size, tested.size))
            log_ps[degree] = log_chi2_p(statistic, tested.size) - np.log(weight)
    if not log_ps:
        return None
    degree = min(log_ps, key=log_ps.__getitem__)
    level = np.zeros(residuals.z.size)
    level[rows] = basis[:, :degree] @ (residuals.clipped[rows] @ basis[:, :degree])
    share = shares[: degree - skipped].sum()
    is_straight = not skipped and shares[0] > 0.8 * share
    return Finding(
        "trend",
        ("rise" if slopes[0] > 0 else "fall") if is_straight else "bend",
        log_ps[degree],
        float(np.ptp(np.quantile(level[rows], [0.025, 0.975]))),
        lambda: residuals.with_values(residuals.z - level),
        covariate.name,
        other=share,
    )


def spread(covariate: Covariate, residuals: Residuals) -> Finding | None:
    """Test whether the residuals widen along a covariate."""
    rows, basis = covariate.rows, covariate.polynomials(2)
    scores = residuals.scores[rows]
    if covariate.may_rise:
        scores = scores - basis[:, 0] * (scores @ basis[:, 0])
    log_variance, statistic = _fit_variance(scores, basis)
    if _sd_ratio(log_variance) < LEAST_SD_RATIO:
        return None
    # Ranks understate the size.
    log_variance, _ = _fit_variance(residuals.z[rows], basis)
    slopes = log_variance @ basis
    is_straight = slopes[0] ** 2 > 0.7 * (slopes @ slopes)
    return Finding(
        "spread",
        ("widen" if slopes[0] > 0 else "narrow") if is_straight else "vary",
        log_chi2_p(statistic, basis.shape[1]),
        _sd_ratio(log_variance),
        lambda: with_even_spread(covariate, residuals),
        covariate.name,
    )


def with_even_spread(covariate: Covariate, residuals: Residuals) -> Residuals:
    """Rescale the residuals so that their spread is the same all along a covariate."""
    rows, z = covariate.rows, residuals.z.copy()
    log_variance, _ = _fit_variance(z[rows], covariate.polynomials(4))
    centre = np.median(z[rows])
    z[rows] = centre + (z[rows] - centre) * np.exp(-log_variance / 2)
    return residuals.with_values(z)


def _fit_variance(values: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the log variance by Fisher scoring. Return it, centred, and the deviance it explains."""
    squares = (values - np.median(values)) ** 2
    log_variance = np.zeros(values.size)
    for _ in range(_SCORING_STEPS):
        ratios = squares * np.exp(-log_variance)
        # Capped at 4 robust sds, so that an outlier does not pass for a wide region.
        ratios = np.minimum(ratios, 10 * np.quantile(ratios[:: 1 + ratios.size // 5000], 0.8))
        log_variance += (basis @ (ratios @ basis) / ratios.mean()).clip(-2, 2)
        log_variance = basis @ (log_variance @ basis)
    gain = np.log(squares.mean() / (squares * np.exp(-log_variance)).mean())
    return log_variance, float((values.size - 2 - basis.shape[1]) * gain)


def _sd_ratio(log_variance: np.ndarray) -> float:
    """Return the widest sd over the narrowest, within the middle 95% of the observations."""
    return float(np.exp(np.ptp(np.quantile(log_variance, [0.025, 0.975])) / 2))
