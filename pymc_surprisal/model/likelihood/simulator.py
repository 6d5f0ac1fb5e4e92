"""Draw replicates of the data and evaluate their log-density, with compiled PyTensor functions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.forward_sample import with_own_generators
from pymc_surprisal.graph.rewrite import depends_on
from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.model.likelihood.pointwise import Pointwise


class ModelSimulator:
    """See ``protocols.Simulator``."""

    def __init__(
        self,
        pointwise: Pointwise,
        logp: Variable,
        data: np.ndarray,
        draws: Mapping[Variable, np.ndarray],
        seed: int,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self._draws, self._name = draws, pointwise.value.name
        self._shape, self._axes = data.shape, [axis + 1 for axis in pointwise.axes]
        self._n_observations = pointwise.present.size
        [self.data] = self._by_observation(data[None])
        if not depends_on(logp, pointwise.value):
            raise AssumedUnavailable(
                f"The `logp` of {self._name!r} does not use its value, so it says nothing of how "
                "likely other values would have been."
            )
        self._value, self._graph = pointwise.value, logp
        self._options = options = {"on_unused_input": "ignore", **compile_kwargs}
        replicate = with_own_generators(pointwise.replicate)
        unknown = [x for x in explicit_graph_inputs(replicate) if x not in draws]
        if unknown:
            raise AssumedUnavailable(f"Simulating {self._name!r} needs {listing(unknown)}.")
        self._replicate = compile_graph(list(draws), replicate, random_seed=seed, **options)

    def replicates(self, draw: int, count: int) -> np.ndarray:
        """Simulate the data ``count`` times from one draw."""
        point = self._point(draw)
        try:
            simulated = np.array([self._replicate(*point) for _ in range(count)])
        except NotImplementedError as error:
            raise AssumedUnavailable(
                f"The likelihood of {self._name!r} can be neither summed nor integrated, and it "
                "has no `random` function to simulate from."
            ) from error
        if simulated.shape[1:] != self._shape:
            raise AssumedUnavailable(
                f"Simulating {self._name!r} gives shape {simulated.shape[1:]}, but its data have "
                f"shape {self._shape}."
            )
        return self._by_observation(simulated)

    def log_density(self, draw: int, batch: np.ndarray) -> np.ndarray:
        """Return the flat pointwise log-density of each data set of the batch, under one draw."""
        order = self._observation_axes_first()
        values = batch.reshape(-1, *(self._shape[axis - 1] for axis in order[1:]))
        logp = self._logp(*self._point(draw), values.transpose(np.argsort(order)))
        return logp.reshape(len(batch), -1).astype(float)

    @cached_property
    def _logp(self) -> Any:
        batch = pt.tensor(dtype=self.data.dtype.name, shape=(None, *self._value.type.shape))
        logps = vectorize_graph(self._graph, {self._value: batch})
        return compile_graph([*self._draws, batch], logps, **self._options)

    def _by_observation(self, batch: np.ndarray) -> np.ndarray:
        return batch.transpose(self._observation_axes_first()).reshape(
            len(batch), self._n_observations, -1
        )

    def _observation_axes_first(self) -> list[int]:
        return list(dict.fromkeys([0, *self._axes, *range(len(self._shape) + 1)]))

    def _point(self, draw: int) -> list[np.ndarray]:
        return [np.array(v[..., draw], dtype=x.dtype) for x, v in self._draws.items()]
