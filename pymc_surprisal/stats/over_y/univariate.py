"""Questions about univariate observations, answered by sums or integrals of their log-density."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_surprisal.aliases import Density
from pymc_surprisal.protocols import CandidateLogp, Checkpoint, LogDensity, Modelled, Uncensored
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_draws.reduction import AllDraws
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.draw_mixture import Mixture, equally_mixed
from pymc_surprisal.stats.over_y.draw_subset import NOISY_PILOT_DRAWS, PILOT_DRAWS
from pymc_surprisal.stats.over_y.problem import Problems
from pymc_surprisal.stats.over_y.question import Answers, Question
from pymc_surprisal.stats.over_y.segments import Segments, integer_mean
from pymc_surprisal.stats.over_y.solver import MANY_DRAWS, Solver
from pymc_surprisal.stats.over_y.start_nodes import FirstNodes
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import batches, observations_per_tile
from pymc_surprisal.utils.parallel.workers import Workers

# Enough to hide Python behind the nodes' arithmetic.
_PER_TASK = 256
_MEDIAN = Question(levels=(0.5,))


def solve_univariate(
    likelihood: Modelled,
    uncensored: Uncensored | None,
    density: Density,
    question: Question,
    chosen: np.ndarray,
    workers: Workers,
) -> tuple[Answers, str] | None:
    """Return the answers for the chosen observations, and the method's name.

    With ``uncensored`` they describe that distribution, but the weights are those of the fit.
    """
    dist = likelihood if uncensored is None else uncensored.dist
    candidate = dist.candidate_density()
    if candidate is None:
        return None
    title = question.title(likelihood.name)
    require_memory(8 * candidate.values_per_draw * candidate.n_draws, title, "Thin the posterior")
    fitted = (
        None
        if uncensored is None or not DENSITIES[density].leaves_out
        else likelihood.log_density()
    )
    ranges = uncensored.ranges[chosen, 0] if uncensored and question.probability else None
    per_task = _PER_TASK if candidate.n_draws < MANY_DRAWS else min(_PER_TASK, 8 + len(chosen) // 2)
    tasks, found = batches(range(len(chosen)), per_task), None
    for support in dist.supports():
        on_integers = support == "integers"
        densities = _Densities(dist, density, chosen, fitted)
        job = _Job(dist, densities, question, chosen, on_integers, ranges)
        with closing(workers.run(job, tasks, title)) as parts:
            results = np.concatenate(list(parts))
        found = question.named(results[:, None]), "sum" if on_integers else "quadrature"
        if not np.isnan(results[:, 0]).any():
            break
    return found


class _Draws:
    """The density of candidate values, at some of the draws."""

    def __init__(self, dist: Modelled, observations: np.ndarray) -> None:
        candidate = dist.candidate_density()
        assert candidate is not None
        self.n_draws = candidate.n_draws
        self.per_tile = observations_per_tile(candidate, candidate.n_draws)
        self._all_draws, self._observations = AllDraws(candidate, observations), observations
        self._dtype = "float64" if dist.values().dtype.kind == "f" else "int64"

    def candidates(self, rows: np.ndarray, checkpoint: Checkpoint) -> CandidateLogp:
        candidates = self._all_draws.tiles(checkpoint)(self._observations[rows])
        return lambda local, values: candidates(local, values.astype(self._dtype, copy=False))

    def equally_mixed(self, rows: np.ndarray, checkpoint: Checkpoint) -> Mixture:
        candidates, per_tile = self.candidates(rows, checkpoint), max(self.per_tile // 4, 1)
        return equally_mixed(candidates, len(rows), self.n_draws, per_tile, checkpoint)


class _Densities:
    """The chosen observations' densities: under one draw, under a few, and f itself."""

    def __init__(
        self, dist: Modelled, density: Density, chosen: np.ndarray, fitted: LogDensity | None
    ) -> None:
        self._density, self._values = density, dist.values()[chosen]
        self._observations = dist.observations[chosen]
        self._every = _Draws(dist, self._observations)
        self.one = _Draws(dist.thinned(1), self._observations) if dist.n_draws > 1 else self._every
        self.has_pilot = dist.n_draws >= MANY_DRAWS and DENSITIES[density].has_single_f
        self.few = self._every
        if dist.n_draws > PILOT_DRAWS:
            n_few = NOISY_PILOT_DRAWS if dist.noise and self.has_pilot else PILOT_DRAWS
            self.few = _Draws(dist.thinned(n_few), self._observations)
        self._fitted = None if fitted is None else AllDraws(fitted, self._observations)
        # A batch keeps its weights and fixed terms beside each tile, so it takes half of one.
        self.per_batch = max(self._every.per_tile // 2, 1)

    def exact(self, task: np.ndarray, checkpoint: Checkpoint, rows: np.ndarray) -> Mixture:
        """Return f, the weighted mixture of all the draws, for these rows of a task."""
        rows, every = task[rows], self._every
        candidates = every.candidates(rows, checkpoint)
        if self._fitted is None:
            at_observed = candidates(np.arange(len(rows)), self._values[rows])
        else:
            at_observed = self._fitted.tiles(checkpoint)(self._observations[rows])
        weights = log_weights(self._density, at_observed)
        return Mixture(
            candidates,
            weights,
            self.per_batch,
            checkpoint,
            not DENSITIES[self._density].has_single_f,
        )


class _Job:
    """From a span of the chosen observations to their rows of ``Question.named``."""

    def __init__(
        self,
        dist: Modelled,
        densities: _Densities,
        question: Question,
        chosen: np.ndarray,
        on_integers: bool,
        ranges: np.ndarray | None,
    ) -> None:
        self._densities, self._question, self._ranges = densities, question, ranges
        self._nodes = FirstNodes(dist, chosen, on_integers)
        self._noise = dist.noise

    def __call__(self, span: range, checkpoint: Checkpoint) -> np.ndarray:
        rows, nodes, densities = np.array(span), self._nodes, self._densities
        problems = self._problems(rows, densities.one.equally_mixed(rows, checkpoint))
        few = densities.few.equally_mixed(rows, checkpoint)
        outline, fitted = None, np.full(len(rows), np.nan)
        if self._question.cdf:
            outline, fitted = _outline_and_centre(problems, few)
            problems = problems.starting_at(outline)
        if self._question.needs_observed:
            problems = problems.with_nodes(nodes.around_observed(rows))
        exact = partial(densities.exact, rows, checkpoint)
        pilot = few if densities.has_pilot else None
        solver = Solver(
            problems, exact, densities.per_batch, pilot, lambda at: nodes.many(rows[at]), outline
        )
        return np.column_stack([solver.solve(), fitted])

    def _problems(self, rows: np.ndarray, one_draw: Mixture) -> Problems:
        nodes = self._nodes
        return Problems(
            self._question,
            nodes.values[rows],
            nodes.start(one_draw, rows),
            nodes.units(one_draw, len(rows)),
            nodes.atoms[rows],
            None if self._ranges is None else self._ranges[rows],
            nodes.on_integers,
            noise=self._noise,
        )


def _outline_and_centre(problems: Problems, few: Mixture) -> tuple[Segments, np.ndarray]:
    """Return the sorted segments of a few unweighted draws, and their mean or median.

    The observed value has no part in it, not even as a node, so observations with the same
    predictors get the very same number. Tests of the residuals against it rely on that.
    """
    question = Question() if problems.on_integers else _MEDIAN
    central = replace(problems, question=question, ranges=None)
    segments = central.cut(few, past_poles=False).in_order()
    if problems.on_integers:
        return segments, integer_mean(segments, len(problems))
    return segments, central.answers(segments)[:, 0]
