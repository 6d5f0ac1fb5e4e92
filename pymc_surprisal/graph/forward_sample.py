"""Draw from a random graph once for each draw of its inputs.

Compiling a graph takes PyTensor several seconds, which is longer than a few thousand draws from a
small one take in NumPy. So it is compiled only where that is likely to repay itself.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import reseed_rngs
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_surprisal.graph.rewrite import substitute

# Python takes about as long over this many operations as compiling them does.
_STEPS_OF_A_COMPILATION = 500_000
# Where PyTensor loops in Python, this many numbers take about as long as one operation.
_NUMBERS_PER_STEP = 4

Point = Sequence[np.ndarray]
"""One value for each input."""


class Sampler:
    """A random graph with generators of its own, so that the user's are not advanced."""

    def __init__(
        self, rv: Variable, inputs: Sequence[Variable], compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.inputs, self._rv = list(inputs), with_own_generators(rv)
        self._compile_kwargs = compile_kwargs
        self._steps: float | None = None

    def draw(self, points: Sequence[Point], seed: int, expected_calls: int) -> list[np.ndarray]:
        """Return one value for each point. ``expected_calls`` counts the points of all calls."""
        if not self._compile_kwargs:
            # NumPy refuses some extreme parameters that compiled code accepts.
            with suppress(ValueError), np.errstate(all="ignore"):
                if expected_calls * self._steps_in_python(points[0]) <= _STEPS_OF_A_COMPILATION:
                    return self._draw_by(self._uncompiled, points, seed)
        return self._draw_by(self._compiled, points, seed)

    def _draw_by(self, function: Any, points: Sequence[Point], seed: int) -> list[np.ndarray]:
        reseed_rngs(self._generators, seed)
        return [np.array(function(*(np.array(x) for x in point))) for point in points]

    def _steps_in_python(self, example: Point) -> float:
        """Estimate the cost of one uncompiled call, in operations."""
        if self._steps is None:
            nodes = self._uncompiled.maker.fgraph.apply_nodes
            if any(isinstance(node.op, HasInnerGraph) for node in nodes):
                return np.inf  # A loop, of unknown length.
            looped = np.size(self._uncompiled(*example)) if any(map(_loops, nodes)) else 0
            self._steps = len(nodes) + looped / _NUMBERS_PER_STEP
        return self._steps

    @cached_property
    def _generators(self) -> list[Variable]:
        return _generators(self._rv)

    @cached_property
    def _uncompiled(self) -> Any:
        return compile_graph(self.inputs, self._rv, mode="FAST_COMPILE", on_unused_input="ignore")

    @cached_property
    def _compiled(self) -> Any:
        options = {"on_unused_input": "ignore", **self._compile_kwargs}
        return compile_graph(self.inputs, self._rv, **options)


def sample(rv: Variable, draws: Mapping[Variable, np.ndarray], count: int, seed: int) -> np.ndarray:
    """Return one value for each of ``count`` draws. Draws are on the last axis, here and there."""
    sampler = _sampler_of(rv)
    points = [
        [np.asarray(draws[x][..., draw], x.dtype) for x in sampler.inputs] for draw in range(count)
    ]
    return np.stack(sampler.draw(points, seed, count), axis=-1)


def with_own_generators(rv: Variable) -> Variable:
    """Give a random graph new generators, so that drawing does not advance the user's."""
    fresh = {generator: pytensor.shared(np.random.default_rng()) for generator in _generators(rv)}
    return substitute([rv], fresh)[0]


def _generators(rv: Variable) -> list[Variable]:
    return [root for root in graph_inputs([rv]) if isinstance(root.type, RandomType)]


def _loops(node: Apply) -> bool:
    """Say whether PyTensor, uncompiled, may take this operation's rows or elements one by one."""
    if isinstance(node.op, Elemwise):
        return getattr(node.op.scalar_op, "nfunc_spec", None) is None
    return isinstance(node.op, Blockwise) or (
        isinstance(node.op, RandomVariable) and node.op.ndim_supp > 0
    )


@lru_cache(maxsize=4)
def _sampler_of(rv: Variable) -> Sampler:
    """Prepare a graph once for all the blocks of draws."""
    return Sampler(rv, list(explicit_graph_inputs(rv)), {})
