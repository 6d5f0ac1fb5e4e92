"""A batch of univariate problems: which values to integrate over, and what to read from them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pymc_surprisal.stats.over_y.adaptive import TOLERANCE, Evaluate, Rule, integrate
from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.poles import with_poles
from pymc_surprisal.stats.over_y.segments import Segments, quantiles_of

# Masses that differ by less are tied, as in scipy.stats.binomtest. Densities only need rounding.
_TIED_MASSES, _TIED_DENSITIES = 1e-7, 1e-10
_STEPS_TO_SUMMIT = 20


@dataclass(frozen=True)
class Question:
    """What is wanted of each density: its "probability", "entropy" or "quantiles"."""

    wanted: str
    levels: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        """How many numbers an answer has."""
        return len(self.levels) or 1

    @property
    def thinnest_tail(self) -> float:
        """The smallest mass that matters, unless that is the probability itself."""
        return min([0.1, *(min(level, 1 - level) for level in self.levels)])


@dataclass(frozen=True)
class Problems:
    """The arrays have one entry or row for each density."""

    question: Question
    own: np.ndarray
    """The observed value."""
    start: np.ndarray
    """The first nodes, padded with NaN."""
    unit: np.ndarray
    atoms: np.ndarray
    """The real values that have a mass of their own, padded with NaN."""
    reach: np.ndarray | None = None
    """The lowest and highest value that a censored observation could stand for."""
    on_integers: bool = False
    log_volume: Callable[[np.ndarray], np.ndarray] | None = None
    """Where the line is a ray in several dimensions, the log of the surface at each radius."""
    entropy_offset: np.ndarray | float = 0.0
    """The log of the factor by which the densities were scaled."""
    tolerance: float = TOLERANCE
    noise: float = 0
    """By how much log-densities that are equal may differ, beyond rounding."""

    def __getitem__(self, rows: np.ndarray) -> "Problems":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)})

    def starting_at(self, pieces: Segments) -> "Problems":
        """Start from the nodes of these sorted pieces."""
        return replace(self, start=pieces.table(pieces.low, len(self.own), np.nan))

    def with_nodes(self, nodes: np.ndarray) -> "Problems":
        return replace(self, start=np.hstack([self.start, nodes]))

    def cut(self, mixture: Mixture, *, past_poles: bool = True) -> Segments:
        """Cut each density into pieces fine enough to answer the question."""
        pieces = self._cut_at(self.own, mixture, past_poles)
        if self.reach is None:
            return pieces
        likeliest = _likeliest(mixture, pieces.in_order(), self.own, self.reach)
        if not (moved := np.flatnonzero(likeliest != self.own)).size:
            return pieces
        lines = self[moved].with_nodes(likeliest[moved, None])
        again = lines._cut_at(likeliest[moved], mixture.of_rows(moved), past_poles)
        others = pieces[~np.isin(pieces.row, moved)]
        return Segments.joined([others, replace(again, row=moved[again.row])])

    def answers(self, pieces: Segments) -> np.ndarray:
        """Read the answers, as rows x the question's width."""
        if self.question.wanted == "quantiles":
            return quantiles_of(pieces, self.question.levels, self.unit, self.on_integers)
        total = partial(pieces.total, n_rows=len(self.own))
        if self.question.wanted == "entropy":
            entropy = total(pieces.mass * pieces.surprisal) / total(pieces.mass)
            return (entropy + self.entropy_offset)[:, None]
        return np.minimum(total(self._no_more_likely(pieces)) / total(pieces.mass), 1)[:, None]

    def smallest_mass(self, pieces: Segments) -> np.ndarray:
        """Return the mass against which each answer's accuracy is measured."""
        if self.question.wanted != "probability":
            return np.full(len(self.own), self.question.thinnest_tail)
        return self.answers(pieces)[:, 0]

    def rule(self, level: np.ndarray, is_cheap: bool) -> Rule:
        volume = self.log_volume
        by_row = None if volume is None else lambda rows, values: volume(values)
        tolerance = np.clip(2e-4 * self.question.thinnest_tail, 1e-11, self.tolerance)
        if self.on_integers and self.question.levels:
            tolerance /= 100  # The least error in the CDF can move a count's quantile by one.
        return Rule(self.unit, level, self.on_integers, tolerance, is_cheap, by_row, self.noise)

    def _cut_at(self, own: np.ndarray, mixture: Mixture, past_poles: bool) -> Segments:
        level = np.full(len(own), np.inf)
        if self.question.wanted == "probability":
            level = mixture(np.arange(len(own)), own)[0]
            tied = _TIED_MASSES if self.on_integers else _TIED_DENSITIES
            level += tied * np.clip(np.abs(level) * 1e-3, 1, 1e100) + self.noise * self.on_integers
        rule = self.rule(level, is_cheap=mixture.weights.shape[1] <= 64)
        evaluate: Evaluate = partial(_beside_atoms, mixture, self.atoms)
        if self.noise and self.on_integers:
            evaluate = partial(_counting_own, evaluate, own, level)
        pieces = integrate(evaluate, self.start, rule)
        if past_poles:
            pieces = with_poles(pieces, mixture, rule)
        if not (rows := np.isfinite(self.atoms).nonzero()[0]).size:
            return pieces
        atoms = self.atoms[np.isfinite(self.atoms)]
        at_atoms = Segments.at_observations(rows, atoms, *mixture(rows, atoms), level[rows])
        return Segments.joined([pieces, at_atoms])

    def _no_more_likely(self, pieces: Segments) -> np.ndarray:
        """Return each piece's part in the tail probability.

        A mass and a density do not compare, as only one of them changes with the units. So an atom
        is ranked by its mass, and any other value by the mass of the values that are no denser.
        """
        if not np.isfinite(self.atoms).any():
            return pieces.below
        total = partial(pieces.total, n_rows=len(self.own))
        is_atom = _is_among(self.atoms, pieces.row, pieces.low) & (pieces.low == pieces.high)
        own_mass = total(pieces.mass * (is_atom & (pieces.low == self.own[pieces.row])))
        rank = np.where(own_mass > 0, own_mass, total(pieces.below * ~is_atom))[pieces.row]
        share = np.fmin(rank / total(pieces.mass * ~is_atom)[pieces.row], 1)
        return pieces.mass * np.where(is_atom, pieces.mass <= rank * (1 + _TIED_MASSES), share)


def _is_among(atoms: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (atoms[rows] == values[:, None]).any(axis=1)


def _beside_atoms(
    evaluate: Evaluate, atoms: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the continuous part alone, by stepping off any value that has a mass."""
    if atoms.size:
        values = np.where(_is_among(atoms, rows, values), np.nextafter(values, np.inf), values)
    return evaluate(rows, values)


def _counting_own(
    evaluate: Evaluate, own: np.ndarray, level: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the observed value's mass in its own tail, even if it comes out higher this time."""
    log_mass, surprisal = evaluate(rows, values)
    return np.minimum(log_mass, np.where(values == own[rows], level[rows], np.inf)), surprisal


def _likeliest(
    evaluate: Evaluate, pieces: Segments, own: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Return the value of highest density within each row's reach, climbing from the best node."""
    nodes = pieces.table(pieces.low, len(own), np.nan)
    is_within = (reach[:, :1] <= nodes) & (nodes <= reach[:, 1:])
    heights = np.where(is_within, pieces.table(pieces.log_density, len(own), -np.inf), -np.inf)
    best, every = heights.argmax(axis=1), np.arange(len(own))
    rows = np.flatnonzero((nodes[every, best] != own) & (heights[every, best] > -np.inf))
    around = np.clip(best[rows, None] + np.arange(-1, 2), 0, nodes.shape[1] - 1)
    top, height = nodes[rows, best[rows]], heights[rows, best[rows]]
    step = np.fmax.reduce(np.abs(nodes[rows[:, None], around] - top[:, None]), axis=1)
    for halvings in range(1, _STEPS_TO_SUMMIT):
        for side in (-1, 1):
            tried = np.clip(top + side * step / 2**halvings, *reach[rows].T)
            there = evaluate(rows, tried)[0]
            top, height = np.where(there > height, tried, top), np.maximum(there, height)
    likeliest = own.copy()
    likeliest[rows] = top
    return likeliest
