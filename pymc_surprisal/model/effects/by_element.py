"""Evaluate a graph, or draw from a distribution, for some of its elements under many draws."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import continuous, discrete
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random import basic
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_surprisal.graph.forward_sample import sample
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.model.effects.conditional_prior import DrawsByInput
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.utils.parallel.chunks import batches, observations_per_tile

# Their distributions draw for any shape. A user's own may be written for that of the data.
_BUILT_IN = {module.__name__ for module in (basic, continuous, discrete)}


def as_density(output: Variable, shape: tuple[int, ...]) -> LogpGraph:
    """Wrap a graph with one value for each element, as if it were a log-density of no data."""
    unused, present = pt.TensorType("float64", shape)("effect"), np.ones(shape, dtype=bool)
    pointwise = Pointwise(unused, output, unused, tuple(range(len(shape))), present)
    return LogpGraph(pointwise, np.zeros(shape), {})


def program_of(graph: LogpGraph, draws: DrawsByInput) -> Program:
    """Return the program of such a graph, which gives NaN where a parameter is invalid."""
    own = {x: draws[x] for x in graph.parameters}
    program = graph.program(own, candidate=False, mark_invalid=True)
    assert program is not None
    return program


class ElementSampler:
    """Draws some elements of a variable, once for each draw of its parents.

    Independent elements are drawn alone, for all the draws at once and with nothing to compile.
    """

    def __init__(self, name: str, rv: Variable, shape: tuple[int, ...]) -> None:
        self._name, self._rv, self._shape = name, rv, shape
        self._graphs = _parameter_graphs(rv, shape)

    def fill(
        self, values: np.ndarray, elements: np.ndarray, draws: DrawsByInput, seed: int
    ) -> None:
        """Draw these flat positions of ``values``, a C array of (*the variable's shape, draws)."""
        rows = values.reshape(-1, values.shape[-1])
        if self._graphs:
            programs = [program_of(graph, draws) for graph in self._graphs]
            with suppress(ValueError):  # NumPy refuses a rate beyond 1e18, which PyTensor may take.
                return self._fill_by_tile(rows, elements, programs, seed)
        whole = sample(self._rv, draws, values.shape[-1], seed)
        if whole.shape != values.shape:
            raise AssumedUnavailable(
                f"Simulating {self._name!r} gives shape {whole.shape[:-1]}, but its data have "
                f"shape {self._shape}."
            )
        rows[elements] = whole.reshape(rows.shape)[elements]

    def _fill_by_tile(
        self, rows: np.ndarray, elements: np.ndarray, programs: Sequence[Program], seed: int
    ) -> None:
        op, count, rng = op_of(self._rv), rows.shape[1], np.random.default_rng(seed)
        draw: Callable[..., np.ndarray] = _normal if isinstance(op, basic.NormalRV) else op.rng_fn
        dtypes = [x.dtype for x in op.dist_params(self._rv.owner)]
        tiles = [program.at_draws(range(count), elements, lambda: None) for program in programs]
        per_tile = min(observations_per_tile(program, count) for program in programs)
        for span in batches(range(len(elements)), per_tile):
            some = elements[span]
            pairs = zip(tiles, dtypes, strict=True)
            parameters = (tile(some).astype(dtype, copy=False) for tile, dtype in pairs)
            rows[some] = draw(rng, *parameters, (len(some), count))


def _normal(
    rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, size: tuple[int, int]
) -> np.ndarray:
    """Draw what ``rng.normal`` would, which is slower if its parameters are arrays."""
    values = rng.standard_normal(size)
    values *= sd
    values += mean
    return values


def _parameter_graphs(rv: Variable, shape: tuple[int, ...]) -> Sequence[LogpGraph]:
    """Return a graph for each parameter, or none unless the elements can be drawn one by one."""
    op = op_of(rv)
    if not isinstance(op, RandomVariable) or type(op).__module__ not in _BUILT_IN:
        return []
    parameters = op.dist_params(rv.owner)
    is_nested = any(isinstance(root.type, RandomType) for root in graph_inputs(parameters))
    if op.ndim_supp or any(op.ndims_params) or is_nested or rv.ndim != len(shape):
        return []
    return [as_density(pt.broadcast_to(x, shape), shape) for x in parameters]
