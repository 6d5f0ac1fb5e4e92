"""Where to start looking for the mass of a density that is known only by its values.

No random numbers go into the nodes, so equal observations get equal results.
"""

import numpy as np

from pymc_surprisal.protocols import Modelled
from pymc_surprisal.stats.over_y.adaptive import Evaluate
from pymc_surprisal.stats.over_y.panel_rule import ROUNDING

_RUNGS = np.array([0.5, 1, 2, 4, 10, 1e2, 1e4, 1e8, 1e20, 1e100])
LADDER = np.concatenate([-_RUNGS, [0], _RUNGS])
"""Distances from a centre, in units of a rough spread."""
_FINE = np.concatenate([np.linspace(0.1, 1, 9, endpoint=False), np.geomspace(1, 1e9, 150)])
_SMALL = np.geomspace(1e-12, 1, 30)
_MOST_PEAKS = 8
_NEAR_ZERO = np.array([-1e-100, -1e-150, 1e-150, 1e-100])


class FirstNodes:
    """Nodes for the chosen observations, from the data and from the density under a single draw."""

    def __init__(self, dist: Modelled, chosen: np.ndarray, on_integers: bool) -> None:
        self.values, self.on_integers = dist.values()[chosen].astype(float), on_integers
        self.atoms = _distinct(dist.atoms()[chosen])
        self._mode_hints = np.empty((len(chosen), 0))
        if (mode_hints := dist.mode_hints()) is not None:
            self._mode_hints = mode_hints[chosen]
        finite = self.values[np.isfinite(self.values)]
        self._quantiles = np.quantile(finite if finite.size else [0], np.linspace(0, 1, 5))
        low, first, self._centre, third, high = self._quantiles
        self._scale = third - first or high - low or abs(self._centre) or 1.0

    def start(self, one_draw: Evaluate, rows: np.ndarray) -> np.ndarray:
        """Return a ladder, and nodes at each atom and at each mode that is known or can be seen."""
        shared = np.concatenate([self._centre + self._scale * LADDER, self._quantiles[::4], [0]])
        beside = [np.nextafter(self.atoms[rows], side) for side in (-np.inf, np.inf)]
        peaks = self._peaks(one_draw, len(rows))
        return np.hstack([np.tile(shared, (len(rows), 1)), *beside, self._mode_hints[rows], peaks])

    def around_observed(self, rows: np.ndarray) -> np.ndarray:
        """Return the observed values, and nodes beyond those that lie near the ladder's end."""
        observed = self.values[rows, None]
        is_far = np.abs(observed) > _RUNGS[-2] * self._scale
        return np.hstack([observed, np.where(is_far, observed * [1e3, 1e40], np.nan)])

    def many(self, rows: np.ndarray) -> np.ndarray:
        """Return many more nodes, across the data and around the observed value."""
        low, high = self._quantiles[0] - 3 * self._scale, self._quantiles[-1] + 3 * self._scale
        shared = np.concatenate([np.linspace(low, high, 1024), np.arange(256), self._fine_ladder()])
        offsets, observed = np.geomspace(1e-9, 1, 19) * self._scale, self.values[rows, None]
        return np.hstack(
            [np.tile(shared, (len(rows), 1)), observed - offsets, observed, observed + offsets]
        )

    def units(self, one_draw: Evaluate, n_rows: int) -> np.ndarray:
        """Choose the unit u of the coordinate asinh(y / u), in which power-law tails are straight.

        Where the density ends or diverges at zero, a tiny unit makes that end straight as well.
        """
        if self.on_integers:
            return np.ones(n_rows)
        around = _on_grid(one_draw, n_rows, _NEAR_ZERO)
        is_regular = np.isclose(around, around[:, :1]).all(axis=1)
        return np.where(is_regular, self._scale, _NEAR_ZERO[2])

    def _peaks(self, one_draw: Evaluate, n_rows: int) -> np.ndarray:
        """Return the highest local maxima on a fine ladder, each with its two neighbours."""
        grid = self._fine_ladder()
        heights = _on_grid(one_draw, n_rows, grid)
        left, middle, right = heights[:, :-2], heights[:, 1:-1], heights[:, 2:]
        stands_out = 2 * middle - left - right > 1e-6 + ROUNDING * np.abs(middle)
        is_peak = (middle > left) & (middle >= right) & stands_out
        count = min(is_peak.sum(axis=1).max(), _MOST_PEAKS)
        best = np.argsort(np.where(is_peak, -middle, np.inf), axis=1)[:, :count]
        nodes = np.where(
            np.take_along_axis(is_peak, best, axis=1), [grid[best + k] for k in range(3)], np.nan
        )
        return np.hstack(list(nodes))

    def _fine_ladder(self) -> np.ndarray:
        far, small = self._scale * _FINE, self._scale * _SMALL
        grid = np.concatenate(
            [self._centre - far, [self._centre], self._centre + far, -small, small]
        )
        return np.unique(np.round(np.clip(grid, -1e15, 1e15)) if self.on_integers else grid)


def _on_grid(evaluate: Evaluate, n_rows: int, grid: np.ndarray) -> np.ndarray:
    rows = np.repeat(np.arange(n_rows), len(grid))
    return evaluate(rows, np.tile(grid, n_rows))[0].reshape(n_rows, -1)


def _distinct(atoms: np.ndarray) -> np.ndarray:
    atoms = np.sort(np.where(np.isfinite(atoms), atoms, np.nan), axis=1)
    atoms = np.where(np.diff(atoms, axis=1, prepend=np.nan) == 0, np.nan, atoms)
    return atoms[:, np.isfinite(atoms).any(axis=0)]
