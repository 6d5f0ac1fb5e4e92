"""The posterior mode given any of the observations, by L-BFGS on the chain's own gradient."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from scipy.optimize import minimize

from pymc_surprisal.refitting.search.nuts_chain import Point
from pymc_surprisal.refitting.search.short_posteriors import SampledPosteriors
from pymc_surprisal.refitting.search.trim import Mode

_OPTIONS = {"maxiter": 200, "maxcor": 20, "ftol": 1e-8, "gtol": 1e-3}
# Bounds on the draws x observations that pick the first starts.
_MOST_CELLS, _LEAST_DRAWS = 2 * 10**7, 20
# With fewer draws than this for each parameter, their covariance is too noisy to use.
_DRAWS_PER_DIMENSION = 5


class OptimizedModes:
    """See ``trim.Modes``. The ``held`` variables, and the discrete ones, are not fitted."""

    def __init__(self, posteriors: SampledPosteriors, held: Collection[str]) -> None:
        self._posteriors, self._chain = posteriors, posteriors.chain
        self._pointwise = self._compiled_pointwise()
        self._entropies = posteriors.entropies()
        last, smooth = posteriors.pilot[-1], self._chain.smooth
        self._layout = DictToArrayBijection.map({x.name: last[x.name] for x in smooth})
        draws = np.array([self._chain.raveled(point) for point in posteriors.pilot])
        is_held = self._chain.raveled({x: np.full_like(last[x], x in held) for x in last})
        self._free = np.flatnonzero(is_held == 0)
        self._start = self._as_point(np.median(draws, axis=0))
        if not np.isfinite(self._log_density(self._start).sum()):
            self._start = last
        self._scale = _whitening(draws[:, self._free])

    def log_likelihood(self) -> np.ndarray:
        n_draws = max(_MOST_CELLS // len(self._entropies), _LEAST_DRAWS)
        return np.array([self._log_density(x) for x in self._posteriors.pilot[:n_draws]])

    def mode(self, kept: np.ndarray, near: Mode | None) -> Mode | None:
        self._posteriors.keep(kept)
        self._chain.logp_and_gradient.set_extra_values(self._start)
        with np.errstate(all="ignore"):
            point, loss = self._minimize(self._start if near is None else near.position)
            log_density = self._log_density(point)
            penalty = loss + log_density[kept].sum()
        return (
            Mode(point, -log_density - self._entropies, penalty) if np.isfinite(penalty) else None
        )

    def _minimize(self, start: Point) -> tuple[Point, float]:
        """Return the mode and minus its log-density. The steps are in units of the posterior."""
        origin = self._chain.raveled(start)

        def moved(shift: np.ndarray) -> np.ndarray:
            position = origin.copy()
            position[self._free] += (
                np.dot(self._scale, shift) if self._is_dense else self._scale * shift
            )
            return position

        def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self._loss(moved(shift))
            # The line search gives up at an infinite value, and backs away from a high one.
            return loss if loss < np.inf else first + abs(first) + 1, gradient

        if not np.isfinite(first := self._loss(origin)[0]):
            return start, np.nan
        zero = np.zeros(len(self._free))
        best = minimize(objective, zero, jac=True, method="L-BFGS-B", options=_OPTIONS)
        return self._as_point(moved(best.x)), self._loss(moved(best.x))[0]

    @property
    def _is_dense(self) -> bool:
        return self._scale.ndim == 2

    def _loss(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log-density, or infinity, and its gradient in those units."""
        try:
            logp, gradient = self._chain.logp_and_gradient([position])
        except np.linalg.LinAlgError:
            logp, gradient = np.nan, position
        if not (np.isfinite(logp) and np.isfinite(gradient).all()):
            return np.inf, np.zeros(len(self._free))
        slope = -gradient[self._free]
        return -float(logp), slope @ self._scale if self._is_dense else slope * self._scale

    def _as_point(self, position: np.ndarray) -> Point:
        raveled = RaveledVars(position, self._layout.point_map_info)
        return DictToArrayBijection.rmap(raveled, self._posteriors.pilot[-1])

    def _log_density(self, point: Point) -> np.ndarray:
        return self._pointwise(point)[0].astype(float)

    def _compiled_pointwise(self) -> Any:
        masked = self._posteriors.masked
        parts = [
            pt.flatten(masked.terms[each.name].pointwise)[np.flatnonzero(each.present)]
            for each in self._posteriors.responses
        ]
        return self._chain.compile([pt.concatenate(parts)])


def _whitening(draws: np.ndarray) -> np.ndarray:
    """Return a square root of the draws' covariance, or of its diagonal if they are too few."""
    spread = np.where(draws.std(axis=0) > 0, draws.std(axis=0), 1).astype(float)
    if len(draws) < _DRAWS_PER_DIMENSION * len(spread):
        return spread
    standard = (draws - draws.mean(axis=0)) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(draws))
    return spread[:, None] * vectors * np.sqrt(np.maximum(values, 1e-8))
