"""Adaptive sums and integrals of univariate densities, for many observations at once.

SciPy's integrators take one smooth function at a time and do not find where its mass lies. Here the
density may be narrow, far away, multimodal or cut off, each evaluation costs a pass over the draws,
and the integral wanted may be 1e-100 of the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_surprisal.integrals.panels import assess

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows and values to the log-density and the surprisal of each."""

_TOLERANCE = 1e-5
# Next to zero, floats would allow a jump to be halved a thousand times.
_NARROWEST = 1e-15
_MOST_ROUNDS = 150
_MOST_NODES = 6000
_NEAR_ZERO = np.array([-1e-100, -1e-150, 1e-150, 1e-100])
_LARGEST_INTEGER = 2.0**50


@dataclass(frozen=True)
class Integrals:
    """One entry for each row, NaN where the nodes ran out."""

    total: np.ndarray
    error: np.ndarray
    below: np.ndarray
    """The mass where the log-density is no higher than the level."""
    surprisal: np.ndarray
    """The integral of the density times the surprisal."""


def integrate(
    evaluate: Evaluate, start: np.ndarray, level: np.ndarray, scale: float, on_integers: bool
) -> Integrals:
    """Refine each row's ``start`` nodes until no interval adds much error.

    Mass outside the outermost nodes is left out. ``scale`` is a rough size of the data's spread.
    """
    n_rows = len(start)
    with np.errstate(all="ignore"):
        unit = np.ones(n_rows) if on_integers else _units(evaluate, n_rows, scale)
        nodes = _evaluated(evaluate, *_first_nodes(start, on_integers))
        results = np.full((4, n_rows), np.nan)
        for _ in range(_MOST_ROUNDS):
            rows = nodes[0].astype(int)
            sums, middles, split = _one_round(
                nodes, rows, unit[rows], level[rows], n_rows, on_integers
            )
            is_open = np.bincount(rows[split], minlength=n_rows) > 0
            is_done = np.isin(np.arange(n_rows), rows) & ~is_open
            results[:, is_done] = sums[:, is_done]
            is_open &= np.bincount(rows, minlength=n_rows) < _MOST_NODES
            if not is_open.any():
                break
            split = split[is_open[rows[split]]]
            nodes = np.insert(
                nodes, split + 1, _evaluated(evaluate, rows[split], middles[split]), 1
            )
            nodes = nodes[:, is_open[nodes[0].astype(int)]]
    return Integrals(*results)


def _units(evaluate: Evaluate, n_rows: int, scale: float) -> np.ndarray:
    """Choose the unit u of the coordinate asinh(y / u), in which power-law tails are straight.

    Where the density ends or diverges at zero, a tiny unit makes that end straight as well.
    """
    rows = np.repeat(np.arange(n_rows), len(_NEAR_ZERO))
    around = evaluate(rows, np.tile(_NEAR_ZERO, n_rows))[0].reshape(n_rows, -1)
    is_regular = np.isclose(around, around[:, :1]).all(axis=1)
    return np.where(is_regular, scale, _NEAR_ZERO[2])


def _first_nodes(start: np.ndarray, on_integers: bool) -> tuple[np.ndarray, np.ndarray]:
    if on_integers:
        start = np.round(np.clip(start, -_LARGEST_INTEGER, _LARGEST_INTEGER))
    start = np.sort(start, axis=1)
    is_new = np.isfinite(start) & (np.diff(start, axis=1, prepend=np.nan) != 0)
    return is_new.nonzero()[0], start[is_new]


def _evaluated(evaluate: Evaluate, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    log_density, surprisal = evaluate(rows, values)
    # Overflow far out, or a pole, holds no mass. If it does, the total will show it.
    return np.stack([rows, values, np.where(log_density < np.inf, log_density, -np.inf), surprisal])


def _one_round(
    nodes: np.ndarray,
    rows: np.ndarray,
    unit: np.ndarray,
    level: np.ndarray,
    n_rows: int,
    on_integers: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's sums, the middle of each interval, and the intervals to split there."""
    _, values, log_density, surprisal = nodes
    position = np.arcsinh(values / unit)
    width = np.where(np.diff(rows) == 0, np.diff(values if on_integers else position), np.nan)
    log_stretch = np.zeros(len(rows)) if on_integers else np.log(np.hypot(values, unit))
    found = assess(width, log_density, log_stretch, surprisal, level[:-1], on_integers)

    between = [found.mass, found.error, found.below, found.mass * found.surprisal]
    sums = np.array([np.bincount(rows[:-1], terms, n_rows) for terms in between])
    if on_integers:
        sums += mass_sums(rows, log_density, surprisal, level, n_rows)

    wanted = _TOLERANCE * np.maximum(sums[2], np.finfo(float).tiny)[rows[:-1]]
    is_coarse = (found.error > _TOLERANCE) | (found.below_error > wanted) | found.near_peak
    middles = _middles(values, position, unit, on_integers)
    has_room = (width > _NARROWEST) & (values[:-1] < middles) & (middles < values[1:])
    return sums, middles, np.flatnonzero(is_coarse & has_room)


def mass_sums(
    rows: np.ndarray, log_mass: np.ndarray, surprisal: np.ndarray, level: np.ndarray, n_rows: int
) -> np.ndarray:
    """Return what point masses add to each row's ``Integrals``."""
    mass = np.exp(log_mass)
    terms = [mass, 0 * mass, mass * (log_mass <= level), mass * np.where(mass > 0, surprisal, 0)]
    return np.array([np.bincount(rows, each, n_rows) for each in terms])


def _middles(
    values: np.ndarray, position: np.ndarray, unit: np.ndarray, on_integers: bool
) -> np.ndarray:
    middles = unit[:-1] * np.sinh((position[:-1] + position[1:]) / 2)
    return np.clip(np.round(middles), values[:-1] + 1, values[1:] - 1) if on_integers else middles
