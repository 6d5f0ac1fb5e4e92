"""Does the level or the spread of the residuals follow a number?

Both are likelihood-ratio tests of a polynomial, for the mean or for the log of the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import expit, log_expit, logit, ndtri
from scipy.stats import rankdata

from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Residuals,
    deviance,
    log_chi2_p,
)

# Too small to matter: a trend's share of the variance, and the widest sd over the narrowest.
LEAST_SHARE, LEAST_BINARY_SHARE = 0.01, 0.004
LEAST_SD_RATIO = 1.25
# The degrees that are tried, and the share of the level that each gets.
_DEGREES = {1: 0.2, 2: 0.45, 4: 0.25, 8: 0.1}
_ROWS_PER_TERM = 5
_SCORING_STEPS, _MOST_LEVEL_STEPS = 5, 15
_CLEAR_DEVIANCE = 7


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
        standard = (x - x.mean()) / x.std()
        if abs(np.mean(standard**2 * standard)) > 1 or np.ptp(standard) > 12:
            x = ndtri((rankdata(x) - 0.5) / x.size)
        return 2 * (x - x.min()) / np.ptp(x) - 1

    def polynomials(self, degree: int) -> np.ndarray:
        """Return orthonormal polynomials from degree 1 up, as an array (known row, degree)."""
        terms = legvander(self._scaled, min(degree, max(self.rows.size // _ROWS_PER_TERM, 1)))
        gram = terms.T @ terms
        while np.linalg.cond(gram) > 1e9:  # Few distinct values support few terms.
            gram = gram[:-1, :-1]
        return terms[:, : len(gram)] @ np.linalg.inv(np.linalg.cholesky(gram)).T[:, 1:]


def trend(covariate: Covariate, residuals: Residuals, least: float = LEAST_SHARE) -> Finding | None:
    """Test whether the residuals rise, fall or bend along a covariate."""
    basis, scores = covariate.polynomials(max(_DEGREES)), residuals.scores[covariate.rows]
    shares = (scores @ basis) ** 2 / (scores.size * scores.var())

    def gain(skipped: int, degree: int) -> float:
        share = shares[skipped:degree].sum() / (1 - shares[:skipped].sum())
        return float(deviance(share, scores.size, degree - skipped))

    return _best_degree(covariate, basis, gain, residuals, least)


def binary_trend(
    covariate: Covariate, observed: np.ndarray, log_mass: np.ndarray, residuals: Residuals
) -> Finding | None:
    """Test for a trend by a logistic regression, with the model's own log-odds as an offset.

    Filling the two ranges at random would lose half of what binary data say.
    """
    rows, basis = covariate.rows, covariate.polynomials(max(_DEGREES))
    sign = np.where(observed[rows] == observed.max(), 1, -1)
    terms = sign[:, None] * np.column_stack([np.ones(rows.size), basis * np.sqrt(rows.size)])
    log_odds = logit(np.exp(log_mass[rows]).clip(1e-9, 1 - 1e-9))

    @cache
    def log_likelihood(degree: int) -> float:
        return _fit_logistic(terms[:, : degree + 1], log_odds)

    def gain(skipped: int, degree: int) -> float:
        # The chi-square holds with five of the rarer outcome for each term.
        if _ROWS_PER_TERM * degree > min(np.sum(sign > 0), np.sum(sign < 0)):
            return 0
        return 2 * (log_likelihood(degree) - log_likelihood(skipped))

    return _best_degree(covariate, basis, gain, residuals, LEAST_BINARY_SHARE)


def _fit_logistic(terms: np.ndarray, log_odds: np.ndarray) -> float:
    """Return the log likelihood after Newton's steps, under a weak prior that prevents separation.

    ``terms`` (row, term) and ``log_odds`` are signed so as to be those of what was observed.
    """
    slopes, prior = np.zeros(terms.shape[1]), np.eye(terms.shape[1])
    for _ in range(_SCORING_STEPS):
        missed = expit(-log_odds - terms @ slopes)
        information = terms.T * (missed * (1 - missed)) @ terms + prior
        slopes += np.linalg.solve(information, missed @ terms - slopes).clip(-1, 1)
    return float(log_expit(log_odds + terms @ slopes).sum() - slopes @ slopes / 2)


def _best_degree(
    covariate: Covariate,
    basis: np.ndarray,
    gain: Callable[[int, int], float],
    residuals: Residuals,
    least: float,
) -> Finding | None:
    """Choose the polynomial. ``gain`` is the deviance between one degree and a higher one."""
    rows = covariate.rows
    slopes = residuals.clipped[rows] @ basis
    skipped = int(covariate.may_rise and slopes[0] > 0)
    log_ps: dict[int, float] = {}
    for most, weight in _DEGREES.items():
        degree = min(most, basis.shape[1])
        if degree > skipped and (statistic := gain(skipped, degree)) >= least * rows.size:
            log_ps.setdefault(degree, log_chi2_p(statistic, degree - skipped) - np.log(weight))
    if not log_ps:
        return None
    degree = min(log_ps, key=log_ps.__getitem__)
    level = np.zeros(residuals.z.size)
    level[rows] = _fit_level(residuals.z[rows], basis[:, :degree])
    is_straight = not skipped and slopes[0] ** 2 > 0.8 * np.sum(slopes[:degree] ** 2)
    return Finding(
        "trend",
        ("rise" if slopes[0] > 0 else "fall") if is_straight else "bend",
        log_ps[degree],
        float(np.ptp(np.quantile(level[rows], [0.025, 0.975]))),
        lambda: residuals.with_values(residuals.z - level),
        covariate.name,
        other=degree,
    )


def _fit_level(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fit a centred curve by least squares, with what lies far from it pulled in."""
    level = np.zeros(values.size)
    for _ in range(_MOST_LEVEL_STEPS):
        step = basis @ (Residuals(values - level).clipped @ basis)
        level += step
        if np.abs(step).max() < 0.05 * (values - level).std():
            break
    return level


def spread(covariate: Covariate, residuals: Residuals) -> Finding | None:
    """Test whether the residuals widen along a covariate."""
    rows, basis = covariate.rows, covariate.polynomials(2)
    scores = residuals.scores[rows]
    if covariate.may_rise:
        scores = scores - basis[:, 0] * (scores @ basis[:, 0])
    log_variance, statistic = _fit_variance(scores, basis)
    if statistic < basis.shape[1] or _sd_ratio(log_variance) < LEAST_SD_RATIO:
        return None
    # Among skewed residuals, a slight error in a slope moves the ranks but not the distances.
    distances = np.abs(residuals.clipped[rows] - np.median(residuals.clipped[rows]))
    if np.sum((distances @ basis) ** 2) < _CLEAR_DEVIANCE * distances.var():
        return None
    # Ranks understate the size.
    log_variance, _ = _fit_variance(residuals.z[rows], basis)
    if _sd_ratio(log_variance) < LEAST_SD_RATIO:
        return None
    slopes = log_variance @ basis
    is_straight = slopes[0] ** 2 > 0.7 * (slopes @ slopes)

    def remove() -> Residuals:
        # The widest part has tilted the fit, which evening the spread would bring out.
        z = with_even_spread(covariate, residuals).z
        z[rows] -= _fit_level(z[rows], basis)
        return residuals.with_values(z)

    return Finding(
        "spread",
        ("widen" if slopes[0] > 0 else "narrow") if is_straight else "vary",
        log_chi2_p(statistic, basis.shape[1]),
        _sd_ratio(log_variance),
        remove,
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
        # Capped at about 4 sds, so that an outlier does not pass for a wide region.
        ratios = np.minimum(ratios, 16 * np.mean(np.sqrt(ratios)) ** 2 * np.pi / 2)
        log_variance += (basis @ (ratios @ basis) / ratios.mean()).clip(-2, 2)
        log_variance = basis @ (log_variance @ basis)
    gain = np.log(squares.mean() / (squares * np.exp(-log_variance)).mean())
    return log_variance, float((values.size - 2 - basis.shape[1]) * gain)


def _sd_ratio(log_variance: np.ndarray) -> float:
    """Return the widest sd over the narrowest, within the middle 95% of the observations."""
    return float(np.exp(np.ptp(np.quantile(log_variance, [0.025, 0.975])) / 2))
