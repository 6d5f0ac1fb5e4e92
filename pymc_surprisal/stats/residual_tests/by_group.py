"""Does the level or the spread of the residuals differ between the groups of a key?

Each question is asked twice: of the one group that stands out most, and of all the groups together
(the F test for levels, Bartlett's test for spreads).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaincc

from pymc_surprisal.stats.residual_tests.along_covariate import LEAST_SD_RATIO, LEAST_SHARE
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Part,
    Residuals,
    deviance,
    log_chi2_p,
)

# Too small to matter: a shift, in sds of the residuals.
LEAST_SHIFT = 0.25
# One observation that is shifted is an outlier, and a spread needs several.
FEWEST_FOR_LEVEL, FEWEST_FOR_SPREAD = 2, 5
# A group's own fitted slopes cost degrees of freedom that we cannot count. They inflate
# Bartlett's statistic, by less than this.
_LEAST_BARTLETT_RATIO = 1.5
_MOST_NAMED = 3
# The share of the level that the test of all groups together gets.
_TOGETHER = 0.3
# Once a key is known to matter, a group is named at this level.
_LOG_NAMING_LEVEL = np.log(0.05)


@dataclass(frozen=True)
class Key:
    """The group of each observation, numbered from 0."""

    name: str
    codes: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values) / self.sizes


@dataclass(frozen=True)
class _Comparison:
    """Each group against the rest: its deviance, 0 if too small, and its size. And all together."""

    each: np.ndarray
    sizes: np.ndarray
    log_p_together: float


def subgroup(key: Key, residuals: Residuals) -> Finding | None:
    """Test whether the residuals of some groups are shifted."""
    tested = key.sizes >= FEWEST_FOR_LEVEL
    scores = _compare_levels(key, residuals.scores, tested)
    if (log_p := _log_p(scores, tested)) is None:
        return None

    def remove() -> Residuals:
        level = np.where(tested, key.means(residuals.z), residuals.z.mean())
        shrinkage = np.sqrt(1 - tested / key.sizes)
        centred = (residuals.z - level[key.codes]) / shrinkage[key.codes]
        return residuals.with_values(residuals.z.mean() + centred)

    named, are_all = _standing_out(key, residuals, tested, by_level=True)
    parts = tuple(Part(rows, _against_rest(residuals, rows)[0]) for rows in named)
    kind = "level" if are_all else "levels"
    return Finding("subgroup", kind, log_p, parts[0].size, remove, key.name, parts)


def group_spread(key: Key, residuals: Residuals) -> Finding | None:
    """Test whether the residuals of some groups are wider than the others."""
    tested = key.sizes >= FEWEST_FOR_SPREAD
    scores = _compare_spreads(key, residuals.scores, tested)
    if (log_p := _log_p(scores, tested)) is None:
        return None

    def remove() -> Residuals:
        centred = residuals.z - np.median(residuals.z)
        log_sd = np.log(key.means(centred**2)) / 2
        log_sd = np.where(tested, log_sd - np.average(log_sd, weights=tested * key.sizes), 0)
        return residuals.with_values(np.median(residuals.z) + centred / np.exp(log_sd[key.codes]))

    named, are_all = _standing_out(key, residuals, tested, by_level=False)
    parts = tuple(Part(rows, _against_rest(residuals, rows)[1]) for rows in named)
    kind = "group" if are_all else "groups"
    return Finding("spread", kind, log_p, parts[0].size, remove, key.name, parts)


def _log_p(comparison: _Comparison, tested: np.ndarray) -> float | None:
    """Combine the two tests. None if nothing is large enough to matter."""
    if not comparison.each.any():
        return None
    alone = log_chi2_p(comparison.each.max())
    if tested.size == 2:
        return alone
    alone += np.log(tested.sum() / (1 - _TOGETHER))
    return min(alone, comparison.log_p_together - np.log(_TOGETHER))


def _compare_levels(key: Key, values: np.ndarray, tested: np.ndarray) -> _Comparison:
    n, sizes = values.size, key.sizes
    means = key.means(values - values.mean()) / values.std()
    shifts = means * n / (n - sizes)
    each = deviance(means * shifts * sizes / n, n) * (tested & (np.abs(shifts) >= LEAST_SHIFT))
    df = min(np.count_nonzero(tested), sizes.size - 1)
    share = (sizes * means**2)[tested].sum() / n
    matters = df > 0 and share - df / n >= LEAST_SHARE
    return _Comparison(each, shifts, _log_f_p(share, df, n - 1 - df) if matters else 0)


def _log_f_p(share: float, df: int, df_within: int) -> float:
    """Return the F test's log p-value, by the deviance where SciPy's has underflowed."""
    p = betaincc(df / 2, df_within / 2, min(share, 1))
    return (
        np.log(p) if p > 1e-300 else log_chi2_p(float(deviance(share, df + df_within + 1, df)), df)
    )


def _compare_spreads(key: Key, values: np.ndarray, tested: np.ndarray) -> _Comparison:
    # A degree of freedom goes to the group's mean, which the model may have fitted.
    df = (key.sizes - 1) * tested
    if (n_groups := np.count_nonzero(tested)) < 2:
        return _Comparison(np.zeros(df.size), np.ones(df.size), 0)
    variances = key.means((values - np.median(values)) ** 2).clip(min=1e-3 * values.var())
    variances /= np.average(variances, weights=df)
    others = (df.sum() - df * variances) / (df.sum() - df)
    each = -df * np.log(variances) - (df.sum() - df) * np.log(others)
    ratios = np.sqrt(variances / others)
    each *= (np.abs(np.log(ratios)) >= np.log(LEAST_SD_RATIO)) / (1 + 1 / (3 * df.clip(min=1)))
    correction = 1 + (np.sum(1 / df[tested]) - 1 / df.sum()) / (3 * (n_groups - 1))
    bartlett = -(df @ np.log(variances)) / correction
    matters = bartlett >= max(_LEAST_BARTLETT_RATIO * n_groups, n_groups + LEAST_SHARE * df.sum())
    return _Comparison(each, ratios, log_chi2_p(bartlett, n_groups - 1) if matters else 0)


def _standing_out(
    key: Key, residuals: Residuals, tested: np.ndarray, *, by_level: bool
) -> tuple[list[np.ndarray], bool]:
    """Return the rows of the few groups that stand out most, and whether the rest are alike."""
    compare = _compare_levels if by_level else _compare_spreads
    rows, named = np.arange(key.codes.size), []
    while True:
        kept, codes = np.unique(key.codes[rows], return_inverse=True)
        if named and kept.size < 2:
            return named, key.sizes.size == 2
        rest = replace(key, codes=codes)
        comparison = compare(rest, residuals.clipped[rows], tested[kept])
        log_p = _log_p(comparison, tested[kept])
        if named and (log_p is None or log_p > _LOG_NAMING_LEVEL):
            return named, 2 * len(named) < key.sizes.size or len(named) == 1
        if len(named) == _MOST_NAMED:
            return named, False
        # Two groups differ from each other alike. The smaller is the shifted one.
        preference = np.abs(comparison.sizes) - 1e-9 * rest.sizes
        if by_level:
            preference = -rest.sizes
        chosen = (preference if kept.size == 2 else comparison.each).argmax()
        named.append(rows[codes == chosen])
        rows = rows[codes != chosen]


def _against_rest(residuals: Residuals, rows: np.ndarray) -> tuple[float, float]:
    """Return the shift of some residuals from the others, and the ratio of their spreads."""
    centre = np.median(residuals.z)
    own, others = residuals.z[rows] - centre, np.delete(residuals.clipped, rows) - centre
    return own.mean() - others.mean(), np.sqrt(np.mean(own**2) / np.mean(others**2))
