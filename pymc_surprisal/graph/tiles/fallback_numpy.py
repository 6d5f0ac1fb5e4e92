"""Run one draw's operations in NumPy, where compiling them would gain nothing.

That is so for a handful of operations, and for large matrices. A compiled function holds the GIL
under both the C and the Numba backend, and NumPy does not, so threads can then share out the draws.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.numpy_ops import elementwise_kernel, has_real_values, read_only

_FEW_NODES = 8  # as many as it takes to whiten rows by an LKJ factor
# The mean size of the results from which Python's overhead no longer shows.
_LARGE = 3000
_SMALL_SOLVE = 32
# The two stacks keep these classes in different modules.
_CHOLESKY = type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)
_SOLVE = type(pt.linalg.solve_triangular(pt.matrix(), pt.vector()).owner.op.core_op)

Operation = Callable[..., Sequence[Any]]


class Interpreter:
    """A function from one draw of the parameters to the outputs. Threads may share it."""

    def __init__(
        self, outputs: Sequence[Variable], parameters: Sequence[Variable], dry_run: DryRun
    ) -> None:
        nodes = dry_run.nodes_for(outputs)
        self._outputs, self._parameters = outputs, parameters
        self._uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])
        self._known = {x: dry_run.known[x] for x in self._uses if x in dry_run.known}
        self._steps = [
            (node, _operation(node, dry_run.size(node.outputs[0]) >= _LARGE)) for node in nodes
        ]
        # A kernel may overwrite what another kernel made for it alone.
        made = (node.outputs[0] for node in nodes if isinstance(node.op, Elemwise))
        self._spare = {x for x in made if self._uses[x] == 1}

    def __call__(self, *point: np.ndarray) -> list[Any]:
        values = self._known | dict(zip(self._parameters, point, strict=True))
        uses = dict(self._uses)
        for node, operation in self._steps:
            arguments = [values[x] for x in node.inputs]
            if isinstance(node.op, Elemwise):
                pairs = zip(node.inputs, arguments, strict=True)
                arguments = [np.asarray(v) if x in self._spare else read_only(v) for x, v in pairs]
            values.update(zip(node.outputs, operation(*arguments), strict=True))
            for variable in node.inputs:
                uses[variable] -= 1
                if not uses[variable]:
                    del values[variable]
        return [values[output] for output in self._outputs]


def interpreter_for(
    outputs: Sequence[Variable], parameters: Sequence[Variable], dry_run: DryRun
) -> Interpreter | None:
    """Return an interpreter, unless these outputs are better compiled."""
    nodes = dry_run.nodes_for(outputs)
    work = sum(dry_run.size(node.outputs[0]) for node in nodes)
    pays = len(nodes) <= _FEW_NODES or work >= _LARGE * len(nodes)
    if pays and all(is_plain(node, dry_run) for node in nodes):
        return Interpreter(outputs, parameters, dry_run)
    return None


def is_plain(node: Apply, dry_run: DryRun) -> bool:
    """Say whether this is one of PyTensor's own array functions, with no loop in Python."""
    varying = (x for x in (*node.inputs, *node.outputs) if x not in dry_run.known)
    if any(getattr(x, "dtype", "") in ("float16", "float32") for x in varying):
        return False  # The kernels compute in double precision.
    if isinstance(node.op, Elemwise):
        return elementwise_kernel(node) is not None
    if (batch := _batch_ndim(node)) and set(dry_run.shapes[node.outputs[0]][:batch]) != {1}:
        return False
    op = _core(node).op
    # A user's function, also one wrapped by `wrap_py`, may not be safe for threads.
    is_own = type(op).__module__.startswith(("pytensor.tensor.", "pytensor.raise_op"))
    return is_own and not isinstance(op, HasInnerGraph) and has_real_values(node)


def _batch_ndim(node: Apply) -> int:
    """Count the leading axes over which PyTensor repeats the operation."""
    return node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0


def _core(node: Apply) -> Apply:
    """Return the operation that a batched one repeats, on new inputs."""
    if not isinstance(node.op, Blockwise):
        return node
    batch = _batch_ndim(node)
    inputs = (pt.tensor(dtype=x.dtype, shape=x.type.shape[batch:]) for x in node.inputs)
    return node.op.core_op.make_node(*inputs)


def _operation(node: Apply, in_bulk: bool = False) -> Operation:
    """Return the function from the values of a node's inputs to those of its outputs."""
    if isinstance(node.op, Elemwise):
        return partial(_single, elementwise_kernel(node, in_bulk=in_bulk))
    if batch := _batch_ndim(node):
        return partial(_batch_of_one, _operation(_core(node)), batch)
    node = _core(node)
    op = node.op
    if isinstance(op, _CHOLESKY):
        return partial(_single, partial(_cholesky, op.lower))
    if isinstance(op, _SOLVE) and op.lower and op.b_ndim == 2 and not op.unit_diagonal:
        return partial(_single, _solve_lower)
    return partial(_perform, op, node)


def _batch_of_one(operation: Operation, ndim: int, *arguments: Any) -> list[Any]:
    results = operation(*(np.reshape(x, np.shape(x)[ndim:]) for x in arguments))
    return [np.expand_dims(x, tuple(range(ndim))) for x in results]


def _single(function: Any, *arguments: Any) -> list[Any]:
    return [function(*arguments)]


def _perform(op: Op, node: Apply, *arguments: Any) -> list[Any]:
    storage = [[None] for _ in node.outputs]
    op.perform(node, list(arguments), storage)
    return [cell[0] for cell in storage]


def _cholesky(lower: bool, matrix: np.ndarray) -> np.ndarray:
    """Factorise without the GIL, which SciPy holds. Like PyTensor, give NaN on failure."""
    try:
        return np.linalg.cholesky(matrix, upper=not lower)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


def _solve_lower(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    solution = np.array(right, dtype=float, order="C")
    _solve_in_place(factor, solution)
    return solution


def _solve_in_place(factor: np.ndarray, right: np.ndarray) -> None:
    """Halve the system until it is small, so that most of the work is products, free of the GIL."""
    if len(factor) <= _SMALL_SOLVE:
        # SciPy holds the GIL. The transposed system is in Fortran order, and takes half as long.
        solution = scipy.linalg.blas.dtrsm(1.0, factor.T, right.T, side=1).T
        right[...] = solution if factor.diagonal().all() else np.nan
        return
    half = len(factor) // 2
    # Columns of zeros stay so, which saves two thirds of the work of inverting a factor.
    width = np.flatnonzero(right[:half].any(axis=0)).max(initial=0) + 1
    _solve_in_place(factor[:half, :half], right[:half, :width])
    right[half:, :width] -= factor[half:, :half] @ right[:half, :width]
    _solve_in_place(factor[half:, half:], right[half:])
