"""What the model itself expects of each observation: its p, entropy, quantiles and CDF."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Density
from pymc_surprisal.messages import AssumedUnavailable, DensityWarning, warn
from pymc_surprisal.protocols import Modelled, Uncensored
from pymc_surprisal.stats.over_y.mvnormal_rows import solve_rows
from pymc_surprisal.stats.over_y.question import Answers, Question
from pymc_surprisal.stats.over_y.replicates import Replicates
from pymc_surprisal.stats.over_y.simulate import Simulated, simulate, simulated_values
from pymc_surprisal.stats.over_y.univariate import solve_univariate
from pymc_surprisal.utils.parallel.workers import Workers

_PROBABILITY, _ENTROPY = Question(probability=True), Question(entropy=True)


class Expectations:
    """Sums or integrates over each observation's f where it can, and simulates for the rest."""

    def __init__(
        self,
        likelihood: Modelled,
        density: Density,
        surprisal: np.ndarray,
        workers: Workers,
        seed: int,
    ) -> None:
        self.likelihood, self._density, self._surprisal = likelihood, density, surprisal
        self._workers, self._seed = workers, seed
        # The probabilities, if they were found along with other answers.
        self._shared: tuple[Answers, str] | None = None

    @cached_property
    def uncensored(self) -> Uncensored | None:
        return self.likelihood.uncensored()

    def assumed_probability(self) -> xr.DataArray:
        """Return the mass of all values that are no more likely than the one observed."""
        probability, attrs = self._one_number(_PROBABILITY)
        if "floor" in attrs and self.likelihood.mixes_masses_with_densities():
            warn(
                f"The model's own probabilities of {self.likelihood.name!r} had to be simulated, "
                "and they compare masses with densities, so they depend on the units of the data. "
                "Leave out `joint`, or write a point mass with pm.Censored or a hurdle likelihood.",
                DensityWarning,
            )
        probability[np.isposinf(self._surprisal)] = 0
        probability[np.isneginf(self._surprisal)] = 1
        return self.likelihood.label(probability).assign_attrs(attrs)

    def standardized(self) -> np.ndarray:
        """Return the surprisals less their entropies."""
        is_finite = np.isfinite(self._surprisal)
        try:
            entropy, _ = self._one_number(_ENTROPY)
            if not np.isfinite(entropy[is_finite]).all():
                raise AssumedUnavailable(
                    f"Values simulated from {self.likelihood.name!r} round to ones whose density "
                    "is zero or infinite."
                )
        except AssumedUnavailable as error:
            raise ValueError(
                f"standardize=True needs the entropy of each observation. {error} Leave "
                "standardize off, and use `by` to give groups of like spread their own tail."
            ) from error
        return np.where(is_finite, self._surprisal - entropy, self._surprisal)

    def describe(self, question: Question) -> Answers:
        """Return the quantiles and the CDF of f, before any censoring, for each number in the data.

        They are NaN where the surprisal is. If the question includes the probability, that is kept
        for ``assumed_probability`` wherever one pass gives both. Raises ``AssumedUnavailable`` if
        there is no way.
        """
        if self.uncensored is not None or self.likelihood.candidate_density() is None:
            question = replace(question, probability=False)
        chosen = np.flatnonzero(~np.isnan(self._surprisal))
        found, method = self._integrated(question, self.uncensored, chosen)
        if question.probability:
            is_finite = np.isfinite(self._surprisal[chosen])
            self._shared = {name: each[is_finite] for name, each in found.items()}, method
            question = replace(question, probability=False)
        is_left = np.isnan(found[question.answers[0]]).any(axis=1)
        if is_left.any() or not chosen.size:
            simulated = self._simulated_values(chosen[is_left], question).answers(question)
            found = _filled(found, is_left, simulated)
        names = [*question.answers, "fitted"]
        return {name: _among(found[name], chosen, len(self._surprisal)) for name in names}

    def _one_number(self, question: Question) -> tuple[np.ndarray, dict[str, str | float]]:
        """Return the one answer for each finite surprisal, and attrs that say how it was found."""
        [name], results = question.answers, np.full(len(self._surprisal), np.nan)
        finite = np.flatnonzero(np.isfinite(self._surprisal))
        if not finite.size:
            return results, {}
        if question.probability:
            # Censored counts have masses throughout, so they can be ranked as they are.
            is_continuous = "integers" not in self.likelihood.supports()[:1]
            uncensored = self.uncensored if is_continuous else None
            found, method = self._shared or self._integrated(question, uncensored, finite)
            self._warn_of_missing_mass(found[name], found["missing_mass"], method)
        else:
            found, method = self._integrated(question, None, finite)
        results[finite] = found[name][:, 0]
        left = finite[np.isnan(results[finite])]
        if not left.size:
            return results, {"assumed_method": method}
        simulated = self._simulated(left)
        results[left] = getattr(simulated, name)
        method = "simulation" if len(left) == len(finite) else f"{method} and simulation"
        return results, {"assumed_method": method, "floor": simulated.floor}

    def _integrated(
        self, question: Question, uncensored: Uncensored | None, chosen: np.ndarray
    ) -> tuple[Answers, str]:
        """Return the answers, with NaN for what has to be simulated, and the method's name."""
        likelihood, asked = self.likelihood, (self._density, question, chosen)
        found = None
        if chosen.size:
            found = solve_univariate(likelihood, uncensored, *asked, self._workers)
            found = found or solve_rows(likelihood, *asked, self._surprisal, self._workers)
        return found or (question.unanswered(len(chosen), 1), "")

    def _simulated(self, chosen: np.ndarray) -> Simulated:
        return simulate(self.likelihood, self._density, chosen, self._seed, self._workers)

    def _simulated_values(self, chosen: np.ndarray, question: Question) -> Replicates:
        likelihood = self.likelihood
        source = likelihood if self.uncensored is None else self.uncensored.dist
        with self._workers.progress_bar(f"Simulating {likelihood.name}") as show:
            found = simulated_values(
                likelihood, source, self._density, chosen, self._seed, question.cdf
            )
            show(1)
        return found

    def _warn_of_missing_mass(
        self, probability: np.ndarray, missing: np.ndarray, method: str
    ) -> None:
        # Along a ray through multivariate rows, the total is not meant to be exactly one.
        matters = (missing > 0.01 * probability) & (method in ("sum", "quadrature"))
        if matters.any():
            warn(
                f"The density of {self.likelihood.name!r} adds up to only "
                f"{1 - missing[matters].max():.6f}. If the rest lies in a narrow mode that was not "
                f"found, {matters.sum():,} of the model's own probabilities may be too small by up "
                "to that shortfall. Check the constants in `logp`, or write it with pm.Mixture.",
                DensityWarning,
            )


def _filled(found: Answers, is_left: np.ndarray, simulated: Answers) -> Answers:
    """Put the simulated answers in the places of those that could not be integrated."""
    if is_left.all():
        return simulated
    for name, values in simulated.items():
        found[name][is_left] = values
    return found


def _among(values: np.ndarray, chosen: np.ndarray, n_observations: int) -> np.ndarray:
    full = np.full((n_observations, values.shape[1]), np.nan)
    full[chosen] = values
    return full
