"""The model's own tail probability and entropy of univariate observations, by sums or integrals."""

from contextlib import closing
from dataclasses import astuple
from functools import partial

import numpy as np

from pymc_surprisal.densities.logspace import log_sum_rows
from pymc_surprisal.densities.reduction import AllDraws
from pymc_surprisal.densities.weights import log_weights
from pymc_surprisal.integrals.quadrature import Evaluate, integrate, mass_sums
from pymc_surprisal.memory import require_memory
from pymc_surprisal.protocols import Checkpoint, LogDensity, Modelled, Trials
from pymc_surprisal.tasks.blocks import pieces, points_per_tile
from pymc_surprisal.tasks.workers import Workers

_LADDER = np.array([0.5, 1, 2, 4, 10, 1e2, 1e4, 1e8, 1e20, 1e100])
# Masses that differ by less are tied, as in scipy.stats.binomtest. Densities only need rounding.
_TIED = {"integers": 1e-7, "reals": 1e-10}
# The largest shortfall from a total of one that is put down to the method and not to lost mass.
_MOST_MISSING = 1e-3
# With few draws, the nodes take more room than the tiles do.
_MOST_PER_TASK = 256


def solve_level_sets(
    likelihood: Modelled, density: str, wanted: str, chosen: np.ndarray, workers: Workers
) -> tuple[np.ndarray, str]:
    """Return the ``"probability"`` or ``"entropy"`` of the chosen points, and the method's name.

    It is NaN for a point whose density could not be shown to add up to one.
    """
    results, method = np.full(len(chosen), np.nan), ""
    if (trial := likelihood.trial_density()) is None:
        return results, method
    title = f"Finding the {wanted} of {likelihood.name}"
    require_memory(8 * trial.values_per_draw * trial.n_draws, title, "Thin the posterior")
    # A task keeps its weights and fixed terms beside each tile, so it takes a quarter of one.
    per_task = min(points_per_tile(trial, 4 * trial.n_draws), _MOST_PER_TASK)
    tasks = pieces(range(len(chosen)), per_task)
    for support in likelihood.supports():
        job = _LevelSets(likelihood, trial, density, wanted, chosen, support)
        with closing(workers.run(job, tasks, title)) as parts:
            results = np.concatenate(list(parts))
        method = "sum" if support == "integers" else "quadrature"
        if not np.isnan(results).any():
            break
    return results, method


class _LevelSets:
    def __init__(
        self,
        likelihood: Modelled,
        trial: LogDensity,
        density: str,
        wanted: str,
        chosen: np.ndarray,
        support: str,
    ) -> None:
        self._density, self._wanted, self._support = density, wanted, support
        self._points, values = likelihood.points[chosen], likelihood.values()[chosen]
        self._values = values.astype(float)
        self._dtype = "float64" if values.dtype.kind == "f" else "int64"
        self._atoms = _distinct(likelihood.atoms()[chosen])
        self._all_draws = AllDraws(trial, self._points)
        self._per_tile = points_per_tile(trial, trial.n_draws)
        # No random numbers go into the nodes, so equal observations get equal results.
        self._quantiles = np.quantile(self._values, np.linspace(0, 1, 13))
        centre, spread = self._quantiles[6], self._quantiles[9] - self._quantiles[3]
        self._scale = spread or np.ptp(self._values) or abs(centre) or 1.0
        ladder = centre + self._scale * np.concatenate([-_LADDER, _LADDER])
        self._nodes = np.concatenate([self._quantiles, ladder, [0]])

    def __call__(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        rows = np.array(span)
        results = self._solve(rows, checkpoint, thorough=False)
        for row in np.flatnonzero(np.isnan(results)):
            [results[row]] = self._solve(rows[[row]], checkpoint, thorough=True)
            if np.isnan(results[row]):
                break  # The variable has to be simulated anyway.
        return results

    def _solve(self, rows: np.ndarray, checkpoint: Checkpoint, thorough: bool) -> np.ndarray:
        trials = self._all_draws.tiles(checkpoint)(self._points[rows])
        values, atoms, local = self._values[rows], self._atoms[rows], np.arange(len(rows))
        weights = log_weights(self._density, trials(local, values.astype(self._dtype)))
        evaluate = partial(self._evaluate, trials, weights, checkpoint)
        level = np.full(len(rows), np.inf)
        if self._wanted == "probability":
            level = evaluate(local, values)[0]
            level += _TIED[self._support] * np.maximum(np.abs(level) * 1e-3, 1)
        start, on_integers = self._start(values, atoms, thorough), self._support == "integers"
        between = partial(_beside_atoms, evaluate, atoms)
        sums = np.array(astuple(integrate(between, start, level, self._scale, on_integers)))
        if (owners := np.isfinite(atoms).nonzero()[0]).size:
            at_atoms = evaluate(owners, atoms[np.isfinite(atoms)])
            sums += mass_sums(owners, *at_atoms, level[owners], len(rows))
        total, error, below, surprisal = sums
        allowed = _MOST_MISSING if thorough else np.minimum(1e-6 + 10 * error, _MOST_MISSING)
        result = (
            np.minimum(below / total, 1) if self._wanted == "probability" else surprisal / total
        )
        return np.where(np.abs(total - 1) <= allowed, result, np.nan)

    def _start(self, values: np.ndarray, atoms: np.ndarray, thorough: bool) -> np.ndarray:
        own = values[:, None]
        shared, columns = self._nodes, [np.nextafter(atoms, -np.inf), np.nextafter(atoms, np.inf)]
        if thorough:
            low, high = self._quantiles[0] - 3 * self._scale, self._quantiles[-1] + 3 * self._scale
            shared = np.concatenate([shared, np.linspace(low, high, 1024), np.arange(256)])
            offsets = np.geomspace(1e-9, 1, 19) * self._scale
            columns += [own - offsets, own + offsets]
        if thorough or self._wanted == "probability":
            columns.append(own)
        return np.hstack([np.tile(shared, (len(values), 1)), *columns])

    def _evaluate(
        self,
        trials: Trials,
        weights: np.ndarray,
        checkpoint: Checkpoint,
        rows: np.ndarray,
        values: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        results = np.empty((2, len(rows)))
        for start in range(0, len(rows), self._per_tile):
            checkpoint()
            part = slice(start, start + self._per_tile)
            tile = trials(rows[part], values[part].astype(self._dtype))
            results[:, part] = self._mixed(tile, weights, rows[part])
        return results[0], results[1]

    def _mixed(
        self, tile: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mix the draws into the log-density of f, and the surprisal that goes with it."""
        own = -tile if self._density == "mean_log" else None
        if self._density == "loo":
            tile += weights[rows]
        log_density = log_sum_rows(tile) + (0 if self._density == "loo" else weights[0, 0])
        if own is None:
            return log_density, -log_density
        # Averaged like this, it integrates to the mean of the draws' own entropies.
        return log_density, np.where(tile > 0, tile * own, 0).sum(axis=1) / tile.sum(axis=1)


def _distinct(atoms: np.ndarray) -> np.ndarray:
    atoms = np.sort(np.where(np.isfinite(atoms), atoms, np.nan), axis=1)
    return np.where(np.diff(atoms, axis=1, prepend=np.nan) == 0, np.nan, atoms)


def _beside_atoms(
    evaluate: Evaluate, atoms: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the continuous part alone, by stepping off any value that has a mass."""
    is_atom = (atoms[rows] == values[:, None]).any(axis=1)
    return evaluate(rows, np.where(is_atom, np.nextafter(values, np.inf), values))
