"""Run all the tests on one sample of residuals, and keep the causes but not their echoes.

One fault trips several tests. So the strongest finding is taken out of the residuals, the tests
that fired are run again, and so on. Patterns in time, along covariates and in groups come first,
since they also distort the sample's shape, whereas their tests, on ranks, ignore that shape.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_surprisal.stats.residual_tests import shape_of_sample as shapes
from pymc_surprisal.stats.residual_tests.along_covariate import (
    Covariate,
    spread,
    trend,
    with_even_spread,
)
from pymc_surprisal.stats.residual_tests.along_time import Timeline, autocorrelation
from pymc_surprisal.stats.residual_tests.by_group import Key, group_spread, subgroup
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Pattern,
    Residuals,
    Test,
    log_chi2_p,
    strongest,
)
from pymc_surprisal.stats.residual_tests.scan import repeats, stretch

FEWEST_RESIDUALS = 5
_MOST_FINDINGS = 8


@dataclass(frozen=True)
class Sample:
    """The residuals of one variable, and what they can be tested against.

    Every array has one entry for each observation.

    Attributes
    ----------
    z : array
        The residuals, with the ranges filled.
    observed, log_mass : array
        The values, and the log of each one's probability: -inf for a density.
    expected : Covariate or None
        The fitted values, if they vary.
    zero_prob : array or None
        The probability of a 0, where that has a mass.
    shapes : tuple of str
        Which of the patterns "outliers", "tails", "skew" and "width" can occur in such data.
    is_count : bool
        Whether the values are discrete, so that the model may lack a free spread.
    """

    z: np.ndarray
    observed: np.ndarray
    log_mass: np.ndarray
    expected: Covariate | None = None
    covariates: Sequence[Covariate] = ()
    keys: Sequence[Key] = ()
    pairs: Sequence[Key] = ()
    timelines: Sequence[Timeline] = ()
    zero_prob: np.ndarray | None = None
    shapes: tuple[Pattern, ...] = ("outliers", "tails", "skew", "width")
    is_count: bool = False
    tests_expected: bool = True
    left_out: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class _Entry:
    """A test, and the inverse of its share of the level."""

    pattern: Pattern
    test: Test
    n_tests: float

    def run(self, residuals: Residuals) -> Finding | None:
        finding = self.test(residuals)
        return None if finding is None else finding.among(self.n_tests)


def find_patterns(sample: Sample, alpha: float) -> list[Finding]:
    """Return the findings, outliers first and then by p-value.

    The patterns that apply share ``alpha`` equally, and so do the tests of each pattern.
    """
    if sample.z.size < FEWEST_RESIDUALS:
        return []
    tests = _structure_tests(sample)
    counts = Counter(pattern for pattern, _ in tests)
    n_patterns = len(counts) + len(sample.shapes) + (sample.zero_prob is not None)
    entries = [_Entry(pattern, test, n_patterns * counts[pattern]) for pattern, test in tests]
    shape = _ShapeTests(sample, np.log(alpha), n_patterns)
    raw = start = Residuals(sample.z)
    if sample.expected is not None and shape.of_counts(raw):
        # Counts that vary too much do so most where they are large. That is no second fault.
        start = with_even_spread(sample.expected, raw)
    found, rest = _structure(entries, start, np.log(alpha))
    found += shape.remaining(raw, rest if found else raw)
    return sorted(found, key=lambda each: (each.pattern != "outliers", each.log_p))


def _structure_tests(sample: Sample) -> list[tuple[Pattern, Test]]:
    """List the tests. Of two with the same p-value the earlier wins, so names come first."""
    covariates = list(sample.covariates)
    if sample.expected is not None and sample.tests_expected:
        covariates.append(sample.expected)
    has_spread = "tails" in sample.shapes
    tests: list[tuple[Pattern, Test]] = [("trend", partial(trend, each)) for each in covariates]
    tests += [("subgroup", partial(subgroup, each)) for each in (*sample.keys, *sample.pairs)]
    if has_spread:
        tests += [("spread", partial(spread, each)) for each in covariates]
        tests += [("spread", partial(group_spread, each)) for each in sample.keys]
    for timeline in sample.timelines:
        tests.append(("stretch", partial(_any_stretch, sample, timeline, has_spread)))
        if not timeline.is_pooled:
            tests.append(("autocorrelation", partial(autocorrelation, timeline)))
    return tests


def _any_stretch(
    sample: Sample, timeline: Timeline, has_spread: bool, residuals: Residuals
) -> Finding | None:
    found = stretch(timeline, has_spread, residuals)
    if timeline.is_pooled or not has_spread:
        return found
    stuck = repeats(timeline, sample.observed, sample.log_mass, residuals)
    return strongest(stuck, found)


def _structure(
    entries: Sequence[_Entry], residuals: Residuals, log_alpha: float
) -> tuple[list[Finding], Residuals]:
    """Take out the strongest finding until none is left. Return them, and what remains."""

    def significant(among: Sequence[_Entry]) -> dict[_Entry, Finding]:
        results = {entry: entry.run(residuals) for entry in among}
        return {entry: x for entry, x in results.items() if x is not None and x.log_p < log_alpha}

    found: list[Finding] = []
    live = significant(entries)
    while live and len(found) < _MOST_FINDINGS:
        chosen = _likeliest_cause(live, log_alpha)
        found.append(live[chosen])
        residuals = live[chosen].remove()
        # A timeline can have several stretches.
        again = [entry for entry in live if entry is not chosen or entry.pattern == "stretch"]
        live = significant(again)
    return found, residuals


def _likeliest_cause(live: dict[_Entry, Finding], log_alpha: float) -> _Entry:
    """Choose the strongest finding, but for a stretch any autocorrelation that it leaves."""
    chosen = min(live, key=lambda entry: round(live[entry].log_p, 6))
    if chosen.pattern != "stretch" or live[chosen].kind != "shifted":
        return chosen
    rest = live[chosen].remove()
    for entry in live:
        left = entry.run(rest) if entry.pattern == "autocorrelation" else None
        if left is not None and left.log_p < log_alpha:
            return entry
    return chosen


@dataclass(frozen=True)
class _ShapeTests:
    """The tests of the residuals as one sample."""

    sample: Sample
    log_alpha: float
    n_patterns: int

    def _kept(self, finding: Finding | None) -> Finding | None:
        if finding is None or finding.pattern not in (*self.sample.shapes, "zeros"):
            return None
        finding = finding.among(self.n_patterns * (2 if finding.pattern == "skew" else 1))
        return finding if finding.log_p < self.log_alpha else None

    def remaining(self, raw: Residuals, rest: Residuals) -> list[Finding]:
        """Return what is wrong with the shape both before and after the other findings are out."""
        before = self._all(raw)
        if rest is raw or not before:
            return before
        size_before = {each.kind: each.size for each in before}
        has_form = any(each.pattern in ("outliers", "tails", "skew") for each in before)
        after = []
        for each in self._all(rest):
            if each.pattern == "width":
                excess = size_before.get(each.kind, np.inf) ** 2 - 1
                is_left = abs(each.size**2 - 1) > abs(excess) / 4
            elif each.pattern == "zeros":
                is_left = "width" not in [x.pattern for x in before] and rest.z.std() > 1
            else:
                is_left = (has_form and each.kind != "offset") or each.kind in size_before
            after += [each] if is_left else []
        return after

    def _all(self, residuals: Residuals) -> list[Finding]:
        forms, even = self._forms(residuals)
        if self.sample.is_count:
            apart = [each for each in forms if each.pattern == "outliers"]
            if of_counts := self.of_counts(residuals, apart):
                return of_counts + [each for each in apart if each.size > 6]
        found = [*forms, self._kept(self._zeros(residuals))]
        width = self._kept(shapes.width(residuals))
        if width is not None and forms:
            # Outliers, tails and skew move the sd one way and the bulk's spread the other.
            again = self._kept(shapes.width(even))
            is_wide_too = again is not None and again.kind == width.kind == "wide"
            width = again if is_wide_too else None
        offset = None if forms else self._kept(shapes.offset(residuals))
        return [each for each in (*found, width, offset) if each is not None]

    def _forms(self, residuals: Residuals) -> tuple[list[Finding], Residuals]:
        """Choose among outliers, tails and skew. Return those found, and what remains."""
        tests = [shapes.outliers]
        if residuals.z.size >= shapes.FEWEST_FOR_SHAPE:
            tests += [shapes.tails, shapes.skew]
        found: list[Finding] = []
        residuals = Residuals(np.append(residuals.z, self.sample.left_out))
        while tests:
            fits = {test: fit for test in tests if (fit := test(residuals)) is not None}
            fits = {test: x for test, x in fits.items() if x.finding.pattern in self.sample.shapes}
            kept = [each for fit in fits.values() if (each := self._kept(fit.finding)) is not None]
            if not kept:
                break
            best = max(fits, key=lambda test: fits[test].gain)
            finding = replace(fits[best].finding, log_p=min(each.log_p for each in kept))
            found.append(finding)
            residuals = finding.remove()
            tests = [test for test in fits if test is not best and self._kept(fits[test].finding)]
            if finding.pattern == "skew" or any(each.pattern == "skew" for each in found):
                tests = [test for test in tests if test is shapes.outliers]
        return [each for each in found if not self._is_left_out(each)], residuals

    def _is_left_out(self, finding: Finding) -> bool:
        """Say whether these are outliers of which the fit has already left out every one."""
        return finding.pattern == "outliers" and finding.parts[0].rows.min() >= self.sample.z.size

    def _zeros(self, residuals: Residuals) -> Finding | None:
        if self.sample.zero_prob is None:
            return None
        return shapes.zeros(self.sample.observed == 0, self.sample.zero_prob, residuals)

    def of_counts(self, residuals: Residuals, apart: Sequence[Finding] = ()) -> list[Finding]:
        """Return the width and zeros of counts, each of which also trips the other's test."""
        if not self.sample.is_count:
            return []
        rows = np.arange(residuals.z.size)
        for each in apart:
            rows = np.setdiff1d(rows, each.parts[0].rows)
        width = self._kept(shapes.width(residuals))
        if (
            width is not None
            and apart
            and not self._kept(shapes.width(Residuals(residuals.z[rows])))
        ):
            width = None
        zeros = self._kept(self._zeros(residuals))
        if zeros is None or width is None or (zeros.kind == "many") != (width.kind == "wide"):
            return [each for each in (width, zeros) if each is not None]
        return [width] if self._is_off_without_zeros(residuals, rows, width) else [zeros]

    def _is_off_without_zeros(self, residuals: Residuals, rows: np.ndarray, width: Finding) -> bool:
        """Say whether the counts above 0 have the wrong width too, given that they are above 0."""
        assert self.sample.zero_prob is not None
        rows = rows[self.sample.observed[rows] != 0]
        above = ndtr(-residuals.z[rows]) / (1 - self.sample.zero_prob[rows]).clip(min=1e-12)
        z = -ndtri(above.clip(1e-12, 1 - 1e-12))
        if rows.size < FEWEST_RESIDUALS:
            return False
        ratio = z.var(ddof=1)
        return (
            (ratio > 1) == (width.kind == "wide")
            and abs(np.log(ratio)) > 0.15
            and log_chi2_p(rows.size * (ratio - 1 - np.log(ratio))) < np.log(0.05)
        )
