"""What is asked of each observation's distribution, and the names of the answers."""

from dataclasses import dataclass

import numpy as np

Answers = dict[str, np.ndarray]
"""By name, arrays of (observations, numbers in one observation that have answers of their own)."""

CDF_ANSWERS = ("log_below", "log_at", "log_above", "multimodal_side_prob", "zero_prob")
"""The logs of P(Y < y), P(Y = y) and P(Y > y); see ``cdf.multimodal_side_prob``; and P(Y = 0)."""


@dataclass(frozen=True)
class Question:
    """The answers that one pass of integration is to give. The first is NaN if it fails."""

    probability: bool = False
    """The mass of all values that are no more likely than the observed one."""
    entropy: bool = False
    levels: tuple[float, ...] = ()
    """Those of the quantiles that are wanted."""
    cdf: bool = False
    """The masses below, at and above the observed value."""

    @property
    def answers(self) -> list[str]:
        """The name of each answer. The ``mean`` is NaN unless the values are integers."""
        names = ["probability"] * self.probability + ["entropy"] * self.entropy
        names += [*self.quantile_names, *CDF_ANSWERS * self.cdf]
        return names + ["mean"] * self.describes_values

    @property
    def quantile_names(self) -> list[str]:
        return [f"quantile_{number}" for number in range(len(self.levels))]

    @property
    def describes_values(self) -> bool:
        """Whether each number of a multivariate observation gets answers of its own."""
        return bool(self.levels) or self.cdf

    @property
    def needs_observed(self) -> bool:
        """Whether the answers depend on the density around the observed value."""
        return self.probability or self.cdf

    @property
    def thinnest_tail(self) -> float:
        """The smallest mass that matters to the quantiles and the entropy."""
        return min([0.1, *(min(level, 1 - level) for level in self.levels)])

    def named(self, results: np.ndarray) -> Answers:
        """Name the last axis of some results: the answers, and two numbers that come with them.

        Those are the mass that was not found, and the ``fitted`` value: the centre of the
        distribution with nothing left out, which is found only along with the CDF.
        """
        names = [*self.answers, "missing_mass", "fitted"]
        return dict(zip(names, np.moveaxis(results, -1, 0), strict=True))

    def blank(self, *shape: int) -> np.ndarray:
        """Return results of this shape for ``named``, all NaN."""
        return np.full((*shape, len(self.answers) + 2), np.nan)

    def unanswered(self, *shape: int) -> Answers:
        return self.named(self.blank(*shape))

    def title(self, name: str) -> str:
        """Describe the work on a variable, for a progress bar."""
        asked = {"residuals": self.cdf, "quantiles": self.levels, "entropy": self.entropy}
        return f"Finding the {next((x for x in asked if asked[x]), 'probability')} of {name}"
