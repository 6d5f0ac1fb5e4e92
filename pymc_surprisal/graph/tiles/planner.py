"""Turn a graph into steps that compute only the elements which a tile of observations needs.

The one question asked of each variable is "what are your values at this index?". An operation
answers it by asking its inputs: an elementwise one at the same index, a sum at every position of
the summed axis, an indexing operation at the positions that it would have picked.
"""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.tiles.builder import Builder, Index
from pymc_surprisal.graph.tiles.rules import rule_for
from pymc_surprisal.graph.tiles.steps import Step

# A variable up to this size is computed whole, once, and not again for each tile.
_SMALL = 2048
# So is one that is wanted at many indices: a loop over neighbours would multiply them without end.
_MOST_REQUESTS = 6


class Planner:
    """Plans ``output``, taking the ``supplied`` variables as inputs with one value for each draw.

    With ``candidate = (value, observed)``, each observation is scored at a candidate value in place
    of its own, while all the others stay as observed. For each ``(parameter, owned)`` in
    ``effects``, it also gets candidates for the parameter's element at flat position ``owned``.
    """

    def __init__(
        self,
        output: Variable,
        dry_run: DryRun,
        supplied: Collection[Variable],
        candidate: tuple[Variable, np.ndarray] | None = None,
        effects: Sequence[tuple[Variable, np.ndarray]] = (),
    ) -> None:
        self.dry_run, self.build = dry_run, Builder()
        self.sources: dict[Variable, Step] = {}
        self._supplied, self._candidate, self._effects = supplied, candidate, effects
        self.effect_inputs = [self.build.effect() for _ in effects]
        self._planned: dict[tuple[Variable, Index], Step] = {}
        self._requests: Counter[Variable] = Counter()
        self._small = min(_SMALL, dry_run.size(output) // 2)
        self.follows_candidate = dry_run.descendants(
            *(each[0] for each in (candidate, *effects) if each)
        )
        self._own = self.build.unravel(dry_run.shapes[output])
        self.result = self.at(output, self._own)

    def at(self, variable: Variable, index: Index) -> Step:
        """Return the step for a variable's values at an index, which is broadcast to its shape."""
        shape = self.dry_run.shapes[variable]
        index = index[len(index) - len(shape) :]
        index = tuple(None if length == 1 else i for i, length in zip(index, shape, strict=True))
        if (variable, index) not in self._planned:
            self._planned[variable, index] = self._plan(variable, shape, index)
        return self._planned[variable, index]

    def _plan(self, variable: Variable, shape: tuple[int, ...], index: Index) -> Step:
        if self._candidate and variable is self._candidate[0]:
            return self._candidate_value(self._candidate[1], index)
        if variable in self.dry_run.known:
            return self.build.look_up(np.asarray(self.dry_run.known[variable]), index)
        if variable in self._supplied:
            source = self.sources.setdefault(variable, self.build.source(shape))
            return self._with_effect(variable, index, self.build.gather(source, shape, index))
        self._requests[variable] += 1
        if index != (grid := self.build.grid(shape, 1)) and self._is_better_whole(variable, index):
            return self.build.gather(self.at(variable, grid), shape, index)
        rule = rule_for(variable.owner, self.dry_run)
        assert rule is not None
        return rule(self, variable, index)

    def _is_better_whole(self, variable: Variable, index: Index) -> bool:
        if variable in self.follows_candidate:
            return False
        by_observation = any(i is not None and i.by_observation for i in index)
        is_small = self.dry_run.size(variable) <= self._small
        return (by_observation and is_small) or self._requests[variable] > _MOST_REQUESTS

    def _with_effect(self, variable: Variable, index: Index, drawn: Step) -> Step:
        """Put the candidate values of an observation's effects in place of their draws."""
        build, values = self.build, drawn
        for (parameter, owned), candidate in zip(self._effects, self.effect_inputs, strict=True):
            if parameter is variable:
                shape = self.dry_run.shapes[variable]
                asked = build.look_up(np.arange(self.dry_run.size(variable)).reshape(shape), index)
                own = build.look_up(owned.ravel(), (build.observations,))
                values = build.apply(np.where, build.apply(np.equal, asked, own), candidate, values)
        return values

    def _candidate_value(self, observed: np.ndarray, index: Index) -> Step:
        if index == self._own:
            return self.build.candidate
        flat = self.build.look_up(np.arange(observed.size).reshape(observed.shape), index)
        is_own = self.build.apply(np.equal, flat, self.build.observations)
        return self.build.apply(
            np.where, is_own, self.build.candidate, self.build.look_up(observed, index)
        )
