"""Whether the shape of an operation's result can differ between draws."""

from collections.abc import Container

from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, ARange, ExtractDiag, Join, MakeVector, Nonzero, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat, Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

_SHAPE_FOLLOWS_SHAPES = (
    Elemwise | DimShuffle | CAReduce | Dot | Blockwise | Join | MakeVector | CheckAndRaise | CumOp
)
_ARRANGES_FIRST_INPUT = Alloc | Reshape | Repeat | Split | SpecifyShape | ExtractDiag


def is_understood(node: Apply) -> bool:
    """Say whether ``is_ragged`` knows this operation, so that its "no" can be relied on."""
    is_gufunc = getattr(node.op, "gufunc_signature", None) is not None
    return is_gufunc or isinstance(node.op, _SHAPE_FOLLOWS_SHAPES) or _arranges_first_input(node)


def is_ragged(node: Apply, known: Container[Variable]) -> bool:
    """Say whether the values of the varying inputs may set a result's shape."""
    stops_early = getattr(getattr(node.op, "info", None), "as_while", False)
    if stops_early or isinstance(node.op, ARange | Nonzero | Unique):
        return True
    if isinstance(node.op, _SHAPE_FOLLOWS_SHAPES):
        return False
    inputs = node.inputs[1:] if _arranges_first_input(node) else node.inputs
    return any(_may_set_a_shape(node, variable) for variable in inputs if variable not in known)


def _arranges_first_input(node: Apply) -> bool:
    return isinstance(node.op, _ARRANGES_FIRST_INPUT) or "Subtensor" in type(node.op).__name__


def _may_set_a_shape(node: Apply, variable: Variable) -> bool:
    dtype = getattr(variable, "dtype", "slice")
    picks_elements = "Subtensor" in type(node.op).__name__ and dtype.startswith(("int", "uint"))
    if picks_elements and isinstance(variable.type, TensorType):
        return False
    return not dtype.startswith("float")
