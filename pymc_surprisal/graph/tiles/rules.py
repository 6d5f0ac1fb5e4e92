"""For each kind of operation, the rule that plans its result at an index from its inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.numpy_ops import elementwise_kernel, has_real_values, working_dtype
from pymc_surprisal.graph.run_node import run_node
from pymc_surprisal.graph.scattered import PaddedRows, is_sparse_product, padded_rows, written_from
from pymc_surprisal.graph.tiles import steps
from pymc_surprisal.graph.tiles.builder import Builder, Index
from pymc_surprisal.graph.tiles.steps import Step

MOVES_ELEMENTS = (*compat.INDEXING_OPS, Reshape, Repeat, ExtractDiag, Split)
_BOTH = scalar.AND | scalar.Mul
_REDUCTIONS = {
    scalar.Add: np.add,
    scalar.Mul: np.multiply,
    scalar.Maximum: np.maximum,
    scalar.Minimum: np.minimum,
    scalar.AND: np.logical_and,
    scalar.OR: np.logical_or,
}


class PlannerLike(Protocol):
    """What a rule may ask of the planner."""

    dry_run: DryRun
    build: Builder
    follows_candidate: set[Variable]

    def at(self, variable: Variable, index: Index) -> Step: ...


Rule = Callable[[PlannerLike, Variable, Index], Step]


def can_plan(dry_run: DryRun, node: Apply) -> bool:
    """Say whether there is a rule for this operation, and the shapes that it needs are fixed."""
    varying = [v for v in (*node.inputs, *node.outputs) if v not in dry_run.known]
    if any(type(v.type) is not TensorType or v in dry_run.ragged for v in varying):
        return False
    if not (has_real_values(node) and all(dry_run.size(v) for v in varying)):
        return False
    return rule_for(node, dry_run) is not None


def rule_for(node: Apply, dry_run: DryRun) -> Rule | None:
    """Return the rule for an operation, or None if it has to be left to PyTensor."""
    op = node.op
    only_first_varies = all(variable in dry_run.known for variable in node.inputs[1:])
    if isinstance(op, Elemwise) and elementwise_kernel(node):
        return _elementwise
    if isinstance(op, DimShuffle):
        return _dimshuffle
    if isinstance(op, CAReduce) and _reduction_ufunc(node):
        return _reduction
    if is_sparse_product(node, dry_run):
        rows = padded_rows(node, dry_run)
        return None if rows is None else partial(_sparse_product, rows)
    if is_dense_product(node) and node.outputs[0].dtype != "bool":
        return _matrix_product
    if isinstance(op, Join | MakeVector):
        return _join
    if isinstance(op, Alloc | SpecifyShape | ViewOp | CheckAndRaise) and only_first_varies:
        return _first_input
    if isinstance(op, MOVES_ELEMENTS) and only_first_varies:
        return _moved_elements
    if is_indexing_by_integer_arrays(node, dry_run):
        return _varying_index
    origins = written_from(node, dry_run)
    return None if origins is None else partial(_written_into, origins)


def is_dense_product(node: Apply) -> bool:
    """Say whether this multiplies two matrices, or two batches of them."""
    op = node.op
    return isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot | BatchedDot)


def _elementwise(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    op, build = variable.owner.op.scalar_op, planner.build
    inputs = [planner.at(source, index) for source in variable.owner.inputs]
    if isinstance(op, scalar.Switch):
        return _as_dtype(planner, variable, build.apply(np.where, *inputs))
    if isinstance(op, _BOTH | scalar.OR) and variable.dtype == "bool" and len(inputs) == 2:
        # As a switch on the cheaper operand, which usually settles the matter alone.
        cheap, costly = sorted(inputs, key=lambda step: step.by_observation + step.by_draw)
        branches = (costly, cheap) if isinstance(op, _BOTH) else (cheap, costly)
        return build.apply(np.where, cheap, *branches)
    in_bulk = any(step.by_observation for step in inputs) and any(step.by_draw for step in inputs)
    kernel = elementwise_kernel(variable.owner, in_bulk=in_bulk)
    assert kernel is not None
    return build.apply(kernel, *inputs)


def _as_dtype(planner: PlannerLike, variable: Variable, step: Step) -> Step:
    """Cast a step to its variable's dtype, which NumPy would choose by other rules."""
    return planner.build.apply(partial(np.asarray, dtype=working_dtype(variable.dtype)), step)


def _first_input(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    return planner.at(variable.owner.inputs[0], index)


def _dimshuffle(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    [source] = variable.owner.inputs
    by_source_axis = dict(zip(variable.owner.op.new_order, index, strict=True))
    return planner.at(source, tuple(by_source_axis.get(axis) for axis in range(source.ndim)))


def _reduction_ufunc(node: Apply) -> Any:
    """Return the ufunc whose ``reduce`` equals this reduction, if there is one."""
    kind = type(node.op.scalar_op)
    is_bitwise = kind in (scalar.AND, scalar.OR) and node.outputs[0].dtype != "bool"
    # Floats that are summed as integers are rounded term by term.
    rounds = "float" in node.inputs[0].dtype and "int" in node.outputs[0].dtype
    return None if is_bitwise or rounds else _REDUCTIONS.get(kind)


def _reduction(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    node = variable.owner
    [source] = node.inputs
    every_axis = range(source.ndim)
    axes = every_axis if node.op.axis is None else sorted(every_axis[a] for a in node.op.axis)
    lengths = tuple(planner.dry_run.shapes[source][axis] for axis in axes)
    depth = planner.build.depth(index)
    reduced, kept = iter(planner.build.grid(lengths, depth)), iter(index)
    terms = planner.at(source, tuple(next(reduced if a in axes else kept) for a in every_axis))
    function = partial(steps.reduce_leading, _reduction_ufunc(node), lengths, depth)
    return _as_dtype(planner, variable, planner.build.reduce(function, depth, terms))


def _matrix_product(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    left, right = variable.owner.inputs
    *batch, row, column = index
    length, depth = planner.dry_run.shapes[left][-1], planner.build.depth(index)
    [inner] = planner.build.grid((length,), depth)
    factors = planner.at(left, (*batch, row, inner)), planner.at(right, (*batch, inner, column))
    return planner.build.reduce(partial(steps.contract, length, depth), depth, *factors)


def _sparse_product(
    rows: PaddedRows, planner: PlannerLike, variable: Variable, index: Index
) -> Step:
    build, (row, *column) = planner.build, index
    length, depth = rows.values.shape[1], build.depth(index)
    stored = row, *build.grid((length,), depth)
    picked = planner.at(variable.owner.inputs[1], (build.compose(rows.columns, stored), *column))
    weights = build.look_up(rows.values, stored)
    return build.reduce(partial(steps.contract, length, depth), depth, weights, picked)


def _written_into(
    origins: np.ndarray, planner: PlannerLike, variable: Variable, index: Index
) -> Step:
    build, (target, written, *_) = planner.build, variable.owner.inputs
    shape = planner.dry_run.shapes[written]
    places = np.unravel_index(np.maximum(origins, 0), shape) if shape else ()
    old = planner.at(target, index)
    new = planner.at(written, tuple(build.compose(place, index) for place in places))
    if not variable.owner.op.set_instead_of_inc:
        new = build.apply(np.add, old, new)
    is_written = build.look_up(origins >= 0, index)
    return _as_dtype(planner, variable, build.apply(np.where, is_written, new, old))


def _join(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    node, build = variable.owner, planner.build
    is_join = isinstance(node.op, Join)
    axis, parts = compat.join_parts(node, planner.dry_run.known) if is_join else (0, node.inputs)
    parts = [part for part in parts if planner.dry_run.size(part)]
    lengths = [planner.dry_run.shapes[part][axis] if is_join else 1 for part in parts]
    along, values = (index[axis],), []
    for part, length, end in zip(parts, lengths, np.cumsum(lengths), strict=True):
        within = np.clip(np.arange(sum(lengths)) - (end - length), 0, length - 1)
        part_index = (*index[:axis], build.compose(within, along), *index[axis + 1 :])
        values.append(planner.at(part, part_index))
    owner = build.look_up(np.repeat(np.arange(len(parts)), lengths), along)
    return _as_dtype(planner, variable, build.apply(steps.join, owner, *values))


def _moved_elements(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    """Learn where each element comes from by running the operation on element numbers."""
    node, dry_run = variable.owner, planner.dry_run
    source, *others = node.inputs
    shape = dry_run.shapes[source]
    numbers = np.arange(dry_run.size(source)).reshape(shape)
    moved = run_node(node, [numbers, *(dry_run.known[other] for other in others)])[variable.index]
    origins = np.unravel_index(moved, shape) if shape else ()
    return planner.at(source, tuple(planner.build.compose(origin, index) for origin in origins))


def is_indexing_by_integer_arrays(node: Apply, dry_run: DryRun) -> bool:
    """Say whether the brackets hold adjacent integer arrays, and else only bare colons."""
    indices = compat.advanced_indices(node, dry_run.known) or []
    arrays = [axis for axis, entry in enumerate(indices) if entry != slice(None)]
    are_integers = all("int" in getattr(indices[axis], "dtype", "") for axis in arrays)
    return bool(arrays) and are_integers and len(arrays) == arrays[-1] - arrays[0] + 1


def _varying_index(planner: PlannerLike, variable: Variable, index: Index) -> Step:
    source, build = variable.owner.inputs[0], planner.build
    indices = compat.advanced_indices(variable.owner, planner.dry_run.known) or []
    arrays = {axis: entry for axis, entry in enumerate(indices) if not isinstance(entry, slice)}
    first = min(arrays)
    end = first + max(array.ndim for array in arrays.values())
    picked = []
    for axis, array in arrays.items():
        length, wanted = planner.dry_run.shapes[source][axis], planner.at(array, index[first:end])
        # Candidate values may lie anywhere. A density that repeats then fails to sum to one.
        is_candidate = array in planner.follows_candidate
        picked.append(
            build.apply(partial(_wrapped if is_candidate else steps.from_start, length), wanted)
        )
    return planner.at(source, (*index[:first], *picked, *index[end:]))


def _wrapped(length: int, index: np.ndarray) -> np.ndarray:
    return index.astype(np.intp) % length
