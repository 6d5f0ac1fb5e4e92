"""Compute a log-density with a kept observation, its donor, in the place of each left-out one.

Multiplying a term by zero does not remove it. If its predictor is wild, ``exp(b * x)`` overflows,
and the gradient is zero times infinity. So the left-out rows are replaced where they enter the
graph, in the data. PyTensor's rewrites move only scalar indices and slices that far up.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import Subtensor

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import DryRun, run_dry

Axes = tuple[int, ...]


def with_donors(graph: Variable, kept: Variable, example: Mapping[str, np.ndarray]) -> Variable:
    """Return a graph with the same values where ``kept``, that reads no other observation.

    ``kept`` has the graph's shape, and ``example`` a value for each input's name. With several
    axes, whole slices are replaced first, as a predictor may vary along just one.
    """
    every, inputs = tuple(range(kept.ndim)), inputs_at(graph, example)
    for axes in [(axis,) for axis in every] + [every] * (kept.ndim > 1):
        is_used = kept.any(axis=[axis for axis in every if axis not in axes])
        dry_run = run_dry([graph], inputs, {*inputs, *graph_inputs([kept])})
        graph = _moved(graph, axes, _donors(is_used, [kept.type.shape[x] for x in axes]), dry_run)
    return graph


def with_donors_before_split(
    part: Variable, used: Variable, example: Mapping[str, np.ndarray]
) -> Variable:
    """Return the observed or the imputed part of a variable, reading only the ``used`` entries.

    PyMC makes each part by indexing parameters that it has computed for all the entries.
    """
    parameters = list(part.owner.inputs)
    for position, parameter in enumerate(parameters):
        node = parameter.owner
        if node is not None and compat.advanced_indices(node, {}) is not None:
            whole = with_donors(node.inputs[0], used, example)
            parameters[position] = node.clone_with_new_inputs(
                [whole, *node.inputs[1:]], strict=False
            ).outputs[0]
    return part.owner.clone_with_new_inputs(parameters, strict=False).outputs[part.index]


def inputs_at(graph: Variable, example: Mapping[str, np.ndarray]) -> dict[Variable, np.ndarray]:
    """Give each input of a graph the value of its name."""
    return {x: example[x.name] for x in explicit_graph_inputs(graph)}


def _donors(kept: Variable, shape: Sequence[int]) -> list[Variable]:
    """Return an index for each axis: an entry's own if it is kept, or else the first kept one's."""
    first = pt.argmax(kept)
    own = np.indices(shape)
    return [pt.switch(kept, index, pt.constant(index.ravel())[first]) for index in own]


def _moved(graph: Variable, axes: Axes, donors: list[Variable], dry_run: DryRun) -> Variable:
    """Index the graph by the donors along these axes, as near to its inputs as is possible."""
    wanted: dict[Variable, dict[Axes, None]] = defaultdict(dict, {graph: {axes: None}})
    steps = []
    for node in reversed(dry_run.nodes):
        for along in wanted[node.outputs[0]]:
            if (sources := _sources(node, along, dry_run)) is not None:
                steps.append((node, along, sources))
                for position, own in sources.items():
                    wanted[node.inputs[position]][own] = None
    built: dict[tuple[Variable, Axes], Variable] = {}

    def moved(variable: Variable, along: Axes) -> Variable:
        if (variable, along) not in built:
            built[variable, along] = _indexed(variable, along, donors)
        return built[variable, along]

    for node, along, sources in reversed(steps):
        inputs = [moved(x, sources[i]) if i in sources else x for i, x in enumerate(node.inputs)]
        built[node.outputs[0], along] = node.clone_with_new_inputs(inputs, strict=False).outputs[0]
    return moved(graph, axes)


def _indexed(variable: Variable, axes: Axes, donors: list[Variable]) -> Variable:
    is_constant = [variable.type.shape[axis] == 1 for axis in axes]
    if all(is_constant):
        return variable
    index = [0 if same else each for same, each in zip(is_constant, donors, strict=True)]
    leading = tuple(range(len(axes)))
    return pt.moveaxis(pt.moveaxis(variable, axes, leading)[tuple(index)], leading, axes)


def _sources(node: Apply, axes: Axes, dry_run: DryRun) -> dict[int, Axes] | None:
    """Map the inputs that vary along these axes of the output to their own axes for them.

    Return None for data, and for an operation that may mix observations. Its output is indexed.
    """
    output = node.outputs[0]
    is_full = all(output.type.shape[axis] != 1 for axis in axes)
    if len(node.outputs) > 1 or output in dry_run.known or not is_full:
        return None
    by_axis = [dict(_source_axes(node, axis, dry_run)) for axis in axes]
    if not by_axis[0] or any(each.keys() != by_axis[0].keys() for each in by_axis):
        return None
    return {position: tuple(each[position] for each in by_axis) for position in by_axis[0]}


def _source_axes(node: Apply, axis: int, dry_run: DryRun) -> Iterator[tuple[int, int]]:
    """Yield the position and axis of each input that runs along an axis of the output."""
    op, ndim = node.op, node.outputs[0].ndim
    is_product = isinstance(getattr(op, "core_op", op), Dot) and ndim > 1
    if is_product and axis >= ndim - 2:  # The left factor's rows, or the right one's columns.
        if all(factor.ndim == ndim for factor in node.inputs):
            yield axis - (ndim - 2), axis
    elif isinstance(op, Elemwise) or (isinstance(op, Blockwise) and axis < op.batch_ndim(node)):
        yield from ((position, axis) for position in range(len(node.inputs)))
    elif isinstance(op, Join):
        along, parts = compat.join_parts(node, dry_run.known)
        yield from ((i, axis) for i, x in enumerate(node.inputs) if x in parts and axis != along)
    elif (own := _axes_of_first_input(node)[axis]) is not None:
        yield 0, own
    else:
        yield from _picked_in_each_row(node, axis, dry_run)


def _axes_of_first_input(node: Apply) -> Sequence[int | None]:
    """Return, for each axis of the output, the first input's axis that passes through unchanged."""
    op, ndim = node.op, node.outputs[0].ndim
    axes = range(getattr(node.inputs[0], "ndim", 0))
    if isinstance(op, DimShuffle):
        return [None if axis == "x" else axis for axis in op.new_order]
    if isinstance(op, Alloc | SpecifyShape | CheckAndRaise | ViewOp):
        return [*[None] * (ndim - len(axes)), *axes]
    if isinstance(op, Subtensor):
        entries = [*op.idx_list, *[slice(None)] * (len(axes) - len(op.idx_list))]
        slices = [(axis, x) for axis, x in enumerate(entries) if isinstance(x, slice)]
        return [axis if entry == slice(None) else None for axis, entry in slices]
    if isinstance(op, (Softmax, LogSoftmax, CumOp, *compat.REDUCING_OPS)) and op.axis is not None:
        mixed = np.atleast_1d(op.axis) % len(axes)
        if ndim < len(axes):
            return [axis for axis in axes if axis not in mixed]
        return [None if axis in mixed else axis for axis in axes]
    return [None] * ndim


def _picked_in_each_row(node: Apply, axis: int, dry_run: DryRun) -> Iterator[tuple[int, int]]:
    """Follow ``p[arange(n), y]``, by which a Categorical picks each observation's probability."""
    indices, output = compat.advanced_indices(node, dry_run.known), node.outputs[0]
    if indices is None or len(indices) != node.inputs[0].ndim:
        return
    if any(isinstance(x, slice) or x.ndim != output.ndim or x.dtype == "bool" for x in indices):
        return
    for own, index in enumerate(indices):
        length = dry_run.shapes[node.inputs[0]][own]
        rows = np.arange(length).reshape([-1 if x == axis else 1 for x in range(output.ndim)])
        if length > 1 and index in dry_run.known and np.array_equal(dry_run.known[index], rows):
            yield 0, own
            yield from ((i, axis) for i, x in enumerate(node.inputs) if i and x is not index)
            return
