"""Turn a graph into steps that compute only the elements which a tile of observations needs.

The one question asked of each variable is "what are your values at this index?". An operation
answers it by asking its inputs: an elementwise one at the same index, a sum at every position of
the summed axis, an indexing operation at the positions that it would have picked.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.dry_run import Survey
from pymc_surprisal.graph.tiles.builder import Builder, Index
from pymc_surprisal.graph.tiles.rules import rule_for
from pymc_surprisal.graph.tiles.steps import Step

# A variable up to this size is computed whole, once, and not again for each tile.
_SMALL = 2048
# So is one that is wanted at many indices: a loop over neighbours would multiply them without end.
_MOST_REQUESTS = 6


class Planner:
    """Plans ``output``, taking the ``supplied`` variables as inputs with one value for each draw.

    With ``trial = (value, observed)``, each observation is scored at a trial value in place of its
    own, while all the others stay as observed. With ``effect = (parameter, owned)``, each also gets
    trial values for the one element of that parameter whose flat position ``owned`` gives.
    """

    def __init__(
        self,
        output: Variable,
        survey: Survey,
        supplied: Collection[Variable],
        trial: tuple[Variable, np.ndarray] | None = None,
        effect: tuple[Variable, np.ndarray] | None = None,
    ) -> None:
        self.survey, self.build = survey, Builder()
        self.sources: dict[Variable, Step] = {}
        self._supplied, self._trial, self._effect = supplied, trial, effect
        self._planned: dict[tuple[Variable, Index], Step] = {}
        self._requests: Counter[Variable] = Counter()
        self._small = min(_SMALL, survey.size(output) // 2)
        self.follows_trial = survey.descendants(*(each[0] for each in (trial, effect) if each))
        self._own = self.build.unravel(survey.shapes[output])
        self.result = self.at(output, self._own)

    def at(self, variable: Variable, index: Index) -> Step:
        """Return the step for a variable's values at an index, which is broadcast to its shape."""
        shape = self.survey.shapes[variable]
        index = index[len(index) - len(shape) :]
        index = tuple(None if length == 1 else i for i, length in zip(index, shape, strict=True))
        if (variable, index) not in self._planned:
            self._planned[variable, index] = self._plan(variable, shape, index)
        return self._planned[variable, index]

    def _plan(self, variable: Variable, shape: tuple[int, ...], index: Index) -> Step:
        if self._trial and variable is self._trial[0]:
            return self._trial_value(self._trial[1], index)
        if variable in self.survey.known:
            return self.build.look_up(np.asarray(self.survey.known[variable]), index)
        if variable in self._supplied:
            source = self.sources.setdefault(variable, self.build.source(shape))
            return self._with_effect(variable, index, self.build.gather(source, shape, index))
        self._requests[variable] += 1
        if index != (grid := self.build.grid(shape, 1)) and self._is_better_whole(variable, index):
            return self.build.gather(self.at(variable, grid), shape, index)
        rule = rule_for(variable.owner, self.survey)
        assert rule is not None
        return rule(self, variable, index)

    def _is_better_whole(self, variable: Variable, index: Index) -> bool:
        if variable in self.follows_trial:
            return False
        by_point = any(i is not None and i.by_point for i in index)
        is_small = self.survey.size(variable) <= self._small
        return (by_point and is_small) or self._requests[variable] > _MOST_REQUESTS

    def _with_effect(self, variable: Variable, index: Index, drawn: Step) -> Step:
        if not (self._effect and variable is self._effect[0]):
            return drawn
        numbers = np.arange(self.survey.size(variable)).reshape(self.survey.shapes[variable])
        owned = self.build.look_up(self._effect[1].ravel(), (self.build.points,))
        is_own = self.build.apply(np.equal, self.build.look_up(numbers, index), owned)
        return self.build.apply(np.where, is_own, self.build.effect, drawn)

    def _trial_value(self, observed: np.ndarray, index: Index) -> Step:
        if index == self._own:
            return self.build.trial
        flat = self.build.look_up(np.arange(observed.size).reshape(observed.shape), index)
        is_own = self.build.apply(np.equal, flat, self.build.points)
        return self.build.apply(
            np.where, is_own, self.build.trial, self.build.look_up(observed, index)
        )
