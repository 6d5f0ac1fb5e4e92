"""Answer a question about each of many univariate densities, by the cheapest way that holds up.

The first way is a mixture of a few draws, the pilot, reweighted to equal the mixture of all. The
second is all the draws. If mass is still missing, the third starts from a thousand more nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.over_y import cdf
from pymc_surprisal.stats.over_y.adaptive import integrate
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.draw_subset import PILOT_DRAWS, reweighted
from pymc_surprisal.stats.over_y.poles import find_poles
from pymc_surprisal.stats.over_y.problem import Problems
from pymc_surprisal.stats.over_y.segments import Segments
from pymc_surprisal.utils.parallel.chunks import batches

MANY_DRAWS = 8 * PILOT_DRAWS
"""With fewer draws than this, a pilot saves nothing."""
MISSING_MASS = -1
"""The column of a solution that holds the mass which was not found."""
# The largest shortfall from a total of one that is put down to the method and not to lost mass.
_MOST_MISSING = 1e-3
# A draw whose log-density stays this far below the others' best may have a peak elsewhere.
_FAINT = 4.0
_MOST_MISSED_PEAKS = 12
# A tail with more mass than this is seen well enough in a cut of the whole density.
_CENTRAL = 1e-3


@dataclass(frozen=True)
class Solver:
    """Some problems, and the ways to evaluate their densities."""

    problems: Problems
    exact: Callable[[np.ndarray], Mixture]
    """From some rows, at most ``per_batch``, to their mixtures over all the draws."""
    per_batch: int
    pilot: Mixture | None
    more_nodes: Callable[[np.ndarray], np.ndarray] | None = None
    """From rows to many more nodes, for where mass seems to be missing."""
    outline: Segments | None = None
    """The pilot's sorted segments, if it was already cut without regard to the observed values."""

    def solve(self) -> np.ndarray:
        """Return (rows, answers + 1): the answers, NaN if there are none, and the missing mass."""
        question = self.problems.question
        results = np.full((len(self.problems), len(question.answers) + 1), np.nan)
        if self.pilot is not None:
            self._by_pilot(self.pilot, results)
        for rows in self._batches(np.flatnonzero(np.isnan(results[:, 0]))):
            problems = self.problems[rows]
            results[rows] = _read(problems, _cut_with_missed_peaks(problems, self.exact(rows)))
        if self.more_nodes is not None:
            self._thoroughly(self.more_nodes, results)
        if question.cdf:
            first = question.answers.index("log_below")
            self._past_underflow(results[:, first : first + 3])
        return results

    def _by_pilot(self, pilot: Mixture, results: np.ndarray) -> None:
        """Fill in the rows for which a few reweighted draws can stand for all."""
        first = self._first_cut(pilot)
        every = self._batches(np.arange(len(results)))
        fitted, holds = reweighted(pilot, first, self.problems, self.exact, every)
        rows = np.flatnonzero(holds)
        if not rows.size:
            return
        problems = self.problems.starting_at(first)[rows]
        if problems.split is not None:
            problems = problems.with_nodes(problems.split[:, None])
        segments = problems.cut(fitted.of_rows(rows), past_poles=False)
        found = _read(problems, segments)
        found[find_poles(segments, problems.split)[0]] = np.nan
        if problems.log_volume is None:
            found[found[:, MISSING_MASS] != 0] = np.nan
        results[rows] = found

    def _first_cut(self, pilot: Mixture) -> Segments:
        """Return sorted segments of the pilot that show where f matters to the question.

        For the CDF the outline does, unless a value lies far out or its density has several modes.
        """
        problems, outline = self.problems, self.outline
        if outline is None or problems.question.probability:
            return problems.cut(pilot, past_poles=False).in_order()
        below, at, above = cdf.masses_around(outline, problems.observed)
        is_central = np.minimum(below, above) + at * problems.on_integers > _CENTRAL
        has_valley = cdf.has_valley(outline, len(problems), problems.on_integers)
        rows = np.flatnonzero(~is_central | has_valley)
        if not rows.size:
            return outline
        finer = problems[rows].cut(pilot.of_rows(rows), past_poles=False)
        return outline.updated(rows, finer).in_order()

    def _thoroughly(self, more: Callable[[np.ndarray], np.ndarray], results: np.ndarray) -> None:
        """Solve again, from many more nodes, each row whose density does not add up to one."""
        first, doubtful = results.copy(), np.flatnonzero(results[:, MISSING_MASS] != 0)
        results[doubtful] = np.nan
        for row in doubtful[:, None]:
            found = first[row]
            if not self.problems.noise:  # Or else each node would cost an integral for each draw.
                problems = replace(self.problems[row].with_nodes(more(row)), tolerance=1e-8)
                found = _read(problems, _cut_with_missed_peaks(problems, self.exact(row)))
            if not abs(found[0, MISSING_MASS]) <= _MOST_MISSING:
                break  # The variable has to be simulated anyway.
            results[row] = found

    def _past_underflow(self, logs: np.ndarray) -> None:
        """Correct the logs of the masses below, at and above each value, if a tail underflows."""
        below, at, above = logs.T
        is_far = np.logaddexp(at, np.minimum(below, above)) < cdf.UNDERFLOW
        for rows in self._batches(np.flatnonzero(is_far)):
            problems, outward = self.problems[rows], np.where(above[rows] < below[rows], 1, -1)
            rule = problems.rule(np.full(len(rows), np.inf), is_cheap=False)
            logs[rows, 1], logs[rows, 1 + outward] = cdf.far_log_masses(
                self.exact(rows), problems.observed, outward, rule
            )

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[batch] for batch in batches(range(len(rows)), self.per_batch)]


def _read(problems: Problems, segments: Segments) -> np.ndarray:
    """Return the answers, and any shortfall from a total of one that error does not explain."""
    total = partial(segments.total, n_rows=len(problems))
    missing = 1 - total(segments.mass)
    error = 1e-6 + problems.noise + total(segments.error)
    is_explained = np.abs(missing) <= np.minimum(error, _MOST_MISSING)
    return np.column_stack([problems.answers(segments), np.where(is_explained, 0, missing)])


def _cut_with_missed_peaks(problems: Problems, mixture: Mixture) -> Segments:
    """Integrate each posterior mixture adaptively, and again if a draw's peak was missed.

    If a draw's density is low at every node, find its mode and add nodes there. Such a draw may
    weigh too little for the total to show its absence, but more than the tail.
    """
    highest = np.full(mixture.weights.shape, -np.inf)
    mixture = replace(mixture, highest=highest)
    segments = problems.cut(mixture)
    for _ in range(_MOST_MISSED_PEAKS):
        is_faint = highest < np.median(highest, axis=1, keepdims=True) - _FAINT
        shares = np.exp(np.where(is_faint, mixture.weights, -np.inf))
        smallest = problems.smallest_masses(segments).min(axis=0)
        rows = np.flatnonzero(shares.sum(axis=1) > 1e-4 * smallest)
        if not rows.size:
            break
        faintest = np.where(shares[rows] > 0, highest[rows], np.inf).argmin(axis=1)
        found = _cut_one_draw(problems[rows], mixture.of_rows(rows), faintest)
        peaks = found.table(found.log_density, len(rows), -np.inf).max(axis=1)
        is_new = peaks > highest[rows, faintest] + 1
        highest[rows, faintest] = np.inf  # It has been seen now, whatever its height.
        if not is_new.any():
            break
        nodes = found.table(found.low, len(rows), np.nan)
        more = np.full((len(problems), nodes.shape[1]), np.nan)
        more[rows[is_new]] = nodes[is_new]
        problems = problems.with_nodes(more)
        segments = problems.cut(mixture)
    return segments


def _cut_one_draw(problems: Problems, mixture: Mixture, draws: np.ndarray) -> Segments:
    """Cut, coarsely, the density of each row under one draw of its own."""

    def candidates(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return mixture.candidates(rows, values)[np.arange(len(rows)), draws[rows], None]

    alone = replace(mixture, candidates=candidates, weights=np.zeros((len(draws), 1)))
    rule = problems.rule(np.full(len(draws), np.inf), is_cheap=False)
    return integrate(alone, problems.start, replace(rule, tolerance=1e-2, split=None)).in_order()
