"""A batch of univariate densities: where to integrate them, and how to read the answers."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.over_y import cdf
from pymc_surprisal.stats.over_y.adaptive import TOLERANCE, Evaluate, Rule, integrate
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.poles import with_poles
from pymc_surprisal.stats.over_y.question import CDF_ANSWERS, Question
from pymc_surprisal.stats.over_y.segments import Segments, integer_mean, quantiles_of

# Masses that differ by less are tied, as in scipy.stats.binomtest. Densities only need rounding.
_TIED_MASSES, _TIED_DENSITIES = 1e-7, 1e-10
_STEPS_TO_SUMMIT = 20
# With no more draws than this, evaluating a mixture costs less than a round of bookkeeping.
_CHEAP_DRAWS = 64


@dataclass(frozen=True)
class Problems:
    """Densities and the question asked of them. The arrays have one row for each density."""

    question: Question
    observed: np.ndarray
    start: np.ndarray
    """The first nodes, as (rows, nodes), padded with NaN."""
    unit: np.ndarray
    """See ``Rule.unit``."""
    atoms: np.ndarray
    """The real values that have a mass of their own, as (rows, atoms), padded with NaN."""
    ranges: np.ndarray | None = None
    """The lowest and highest value that a censored observation stands for, as (rows, 2)."""
    on_integers: bool = False
    log_volume: Callable[[np.ndarray], np.ndarray] | None = None
    """Where the line is a ray in several dimensions, the log of the surface at each radius."""
    entropy_offset: np.ndarray | float = 0.0
    """The log of the factor by which the densities were scaled."""
    tolerance: float = TOLERANCE
    noise: float = 0
    """By how much log-densities that are equal may differ, beyond rounding."""

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: np.ndarray) -> "Problems":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)})

    @property
    def split(self) -> np.ndarray | None:
        """See ``Rule.split``."""
        return self.observed if self.question.cdf else None

    def starting_at(self, segments: Segments) -> "Problems":
        """Start from the nodes of these sorted segments."""
        return replace(self, start=segments.table(segments.low, len(self), np.nan))

    def with_nodes(self, nodes: np.ndarray) -> "Problems":
        """Start from these (rows, nodes) as well."""
        return replace(self, start=np.hstack([self.start, nodes]))

    def cut(self, mixture: Mixture, *, past_poles: bool = True) -> Segments:
        """Cut each density into segments fine enough to answer the question.

        A first cut shows which rows need another: censored values, which are judged by the
        likeliest value that they stand for, and for the CDF the densities with several modes.
        """
        first = self._cut_at(
            self.observed if self.question.probability else None, mixture, past_poles
        )
        if self.ranges is not None:
            judged = node = _likeliest(mixture, first.in_order(), self.observed, self.ranges)
            rows = np.flatnonzero(judged != self.observed)
        elif self.question.cdf:
            rows = np.flatnonzero(cdf.has_valley(first, len(self), self.on_integers))
            judged, node = self.observed, self._median(first) if rows.size else self.observed
        else:
            return first
        if not rows.size:
            return first
        problems = self[rows].with_nodes(node[rows, None])
        return first.updated(
            rows, problems._cut_at(judged[rows], mixture.of_rows(rows), past_poles)
        )

    def answers(self, segments: Segments) -> np.ndarray:
        """Read the answers, as (rows, answers) in the order of ``Question.answers``."""
        question, total = self.question, partial(segments.total, n_rows=len(self))
        found = {"mean": np.full(len(self), np.nan)}
        if question.probability:
            found["probability"] = self._probability(segments)
        if question.entropy:
            entropy = total(segments.mass * segments.surprisal) / total(segments.mass)
            found["entropy"] = entropy + self.entropy_offset
        if question.levels:
            quantiles = quantiles_of(segments, question.levels, self.unit, self.on_integers)
            found.update(zip(question.quantile_names, quantiles.T, strict=True))
        if question.cdf:
            logs = np.log(cdf.masses_around(segments, self.observed))
            may_be_zero = self.on_integers | (self.atoms == 0).any(axis=1)
            zero = cdf.masses_around(segments, np.zeros(len(self)))[1] * may_be_zero
            found.update(zip(CDF_ANSWERS, [*logs, self._side_prob(segments), zero], strict=True))
        if question.describes_values and self.on_integers:
            found["mean"] = integer_mean(segments, len(self))
        return np.column_stack([found[name] for name in question.answers])

    def smallest_masses(self, segments: Segments) -> np.ndarray:
        """Return the masses that the left and the right tail must be accurate to, as (2, rows)."""
        question = self.question
        needs_whole = question.levels or question.entropy
        smallest = np.full((2, len(self)), question.thinnest_tail if needs_whole else 1.0)
        if question.probability:
            smallest = np.minimum(smallest, self._probability(segments))
        if question.cdf:
            below, at, above = cdf.masses_around(segments, self.observed)
            tails = np.array([below, above])
            # A count at the end of its support has an empty tail, which needs no accuracy.
            smallest = np.minimum(smallest, np.where(tails > 0, tails, at))
            smallest = np.fmin(smallest, self._side_prob(segments))
        return smallest

    def rule(self, level: np.ndarray, is_cheap: bool) -> Rule:
        """Return how to integrate, given the log-density below which mass is to be summed."""
        volume = self.log_volume
        by_row = None if volume is None else lambda rows, values: volume(values)
        tolerance = np.clip(2e-4 * self.question.thinnest_tail, 1e-11, self.tolerance)
        if self.on_integers and self.question.levels:
            tolerance /= 100  # The least error in the CDF can move a count's quantile by one.
        return Rule(
            self.unit, level, self.on_integers, tolerance, is_cheap, by_row, self.noise, self.split
        )

    def _cut_at(self, judged: np.ndarray | None, mixture: Mixture, past_poles: bool) -> Segments:
        """Cut the densities, and sum the mass that is no denser than the ``judged`` values."""
        level = np.full(len(self), np.inf)
        evaluate: Evaluate = partial(_beside_atoms, mixture, self.atoms)
        if judged is not None:
            level = mixture(np.arange(len(self)), judged)[0]
            tied = _TIED_MASSES if self.on_integers else _TIED_DENSITIES
            level += tied * np.clip(np.abs(level) * 1e-3, 1, 1e100) + self.noise * self.on_integers
            if self.noise and self.on_integers:
                evaluate = partial(_counting_observed, evaluate, judged, level)
        rule = self.rule(level, is_cheap=mixture.weights.shape[1] <= _CHEAP_DRAWS)
        segments = integrate(evaluate, self.start, rule)
        if past_poles:
            segments = with_poles(segments, mixture, rule)
        rows, columns = np.isfinite(self.atoms).nonzero()
        if not rows.size:
            return segments
        atoms = self.atoms[rows, columns]
        at_atoms = Segments.point_masses(rows, atoms, *mixture(rows, atoms), level[rows])
        return Segments.joined([segments, at_atoms])

    def _median(self, segments: Segments) -> np.ndarray:
        return quantiles_of(segments, [0.5], self.unit, self.on_integers)[:, 0]

    def _side_prob(self, segments: Segments) -> np.ndarray:
        """Return the one-sided probability where a density has several modes, and else NaN."""
        is_multimodal = cdf.has_valley(segments, len(self), self.on_integers)
        is_multimodal &= ~_is_among(self.atoms, np.arange(len(self)), self.observed)
        if not is_multimodal.any():
            return np.full(len(self), np.nan)
        found = cdf.multimodal_side_prob(segments, self.observed, self._median(segments))
        return np.where(is_multimodal, found, np.nan)

    def _probability(self, segments: Segments) -> np.ndarray:
        total = partial(segments.total, n_rows=len(self))
        return np.minimum(total(self._no_more_likely(segments)) / total(segments.mass), 1)

    def _no_more_likely(self, segments: Segments) -> np.ndarray:
        """Return each segment's part in the tail probability.

        A mass and a density do not compare, as only one of them changes with the units. So an atom
        is ranked by its mass, and any other value by the mass of the values that are no denser.
        """
        if not np.isfinite(self.atoms).any():
            return segments.below
        total, row, mass = partial(segments.total, n_rows=len(self)), segments.row, segments.mass
        is_atom = _is_among(self.atoms, row, segments.low) & (segments.low == segments.high)
        observed_mass = total(mass * (is_atom & (segments.low == self.observed[row])))
        rank = np.where(observed_mass > 0, observed_mass, total(segments.below * ~is_atom))[row]
        share = np.fmin(rank / total(mass * ~is_atom)[row], 1)
        return mass * np.where(is_atom, mass <= rank * (1 + _TIED_MASSES), share)


def _is_among(atoms: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (atoms[rows] == values[:, None]).any(axis=1)


def _beside_atoms(
    evaluate: Evaluate, atoms: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the continuous part alone, by stepping off any value that has a mass."""
    if atoms.size:
        values = np.where(_is_among(atoms, rows, values), np.nextafter(values, np.inf), values)
    return evaluate(rows, values)


def _counting_observed(
    evaluate: Evaluate,
    observed: np.ndarray,
    level: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the observed value's mass in its own tail, even if it comes out higher this time."""
    log_mass, surprisal = evaluate(rows, values)
    return np.minimum(log_mass, np.where(values == observed[rows], level[rows], np.inf)), surprisal


def _likeliest(
    evaluate: Evaluate, segments: Segments, observed: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """Return the value of highest density within each row's range, climbing from the best node."""
    nodes = segments.table(segments.low, len(observed), np.nan)
    heights = segments.table(segments.log_density, len(observed), -np.inf)
    heights = np.where((ranges[:, :1] <= nodes) & (nodes <= ranges[:, 1:]), heights, -np.inf)
    best, every = heights.argmax(axis=1), np.arange(len(observed))
    rows = np.flatnonzero((nodes[every, best] != observed) & (heights[every, best] > -np.inf))
    around = np.clip(best[rows, None] + np.arange(-1, 2), 0, nodes.shape[1] - 1)
    top, height = nodes[rows, best[rows]], heights[rows, best[rows]]
    step = np.fmax.reduce(np.abs(nodes[rows[:, None], around] - top[:, None]), axis=1)
    for halvings in range(1, _STEPS_TO_SUMMIT):
        for side in (-1, 1):
            tried = np.clip(top + side * step / 2**halvings, *ranges[rows].T)
            there = evaluate(rows, tried)[0]
            top, height = np.where(there > height, tried, top), np.maximum(there, height)
    likeliest = observed.copy()
    likeliest[rows] = top
    return likeliest
