"""What the model itself expects of each observation: tail probability, entropy and quantiles."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_surprisal.aliases import Density
from pymc_surprisal.messages import AssumedUnavailable, DensityWarning, warn
from pymc_surprisal.protocols import Modelled
from pymc_surprisal.stats.over_y.mvnormal_rows import solve_rows
from pymc_surprisal.stats.over_y.problem import Question
from pymc_surprisal.stats.over_y.simulate import Simulated, simulate, simulated_quantiles
from pymc_surprisal.stats.over_y.univariate import solve_univariate
from pymc_surprisal.utils.parallel.workers import Workers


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
        self._likelihood, self._density, self._surprisal = likelihood, density, surprisal
        self._workers, self._seed = workers, seed

    def assumed_probability(self) -> xr.DataArray:
        """Return the mass of all values that are no more likely than the one observed."""
        probability, attrs = self._solve("probability")
        if "floor" in attrs and self._likelihood.mixes_masses_with_densities():
            warn(
                f"The model's own probabilities of {self._likelihood.name!r} had to be simulated, "
                "and they compare masses with densities, so they depend on the units of the data. "
                "Leave out `joint`, or write a point mass with pm.Censored or a hurdle likelihood.",
                DensityWarning,
            )
        probability[np.isposinf(self._surprisal)] = 0
        probability[np.isneginf(self._surprisal)] = 1
        return self._likelihood.label(probability).assign_attrs(attrs)

    def standardized(self) -> np.ndarray:
        """Return the surprisals less their entropies."""
        is_finite = np.isfinite(self._surprisal)
        try:
            entropy, _ = self._solve("entropy")
            if not np.isfinite(entropy[is_finite]).all():
                raise AssumedUnavailable(
                    f"Values simulated from {self._likelihood.name!r} round to ones whose density "
                    "is zero or infinite."
                )
        except AssumedUnavailable as error:
            raise ValueError(
                f"standardize=True needs the entropy of each observation. {error} Leave "
                "standardize off, and use `by` to give groups of like spread their own tail."
            ) from error
        return np.where(is_finite, self._surprisal - entropy, self._surprisal)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return quantiles of f, as (levels, points, numbers in one observation).

        They are NaN where the surprisal is. Raises ``AssumedUnavailable`` if there is no way.
        """
        chosen = np.flatnonzero(~np.isnan(self._surprisal))
        found, _ = self._integrated(Question("quantiles", tuple(map(float, levels))), chosen)
        if (is_left := np.isnan(found).any(axis=(1, 2))).any() or not chosen.size:
            simulated = self._simulated_quantiles(chosen[is_left], levels)
            if is_left.all():
                found = simulated
            else:
                found[is_left] = simulated
        results = np.full((len(self._surprisal), *found.shape[1:]), np.nan)
        results[chosen] = found
        return np.moveaxis(results, -1, 0)

    def _solve(self, wanted: str) -> tuple[np.ndarray, dict[str, str | float]]:
        results = np.full(len(self._surprisal), np.nan)
        if not (finite := np.flatnonzero(np.isfinite(self._surprisal))).size:
            return results, {}
        found, method = self._integrated(Question(wanted), finite)
        results[finite] = found[:, 0, 0]
        if not (left := finite[np.isnan(results[finite])]).size:
            return results, {"assumed_method": method}
        simulated = self._simulated(left)
        results[left] = getattr(simulated, wanted)
        method = "simulation" if len(left) == len(finite) else f"{method} and simulation"
        return results, {"assumed_method": method, "floor": simulated.floor}

    def _integrated(self, question: Question, chosen: np.ndarray) -> tuple[np.ndarray, str]:
        """Return (points, numbers in one, answers), with NaN for what has to be simulated."""
        asked = self._likelihood, self._density, question, chosen
        if chosen.size and (found := solve_univariate(*asked, self._workers)):
            results, method = found
            if question.wanted == "probability":
                self._warn_of_missing_mass(*results.T)
            return results[:, None, :-1], method
        if chosen.size and (found := solve_rows(*asked, self._surprisal, self._workers)):
            return found
        return np.full((len(chosen), 1, question.width), np.nan), ""

    def _simulated(self, chosen: np.ndarray) -> Simulated:
        with self._workers.progress_bar(f"Simulating {self._likelihood.name}") as show:
            return simulate(self._likelihood, self._density, chosen, self._seed, show)

    def _simulated_quantiles(self, chosen: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Return (points, numbers in one, levels)."""
        likelihood = self._likelihood
        with self._workers.progress_bar(f"Simulating {likelihood.name}") as show:
            return simulated_quantiles(likelihood, self._density, chosen, levels, self._seed, show)

    def _warn_of_missing_mass(self, probability: np.ndarray, missing: np.ndarray) -> None:
        if (matters := missing > 0.01 * probability).any():
            warn(
                f"The density of {self._likelihood.name!r} adds up to only "
                f"{1 - missing[matters].max():.6f}. If the rest lies in a narrow mode that was not "
                f"found, {matters.sum():,} of the model's own probabilities may be too small by up "
                "to that shortfall. Check the constants in `logp`, or write it with pm.Mixture.",
                DensityWarning,
            )
