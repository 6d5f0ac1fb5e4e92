"""Quantiles and CDFs read from simulated values, where no sum or integral serves."""

from dataclasses import dataclass

import numpy as np

from pymc_surprisal.messages import DensityWarning, warn
from pymc_surprisal.stats.over_y.question import Answers, Question


@dataclass(frozen=True)
class Replicates:
    """Values simulated for the numbers in some observations. Each is judged on its own margin."""

    name: str
    is_used: np.ndarray
    """Which of (observations, numbers in one) exist. The other arrays have a row for each."""
    observed: np.ndarray
    values: np.ndarray
    """As (numbers, replicates)."""
    weights: np.ndarray | None
    """Those that make the values a sample of f, if they are not one as they stand."""
    unweighted: np.ndarray
    """Values under the posterior itself, with no observation left out."""
    on_integers: bool

    def answers(self, question: Question) -> Answers:
        """Answer a question about the quantiles and the CDF."""
        found = question.unanswered(*self.is_used.shape)
        if self.is_used.any():
            for name, values in self._known(question).items():
                found[name][self.is_used] = values
        return found

    def _known(self, question: Question) -> dict[str, np.ndarray]:
        known = {"mean": self._mean(self.values)} if self.on_integers else {}
        if question.levels:
            quantiles = np.quantile(
                self.values, question.levels, axis=1, method="inverted_cdf", weights=self.weights
            )
            known.update(zip(question.quantile_names, quantiles, strict=True))
        if question.cdf:
            self._warn_if_far_beyond()
            centre = np.mean if self.on_integers else np.median
            known |= self._log_masses() | {"zero_prob": self._mean(self.values == 0)}
            known["fitted"] = centre(self.unweighted, axis=1)
        return known

    def _log_masses(self) -> dict[str, np.ndarray]:
        """Count the observation as one more replicate, so that it stands for a range of the CDF."""
        n, observed = self.values.shape[1], self.observed[:, None]
        counts = {
            "log_below": n * self._mean(self.values < observed),
            "log_at": n * self._mean(self.values == observed) + 1,
            "log_above": n * self._mean(self.values > observed),
        }
        with np.errstate(divide="ignore"):
            return {name: np.log(count / (n + 1)) for name, count in counts.items()}

    def _mean(self, terms: np.ndarray) -> np.ndarray:
        return np.average(terms, axis=1, weights=self.weights)

    def _warn_if_far_beyond(self) -> None:
        low, high = self.values.min(axis=1), self.values.max(axis=1)
        margin = np.maximum((high - low) / 8, self.on_integers)  # About one sd more.
        n_far = np.count_nonzero((self.observed < low - margin) | (self.observed > high + margin))
        if n_far:
            warn(
                f"The residuals of {self.name!r} had to be simulated, and {n_far:,} values lie far "
                f"beyond all {self.values.shape[1]:,} replicates, so theirs are understated. Read "
                f"{self.name}_residual_lower and _upper as bounds, or leave out `joint` if it was "
                "given.",
                DensityWarning,
            )
