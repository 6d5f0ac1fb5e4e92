"""A planned graph together with its draws: the log-density that the next stage consumes."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal.graph.dry_run import DryRun, evaluate_strictly
from pymc_surprisal.graph.numpy_ops import read_only
from pymc_surprisal.graph.run_node import agree
from pymc_surprisal.graph.tiles.fallback_compiled import CompiledPart, left_to_pytensor
from pymc_surprisal.graph.tiles.planner import Planner
from pymc_surprisal.graph.tiles.rules import can_plan
from pymc_surprisal.graph.tiles.steps import Step, run

# Up to this many values, a parameter is copied so that its draws lie next to each other.
_WORTH_COPYING = 2**23
# This many observations are compared with PyTensor's own evaluation.
_MOST_CHECKED = 32

Results = dict[Step, np.ndarray]


class NotPointwise(Exception):
    """The graph cannot be evaluated with one observation changed at a time."""


class Program:
    """Evaluates a log-density graph tile by tile. See ``protocols.LogDensity``."""

    def __init__(
        self,
        output: Variable,
        dry_run: DryRun,
        parameters: Sequence[Variable],
        compile_kwargs: Mapping[str, Any],
        candidate: tuple[Variable, np.ndarray] | None = None,
        effects: Sequence[tuple[Variable, np.ndarray]] = (),
        may_plan: bool = True,
    ) -> None:
        tried = [each[0] for each in (candidate, *effects) if each]
        left = left_to_pytensor(
            output,
            dry_run,
            lambda node: may_plan and can_plan(dry_run, node),
            dry_run.descendants(*tried),
        )
        if not left.isdisjoint(tried):
            raise NotPointwise
        plan = Planner(output, dry_run, left | set(parameters), candidate, effects)
        outputs = [variable for variable in plan.sources if variable not in parameters]
        # Options are passed on even with nothing to compile, so that a wrong one is never ignored.
        self._compiled = (
            CompiledPart(outputs, parameters, dry_run, compile_kwargs, may_plan)
            if outputs or compile_kwargs
            else None
        )
        self._parameters = list(parameters)
        self._draws: list[np.ndarray] = []
        self._sources = [plan.sources.get(variable) for variable in (*parameters, *outputs)]
        self._observations, self._candidate, self._result = (
            plan.build.observations,
            plan.build.candidate,
            plan.result,
        )
        self._effects = plan.effect_inputs

        every_step = _count_uses(plan.result)
        per_tile = [step for step in every_step if step.by_observation]
        per_candidate = [step for step in per_tile if step.by_candidate]
        self.candidate, self.effects = candidate, effects
        self._per_block = [
            step for step in _feeding(per_tile, plan.result) if not step.by_observation
        ]
        self._per_observation = [
            step
            for step in _feeding(per_candidate, plan.result)
            if step.by_observation and not step.by_candidate
        ]
        held = [s for s in every_step if s.by_draw and s.function and not s.by_observation]

        self.n_draws = 1
        self.values_per_draw = sum(prod(s.extent) for s in held) + sum(map(dry_run.size, outputs))
        self.values_per_cell = max([1, *(prod(s.extent) for s in per_tile if s.by_draw)])
        self.values_per_observation = max([1, *(prod(s.extent) for s in per_tile)])

    def with_draws(self, draws: Mapping[Variable, np.ndarray]) -> "Program":
        """Return this program for other draws, which are on the last axis, without replanning."""
        program = copy(self)
        program._draws = [draws[parameter] for parameter in self._parameters]
        program.n_draws = max([1, *(values.shape[-1] for values in program._draws)])
        return program

    def at_draws(
        self, draws: range, observations: np.ndarray, checkpoint: Callable[[], None]
    ) -> Callable[[np.ndarray], Any]:
        """Compute all that depends on these draws alone, and return the function for tiles."""
        supplied = [values[..., draws.start : draws.stop] for values in self._draws]
        with np.errstate(all="ignore"):
            if self._compiled:
                supplied += self._compiled(supplied, len(draws), checkpoint)
            done = {
                source: read_only(_near_in_memory(values))
                for source, values in zip(self._sources, supplied, strict=True)
                if source is not None
            }
            shared = {step: read_only(run(step, done)) for step in self._per_block}
        return partial(
            self._for_candidates if self.candidate or self.effects else self._at_observations,
            shared,
            len(draws),
        )

    def _at_observations(
        self, shared: Results, n_draws: int, observations: np.ndarray
    ) -> np.ndarray:
        done = {**shared, self._observations: read_only(observations[:, None])}
        return self._tile(done, (len(observations), n_draws))

    def _for_candidates(
        self, shared: Results, n_draws: int, observations: np.ndarray
    ) -> Callable[..., np.ndarray]:
        """Compute once, for these observations, all that does not depend on the candidates."""
        done = {**shared, self._observations: read_only(observations[:, None])}
        with np.errstate(all="ignore"):
            fixed = {step: read_only(run(step, done)) for step in self._per_observation}

        def at_values(
            rows: np.ndarray, values: np.ndarray | None, *effects: np.ndarray
        ) -> np.ndarray:
            """Return (rows, draws), for candidates that are (rows,) or (rows, draws)."""
            done = {**shared, **{step: _rows_of(array, rows) for step, array in fixed.items()}}
            steps = self._candidate, *self._effects
            for step, tried in zip(steps, (values, *effects), strict=True):
                if tried is not None:
                    done[step] = read_only(tried.reshape(len(rows), -1))
            return self._tile(done, (len(rows), n_draws))

        return at_values

    def _tile(self, done: Results, shape: tuple[int, int]) -> np.ndarray:
        with np.errstate(all="ignore"):
            tile = run(self._result, done)
        if tile.shape == shape and tile.dtype == float and tile.flags.carray:
            return tile
        return np.array(np.broadcast_to(tile, shape), dtype=float, order="C")


def _feeding(steps: list[Step], result: Step) -> list[Step]:
    """Return the result and the inputs of these steps, each once."""
    return list(dict.fromkeys([result, *(source for step in steps for source in step.inputs)]))


def _rows_of(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Pick rows of a (..., observations, draws) array, without a copy where it broadcasts."""
    if array.ndim < 2 or array.shape[-2] == 1:
        return array
    if len(rows) == array.shape[-2] and (np.diff(rows) == 1).all():
        return array
    is_one_row = (rows == rows[0]).all()
    return read_only(array.take(rows[:1] if is_one_row else rows, axis=-2))


def _near_in_memory(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values) if values.size <= _WORTH_COPYING else values


def _count_uses(result: Step) -> list[Step]:
    """Tell each step how many others use it, and return them all."""
    found = [result]
    for step in found:
        for source in step.inputs:
            if not source.uses:
                found.append(source)
            source.uses += 1
    return found


def agrees_with_pytensor(
    program: Program,
    output: Variable,
    draws: Mapping[Variable, np.ndarray],
    data: tuple[Variable, np.ndarray],
    observations: np.ndarray,
) -> bool:
    """Compare evenly spaced observations in the last draw. The plan was made from the first."""
    places = np.linspace(0, len(observations) - 1, min(len(observations), _MOST_CHECKED))
    observations = observations[places.astype(int)]
    last = {parameter: values[..., -1] for parameter, values in draws.items()}
    ours = _last_draw(program.with_draws(draws), last, observations)
    theirs = evaluate_strictly(output, dict([data]) | last)
    return agree(ours, np.ravel(theirs)[observations], ancestors([output]))


def untrusted(dry_run: DryRun) -> DryRun:
    """Forget all that the dry run computed, so that PyTensor computes it again."""
    roots = {variable: known for variable, known in dry_run.known.items() if variable.owner is None}
    return DryRun(dry_run.nodes, dry_run.shapes, roots)


def _last_draw(
    program: Program, last: Mapping[Variable, np.ndarray], observations: np.ndarray
) -> np.ndarray:
    draws = range(program.n_draws - 1, program.n_draws)
    tile = program.at_draws(draws, observations, lambda: None)(observations)
    if program.candidate or program.effects:
        values = None
        if program.candidate:
            values = program.candidate[1].ravel()[observations]
        effects = [np.ravel(last[x])[owned.ravel()[observations]] for x, owned in program.effects]
        tile = tile(np.arange(len(observations)), values, *effects)
    return tile[:, 0]
