"""Undo minibatching: all the data in place of a random batch, and no scaling by ``total_size``."""

from pymc.data import MinibatchOp
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_surprisal.symbolic.graphs import op_of


def without_minibatches(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rule for ``graphs.substitute``."""
    if isinstance(node.op, MinibatchRandomVariable):
        return inputs[:1]
    if isinstance(node.op, MinibatchOp):
        return inputs
    if isinstance(node.op, RandomVariable | SymbolicRandomVariable) and inputs != node.inputs:
        return _resized(node, inputs)
    return None


def _resized(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A distribution may have the batch size built in, so PyMC has to make it anew."""
    batches = [v for v in ancestors(node.inputs) if isinstance(op_of(v), MinibatchOp)]
    if not batches or not (rv := node.default_output()).ndim:
        return None
    if rv.type.shape[0] not in (None, batches[0].type.shape[0]):
        return None
    unchecked = Apply(node.op, inputs, [output.type() for output in node.outputs])
    other_axes = range(1, rv.ndim - node.op.ndim_supp)
    size = [batches[0].owner.inputs[0].shape[0], *(rv.type.shape[axis] for axis in other_axes)]
    resized = change_dist_size(unchecked.default_output(), size)
    return [resized if output is rv else output for output in node.outputs]
