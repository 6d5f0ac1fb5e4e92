"""NumPy versions of PyTensor's scalar operations.

Floats are always computed in double precision. A writable argument is a temporary that nothing
else refers to, so its memory may be reused; whatever is shared is marked read-only.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import attrgetter

import numpy as np
import scipy.special
from pytensor import scalar
from pytensor.graph.basic import Apply

from pymc_surprisal.utils import vector_math

Kernel = Callable[..., np.ndarray]

# Below this, exp does not overflow.
_LARGEST_EXPONENT = 700


def elementwise_kernel(node: Apply, *, in_bulk: bool = False) -> Kernel | None:
    """Return the array function for an elementwise operation, or None if it is PyTensor's.

    ``in_bulk`` says that it will see enough values to repay the loading of a compiled loop.
    """
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if len(node.outputs) > 1 or not has_real_values(node):
        return None
    if isinstance(scalar_op, scalar.Cast):
        return partial(_cast, dtype)
    by_hand = _BY_HAND | _IN_BULK if in_bulk else _BY_HAND
    function = by_hand.get(type(scalar_op)) or _named_function(scalar_op)
    if function is None:
        return None
    if isinstance(scalar_op, scalar.Add | scalar.Mul):
        return partial(_fold, _typed(function, dtype))
    return _typed(function, dtype)


def has_real_values(node: Apply) -> bool:
    """Say whether all that goes in and out is boolean, integer or floating point."""
    dtypes = (getattr(each, "dtype", None) for each in (*node.inputs, *node.outputs))
    return all(dtype is None or np.dtype(dtype).kind in "biuf" for dtype in dtypes)


def working_dtype(dtype: str | np.dtype) -> np.dtype:
    """Return the dtype in which values of this dtype are computed."""
    return np.dtype("float64" if np.dtype(dtype).kind == "f" else dtype)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view that no kernel will overwrite."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _named_function(scalar_op: scalar.ScalarOp) -> Kernel | None:
    """Return the NumPy or SciPy function that PyTensor declares to be the operation's equal."""
    if not getattr(scalar_op, "nfunc_spec", None):
        return None
    module, _, name = scalar_op.nfunc_spec[0].rpartition(".")
    return getattr(scipy.special if module == "scipy.special" else np, name, None)


def _typed(function: Kernel, dtype: str) -> Kernel:
    """Wrap a function so that it computes in the dtype that PyTensor gives its result."""
    if not dtype.startswith("float"):
        return partial(_apply_exact, function, dtype)
    return partial(_apply_in_place if isinstance(function, np.ufunc) else _apply, function)


def _apply_exact(function: Kernel, dtype: str, *arrays: np.ndarray) -> np.ndarray:
    if dtype != "bool":  # Two narrow operands would overflow before a wider one is reached.
        arrays = tuple(x if x.dtype.kind == "f" else np.asarray(x, dtype=dtype) for x in arrays)
    return np.asarray(function(*arrays), dtype=dtype)


def _apply(function: Kernel, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(function(*(np.asarray(array, dtype=float) for array in arrays)))


def _apply_in_place(ufunc: Kernel, *arrays: np.ndarray) -> np.ndarray:
    """Apply a ufunc to floats, and write the result over a temporary if one has its shape."""
    floats = [np.asarray(array, dtype=float) for array in arrays]
    shape = np.broadcast(*floats).shape
    for array in floats:
        if array.flags.writeable and array.shape == shape:
            return ufunc(*floats, out=array)
    return np.asarray(ufunc(*floats))


def _fold(binary: Kernel, *arrays: np.ndarray) -> np.ndarray:
    """Add or multiply arrays, smallest first, so that few of the steps have the full size."""
    return reduce(binary, sorted(arrays, key=attrgetter("size")))


def _cast(dtype: str, x: np.ndarray) -> np.ndarray:
    return np.asarray(np.asarray(x, dtype=dtype), dtype=working_dtype(dtype))


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, x)


def _softplus_in_bulk(x: np.ndarray) -> np.ndarray:
    if not x.max(initial=0) < _LARGEST_EXPONENT:
        return _softplus(x)
    return vector_math.log1p(vector_math.exp(x))


def _sigmoid_in_bulk(x: np.ndarray) -> np.ndarray:
    result = vector_math.exp(_apply_in_place(np.negative, x))
    result += 1
    return np.reciprocal(result, out=result)


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.broadcast_to(second, np.broadcast(first, second).shape)


def _clip(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # Unlike np.clip, PyTensor lets the lower bound win when the bounds cross.
    return np.where(x < low, low, np.where(x > high, high, x))


_BY_HAND: dict[type, Kernel] = {
    scalar.Softplus: _softplus,
    scalar.Sigmoid: scipy.special.expit,
    scalar.Log1mexp: _log1mexp,
    scalar.Second: _second,
    scalar.Clip: _clip,
    scalar.Identity: np.asarray,
}
_IN_BULK: dict[type, Kernel] = {
    scalar.Exp: vector_math.exp,
    scalar.Log: vector_math.log,
    scalar.Log1p: vector_math.log1p,
    scalar.Softplus: _softplus_in_bulk,
    scalar.Sigmoid: _sigmoid_in_bulk,
}
