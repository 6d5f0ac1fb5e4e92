"""Answer a question about each of many univariate densities, by the cheapest way that holds up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.over_y.adaptive import integrate
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.draw_subset import PILOT_DRAWS, condensed
from pymc_surprisal.stats.over_y.poles import find_poles
from pymc_surprisal.stats.over_y.problem import Problems
from pymc_surprisal.stats.over_y.segments import Segments
from pymc_surprisal.utils.parallel.chunks import batches

MANY_DRAWS = 8 * PILOT_DRAWS
"""With fewer draws than this, a pilot saves nothing."""
# The largest shortfall from a total of one that is put down to the method and not to lost mass.
_MOST_MISSING = 1e-3
# A draw whose log-density stays this far below the others' best may have a peak elsewhere.
_FAINT = 4.0
_MOST_STRAYS = 12


@dataclass(frozen=True)
class Solver:
    """The ways to evaluate the densities of some lines."""

    lines: Problems
    exact: Callable[[np.ndarray], Mixture]
    """From some rows, at most ``per_batch``, to their mixtures over all the draws."""
    per_batch: int
    pilot: Mixture | None
    more_nodes: Callable[[np.ndarray], np.ndarray] | None = None
    """From rows to many more nodes, for where mass seems to be missing."""

    def solve(self) -> np.ndarray:
        """Return each row's answer, NaN if there is none, and then the mass that was not found."""
        results = np.full((len(self.lines.own), self.lines.question.width + 1), np.nan)
        if self.pilot is not None:
            self._by_pilot(self.pilot, results)
        for rows in self._batches(np.flatnonzero(np.isnan(results[:, 0]))):
            lines = self.lines[rows]
            results[rows] = _read(lines, _cut_with_strays(lines, self.exact(rows)))
        if self.more_nodes is not None:
            self._thoroughly(self.more_nodes, results)
        return results

    def _by_pilot(self, pilot: Mixture, results: np.ndarray) -> None:
        first, n_rows = self.lines.cut(pilot, past_poles=False).in_order(), len(results)
        batches = self._batches(np.arange(n_rows))
        fitted, holds = condensed(pilot, first, self.lines, self.exact, batches)
        if not (rows := np.flatnonzero(holds)).size:
            return
        lines = self.lines.starting_at(first)[rows]
        pieces = lines.cut(fitted.of_rows(rows), past_poles=False)
        found = _read(lines, pieces)
        found[find_poles(pieces)[0]] = np.nan
        if lines.log_volume is None:
            found[found[:, -1] != 0] = np.nan
        results[rows] = found

    def _thoroughly(self, more: Callable[[np.ndarray], np.ndarray], results: np.ndarray) -> None:
        first, doubtful = results.copy(), np.flatnonzero(results[:, -1] != 0)
        results[doubtful] = np.nan
        for row in doubtful[:, None]:
            found = first[row]
            if not self.lines.noise:  # Or else each node would cost an integral for each draw.
                lines = replace(self.lines[row].with_nodes(more(row)), tolerance=1e-8)
                found = _read(lines, _cut_with_strays(lines, self.exact(row)))
            if not abs(found[0, -1]) <= _MOST_MISSING:
                break  # The variable has to be simulated anyway.
            results[row] = found

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[batch] for batch in batches(range(len(rows)), self.per_batch)]


def _read(lines: Problems, pieces: Segments) -> np.ndarray:
    """Return the answers, and any shortfall from a total of one that error does not explain."""
    total = partial(pieces.total, n_rows=len(lines.own))
    missing = 1 - total(pieces.mass)
    error = 1e-6 + lines.noise + total(pieces.error)
    is_explained = np.abs(missing) <= np.minimum(error, _MOST_MISSING)
    return np.column_stack([lines.answers(pieces), np.where(is_explained, 0, missing)])


def _cut_with_strays(lines: Problems, mixture: Mixture) -> Segments:
    """Cut the densities, and again with nodes around the peak of any draw that went unseen.

    Such a draw may weigh too little for the total to show its absence, but more than the tail.
    """
    highest = np.full(mixture.weights.shape, -np.inf)
    mixture, every = replace(mixture, highest=highest), np.arange(len(highest))
    pieces = lines.cut(mixture)
    for _ in range(_MOST_STRAYS):
        is_faint = highest < np.median(highest, axis=1, keepdims=True) - _FAINT
        shares = np.exp(np.where(is_faint, mixture.weights, -np.inf))
        if not (rows := np.flatnonzero(shares.sum(1) > 1e-4 * lines.smallest_mass(pieces))).size:
            break
        strays = np.where(shares[rows] > 0, highest[rows], np.inf).argmin(axis=1)
        found = _cut_one_draw(lines[rows], mixture.of_rows(rows), strays)
        peaks = found.table(found.log_density, len(rows), -np.inf).max(axis=1)
        is_new = peaks > highest[rows, strays] + 1
        highest[rows, strays] = np.inf  # It has been seen now, whatever its height.
        if not is_new.any():
            break
        nodes = found.table(found.low, len(rows), np.nan)
        more = np.full((len(every), nodes.shape[1]), np.nan)
        more[rows[is_new]] = nodes[is_new]
        lines = lines.with_nodes(more)
        pieces = lines.cut(mixture)
    return pieces


def _cut_one_draw(lines: Problems, mixture: Mixture, draws: np.ndarray) -> Segments:
    def candidates(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return mixture.candidates(rows, values)[np.arange(len(rows)), draws[rows], None]

    alone = replace(mixture, candidates=candidates, weights=np.zeros((len(draws), 1)))
    rule = replace(lines.rule(np.full(len(draws), np.inf), is_cheap=False), tolerance=1e-2)
    return integrate(alone, lines.start, rule).in_order()
