"""What the model itself expects of each surprisal: its tail probability, and its mean."""

import numpy as np
import xarray as xr

from pymc_surprisal.integrals.level_sets import solve_level_sets
from pymc_surprisal.integrals.simulation import simulate
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.protocols import Modelled
from pymc_surprisal.tasks.workers import Workers


class Expectations:
    """Sums or integrates over each observation's f where it can, and simulates for the rest."""

    def __init__(
        self, likelihood: Modelled, density: str, surprisal: np.ndarray, workers: Workers, seed: int
    ) -> None:
        self._likelihood, self._density, self._surprisal = likelihood, density, surprisal
        self._workers, self._seed = workers, seed

    def assumed_probability(self) -> xr.DataArray:
        """Return the mass of all values that are no more likely than the one observed."""
        probability, attrs = self._solve("probability")
        probability[np.isposinf(self._surprisal)] = 0
        probability[np.isneginf(self._surprisal)] = 1
        return self._likelihood.label(probability).assign_attrs(attrs)

    def standardized(self) -> np.ndarray:
        """Return the surprisals less their entropies."""
        try:
            entropy, _ = self._solve("entropy")
        except AssumedUnavailable as error:
            raise ValueError(
                f"standardize=True needs the entropy of each observation. {error} Leave "
                "standardize off, and use `by` to give groups of like spread their own tail."
            ) from error
        return np.where(np.isfinite(self._surprisal), self._surprisal - entropy, self._surprisal)

    def _solve(self, wanted: str) -> tuple[np.ndarray, dict[str, str | float]]:
        results = np.full(len(self._surprisal), np.nan)
        if not (finite := np.flatnonzero(np.isfinite(self._surprisal))).size:
            return results, {}
        results[finite], method = solve_level_sets(
            self._likelihood, self._density, wanted, finite, self._workers
        )
        if not (left := finite[np.isnan(results[finite])]).size:
            return results, {"assumed_method": method}
        with self._workers.progress_bar(f"Simulating {self._likelihood.name}") as show:
            simulated = simulate(self._likelihood, self._density, left, self._seed, show)
        results[left] = getattr(simulated, wanted)
        method = "simulation" if len(left) == len(finite) else f"{method} and simulation"
        return results, {"assumed_method": method, "floor": simulated.floor}
