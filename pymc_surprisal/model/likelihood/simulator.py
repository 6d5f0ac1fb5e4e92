"""Draw replicates of the data, and evaluate their log-density.

Compiling either takes PyTensor several seconds, which is longer than the whole simulation of a
small data set takes in NumPy. So both are compiled only where that is likely to repay itself.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.dry_run import DryRun, run_dry
from pymc_surprisal.graph.forward_sample import Sampler
from pymc_surprisal.graph.rewrite import depends_on, op_of, rewritten, substitute
from pymc_surprisal.graph.tiles.fallback_numpy import Interpreter, is_plain
from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.model.likelihood.pointwise import Pointwise

# The log-density of data with more values than this is always compiled.
_SMALL_DATA = 500
# No simulation asks for fewer.
_FEWEST_REPLICATES = 1_000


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
        self._options = {"on_unused_input": "ignore", **compile_kwargs}
        self._may_interpret = data.size <= _SMALL_DATA and not compile_kwargs
        if unknown := [x for x in explicit_graph_inputs(pointwise.replicate) if x not in draws]:
            raise AssumedUnavailable(f"Simulating {self._name!r} needs {listing(unknown)}.")
        self._sampler = Sampler(pointwise.replicate, list(draws), compile_kwargs)
        self._rng, self._n_drawn = np.random.default_rng([seed, 1]), 0
        self._interpreters: dict[bytes, Interpreter] = {}

    def replicates(self, draw: int, count: int) -> np.ndarray:
        """Simulate ``count`` data sets from one draw, as (count, observations, numbers in one)."""
        self._n_drawn += count
        points, seed = [self._point(draw)] * count, int(self._rng.integers(2**30))
        try:
            expected = max(self._n_drawn, _FEWEST_REPLICATES)
            simulated = np.array(self._sampler.draw(points, seed, expected))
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
        """Return the (data sets, observations) log-density of a batch, under one draw."""
        values = self._as_data_sets(batch)
        if self._can_interpret_logp:
            with np.errstate(all="ignore"):
                [logp] = self._interpreter_for(values)(*self._point(draw))
        else:
            logp = self._compiled_logp(*self._point(draw), values)
        return logp.reshape(len(batch), -1).astype(float)

    def _interpreter_for(self, values: np.ndarray) -> Interpreter:
        """Return the log-density of these data sets, as a function of one draw.

        It is kept from draw to draw, so that the terms of the data alone are computed once.
        """
        key = values.tobytes()
        if key not in self._interpreters:
            data_sets, logps = self._batched_logp
            # In Fortran order, NumPy's inner loops run along the data sets, not along a short row.
            inputs = self._first_draw() | {data_sets: np.array(values, order="F")}
            tabulate = partial(_log_gamma_by_table, run_dry([logps], inputs, self._draws))
            outputs = substitute([logps], {}, tabulate)
            dry_run = run_dry(outputs, inputs, self._draws)
            self._interpreters = {key: Interpreter(outputs, list(self._draws), dry_run)}
        return self._interpreters[key]

    @cached_property
    def _batched_logp(self) -> tuple[Variable, Variable]:
        """An input for several data sets, and their log-density."""
        data_sets = pt.tensor(dtype=self.data.dtype.name, shape=(None, *self._value.type.shape))
        logps = vectorize_graph(self._graph, {self._value: data_sets})
        return data_sets, rewritten(logps, "ShapeOpt", "canonicalize", "specialize")

    @cached_property
    def _can_interpret_logp(self) -> bool:
        if not self._may_interpret:
            return False
        data_sets, logps = self._batched_logp
        example = self._first_draw() | {data_sets: self._as_data_sets(np.stack([self.data] * 2))}
        dry_run = run_dry([logps], example, example)
        return all(is_plain(node, dry_run) for node in dry_run.nodes_for([logps]))

    @cached_property
    def _compiled_logp(self) -> Any:
        data_sets, logps = self._batched_logp
        return compile_graph([*self._draws, data_sets], logps, **self._options)

    def _by_observation(self, data_sets: np.ndarray) -> np.ndarray:
        """Reshape data sets to (data sets, observations, numbers in one)."""
        in_order = data_sets.transpose(self._observation_axes_first())
        return in_order.reshape(len(data_sets), self._n_observations, -1)

    def _as_data_sets(self, batch: np.ndarray) -> np.ndarray:
        """Undo ``_by_observation``."""
        order = self._observation_axes_first()
        in_order = batch.reshape(-1, *(self._shape[axis - 1] for axis in order[1:]))
        return in_order.transpose(np.argsort(order))

    def _observation_axes_first(self) -> list[int]:
        return list(dict.fromkeys([0, *self._axes, *range(len(self._shape) + 1)]))

    def _point(self, draw: int) -> list[np.ndarray]:
        return [np.array(v[..., draw], dtype=x.dtype) for x, v in self._draws.items()]

    def _first_draw(self) -> dict[Variable, np.ndarray]:
        return dict(zip(self._draws, self._point(0), strict=True))


def _log_gamma_by_table(
    dry_run: DryRun, node: Apply, inputs: list[Variable]
) -> list[Variable] | None:
    """Take gammaln(count + parameter) once for each distinct pair, and look the results up.

    This term is most of the work in a likelihood of counts, and replicates repeat few counts.
    """
    is_log_gamma = isinstance(op_of(node.outputs[0]), scalar.GammaLn)
    if not (is_log_gamma and isinstance(op_of(node.inputs[0]), scalar.Add)):
        return None
    terms = node.inputs[0].owner.inputs
    counts = [np.asarray(dry_run.known[x], dtype=float) for x in terms if x in dry_run.known]
    parameters = [x for x in terms if x not in dry_run.known]
    if not counts or len(parameters) != 1 or parameters[0] in dry_run.ragged | dry_run.unsure:
        return None
    [parameter] = parameters
    places = np.arange(dry_run.size(parameter)).reshape(dry_run.shapes[parameter])
    count, place = np.broadcast_arrays(sum(counts), places)
    distinct, codes = np.unique(count.ravel(), return_inverse=True)
    pairs, entries = np.unique(codes * places.size + place.ravel(), return_inverse=True)
    if 2 * len(pairs) > count.size:
        return None
    code, place = np.divmod(pairs, places.size)
    table = pt.gammaln(pt.constant(distinct[code]) + parameter.ravel()[pt.constant(place)])
    transposed = pt.constant(np.ascontiguousarray(entries.reshape(count.shape).T))
    found = table[transposed].T  # In Fortran order.
    return [pt.specify_shape(found, node.outputs[0].type.shape)]
