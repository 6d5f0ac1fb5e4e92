"""Run a graph once, to learn its shapes and the values that are the same in every draw."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.basic import ARange, Join, MakeVector, Nonzero
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from pymc_surprisal.symbolic.kernels import elementwise_kernel, read_only

_SHAPE_FOLLOWS_SHAPES = (
    Elemwise | DimShuffle | CAReduce | Dot | Blockwise | Join | MakeVector | CheckAndRaise
)


@dataclass
class Survey:
    """What one run of a graph showed."""

    nodes: list[Apply]
    shapes: dict[Variable, tuple[int, ...]] = field(default_factory=dict)
    known: dict[Variable, Any] = field(default_factory=dict)
    """The values that depend on no varying input."""
    ragged: set[Variable] = field(default_factory=set)
    """The variables whose very shape may differ between draws."""

    def size(self, variable: Variable) -> int:
        return int(np.prod(self.shapes[variable]))

    def descendants(self, varying: Variable) -> set[Variable]:
        """Return a varying input, and all that is computed from its values."""
        found = {varying}
        for node in self.nodes:
            if not found.isdisjoint(node.inputs) and node.outputs[0] not in self.known:
                found.update(node.outputs)
        return found


def survey_graph(
    outputs: Sequence[Variable], inputs: Mapping[Variable, Any], varying: Collection[Variable]
) -> Survey:
    """Evaluate ``outputs`` at ``inputs``, of which those in ``varying`` are only examples."""
    survey = Survey(list(io_toposort([], outputs)))
    values = {root: _root_value(root, inputs) for root in graph_inputs(outputs)}
    for root, value in values.items():
        _record(survey, root, value, known=root not in varying)
    uses = Counter(variable for node in survey.nodes for variable in node.inputs)
    for node in survey.nodes:
        results = run_node(node, [values[variable] for variable in node.inputs])
        known = _is_known(node, survey)
        for output, result in zip(node.outputs, results, strict=True):
            values[output] = result
            _record(survey, output, result, known=known)
        if not known and _is_ragged(node, survey):
            survey.ragged.update(
                v for v in node.outputs if None in getattr(v.type, "shape", [None])
            )
        for variable in node.inputs:
            uses[variable] -= 1
            if not uses[variable]:
                del values[variable]
    return survey


def evaluate(variable: Variable) -> np.ndarray:
    """Return the value of an expression in the model's data, without compiling anything."""
    return np.array(survey_graph([variable], {}, ()).known[variable], dtype=variable.dtype)


def run_node(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    """Apply one operation to values of its inputs."""
    with np.errstate(all="ignore"):
        if isinstance(node.op, Elemwise):
            _refuse_accidental_broadcast(node, arguments)
            if kernel := elementwise_kernel(node.op.scalar_op, node.outputs[0].dtype):
                return [kernel(*map(read_only, arguments))]
        if isinstance(node.op, CheckAndRaise) and hasattr(node.op, "can_be_replaced_by_ninf"):
            return [arguments[0]]  # The example draw may be an invalid one.
        return _run_in_pytensor(node, arguments)


def _run_in_pytensor(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    storage = {
        variable: [_as_declared(variable, argument)]
        for variable, argument in zip(node.inputs, arguments, strict=True)
    }
    computed = {variable: [True] for variable in node.inputs}
    for output in node.outputs:
        storage[output], computed[output] = [None], [False]
    node.op.make_thunk(node, storage, computed, no_recycling=[], impl="py")()
    return [storage[output][0] for output in node.outputs]


def _as_declared(variable: Variable, value: Any) -> Any:
    is_tensor = type(variable.type) is TensorType
    if is_tensor and np.asarray(value).dtype.kind == "f":
        return np.asarray(value, dtype=variable.dtype)
    return np.asarray(value) if is_tensor else value


def _refuse_accidental_broadcast(node: Apply, arguments: Sequence[Any]) -> None:
    """Like PyTensor, do not stretch data that merely happen to have length one."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    for variable, argument in zip(node.inputs, arguments, strict=True):
        lengths = zip(variable.type.shape, np.shape(argument), shape, strict=True)
        if any(declared != 1 and actual != full for declared, actual, full in lengths):
            raise ValueError(f"shapes {np.shape(argument)} and {shape} do not match")


def _root_value(root: Variable, inputs: Mapping[Variable, Any]) -> Any:
    if isinstance(root, Constant):
        return root.data
    return root.get_value(borrow=True) if isinstance(root, SharedVariable) else inputs[root]


def _record(survey: Survey, variable: Variable, value: Any, *, known: bool) -> None:
    survey.shapes[variable] = getattr(value, "shape", ())
    if known:
        survey.known[variable] = value


def _is_known(node: Apply, survey: Survey) -> bool:
    if isinstance(node.op, Shape | Shape_i):
        return node.inputs[0] not in survey.ragged
    return all(variable in survey.known for variable in node.inputs)


def _is_ragged(node: Apply, survey: Survey) -> bool:
    if any(variable in survey.ragged for variable in node.inputs):
        return True
    if isinstance(node.op, ARange | Nonzero | Unique):
        return True
    if isinstance(node.op, _SHAPE_FOLLOWS_SHAPES):
        return False
    # The first input is the one being indexed, tiled or reshaped; the others may set the shape.
    varying = [variable for variable in node.inputs[1:] if variable not in survey.known]
    return any(_may_set_a_shape(node, variable) for variable in varying)


def _may_set_a_shape(node: Apply, variable: Variable) -> bool:
    dtype = getattr(variable, "dtype", "slice")
    picks_elements = "Subtensor" in type(node.op).__name__ and dtype.startswith(("int", "uint"))
    if picks_elements and isinstance(variable.type, TensorType):
        return False
    return not dtype.startswith("float")
