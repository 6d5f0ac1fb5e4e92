"""Run all the tests on one sample of residuals, and keep the causes but not their echoes.

One fault trips several tests. So the strongest finding is taken out of the residuals, the tests
that fired are run again, and so on. Patterns in time, along covariates and in groups come first,
since they also distort the sample's shape, whereas their tests, on ranks, ignore that shape.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.residual_tests.along_covariate import (
    LEAST_BINARY_SHARE,
    Covariate,
    binary_trend,
    spread,
    trend,
    with_even_spread,
)
from pymc_surprisal.stats.residual_tests.along_time import alternation, autocorrelation
from pymc_surprisal.stats.residual_tests.by_group import group_spread, subgroup
from pymc_surprisal.stats.residual_tests.evidence import (
    Finding,
    Pattern,
    Residuals,
    strongest,
)
from pymc_surprisal.stats.residual_tests.sample import FEWEST_RESIDUALS, Sample
from pymc_surprisal.stats.residual_tests.scan import repeats, stretch
from pymc_surprisal.stats.residual_tests.shape_causes import ShapeTests, shape_patterns
from pymc_surprisal.stats.residual_tests.timeline import Timeline

_MOST_FINDINGS = 8
_MOST_PLAIN_DEGREE = 4
# Once autocorrelation has shown the model to be wrong, a stretch is tested at alpha over this.
_AFTER_AUTOCORRELATION = 2


@dataclass(frozen=True, eq=False)
class _Entry:
    """A test, which is one of ``n_alike`` of its pattern, which is one of ``n_patterns``."""

    pattern: Pattern
    test: partial[Finding | None]
    n_alike: int
    n_patterns: int

    def run(self, residuals: Residuals) -> Finding | None:
        finding = self.test(residuals)
        return None if finding is None else finding.among(self.n_alike * self.n_patterns)


def find_patterns(sample: Sample, alpha: float) -> list[Finding]:
    """Return the findings. The patterns share ``alpha`` equally, as do each pattern's tests."""
    if sample.z.size < FEWEST_RESIDUALS:
        return []
    raw = Residuals(sample.z)
    inflations = {each: alternation(each, raw) for each in sample.timelines}
    inflation = max(inflations.values(), default=1)
    tests = _structure_tests(sample, [each for each in inflations if inflations[each] > 1])
    found = _run(sample, raw, tests, np.log(alpha) * inflation)
    return [replace(each, log_p=each.log_p / inflation) for each in found]


def _run(
    sample: Sample, raw: Residuals, tests: list[tuple[Pattern, partial]], log_alpha: float
) -> list[Finding]:
    counts = Counter(pattern for pattern, _ in tests)
    n_patterns = len(counts) + len(shape_patterns(sample))
    entries = [_Entry(pattern, test, counts[pattern], n_patterns) for pattern, test in tests]
    shape, start = ShapeTests(sample, log_alpha, n_patterns), raw
    before = shape.findings(raw)
    is_dispersed = sample.is_count and any(each.pattern in ("width", "zeros") for each in before)
    if sample.expected is not None and is_dispersed:
        # Counts that vary too much do so most where they are large. That is no second fault.
        start = with_even_spread(sample.expected, raw)
    found, rest = _stepwise(entries, start, log_alpha)
    after = shape.remaining(before, rest) if found else before
    if _is_heavy(after) and not sample.is_count:
        of_spread = [each for each in entries if each.pattern in ("spread", "stretch")]
        rival = _wider_part(of_spread, rest, log_alpha)
        if rival is not None and not _is_heavy(left := shape.remaining(before, rival.remove())):
            return [*found, rival, *left]
    return found + after


def _structure_tests(sample: Sample, alternating: list[Timeline]) -> list[tuple[Pattern, partial]]:
    """List the tests. Of two with the same p-value the earlier wins."""
    tests: list[tuple[Pattern, partial]] = []
    tests += [("trend", partial(_any_trend, sample, each)) for each in sample.covariates]
    tests += [("subgroup", partial(subgroup, each)) for each in (*sample.keys, *sample.pairs)]
    if sample.has_shape:
        tests += [("spread", partial(spread, each)) for each in sample.covariates]
        tests += [("spread", partial(group_spread, each)) for each in sample.keys]
    for timeline in sample.timelines:
        tests.append(("stretch", partial(_any_stretch, sample, timeline)))
        if not timeline.is_pooled and timeline not in alternating:
            tests.append(("autocorrelation", partial(autocorrelation, timeline)))
    return tests


def _any_trend(sample: Sample, covariate: Covariate, residuals: Residuals) -> Finding | None:
    """Use the binary values themselves, for as long as nothing has been taken out."""
    if sample.outcome != "binary":
        return trend(covariate, residuals)
    if residuals.z is sample.z and not residuals.lags:
        return binary_trend(covariate, sample.observed, sample.log_mass, residuals)
    return trend(covariate, residuals, LEAST_BINARY_SHARE)


def _any_stretch(sample: Sample, timeline: Timeline, residuals: Residuals) -> Finding | None:
    found = stretch(timeline, sample.has_shape, residuals)
    if timeline.is_pooled or not sample.has_shape:
        return found
    return strongest(repeats(timeline, sample.observed, sample.log_mass, residuals), found)


def _significant(
    entries: Iterable[_Entry], residuals: Residuals, log_alpha: float
) -> dict[_Entry, Finding]:
    results = {entry: entry.run(residuals) for entry in entries}
    return {entry: x for entry, x in results.items() if x is not None and x.log_p < log_alpha}


def _stepwise(
    entries: Iterable[_Entry], residuals: Residuals, log_alpha: float
) -> tuple[list[Finding], Residuals]:
    """Take out the strongest finding until none is left. Return them, and what remains."""
    found: list[Finding] = []
    live = _significant(entries, residuals, log_alpha)
    while live and len(found) < _MOST_FINDINGS:
        chosen = _likeliest_cause(live, log_alpha)
        found.append(live[chosen])
        residuals = live[chosen].remove()
        # A timeline can have several stretches.
        again = [entry for entry in live if entry is not chosen or entry.pattern == "stretch"]
        if chosen.pattern == "autocorrelation":
            again = [
                replace(each, n_patterns=_AFTER_AUTOCORRELATION)
                if each.pattern == "stretch"
                else each
                for each in again
            ]
        live = _significant(again, residuals, log_alpha)
    return found, residuals


def _likeliest_cause(live: dict[_Entry, Finding], log_alpha: float) -> _Entry:
    """Choose the strongest finding, unless a plainer one comes before it."""
    ranked = sorted(live, key=lambda entry: round(live[entry].log_p, 6))
    chosen = ranked[0]
    level = next((each for each in ranked if each.pattern in ("trend", "subgroup")), None)
    if chosen.pattern == "spread" and level is not None:
        # Residuals that are shifted are also far from the others' centre.
        left = chosen.run(live[level].remove())
        chosen = level if left is None or left.log_p > live[chosen].log_p / 4 else chosen
    if live[chosen].kind in ("levels", "groups"):
        # A curve along a number is plainer than a value for each of its levels.
        pattern = "trend" if chosen.pattern == "subgroup" else "spread"
        curves = (each for each in ranked if each.pattern == pattern and not live[each].parts)
        return next((each for each in curves if live[each].source == live[chosen].source), chosen)
    in_time = [each for each in ranked if each.pattern == "autocorrelation"]
    is_wiggle = chosen.pattern == "trend" and live[chosen].other > _MOST_PLAIN_DEGREE
    is_along_time = any(live[each].source == live[chosen].source for each in in_time)
    if live[chosen].kind == "shifted" or (is_wiggle and is_along_time):
        # Autocorrelation fakes both, so they are judged against any that they would leave.
        return next(iter(_significant(in_time, live[chosen].remove(), log_alpha)), chosen)
    return chosen


def _is_heavy(findings: Iterable[Finding]) -> bool:
    return any(each.kind in ("apart", "heavy") for each in findings)


def _wider_part(entries: list[_Entry], residuals: Residuals, log_alpha: float) -> Finding | None:
    """Look again for a wider group, region or stretch, which would pass for outliers or tails.

    The model is known to be wrong by now, so each of the three gets the whole of alpha.
    """
    counts = Counter(each.test.func for each in entries)
    rivals = [replace(each, n_alike=counts[each.test.func], n_patterns=1) for each in entries]
    found = _significant(rivals, residuals, log_alpha).values()
    return strongest(*(x for x in found if x.pattern == "spread" or x.kind == "noisy"))
