"""Which elements of a parameter each element of a result depends on.

The answer is a list of *layers*: arrays that broadcast to the result, and hold a flat position in
the parameter or -1. For ``u[[2, 0]] + u[[1, 1]]`` the layers are ``[2, 0]`` and ``[1, 1]``. The
answer is None where an element depends on many, or an operation has no rule here.

A Jacobian would not do: it is dense, zero by accident at some values, and undefined for integers.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.run_node import run_node
from pymc_surprisal.graph.scattered import is_sparse_product, padded_rows, written_from
from pymc_surprisal.graph.tiles.rules import (
    MOVES_ELEMENTS,
    is_dense_product,
    is_indexing_by_integer_arrays,
)

Layers = list[np.ndarray]

_MOST_LAYERS = 8


class _Tangled(Exception):
    """Too many elements meet, or an operation has no rule."""


def elements_behind(dry_run: DryRun, output: Variable, parameter: Variable) -> Layers | None:
    """Return the layers of the parameter's elements that each element of ``output`` uses."""
    if parameter not in dry_run.shapes:
        return []
    numbers = np.arange(dry_run.size(parameter), dtype=np.int32)
    found: dict[Variable, Layers | None] = {parameter: [numbers.reshape(dry_run.shapes[parameter])]}
    for node in dry_run.nodes:
        # A check's conditions take in all the observations, but are no part of the density.
        used = node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs
        if node.outputs[0] not in dry_run.known and any(each in found for each in used):
            for result in node.outputs:
                found[result] = _layers_or_none(dry_run, result, [found.get(x, []) for x in used])
    return found.get(output, [])


def _layers_or_none(dry_run: DryRun, result: Variable, given: list[Layers | None]) -> Layers | None:
    inputs = [layers for layers in given if layers is not None]
    if len(inputs) < len(given) or result in dry_run.ragged:
        return None
    try:
        return _distinct(_through(dry_run, result, inputs))
    except _Tangled:
        return None


def _through(dry_run: DryRun, result: Variable, inputs: list[Layers]) -> Layers:
    """Return the layers of an operation's result, from those of each of its inputs."""
    node, op = result.owner, result.owner.op
    only_first = not any(inputs[1:]) and all(each in dry_run.known for each in node.inputs[1:])
    if isinstance(op, Elemwise):
        return _elementwise(dry_run, node, inputs)
    if isinstance(op, CheckAndRaise) or (
        isinstance(op, Alloc | SpecifyShape | ViewOp) and only_first
    ):
        return [_padded(layer, 0, result.type.ndim) for layer in inputs[0]]
    if isinstance(op, DimShuffle):
        return [run_node(node, [layer])[0] for layer in inputs[0]]
    if isinstance(op, CAReduce):
        axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
        return [each for layer in inputs[0] for each in _reduced(layer, axes)]
    if is_sparse_product(node, dry_run):
        return _sparse_product(dry_run, node, inputs[1])
    if is_dense_product(node):
        return _product(dry_run, node, inputs)
    if isinstance(op, Blockwise):
        return _blockwise(result, inputs)
    if isinstance(op, Join | MakeVector):
        return _joined(dry_run, node, inputs)
    if isinstance(op, MOVES_ELEMENTS) and only_first:
        others, shape = [dry_run.known[x] for x in node.inputs[1:]], dry_run.shapes[node.inputs[0]]
        return [
            run_node(node, [np.broadcast_to(x, shape), *others])[result.index] for x in inputs[0]
        ]
    if not inputs[0] and is_indexing_by_integer_arrays(node, dry_run):
        return _as_index(dry_run, result, inputs)
    if (origins := written_from(node, dry_run)) is not None:
        return _written_into(dry_run, node, origins, inputs)
    raise _Tangled


def _elementwise(dry_run: DryRun, node: Apply, inputs: list[Layers]) -> Layers:
    """Join the inputs' layers, less what is switched off or multiplied by zero in every draw."""
    op, masks = node.op.scalar_op, [np.array(True)] * len(inputs)
    known = [np.asarray(dry_run.known[x]) != 0 for x in node.inputs if x in dry_run.known]
    if isinstance(op, scalar.Switch) and node.inputs[0] in dry_run.known:
        masks[1:] = known[0], ~known[0]
    elif isinstance(op, scalar.Mul) and known:
        masks = [reduce(np.logical_and, known)] * len(inputs)
    return [
        layer if mask.all() else np.where(mask, layer, np.int32(-1))
        for layers, mask in zip(inputs, masks, strict=True)
        for layer in layers
    ]


def _reduced(layer: np.ndarray, axes: Sequence[int]) -> Layers:
    """Remove these axes, with a layer for each distinct element that lay along them."""
    moved = np.moveaxis(layer, list(axes), range(-len(axes), 0))
    ordered = np.sort(moved.reshape(*moved.shape[: layer.ndim - len(axes)], -1))
    ordered[np.diff(ordered, prepend=-1) == 0] = -1
    if (count := (ordered >= 0).sum(axis=-1).max(initial=0)) > _MOST_LAYERS:
        raise _Tangled
    ordered.sort()
    return [ordered[..., -1 - place] for place in range(count)]


def _product(dry_run: DryRun, node: Apply, inputs: list[Layers]) -> Layers:
    """Follow elements through a matrix product, in which the zeros of the data cut them off."""
    layers = []
    # Both factors get the axes (..., row, inner, column).
    for own, other, new_axis, other_axis in ((0, 1, -1, -3), (1, 0, -3, -1)):
        for layer in inputs[own]:
            terms = np.expand_dims(layer, new_axis)
            if node.inputs[other] in dry_run.known:
                used = np.expand_dims(
                    np.asarray(dry_run.known[node.inputs[other]]) != 0, other_axis
                )
                if layer.size > _MOST_LAYERS < used.sum(axis=-2).max():
                    raise _Tangled
                terms = np.where(used, terms, np.int32(-1))
            layers += _reduced(terms, [terms.ndim - 2])
    return layers


def _sparse_product(dry_run: DryRun, node: Apply, right: Layers) -> Layers:
    """Follow the elements of the right factor to the rows of the sparse one that pick them."""
    if (rows := padded_rows(node, dry_run)) is None:
        raise _Tangled
    shape = dry_run.shapes[node.inputs[1]]
    used = _padded(rows.values != 0, len(shape) - 1, len(shape) + 1)
    picked = (np.broadcast_to(layer, shape)[rows.columns] for layer in right)
    return [x for terms in picked for x in _reduced(np.where(used, terms, np.int32(-1)), [1])]


def _written_into(
    dry_run: DryRun, node: Apply, origins: np.ndarray, inputs: list[Layers]
) -> Layers:
    """Put the layers of what is written in place of, or beside, those of the target."""
    (old, new, *_), shape = inputs, dry_run.shapes[node.inputs[1]]
    if node.op.set_instead_of_inc:
        old = [np.where(origins < 0, layer, np.int32(-1)) for layer in old]
    # The position -1 picks the -1 that is appended.
    return old + [np.append(np.broadcast_to(layer, shape), np.int32(-1))[origins] for layer in new]


def _blockwise(result: Variable, inputs: list[Layers]) -> Layers:
    """Let each block of the result, such as a matrix of a batch, use all of its inputs' blocks."""
    batch = result.owner.op.batch_ndim(result.owner)
    reduced = [
        x for each in inputs for layer in each for x in _reduced(layer, range(batch, layer.ndim))
    ]
    return [_padded(layer, result.ndim - batch, result.ndim) for layer in reduced]


def _joined(dry_run: DryRun, node: Apply, inputs: list[Layers]) -> Layers:
    """Concatenate the parts' layers, with -1 for a part that has fewer."""
    is_join = isinstance(node.op, Join)
    axis, parts = compat.join_parts(node, dry_run.known) if is_join else (0, node.inputs)
    inputs, shapes = inputs[-len(parts) :], [dry_run.shapes[part] or (1,) for part in parts]

    def layer(depth: int) -> np.ndarray:
        pieces = (each[depth] if depth < len(each) else -1 for each in inputs)
        return np.concatenate([*map(np.broadcast_to, pieces, shapes)], axis)

    return [layer(depth) for depth in range(max(map(len, inputs)))]


def _as_index(dry_run: DryRun, result: Variable, inputs: list[Layers]) -> Layers:
    """Follow the elements of a discrete parameter that serves as an index, as in ``mu[k]``."""
    indices = compat.advanced_indices(result.owner, dry_run.known) or []
    arrays = {axis: entry for axis, entry in enumerate(indices) if not isinstance(entry, slice)}
    after = result.ndim - min(arrays) - max(array.ndim for array in arrays.values())
    return [_padded(layer, after, result.ndim) for layers in inputs[1:] for layer in layers]


def _padded(layer: np.ndarray, after: int, ndim: int) -> np.ndarray:
    """Add ``after`` axes on the right, and on the left as many as it takes to have ``ndim``."""
    return layer.reshape((1,) * (ndim - layer.ndim - after) + layer.shape + (1,) * after)


def _distinct(layers: Layers) -> Layers:
    """Drop repeated layers, and pack the rest together if they are many."""
    kept: Layers = []
    for layer in map(np.asarray, layers):
        if not any(layer is other or np.array_equal(layer, other) for other in kept):
            kept.append(layer)
    if len(kept) > 2 * _MOST_LAYERS:
        stacked = np.stack(np.broadcast_arrays(*kept))
        return _reduced(stacked, [0])
    return kept
