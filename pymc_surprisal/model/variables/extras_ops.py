"""Recognise the distributions of pymc-extras, which is never imported."""

from typing import Any

from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scan.op import Scan

from pymc_surprisal.graph.rewrite import op_of


def is_from_extras(op: Any, name: str) -> bool:
    """Say whether an operation is of pymc-extras' class with this name, or of a subclass."""
    kinds = type(op).__mro__
    return any(k.__name__ == name and k.__module__.startswith("pymc_extras.") for k in kinds)


def kalman_pass(rv: Variable) -> Apply | None:
    """Return the loop that filters a state-space model's data, which are its first sequence."""
    if not is_from_extras(op_of(rv), "KalmanFilterRV"):
        return None
    loops = (v.owner for v in ancestors(rv.owner.inputs[:1]) if isinstance(op_of(v), Scan))
    return next((loop for loop in loops if loop.op.name == "forward_kalman_pass"), None)


def gap_marker(rv: Variable) -> float | None:
    """Return the number that a state-space model has put in place of NaN, -9999 by default."""
    if (loop := kalman_pass(rv)) is None:
        return None
    step = loop.op.inner_inputs[0]
    for test in ancestors(loop.op.inner_outputs):
        if isinstance(op_of(test), scalar.EQ) and test.owner.inputs[0] is step:
            [marker] = graph_inputs(test.owner.inputs[1:])
            return float(marker.data.item())
    return None
