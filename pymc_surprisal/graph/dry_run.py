"""Run a graph once, to learn its shapes and the values that are the same in every draw."""

from collections import Counter
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.sparse import math as sparse
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, ARange, ExtractDiag, Join, MakeVector, Nonzero, Split
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat, Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_surprisal import compat
from pymc_surprisal.graph.run_node import run_node, run_node_strictly

PRODUCTS = Dot | BatchedDot | sparse.Dot | sparse.StructuredDot
"""The operations that multiply matrices."""


@dataclass
class DryRun:
    """What one run of a graph showed."""

    nodes: list[Apply]
    shapes: dict[Variable, tuple[int, ...]] = field(default_factory=dict)
    known: dict[Variable, Any] = field(default_factory=dict)
    """The values that depend on no varying input."""
    ragged: set[Variable] = field(default_factory=set)
    """The variables whose very shape may differ between draws."""
    unsure: set[Variable] = field(default_factory=set)
    """Those that come from an unknown operation, whose shape has to be read in each draw."""
    results: list[Any] = field(default_factory=list)
    """The values of the outputs in that run."""

    def size(self, variable: Variable) -> int:
        return int(np.prod(self.shapes[variable]))

    def nodes_for(self, outputs: Sequence[Variable]) -> list[Apply]:
        """Return, in order, the operations that have to be run again for these outputs."""
        needed = set(ancestors(outputs, self.known)).difference(self.known)
        return [node for node in self.nodes if not needed.isdisjoint(node.outputs)]

    def descendants(self, *varying: Variable) -> set[Variable]:
        """Return some varying inputs, and all that is computed from their values."""
        found = set(varying)
        for node in self.nodes:
            if not found.isdisjoint(node.inputs) and node.outputs[0] not in self.known:
                found.update(node.outputs)
        return found


def run_dry(
    outputs: Sequence[Variable],
    inputs: Mapping[Variable, Any],
    varying: Collection[Variable],
    run: Callable[[Apply, Sequence[Any]], list[Any]] = run_node,
) -> DryRun:
    """Evaluate ``outputs`` at ``inputs``, of which those in ``varying`` are only examples."""
    dry_run = DryRun(list(io_toposort([], outputs)))
    values = {root: _root_value(root, inputs) for root in graph_inputs(outputs)}
    for root, value in values.items():
        _record(dry_run, root, value, known=root not in varying)
    uses = Counter(variable for node in dry_run.nodes for variable in node.inputs)
    uses.update(outputs)
    for node in dry_run.nodes:
        results = run(node, [values[variable] for variable in node.inputs])
        known = _is_known(node, dry_run)
        for output, result in zip(node.outputs, results, strict=True):
            values[output] = result
            _record(dry_run, output, result, known=known)
        if not known:
            _record_doubts(node, dry_run)
        for variable in node.inputs:
            uses[variable] -= 1
            if not uses[variable]:
                del values[variable]
    dry_run.results = [values[output] for output in outputs]
    return dry_run


def evaluate(variable: Variable) -> np.ndarray:
    """Return the value of an expression in the model's data, without compiling anything."""
    return np.array(run_dry([variable], {}, ()).known[variable], dtype=variable.dtype)


def evaluate_strictly(variable: Variable, inputs: Mapping[Variable, Any]) -> np.ndarray:
    """Return PyTensor's own value of an expression, without compiling anything."""
    # With every root taken as varying, no value is kept beyond its last use.
    roots = set(graph_inputs([variable]))
    return run_dry([variable], inputs, roots, run_node_strictly).results[0]


def _root_value(root: Variable, inputs: Mapping[Variable, Any]) -> Any:
    if isinstance(root, Constant):
        return root.data
    return root.get_value(borrow=True) if isinstance(root, SharedVariable) else inputs[root]


def _record(dry_run: DryRun, variable: Variable, value: Any, *, known: bool) -> None:
    dry_run.shapes[variable] = getattr(value, "shape", ())
    if known:
        dry_run.known[variable] = value


def _is_known(node: Apply, dry_run: DryRun) -> bool:
    if isinstance(node.op, Shape | Shape_i):
        return node.inputs[0] not in dry_run.ragged and node.inputs[0] not in dry_run.unsure
    return all(variable in dry_run.known for variable in node.inputs)


def _record_doubts(node: Apply, dry_run: DryRun) -> None:
    """Note the results whose shape in other draws is not sure to be the one seen."""
    undeclared = [v for v in node.outputs if None in getattr(v.type, "shape", [None])]
    if not dry_run.ragged.isdisjoint(node.inputs) or is_ragged(node, dry_run.known):
        dry_run.ragged.update(undeclared)
    elif not (dry_run.unsure.isdisjoint(node.inputs) and is_understood(node)):
        dry_run.unsure.update(undeclared)


_SHAPE_FOLLOWS_SHAPES = (
    Elemwise | DimShuffle | CAReduce | Blockwise | Join | MakeVector | CheckAndRaise | CumOp
) | PRODUCTS
_USES_INDICES = (*compat.INDEXING_OPS, *compat.SETTING_OPS)
_ARRANGES_FIRST_INPUT = (*_USES_INDICES, Alloc, Reshape, Repeat, Split, SpecifyShape, ExtractDiag)


def is_understood(node: Apply) -> bool:
    """Say whether ``is_ragged`` knows this operation, so that its "no" can be relied on."""
    is_gufunc = getattr(node.op, "gufunc_signature", None) is not None
    return is_gufunc or isinstance(node.op, (_SHAPE_FOLLOWS_SHAPES, *_ARRANGES_FIRST_INPUT))


def is_ragged(node: Apply, known: Container[Variable]) -> bool:
    """Say whether the values of the varying inputs may set a result's shape."""
    stops_early = getattr(getattr(node.op, "info", None), "as_while", False)
    if stops_early or isinstance(node.op, ARange | Nonzero | Unique):
        return True
    if isinstance(node.op, _SHAPE_FOLLOWS_SHAPES):
        return False
    inputs = node.inputs[1:] if isinstance(node.op, _ARRANGES_FIRST_INPUT) else node.inputs
    return any(_may_set_a_shape(node, variable) for variable in inputs if variable not in known)


def _may_set_a_shape(node: Apply, variable: Variable) -> bool:
    dtype = getattr(variable, "dtype", "slice")
    picks_elements = isinstance(node.op, _USES_INDICES) and dtype.startswith(("int", "uint"))
    if picks_elements and isinstance(variable.type, TensorType):
        return False
    return not dtype.startswith("float")
