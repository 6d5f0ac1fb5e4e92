"""Questions about univariate observations, answered by sums or integrals of their log-density."""

from contextlib import closing
from functools import partial

import numpy as np

from pymc_surprisal.protocols import Checkpoint, LogDensity, Modelled, Trials
from pymc_surprisal.stats.over_draws.reduction import AllDraws
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.draw_mixture import Mixture, equally_mixed
from pymc_surprisal.stats.over_y.draw_subset import PILOT_DRAWS
from pymc_surprisal.stats.over_y.problem import Lines, Question
from pymc_surprisal.stats.over_y.solver import MANY_DRAWS, Solver
from pymc_surprisal.stats.over_y.start_nodes import FirstNodes
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import pieces, points_per_tile
from pymc_surprisal.utils.parallel.workers import Workers

# Enough to hide Python behind the nodes' arithmetic.
_PER_TASK = 256


def solve_univariate(
    likelihood: Modelled, density: str, question: Question, chosen: np.ndarray, workers: Workers
) -> tuple[np.ndarray, str] | None:
    """Return what ``Solver.solve`` does for the chosen points, and the method's name."""
    uncensored = likelihood.uncensored() if question.wanted == "probability" else None
    law = likelihood if uncensored is None else uncensored.law
    if (trial := law.trial_density()) is None:
        return None
    title = f"Finding the {question.wanted} of {likelihood.name}"
    require_memory(8 * trial.values_per_draw * trial.n_draws, title, "Thin the posterior")
    fitted = None if uncensored is None or density != "loo" else likelihood.log_density()
    reach = None if uncensored is None else uncensored.reach[chosen]
    per_task = _PER_TASK if trial.n_draws < MANY_DRAWS else min(_PER_TASK, 8 + len(chosen) // 2)
    tasks, found = pieces(range(len(chosen)), per_task), None
    for support in law.supports():
        on_integers = support == "integers"
        densities = _Densities(law, density, chosen, fitted)
        job = _Job(law, densities, question, chosen, on_integers, reach)
        with closing(workers.run(job, tasks, title)) as parts:
            found = np.concatenate(list(parts)), "sum" if on_integers else "quadrature"
        if not np.isnan(found[0]).any():
            break
    return found


class _Draws:
    """A trial density at some of the draws."""

    def __init__(self, law: Modelled, points: np.ndarray) -> None:
        trial = law.trial_density()
        assert trial is not None
        self.n_draws, self.per_tile = trial.n_draws, points_per_tile(trial, trial.n_draws)
        self._all_draws, self._points = AllDraws(trial, points), points
        self._dtype = "float64" if law.values().dtype.kind == "f" else "int64"

    def trials(self, rows: np.ndarray, checkpoint: Checkpoint) -> Trials:
        trials = self._all_draws.tiles(checkpoint)(self._points[rows])
        return lambda local, values: trials(local, values.astype(self._dtype, copy=False))

    def equally_mixed(self, rows: np.ndarray, checkpoint: Checkpoint) -> Mixture:
        trials, per_tile = self.trials(rows, checkpoint), max(self.per_tile // 4, 1)
        return equally_mixed(trials, len(rows), self.n_draws, per_tile, checkpoint)


class _Densities:
    """The chosen points' densities: under one draw, under a few, and f itself."""

    def __init__(
        self, law: Modelled, density: str, chosen: np.ndarray, fitted: LogDensity | None
    ) -> None:
        self._density, self._points, self._values = (
            density,
            law.points[chosen],
            law.values()[chosen],
        )
        self._every = _Draws(law, self._points)
        self.one = _Draws(law.thinned(1), self._points) if law.n_draws > 1 else self._every
        has_pilot = law.n_draws >= MANY_DRAWS and density != "mean_log"
        self.few = _Draws(law.thinned(PILOT_DRAWS), self._points) if has_pilot else None
        self._fitted = None if fitted is None else AllDraws(fitted, self._points)
        # A batch keeps its weights and fixed terms beside each tile, so it takes half of one.
        self.per_batch = max(self._every.per_tile // 2, 1)

    def exact(self, task: np.ndarray, checkpoint: Checkpoint, rows: np.ndarray) -> Mixture:
        rows, every = task[rows], self._every
        trials = every.trials(rows, checkpoint)
        if self._fitted is None:
            at_observed = trials(np.arange(len(rows)), self._values[rows])
        else:
            at_observed = self._fitted.tiles(checkpoint)(self._points[rows])
        weights = log_weights(self._density, at_observed)
        return Mixture(trials, weights, self.per_batch, checkpoint, self._density == "mean_log")


class _Job:
    def __init__(
        self,
        law: Modelled,
        densities: _Densities,
        question: Question,
        chosen: np.ndarray,
        on_integers: bool,
        reach: np.ndarray | None,
    ) -> None:
        self._densities, self._question, self._reach = densities, question, reach
        self._nodes = FirstNodes(law, chosen, on_integers)
        self._noise = law.noise

    def __call__(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        rows, nodes, densities = np.array(span), self._nodes, self._densities
        scout, own = densities.one.equally_mixed(rows, checkpoint), nodes.values[rows]
        lines = Lines(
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
