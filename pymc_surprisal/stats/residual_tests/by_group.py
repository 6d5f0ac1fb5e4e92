"""Does the level or the spread of the residuals differ between the groups of a key?

Each question is asked twice: of the one group that stands out most, and of all the groups together
(the F test for levels, Levene's for spreads).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaincc, ndtri

from pymc_surprisal.stats.residual_tests.along_covariate import LEAST_SD_RATIO, LEAST_SHARE
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Part,
    Residuals,
    deviance,
    log_chi2_p,
    median_and_sd,
)

# Too small to matter: a shift, in sds of the residuals.
LEAST_SHIFT = 0.25
# One observation that is shifted is an outlier, and a spread needs several.
FEWEST_FOR_LEVEL, FEWEST_FOR_SPREAD = 2, 5
# Residuals that share a fitted effect are alike in size, which can raise Levene's F up to this.
_LEAST_LEVENE = 1.5
_MOST_NAMED = 3
# Among so many groups, some can be exceptions even to how much the others differ.
_FEWEST_FOR_EXCEPTIONS, _MOST_EXCEPTIONS = 15, 4
# The share of the level that the test of all groups together gets.
_TOGETHER = 0.4
# Once a key is known to matter, a group is named at this level.
_LOG_NAMING_LEVEL = np.log(0.05)


@dataclass(frozen=True)
class Key:
    """The group of each observation, numbered from 0.

    The cells of a pair of keys are not tested together, as that would repeat each key's own test.
    """

    name: str
    codes: np.ndarray
    is_pair: bool = False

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
    scores = replace(scores, log_p_together=0) if key.is_pair else scores
    if (log_p := _log_p(scores, tested)) is None:
        return None

    def remove() -> Residuals:
        level = np.where(tested, key.means(residuals.z), residuals.z.mean())
        shrinkage = np.sqrt(1 - tested / key.sizes)
        centred = (residuals.z - level[key.codes]) / shrinkage[key.codes]
        return residuals.with_values(residuals.z.mean() + centred)

    named, are_all = _exceptions(key, residuals, tested), True
    if not named:
        named, are_all = _standing_out(key, residuals, tested, by_level=True)
    parts = tuple(Part(rows, _against_rest(residuals, rows)[0]) for rows in named)
    kind = "level" if are_all else "levels"
    return Finding("subgroup", kind, log_p, parts[0].size, remove, key.name, parts)


def group_spread(key: Key, residuals: Residuals) -> Finding | None:
    """Test whether the residuals of some groups are wider than the others."""
    tested = key.sizes >= FEWEST_FOR_SPREAD
    scores = _compare_spreads(key, residuals.scores, tested)
    # Levene's test holds for any shape without ranks, which would hide an erratic group.
    scores = replace(scores, log_p_together=_levene(key, residuals.whitened.clipped, tested))
    if (log_p := _log_p(scores, tested)) is None:
        return None

    def remove() -> Residuals:
        centred = residuals.z - np.median(residuals.z)
        log_sd = np.log(key.means(centred**2)) / 2
        log_sd = np.where(tested, log_sd - np.average(log_sd, weights=tested * key.sizes), 0)
        return residuals.with_values(np.median(residuals.z) + centred / np.exp(log_sd[key.codes]))

    named, are_all = _standing_out(key, residuals, tested, by_level=False)
    if not are_all:
        order = np.argsort(_compare_spreads(key, residuals.clipped, tested).sizes[tested])
        widest_and_narrowest = dict.fromkeys(np.flatnonzero(tested)[order[[-1, -2, 0]]])
        named = [np.flatnonzero(key.codes == group) for group in widest_and_narrowest]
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
    return _Comparison(each, shifts, _together(key, values, tested))


def _together(key: Key, values: np.ndarray, tested: np.ndarray, least_f: float = 1) -> float:
    """Return the log p-value of the F test of the groups' means, or 0 if they differ too little."""
    n, df = values.size, min(int(np.count_nonzero(tested)), key.sizes.size - 1)
    squares = key.sizes * key.means(values - values.mean()) ** 2
    share = min(squares[tested].sum() / (n * values.var()), 1)
    if df == 0 or share < max(df / n + LEAST_SHARE, least_f * df / n):
        return 0
    if (p := betaincc(df / 2, (n - 1 - df) / 2, share)) > 1e-300:
        return float(np.log(p))
    return log_chi2_p(float(deviance(share, n, df)), df)


def _compare_spreads(key: Key, values: np.ndarray, tested: np.ndarray) -> _Comparison:
    # A degree of freedom goes to the group's mean, which the model may have fitted.
    df = (key.sizes - 1) * tested
    if np.count_nonzero(tested) < 2:
        return _Comparison(np.zeros(df.size), np.ones(df.size), 0)
    variances = key.means((values - np.median(values)) ** 2).clip(min=1e-3 * values.var())
    variances /= np.average(variances, weights=df)
    others = (df.sum() - df * variances) / (df.sum() - df)
    each = -df * np.log(variances) - (df.sum() - df) * np.log(others)
    ratios = np.sqrt(variances / others)
    each *= (np.abs(np.log(ratios)) >= np.log(LEAST_SD_RATIO)) / (1 + 1 / (3 * df.clip(min=1)))
    return _Comparison(each, ratios, _levene(key, values, tested))


def _levene(key: Key, values: np.ndarray, tested: np.ndarray) -> float:
    """Return the log p-value of the F test of the distances from the median."""
    return _together(key, np.abs(values - np.median(values)), tested, _LEAST_LEVENE)


def _exceptions(key: Key, residuals: Residuals, tested: np.ndarray) -> list[np.ndarray]:
    """Return the rows of the groups whose level is an outlier among all, as a holiday's is."""
    if (n_groups := np.count_nonzero(tested)) < _FEWEST_FOR_EXCEPTIONS:
        return []
    values = residuals.clipped - residuals.clipped.mean()
    z = key.means(values) * np.sqrt(key.sizes) / values.std()
    z = np.abs(z * tested) / max(median_and_sd(z[tested])[1], 1)
    furthest = np.argsort(-z)[:_MOST_EXCEPTIONS]
    limit = -ndtri(0.001 / n_groups)
    return [np.flatnonzero(key.codes == group) for group in furthest if z[group] > limit]


def _standing_out(
    key: Key, residuals: Residuals, tested: np.ndarray, *, by_level: bool
) -> tuple[list[np.ndarray], bool]:
    """Return the rows of the few groups that stand out most, and whether the rest are alike."""
    compare = _compare_levels if by_level else _compare_spreads
    rows = np.arange(key.codes.size)
    named: list[np.ndarray] = []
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
