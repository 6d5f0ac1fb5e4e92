"""Find the free variable that a Deterministic shifts and scales."""

from typing import Any

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import SpecifyShape

from pymc_surprisal.symbolic.graphs import depends_on, op_of


def slope_of(output: Variable, x: Variable) -> Variable | None:
    """Return b if the output is a + b x element by element, with a and b free of x.

    A running sum counts as its terms, since those are the steps of a random walk.
    """
    if output is x:
        return pt.ones_like(x)
    inputs = output.owner.inputs if output.owner else []
    carriers = [position for position, each in enumerate(inputs) if depends_on(each, x)]
    if len(carriers) != 1 or (slope := slope_of(inputs[carriers[0]], x)) is None:
        return None
    factors = _factors(op_of(output), inputs, carriers[0])
    return None if factors is None else pt.mul(slope, *factors)


def _factors(op: Any, inputs: list[Variable], position: int) -> list[Any] | None:
    """What an operation multiplies one of its inputs by. None if it does more than that."""
    others = inputs[:position] + inputs[position + 1 :]
    if isinstance(op, scalar.Mul):
        return others
    if isinstance(op, scalar.TrueDiv):
        return None if position else [1 / others[0]]
    if isinstance(op, scalar.Neg) or (isinstance(op, scalar.Sub) and position):
        return [-1]
    keeps_values = (
        isinstance(op, scalar.Add | scalar.Sub | scalar.Identity | ViewOp | SpecifyShape)
        or (isinstance(op, scalar.Cast) and op.o_type.dtype.startswith("float"))
        # By name, because importing these warns that they are experimental.
        or type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor")
        or (isinstance(op, CumOp) and op.mode == "add")
        or (isinstance(op, DimShuffle) and list(op.new_order) == list(range(inputs[0].ndim)))
    )
    return [1] if keeps_values else None
