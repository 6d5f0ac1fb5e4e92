"""Apply one operation to values of its inputs, without compiling."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise

from pymc_surprisal.graph.numpy_ops import elementwise_kernel, read_only

# Uncompiled, PyTensor applies many operations one element at a time, so it gets only this many.
_MOST_ELEMENTS = 32


class InputsRefused(ValueError):
    """The values do not suit an operation: their shapes clash, or an index or a check fails."""


def run_node(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    """Apply an operation in the fastest way."""
    with np.errstate(all="ignore"):
        if isinstance(node.op, Elemwise):
            _refuse_accidental_broadcast(node, arguments)
            if kernel := elementwise_kernel(node):
                return [kernel(*map(read_only, arguments))]
        if isinstance(node.op, CheckAndRaise) and hasattr(node.op, "can_be_replaced_by_ninf"):
            return [arguments[0]]  # The example draw may be an invalid one.
        return _run_in_pytensor(node, arguments)


def run_node_strictly(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    """Apply an operation as PyTensor does. A kernel serves only if it agrees on a sample."""
    results = run_node(node, arguments)
    if not (isinstance(node.op, Elemwise) and np.size(results[0]) and elementwise_kernel(node)):
        return results
    flat = np.linspace(0, results[0].size - 1, min(results[0].size, _MOST_ELEMENTS)).astype(int)
    ours, *samples = (
        np.broadcast_to(x, results[0].shape).flat[flat] for x in (*results, *arguments)
    )
    on_samples = node.op.make_node(*(TensorType(x.dtype, (None,))() for x in node.inputs))
    with np.errstate(all="ignore"):
        [theirs] = _run_in_pytensor(on_samples, samples)
        is_same = agree(ours, theirs, [*node.inputs, *node.outputs])
        return results if is_same else _run_in_pytensor(node, arguments)


def agree(ours: np.ndarray, theirs: np.ndarray, involved: Iterable[Variable]) -> bool:
    """Compare two results, up to the rounding of the variables that went into them."""
    rounded = (x for x in involved if not isinstance(x, Constant))
    is_single = any(getattr(x, "dtype", "") in ("float16", "float32") for x in rounded)
    tolerance = 1e-3 if is_single else 1e-7
    return np.allclose(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


def _run_in_pytensor(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    storage = {
        variable: [_as_declared(variable, argument)]
        for variable, argument in zip(node.inputs, arguments, strict=True)
    }
    computed = {variable: [True] for variable in node.inputs}
    for output in node.outputs:
        storage[output], computed[output] = [None], [False]
    thunk = node.op.make_thunk(node, storage, computed, no_recycling=[], impl="py")
    try:
        thunk()
    except (ValueError, IndexError, AssertionError) as error:  # Only PyTensor's code runs here.
        raise InputsRefused(str(error)) from error
    return [storage[output][0] for output in node.outputs]


def _as_declared(variable: Variable, value: Any) -> Any:
    is_tensor = type(variable.type) is TensorType
    if is_tensor and np.asarray(value).dtype.kind == "f":
        return np.asarray(value, dtype=variable.dtype)
    return np.asarray(value) if is_tensor else value


def _refuse_accidental_broadcast(node: Apply, arguments: Sequence[Any]) -> None:
    """Like PyTensor, do not stretch data that merely happen to have length one."""
    try:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
    except ValueError as error:
        raise InputsRefused(str(error)) from error
    for variable, argument in zip(node.inputs, arguments, strict=True):
        lengths = zip(variable.type.shape, np.shape(argument), shape, strict=True)
        if any(declared != 1 and actual != full for declared, actual, full in lengths):
            raise InputsRefused(f"shapes {np.shape(argument)} and {shape} do not match")
