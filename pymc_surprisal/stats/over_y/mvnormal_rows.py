"""Questions about multivariate Normal and Student-t rows, answered along lines through them.

Under one draw, the distance of a row from its mean has a chi-square or an F distribution. Mixed
over draws, f is still elliptical but for terms of second order in the posterior's spread, so the
distribution of that distance is read off f along the ray from its centre through the row. Where f
is not elliptical, that is the exact tail probability given the row's direction.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import special

from pymc_surprisal.aliases import Density
from pymc_surprisal.protocols import Checkpoint, EllipticalRows, Modelled, RowParameter
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows
from pymc_surprisal.stats.over_draws.reduction import AllDraws
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.draw_mixture import Mixture, equally_mixed
from pymc_surprisal.stats.over_y.draw_subset import PILOT_DRAWS
from pymc_surprisal.stats.over_y.problem import Problems
from pymc_surprisal.stats.over_y.question import Answers, Question
from pymc_surprisal.stats.over_y.solver import MANY_DRAWS, Solver
from pymc_surprisal.stats.over_y.start_nodes import LADDER
from pymc_surprisal.utils.parallel.chunks import BLOCK_VALUES, TILE_VALUES, batches
from pymc_surprisal.utils.parallel.workers import Workers

# If f is an ellipse, every ray stands for a mass of one. The typical one may be this far off.
_MOST_DEFORMED = 0.05
_RADII = np.concatenate([[1e-100, 1e-8, 1e-3], np.geomspace(0.05, 4, 16), [10, 1e2, 1e4, 1e100]])


def solve_rows(
    likelihood: Modelled,
    density: Density,
    question: Question,
    chosen: np.ndarray,
    surprisal: np.ndarray,
    workers: Workers,
) -> tuple[Answers, str] | None:
    """Return the answers for the chosen rows, and the method's name.

    Quantiles and CDFs are those of each component given the others. Other answers are the row's.
    """
    if (
        not DENSITIES[density].has_single_f
        or (elliptical_rows := likelihood.elliptical_rows()) is None
    ):
        return None
    size, n_draws = elliptical_rows.rows.shape[1], likelihood.n_draws
    if n_draws * size**2 > 8 * BLOCK_VALUES:
        return None
    job = _Job(elliptical_rows, density, question, chosen, surprisal[chosen], n_draws)
    per_row = n_draws * size ** (2 if np.ptp(elliptical_rows.scale.starts) else 1)
    tasks = batches(range(len(chosen)), int(np.clip(4 * TILE_VALUES // per_row, 1, 256)))
    with closing(workers.run(job, tasks, question.title(likelihood.name))) as parts:
        answers = question.named(np.concatenate(list(parts)))
    if np.median(np.nan_to_num(np.abs(answers["missing_mass"]), nan=1)) > _MOST_DEFORMED:
        return None
    return answers, "chi-square" if elliptical_rows.nu is None else "F"


@dataclass(frozen=True)
class _Slices:
    """Each draw's log-density along one line through each row. The arrays are rows x draws."""

    top: np.ndarray
    centre: np.ndarray
    narrowness: np.ndarray
    power: np.ndarray | None
    """The exponent of a Student-t density. It may have a single row."""

    def __call__(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        tile = self.centre[rows]
        tile -= values[:, None]
        tile *= tile
        tile *= self.narrowness[rows]
        if self.power is not None:
            np.log1p(tile, out=tile)
            tile *= self.power[rows] if len(self.power) > 1 else self.power
        return np.subtract(self.top[rows], tile, out=tile)

    def normalised(self) -> "_Slices":
        shape = np.log(np.pi) / 2 if self.power is None else special.betaln(0.5, self.power - 0.5)
        return replace(self, top=np.log(self.narrowness) / 2 - shape)

    def thinned(self, count: int) -> "_Slices":
        kept = np.linspace(0, self.top.shape[1] - 1, count).round().astype(int)
        arrays = (x.take(kept, axis=1) for x in (self.top, self.centre, self.narrowness))
        power = None if self.power is None else self.power.take(kept, axis=1)
        return _Slices(next(arrays), next(arrays), next(arrays), power)


class _Rows:
    """Some rows under every draw. Arrays have rows first, or one for all, and draws last."""

    def __init__(
        self, data: np.ndarray, mean: np.ndarray, scale: np.ndarray, nu: np.ndarray | None = None
    ) -> None:
        self.size, self.nu, self.scale = data.shape[1], nu, scale
        self.residual = data[..., None] - mean
        factor = np.linalg.cholesky(np.moveaxis(scale, -1, 1))
        self.whitening = np.ascontiguousarray(np.moveaxis(np.linalg.inv(factor), 1, -1))
        self.white = np.einsum("rijs,rjs->ris", self.whitening, self.residual)
        self.distance = np.einsum("ris,ris->rs", self.white, self.white)
        self._top = np.log(np.einsum("riis->ris", self.whitening)).sum(axis=1)
        if nu is None:
            self._top = self._top - self.size / 2 * np.log(2 * np.pi)
        else:
            gammas = special.gammaln((nu + self.size) / 2) - special.gammaln(nu / 2)
            self._top = self._top + gammas - self.size / 2 * np.log(np.pi * nu)

    def log_density(self, distance: np.ndarray) -> np.ndarray:
        """Return the log-density at these squared Mahalanobis distances."""
        if self.nu is None:
            return self._top - distance / 2
        return self._top - (self.nu + self.size) / 2 * np.log1p(distance / self.nu)

    def tail_probability(self) -> np.ndarray:
        if self.nu is None:
            return special.chdtrc(self.size, self.distance)
        return special.fdtrc(self.size, self.nu, self.distance / self.size)

    def along(self, white_step: np.ndarray, observed: np.ndarray) -> _Slices:
        """Return the lines on which the rows lie at ``observed``, given a whitened step."""
        length = np.einsum("ris,ris->rs", white_step, white_step)
        offset = np.einsum("ris,ris->rs", white_step, self.white) / length
        nearest = np.maximum(self.distance - length * offset**2, 0)
        narrowness = length / (2 if self.nu is None else self.nu + nearest)
        power = None if self.nu is None else (self.nu + self.size) / 2
        narrowness = np.ascontiguousarray(np.broadcast_to(narrowness, offset.shape))
        return _Slices(self.log_density(nearest), observed[:, None] - offset, narrowness, power)


class _Job:
    def __init__(
        self,
        elliptical_rows: EllipticalRows,
        density: Density,
        question: Question,
        chosen: np.ndarray,
        surprisal: np.ndarray,
        n_draws: int,
    ) -> None:
        self._density, self._question, self._surprisal = density, question, surprisal
        self._data = elliptical_rows.rows[chosen].astype(float)
        given = [
            x
            for x in (elliptical_rows.mean, elliptical_rows.scale, elliptical_rows.nu)
            if x is not None
        ]
        self._parameters = [_Parameter(each, chosen, n_draws) for each in given]

    def __call__(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        data, question = self._data[span], self._question
        by_component = question.describes_values or data.shape[1] == 1
        try:
            rows = _Rows(data, *(each.at(span, checkpoint) for each in self._parameters))
        except np.linalg.LinAlgError:
            return question.blank(len(span), data.shape[1] if by_component else 1)
        at_observed = rows.log_density(rows.distance)
        weights = log_weights(self._density, at_observed)
        if question.probability and weights.shape[1] == 1:
            results = question.blank(len(span), 1)
            results[..., 0], results[..., 1] = rows.tail_probability(), 0  # No mass is missing.
        elif by_component:
            each = [_component(rows, k, data[:, k], weights, question) for k in range(rows.size)]
            results = np.stack([_solve(*problem, checkpoint) for problem in each], axis=1)
        else:
            results = _solve(*_rays(rows, weights, question), checkpoint)[:, None]
        # The parameters come from the graph of a replicate, which a `logp` is free to contradict.
        surprisal = -log_sum_rows(at_observed + weights)
        results[~np.isclose(surprisal, self._surprisal[span], rtol=1e-4, atol=1e-3)] = np.nan
        return results


class _Parameter:
    def __init__(self, parameter: RowParameter, chosen: np.ndarray, n_draws: int) -> None:
        self._shape, self._starts, self._n_draws = (
            parameter.shape,
            parameter.starts[chosen],
            n_draws,
        )
        self._all_draws = AllDraws(parameter.elements, self._elements(np.unique(self._starts)))

    def at(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        """Return its draws for these rows, or for just one if all share them."""
        starts = self._starts[span]
        starts = starts if np.ptp(starts) else starts[:1]
        tiles, elements = self._all_draws.tiles(checkpoint), self._elements(starts)
        per_tile = max(TILE_VALUES // self._n_draws, 1)
        values = np.vstack([tiles(elements[x]) for x in batches(range(len(elements)), per_tile)])
        shape = (len(starts), *self._shape)
        return np.broadcast_to(values.reshape(*shape, -1), (*shape, self._n_draws))

    def _elements(self, starts: np.ndarray) -> np.ndarray:
        return (starts[:, None] + np.arange(prod(self._shape))).ravel()


def _rays(
    rows: _Rows, weights: np.ndarray, question: Question
) -> tuple[Problems, _Slices, np.ndarray]:
    """Return f along the ray from its centre through each row, measured in f's own ellipse."""
    shares, size = np.exp(weights), rows.size
    outward = (rows.residual @ shares[..., None])[..., 0]
    moves = rows.residual - outward[..., None]
    shape = (rows.scale @ shares[:, None, :, None])[..., 0] + moves * shares[:, None] @ moves.mT
    is_central = ~outward.any(axis=1)
    outward[is_central, 0] = 1e-20 * np.sqrt(shape[is_central, 0, 0])
    radius = np.sqrt((outward[:, None] @ np.linalg.solve(shape, outward[..., None]))[:, 0, 0])
    slices = rows.along(
        np.einsum("rijs,rj->ris", rows.whitening, outward / radius[:, None]), radius
    )
    # As a density of the whitened row, which shifts its entropy but no probability.
    log_root = np.linalg.slogdet(shape)[1] / 2
    slices = replace(slices, top=slices.top + log_root[:, None])
    start = np.column_stack([np.tile(np.sqrt(size) * _RADII, (len(radius), 1)), radius])
    unit, no_atoms = np.full(len(radius), 1e-150), np.empty((len(radius), 0))
    problems = Problems(question, radius, start, unit, no_atoms, log_volume=_log_sphere(size))
    return replace(problems, entropy_offset=log_root), slices, weights


def _log_sphere(size: int) -> Callable[[np.ndarray], np.ndarray]:
    unit_sphere = np.log(2) + size / 2 * np.log(np.pi) - special.gammaln(size / 2)
    return lambda radius: unit_sphere + (size - 1) * np.log(radius)


def _component(
    rows: _Rows, number: int, observed: np.ndarray, weights: np.ndarray, question: Question
) -> tuple[Problems, _Slices, np.ndarray]:
    """Return f of one component given the others, which favour the draws that fit them."""
    joint = rows.along(rows.whitening[:, :, number], observed)
    slices = joint.normalised()
    weights = weights + joint.top - slices.top
    weights -= log_sum_rows(weights)[:, None]
    shares = np.exp(weights)
    centre, spread = (shares * slices.centre).sum(axis=1), 1 / (shares * np.exp(slices.top)).sum(1)
    start = centre[:, None] + spread[:, None] * LADDER
    start = np.column_stack([start, slices.centre.min(axis=1), slices.centre.max(axis=1), observed])
    return (
        Problems(question, observed, start, spread, np.empty((len(observed), 0))),
        slices,
        weights,
    )


def _solve(
    problems: Problems, slices: _Slices, weights: np.ndarray, checkpoint: Checkpoint
) -> np.ndarray:
    """Return the rows of ``Question.named``, for a mixture of slices."""
    n_rows, n_draws = weights.shape
    per_tile, pilot = max(TILE_VALUES // (2 * n_draws), 1), None
    if n_draws >= MANY_DRAWS:
        few = slices.thinned(PILOT_DRAWS)
        pilot = equally_mixed(
            few, n_rows, PILOT_DRAWS, TILE_VALUES // (4 * PILOT_DRAWS), checkpoint
        )
    exact = Mixture(slices, weights, per_tile, checkpoint)
    results = Solver(problems, exact.of_rows, per_tile, pilot).solve()
    return np.column_stack([results, slices.centre.mean(axis=1)])
