"""Let a few draws stand for all, with weights that make their mixture equal f.

The draws' densities of one observation differ in only a few ways, so f is very nearly a linear
combination of a few of them. This is empirical interpolation (Barrault, Maday, Nguyen and Patera,
2004): evaluate f itself where the combination is least determined, adjust the weights to match,
and stop once f holds no more surprises. That takes about ten passes over all the draws, and the
integrals then take none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_surprisal.stats.over_y.draw_mixture import Mixture
from pymc_surprisal.stats.over_y.problem import Problems
from pymc_surprisal.stats.over_y.segments import Segments

PILOT_DRAWS = 24
NOISY_PILOT_DRAWS = 48
"""For a density that is an integral over effects, which makes a pilot that fails far dearer."""
_CANDIDATES = 40
_PROBES_PER_PILOT_DRAW = 0.75
# The relative error in f, where f matters most, that counts as no surprise. A noisy density
# is allowed twice its noise.
_TOLERANCE = 5e-5
# Differences that are smaller than this are the rounding of single precision.
_NOISE = 2e-6


@dataclass(frozen=True)
class _Probes:
    """The values at which to evaluate f in turn, as rows x probes, and what is known there."""

    values: np.ndarray
    importance: np.ndarray
    log_pilot: np.ndarray
    ratios: np.ndarray
    """Each pilot draw's density over the mean of those."""
    updates: np.ndarray
    """The change of weights that adds one to the ratio here, and nothing at the earlier probes."""
    n_fixed: int
    """So many come first and span the density, whatever the pilot says."""


def reweighted(
    pilot: Mixture,
    segments: Segments,
    problems: Problems,
    exact: Callable[[np.ndarray], Mixture],
    batches: list[np.ndarray],
) -> tuple[Mixture, np.ndarray]:
    """Reweight the pilot, whose sorted segments these are. Also say where it now equals f."""
    by_tail = problems.smallest_masses(segments)
    probes, smallest = _plan(pilot, *_candidates(segments, problems, by_tail)), by_tail.min(axis=0)
    weights, holds = pilot.weights.copy(), np.zeros(len(smallest), dtype=bool)
    tolerance = max(_TOLERANCE, 2 * problems.noise)
    for rows in batches:
        weights[rows], holds[rows] = _fit(exact(rows), probes, rows, smallest[rows], tolerance)
    return replace(pilot, weights=weights), holds & (smallest > 0)


def _candidates(
    segments: Segments, problems: Problems, smallest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return values to probe, how much an error at each matters, and how many must be probed.

    ``smallest`` is the mass that matters in the left and in the right tail, as (2, rows).
    """
    n_rows = len(problems)
    segments = segments[(segments.log_density > -np.inf) & (segments.mass > 0)]
    values, mass = (
        segments.table(segments.low, n_rows, np.nan),
        segments.table(segments.mass, n_rows, 0),
    )
    mass /= mass.sum(axis=1, keepdims=True)
    left, right = mass.cumsum(axis=1), mass[:, ::-1].cumsum(axis=1)[:, ::-1]
    beyond = np.minimum(left / smallest[0, :, None], right / smallest[1, :, None])
    importance = np.sqrt(np.minimum(4 * beyond, 1))
    spread = _evenly(importance > 1e-3, _CANDIDATES)
    columns = np.column_stack([_evenly(importance > 0.1, 2), (left < 0.5).sum(axis=1), spread])
    columns = np.minimum(columns, values.shape[1] - 1)
    values, importance = (np.take_along_axis(x, columns, axis=1) for x in (values, importance))
    special = problems.atoms
    if problems.question.needs_observed:
        special = np.column_stack([problems.observed, special])
    if problems.question.probability:
        # The flatter a density, the further the least error moves the edge of a level set.
        importance /= np.clip(_spread_of_heights(segments, n_rows), 1e-6, 0.5)[:, None] / 0.5
    values = np.hstack([np.where(np.isnan(special), values[:, 2:3], special), values])
    importance = np.hstack([np.broadcast_to(importance[:, 2:3], special.shape), importance])
    return np.nan_to_num(values), importance, 3 + special.shape[1]


def _evenly(is_wanted: np.ndarray, count: int) -> np.ndarray:
    """Return columns from each row's first wanted one to its last."""
    first, last = is_wanted.argmax(axis=1), is_wanted.shape[1] - 1 - is_wanted[:, ::-1].argmax(1)
    return np.linspace(first, last, count, axis=1).round().astype(int)


def _spread_of_heights(segments: Segments, n_rows: int) -> np.ndarray:
    total = segments.total(segments.mass, n_rows)
    mean = segments.total(segments.mass * segments.log_density, n_rows) / total
    return (
        segments.total(segments.mass * np.abs(segments.log_density - mean[segments.row]), n_rows)
        / total
    )


def _plan(pilot: Mixture, values: np.ndarray, importance: np.ndarray, n_fixed: int) -> _Probes:
    """Order the candidates by Gram-Schmidt with pivoting, which needs no value of f."""
    every = np.arange(len(values))
    n_probes = n_fixed + int(_PROBES_PER_PILOT_DRAW * pilot.weights.shape[1])
    tiles = pilot.tiles(np.repeat(every, values.shape[1]), values.ravel())
    logs = np.vstack([tile for _, tile in tiles]).reshape(*values.shape, -1)
    top = logs.max(axis=2, keepdims=True)
    ratios = np.exp(logs - top)
    mean = ratios.mean(axis=2, keepdims=True)
    ratios /= mean
    unexplained = np.einsum("rck,rck->rc", ratios, ratios)
    basis = np.zeros((len(values), n_probes, ratios.shape[2]))
    picks, gains = np.empty(basis.shape[:2], dtype=int), np.empty(basis.shape[:2])
    for step in range(n_probes):
        pick = step if step < n_fixed else (unexplained * importance**2).argmax(axis=1)
        new, earlier = ratios[every, pick][..., None], basis[:, :step]
        for _ in range(2):  # Once leaves too much rounding.
            new = new - earlier.mT @ (earlier @ new)
        size = np.sqrt(np.einsum("rki,rki->r", new, new))
        picks[:, step], gains[:, step] = pick, np.where(size > _NOISE, 1 / size, 0)
        basis[:, step] = new[..., 0] * gains[:, step, None]
        unexplained -= (ratios @ basis[:, step, :, None])[..., 0] ** 2
        unexplained[every, pick] = -np.inf
    at, log_pilot = (every[:, None], picks), top + np.log(mean)
    return _Probes(
        values[at], importance[at], log_pilot[at], ratios[at], basis * gains[..., None], n_fixed
    )


def _fit(
    exact: Mixture, probes: _Probes, rows: np.ndarray, smallest: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pilot's weights for these rows, and whether they can be trusted."""
    ratios, importance = probes.ratios[rows], probes.importance[rows]
    weights = np.full(ratios[:, 0].shape, 1 / ratios.shape[2])
    actual, n_quiet = np.full(importance.shape, np.nan), np.zeros(len(rows))
    shares = np.exp(exact.weights.astype("float32"))
    highest, active = np.zeros_like(shares), np.arange(len(rows))
    for step in range(actual.shape[1]):
        at, index = (rows[active], step), slice(None) if len(active) == len(rows) else active
        exact.checkpoint()
        tile = exact.candidates(active, probes.values[at])
        # In single precision, exp is several times as fast, and still ten times as exact as needed.
        tile = np.subtract(tile, probes.log_pilot[at], out=np.empty_like(tile, dtype="float32"))
        highest[index] = np.maximum(highest[index], np.exp(tile, out=tile))
        actual[active, step] = found = np.multiply(tile, shares[index], out=tile).sum(axis=1)
        gap = found - np.einsum("rk,rk->r", ratios[active, step], weights[active])
        weights[active] += probes.updates[at] * gap[:, None]
        is_quiet = np.abs(gap) * importance[active, step] < tolerance * found
        n_quiet[active] = (n_quiet[active] + 1) * (is_quiet & (step >= probes.n_fixed))
        if not (active := active[(n_quiet[active] < 2) & np.isfinite(gap)]).size:
            break
    misfit = np.abs(np.einsum("rpk,rk->rp", ratios, weights) / actual - 1) * importance
    is_off = (misfit > tolerance) | ((np.abs(np.log(actual)) > 3) & (importance > 0.03))
    # A draw that is faint at every probe has its mass somewhere else.
    elsewhere = np.where(highest < 0.1, shares, 0).sum(axis=1)
    return weights, (n_quiet == 2) & ~is_off.any(axis=1) & (elsewhere <= _TOLERANCE * smallest)
