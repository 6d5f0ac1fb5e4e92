"""Questions about univariate observations, answered by sums or integrals of their log-density."""

from contextlib import closing
from functools import partial

import numpy as np

from pymc_surprisal.aliases import Density
from pymc_surprisal.protocols import CandidateLogp, Checkpoint, LogDensity, Modelled
from pymc_surprisal.stats.over_draws.reduction import AllDraws
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.draw_mixture import Mixture, equally_mixed
from pymc_surprisal.stats.over_y.draw_subset import PILOT_DRAWS
from pymc_surprisal.stats.over_y.problem import Problems, Question
from pymc_surprisal.stats.over_y.solver import MANY_DRAWS, Solver
from pymc_surprisal.stats.over_y.start_nodes import FirstNodes
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import batches, observations_per_tile
from pymc_surprisal.utils.parallel.workers import Workers

# Enough to hide Python behind the nodes' arithmetic.
_PER_TASK = 256


def solve_univariate(
    likelihood: Modelled, density: Density, question: Question, chosen: np.ndarray, workers: Workers
) -> tuple[np.ndarray, str] | None:
    """Return what ``Solver.solve`` does for the chosen points, and the method's name."""
    uncensored = likelihood.uncensored() if question.wanted == "probability" else None
    dist = likelihood if uncensored is None else uncensored.dist
    if (candidate := dist.candidate_density()) is None:
        return None
    title = f"Finding the {question.wanted} of {likelihood.name}"
    require_memory(8 * candidate.values_per_draw * candidate.n_draws, title, "Thin the posterior")
    fitted = None if uncensored is None or density != "loo" else likelihood.log_density()
    reach = None if uncensored is None else uncensored.reach[chosen]
    per_task = _PER_TASK if candidate.n_draws < MANY_DRAWS else min(_PER_TASK, 8 + len(chosen) // 2)
    tasks, found = batches(range(len(chosen)), per_task), None
    for support in dist.supports():
        on_integers = support == "integers"
        densities = _Densities(dist, density, chosen, fitted)
        job = _Job(dist, densities, question, chosen, on_integers, reach)
        with closing(workers.run(job, tasks, title)) as parts:
            found = np.concatenate(list(parts)), "sum" if on_integers else "quadrature"
        if not np.isnan(found[0]).any():
            break
    return found


class _Draws:
    """A trial density at some of the draws."""

    def __init__(self, dist: Modelled, observations: np.ndarray) -> None:
        candidate = dist.candidate_density()
        assert candidate is not None
        self.n_draws, self.per_tile = (
            candidate.n_draws,
            observations_per_tile(candidate, candidate.n_draws),
        )
        self._all_draws, self._observations = AllDraws(candidate, observations), observations
        self._dtype = "float64" if dist.values().dtype.kind == "f" else "int64"

    def candidates(self, rows: np.ndarray, checkpoint: Checkpoint) -> CandidateLogp:
        candidates = self._all_draws.tiles(checkpoint)(self._observations[rows])
        return lambda local, values: candidates(local, values.astype(self._dtype, copy=False))

    def equally_mixed(self, rows: np.ndarray, checkpoint: Checkpoint) -> Mixture:
        candidates, per_tile = self.candidates(rows, checkpoint), max(self.per_tile // 4, 1)
        return equally_mixed(candidates, len(rows), self.n_draws, per_tile, checkpoint)


class _Densities:
    """The chosen points' densities: under one draw, under a few, and f itself."""

    def __init__(
        self, dist: Modelled, density: Density, chosen: np.ndarray, fitted: LogDensity | None
    ) -> None:
        self._density, self._observations, self._values = (
            density,
            dist.observations[chosen],
            dist.values()[chosen],
        )
        self._every = _Draws(dist, self._observations)
        self.one = _Draws(dist.thinned(1), self._observations) if dist.n_draws > 1 else self._every
        has_pilot = dist.n_draws >= MANY_DRAWS and density != "mean_log"
        self.few = _Draws(dist.thinned(PILOT_DRAWS), self._observations) if has_pilot else None
        self._fitted = None if fitted is None else AllDraws(fitted, self._observations)
        # A batch keeps its weights and fixed terms beside each tile, so it takes half of one.
        self.per_batch = max(self._every.per_tile // 2, 1)

    def exact(self, task: np.ndarray, checkpoint: Checkpoint, rows: np.ndarray) -> Mixture:
        rows, every = task[rows], self._every
        candidates = every.candidates(rows, checkpoint)
        if self._fitted is None:
            at_observed = candidates(np.arange(len(rows)), self._values[rows])
        else:
            at_observed = self._fitted.tiles(checkpoint)(self._observations[rows])
        weights = log_weights(self._density, at_observed)
        return Mixture(candidates, weights, self.per_batch, checkpoint, self._density == "mean_log")


class _Job:
    def __init__(
        self,
        dist: Modelled,
        densities: _Densities,
        question: Question,
        chosen: np.ndarray,
        on_integers: bool,
        reach: np.ndarray | None,
    ) -> None:
        self._densities, self._question, self._reach = densities, question, reach
        self._nodes = FirstNodes(dist, chosen, on_integers)
        self._noise = dist.noise

    def __call__(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        rows, nodes, densities = np.array(span), self._nodes, self._densities
        scout, own = densities.one.equally_mixed(rows, checkpoint), nodes.values[rows]
        lines = Problems(
            self._question,
            own,
            nodes.start(scout, rows),
            nodes.units(scout, len(rows)),
            nodes.atoms[rows],
            None if self._reach is None else self._reach[rows],
            nodes.on_integers,
            noise=self._noise,
        )
        if self._question.wanted == "probability":
            lines = lines.with_nodes(own[:, None])
        exact = partial(densities.exact, rows, checkpoint)
        pilot = densities.few.equally_mixed(rows, checkpoint) if densities.few else None
        return Solver(
            lines, exact, densities.per_batch, pilot, lambda some: nodes.many(rows[some])
        ).solve()
