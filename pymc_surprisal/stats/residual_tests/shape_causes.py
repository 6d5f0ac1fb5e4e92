"""Choose among the tests of the sample's shape, which all trip each other."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_surprisal.stats.residual_tests import shape_of_sample as shapes
from pymc_surprisal.stats.residual_tests.evidence import Finding, Pattern, Residuals
from pymc_surprisal.stats.residual_tests.sample import FEWEST_RESIDUALS, Sample

_FORMS: tuple[Pattern, ...] = ("outliers", "tails", "skew")
# Beside skew, heavy tails or overdispersion, only outliers so many sds out are more than an echo.
_GROSS = 6
# A value as likely as this is no outlier, wherever in its range it was drawn.
_LOG_LIKELY = np.log(0.01)
# Zeros do not explain the width if the counts above 0 show this share of the excess variance.
_SHARE_ABOVE_ZERO = 0.6
# A narrow window's MAD gives the tails of a Student-t only roughly.
_MOST_NU_RESCALED = 4


def shape_patterns(sample: Sample) -> tuple[Pattern, ...]:
    """Return the patterns of shape that such residuals can have."""
    if not sample.has_shape:
        return ("outliers", "skew")
    width: tuple[Pattern, ...] = () if sample.outcome == "rescaled" else ("width",)
    zeros: tuple[Pattern, ...] = () if sample.zero_prob is None else ("zeros",)
    return _FORMS + width + zeros


@dataclass(frozen=True)
class ShapeTests:
    """The tests of the residuals as one sample, each pattern being one of ``n_patterns``."""

    sample: Sample
    log_alpha: float
    n_patterns: int

    def findings(self, residuals: Residuals) -> list[Finding]:
        """Return what is wrong with the shape."""
        forms, even = self._forms(residuals)
        apart = next((each for each in forms if each.pattern == "outliers"), None)
        if apart is not None and self._are_zeros(apart):
            apart = None
        if of_counts := self._of_counts(residuals, apart):
            return of_counts + ([apart] if apart is not None and apart.size > _GROSS else [])
        width = self._kept(shapes.width(residuals))
        if width is not None and forms:
            # Outliers, tails and skew move the sd one way, and the spread of the bulk the other.
            again = self._kept(shapes.width(even))
            width = again if again is not None and again.kind == width.kind == "wide" else None
        offset = None if forms else self._kept(shapes.offset(residuals))
        found = (*forms, self._zeros(residuals), width, offset)
        return [each for each in found if each is not None]

    def remaining(self, before: list[Finding], rest: Residuals) -> list[Finding]:
        """Return those of the findings that outlast the removal of the other patterns."""
        if not before:
            return []
        sizes = {each.kind: each.size for each in before}
        had_form = any(each.pattern in _FORMS and each.kind != "offset" for each in before)

        def is_left(finding: Finding) -> bool:
            if finding.pattern == "width":
                return abs(finding.size**2 - 1) > abs(sizes.get(finding.kind, np.inf) ** 2 - 1) / 4
            if finding.pattern == "zeros":
                # Their number does not change, but a wrong mean explains it with the width.
                return finding.kind in sizes and not self._is_width_explained(rest)
            if finding.kind in ("offset", "light"):
                return finding.kind in sizes
            return had_form

        return [each for each in self.findings(rest.whitened) if is_left(each)]

    def _is_width_explained(self, rest: Residuals) -> bool:
        was_wide = self._kept(shapes.width(Residuals(self.sample.z))) is not None
        return was_wide and self._kept(shapes.width(rest)) is None

    def _of_counts(self, residuals: Residuals, apart: Finding | None) -> list[Finding]:
        """Return the width or the zeros of counts, whichever explains the other."""
        if not self.sample.is_count:
            return []
        rows = np.arange(residuals.z.size)
        width, zeros = self._kept(shapes.width(residuals)), self._zeros(residuals)
        if apart is not None:
            rows = np.setdiff1d(rows, apart.parts[0].rows)
            if self._kept(shapes.width(Residuals(residuals.z[rows]))) is None:
                return []
        if zeros is None or width is None or (zeros.kind == "many") != (width.kind == "wide"):
            return [each for each in (width, zeros) if each is not None]
        return [width if self._is_off_above_zero(residuals, rows, width) else zeros]

    def _kept(self, finding: Finding | None) -> Finding | None:
        """Correct a finding for the other tests, and return it if it is significant."""
        if finding is None or finding.pattern not in shape_patterns(self.sample):
            return None
        is_slight = finding.pattern == "tails" and not 0 < finding.size <= _MOST_NU_RESCALED
        if is_slight and self.sample.outcome == "rescaled":
            return None
        finding = finding.among(self.n_patterns * (2 if finding.pattern == "skew" else 1))
        return finding if finding.log_p < self.log_alpha else None

    def _forms(self, residuals: Residuals) -> tuple[list[Finding], Residuals]:
        """Choose among outliers, tails and skew by likelihood. Return also what then remains."""
        tests = [shapes.outliers]
        if self.sample.has_shape and residuals.z.size >= shapes.FEWEST_FOR_SHAPE:
            tests += [shapes.tails, shapes.skew]
        found: list[Finding] = []
        residuals = Residuals(np.append(residuals.z, self.sample.left_out))
        while tests:
            fits = {test: fit for test in tests if (fit := test(residuals)) is not None}
            fired = {test: x for test in fits if (x := self._kept(fits[test].finding)) is not None}
            if not fired:
                break
            best = max(fits, key=lambda test: fits[test].gain)
            log_p = fired[best].log_p if best in fired else min(x.log_p for x in fired.values())
            if found and best is shapes.outliers and fits[best].finding.size < _GROSS:
                break
            found.append(replace(fits[best].finding, log_p=log_p))
            residuals = found[-1].remove()
            # Outliers can come with either of the others, but of those two one is enough.
            tests = [
                each for each in fired if (each is shapes.outliers) != (best is shapes.outliers)
            ]
        return [each for each in found if not self._is_harmless(each)], residuals

    def _is_harmless(self, finding: Finding) -> bool:
        """Say whether outliers are all left out of the fit already, or owe it to the filling."""
        if finding.pattern != "outliers":
            return False
        rows = finding.parts[0].rows
        return bool((self.sample.log_mass[rows[rows < self.sample.z.size]] > _LOG_LIKELY).all())

    def _are_zeros(self, apart: Finding) -> bool:
        """Say whether the outliers are zeros that are too many to be accidents."""
        if self.sample.zero_prob is None:
            return False
        rows = apart.parts[0].rows
        values = self.sample.observed[rows[rows < self.sample.z.size]]
        return int(np.sum(values == 0)) > max(0.8 * values.size, 0.03 * self.sample.z.size)

    def _zeros(self, residuals: Residuals) -> Finding | None:
        if self.sample.zero_prob is None:
            return None
        return self._kept(shapes.zeros(self.sample.observed == 0, self.sample.zero_prob, residuals))

    def _is_off_above_zero(self, residuals: Residuals, rows: np.ndarray, width: Finding) -> bool:
        """Say whether the counts above 0 have the wrong width too, given that they are above 0."""
        assert self.sample.zero_prob is not None
        rows = rows[self.sample.observed[rows] != 0]
        if rows.size < FEWEST_RESIDUALS:
            return False
        above = ndtr(-residuals.z[rows]) / (1 - self.sample.zero_prob[rows]).clip(min=1e-12)
        ratio = ndtri(above.clip(1e-12, 1 - 1e-12)).var(ddof=1)
        return bool((ratio - 1) / (width.size**2 - 1) > _SHARE_ABOVE_ZERO)
