"""The share of a graph that runs one draw at a time, as a rule compiled by PyTensor."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.rewrite import substitute
from pymc_surprisal.graph.tiles.fallback_numpy import interpreter_for

# Python's recursion limit bounds how deep a graph the planner can walk.
_DEEP, _DEEPEST = 70, 110
# A result this many times larger than the output, such as a covariance matrix, is cheaper to
# reduce where it was made than to keep for many draws.
_BULKY = 16
# PyTensor functions keep their state between calls, so only one thread may be inside.
_ONE_AT_A_TIME = threading.Lock()


def left_to_pytensor(
    output: Variable, dry_run: DryRun, can_plan: Callable[[Apply], bool], wanted: set[Variable]
) -> set[Variable]:
    """Return the results of operations that cannot be planned, with all that they depend on.

    Those in ``wanted`` are planned if that is possible at all, and not only if it pays.
    """
    depth: dict[Variable, int] = {}
    left: set[Variable] = set()
    for node in dry_run.nodes:
        if node.outputs[0] in dry_run.known:
            continue
        level = 1 + max(depth.get(variable, 0) for variable in node.inputs)
        takes_bulk = any(
            variable in left and dry_run.size(variable) > _BULKY * dry_run.size(output)
            for variable in node.inputs
        )
        pays = node.outputs[0] in wanted or not (takes_bulk or level > _DEEP)
        if pays and level <= _DEEPEST and can_plan(node):
            depth.update(dict.fromkeys(node.outputs, level))
        else:
            left.update(node.outputs)
    return {
        variable for variable in ancestors(left, dry_run.known) if variable not in dry_run.known
    }


class CompiledPart:
    """A function from one draw of the parameters to some variables of the graph."""

    def __init__(
        self,
        outputs: Sequence[Variable],
        parameters: Sequence[Variable],
        dry_run: DryRun,
        compile_kwargs: Mapping[str, Any],
        may_interpret: bool,
    ) -> None:
        may_interpret = may_interpret and not compile_kwargs
        interpreter = interpreter_for(outputs, parameters, dry_run) if may_interpret else None
        self._function = interpreter or _Compiled(outputs, parameters, dry_run, compile_kwargs)
        self._dtypes = [parameter.dtype for parameter in parameters]
        self._results = [(dry_run.shapes[output], output.dtype) for output in outputs]

    def __call__(
        self, parameters: Sequence[np.ndarray], n_draws: int, checkpoint: Callable[[], None]
    ) -> list[np.ndarray]:
        """Evaluate the outputs. Parameters and results have the draws on their last axis."""
        results = [np.empty((n_draws, *shape), dtype) for shape, dtype in self._results]
        for draw in range(n_draws):
            checkpoint()
            point = [
                np.array(values[..., draw], dtype=dtype, order="C")
                for values, dtype in zip(parameters, self._dtypes, strict=True)
            ]
            for result, value in zip(results, self._function(*point), strict=True):
                _require_shape(np.shape(value), result.shape[1:])
                result[draw] = value
        return [np.moveaxis(result, 0, -1) for result in results]


class _Compiled:
    def __init__(
        self,
        outputs: Sequence[Variable],
        parameters: Sequence[Variable],
        dry_run: DryRun,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        # Terms of the data alone go in as inputs, so that they are not recomputed for each draw.
        tensors = [variable for variable in dry_run.known if type(variable.type) is TensorType]
        terms = set(ancestors(outputs, tensors)).intersection(tensors)
        given = {
            term: term.type()
            for term in tensors
            if term in terms and not isinstance(term, Constant | SharedVariable)
        }
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        self._function = compile_graph(
            [*parameters, *given.values()], substitute(outputs, given), **options
        )
        self._data = [np.array(dry_run.known[term], dtype=term.dtype) for term in given]

    def __call__(self, *point: np.ndarray) -> list[Any]:
        with _ONE_AT_A_TIME:
            return self._function(*point, *self._data)


def _require_shape(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(
            f"An operation in the likelihood gives shape {expected} in one draw and {found} in "
            "another. Pad or reduce its result to a fixed shape inside that operation."
        )
