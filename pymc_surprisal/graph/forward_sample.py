"""Draw from a random graph once for each draw of its inputs."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_surprisal.graph.rewrite import substitute


def sample(rv: Variable, draws: Mapping[Variable, np.ndarray], count: int, seed: int) -> np.ndarray:
    """Return one value for each of ``count`` draws. Draws are on the last axis, here and there."""
    inputs, generators, function = _sampler(rv)
    reseed_rngs(generators, seed)
    points = ([np.array(draws[x][..., draw], x.dtype) for x in inputs] for draw in range(count))
    return np.stack([np.array(function(*point)) for point in points], axis=-1)


def with_own_generators(rv: Variable) -> Variable:
    """Give a random graph new generators, so that drawing does not advance the user's."""
    fresh = {generator: pytensor.shared(np.random.default_rng()) for generator in _generators(rv)}
    return substitute([rv], fresh)[0]


def _generators(rv: Variable) -> list[Variable]:
    return [root for root in graph_inputs([rv]) if isinstance(root.type, RandomType)]


@lru_cache(maxsize=4)
def _sampler(rv: Variable) -> tuple[list[Variable], list[Variable], Any]:
    """Compile once for all the blocks of draws."""
    inputs, own = list(explicit_graph_inputs(rv)), with_own_generators(rv)
    return inputs, _generators(own), compile_graph(inputs, own)
