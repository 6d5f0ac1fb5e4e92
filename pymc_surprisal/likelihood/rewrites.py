"""Rewrites that keep a log-density accurate, and each observation's troubles its own."""

from collections.abc import Iterator
from itertools import filterfalse

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_surprisal import compat
from pymc_surprisal.symbolic.graphs import depends_on, op_of, rewritten, substitute
from pymc_surprisal.symbolic.survey import Survey

# Above this, a CDF is taken from its complement. Below it, 1 - CDF has all but three digits.
_NEARLY_ONE = 0.999
_BROADCASTS = Alloc | DimShuffle | SpecifyShape


def stabilised(logp: Variable) -> Variable:
    """Apply the rewrites that compiling would, but leave the graph in elementary operations."""
    for rule in (_in_double_precision, _accurate_upper_tail, _link_after_broadcast):
        [logp] = substitute([logp], {}, rule)
    logp = rewritten(logp, "ShapeOpt", "canonicalize", "stabilize", "specialize")
    return substitute([logp], {}, _spelled_out)[0]


def with_pointwise_checks(
    logp: Variable, value: Variable, survey: Survey, invalid: float
) -> Variable:
    """Give ``invalid`` to just the observations whose own parameters fail a check.

    PyMC checks all observations together, so one bad parameter would spoil every score.
    """

    def apply_checks(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not (isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf):
            return None
        result, shape = inputs[0], survey.shapes[node.inputs[0]]
        conditions = [part for whole in node.inputs[1:] for part in _conjuncts(whole)]
        for condition in filterfalse(_always_holds, conditions):
            # A condition on the value is about the support: failing it is merely impossible.
            on_value = depends_on(condition, value)
            holds = _aligned(condition, survey.shapes[condition], shape)
            result = pt.switch(holds, result, -np.inf if on_value else invalid)
        return [result.astype(node.outputs[0].dtype)]

    return substitute([logp], {}, apply_checks)[0]


def check_messages(logp: Variable) -> list[str]:
    """Return what PyMC requires of the likelihood's parameters, in its own words."""
    ops = map(op_of, ancestors([logp]))
    return sorted({op.msg for op in ops if isinstance(op, CheckParameterValue) and op.msg})


def _conjuncts(condition: Variable) -> Iterator[Variable]:
    """Take apart the conjunction that PyMC builds from a distribution's conditions."""
    op = op_of(condition)
    is_wrapper = isinstance(op, ScalarFromTensor | TensorFromScalar | MakeVector | All)
    if is_wrapper or (isinstance(op, scalar.AND) and condition.ndim == 0):
        for part in condition.owner.inputs:
            yield from _conjuncts(part)
    else:
        yield condition


def _always_holds(condition: Variable) -> bool:
    """Spot sigmoid(x) <= 1, which would otherwise cost as much as a logistic likelihood itself."""
    if not isinstance(op_of(condition), scalar.LE):
        return False
    left, right = condition.owner.inputs
    is_one = isinstance(right, Constant) and np.all(right.data == 1)
    return bool(is_one and isinstance(op_of(left), scalar.Sigmoid))


def _aligned(condition: Variable, has: tuple[int, ...], wanted: tuple[int, ...]) -> Variable:
    """Reduce a condition over its last axes, those of one parameter, until it fits the result."""

    def fits(shape: tuple[int, ...]) -> bool:
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        return len(shape) <= len(wanted) and all(length in (1, full) for length, full in pairs)

    kept = next(ndim for ndim in range(len(has), -1, -1) if fits(has[:ndim]))
    condition = pt.as_tensor(condition)
    if kept < len(has):
        condition = pt.all(condition, axis=tuple(range(kept, len(has))))
    return pt.specify_broadcastable(condition, *(axis for axis in range(kept) if has[axis] == 1))


def _in_double_precision(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """PyTensor takes log(5000.0) in single precision, which puts a Poisson logp off by 0.001."""
    if isinstance(node.op, HasInnerGraph) or hasattr(node.op, "dtype"):  # Made for one dtype.
        pairs = zip(inputs, node.inputs, strict=True)
        inputs = [new if new.type == old.type else new.astype(old.dtype) for new, old in pairs]
        return node.clone_with_new_inputs(inputs, strict=False).outputs
    is_single = isinstance(node.op, Elemwise) and node.outputs[0].dtype in ("float16", "float32")
    if is_single and not isinstance(node.op.scalar_op, scalar.Cast):
        return node.op.make_node(*(x.astype("float64") for x in inputs)).outputs
    return None


def _link_after_broadcast(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Let log meet sigmoid or exp, which PyTensor simplifies only when nothing lies between."""
    if isinstance(node.op, DimShuffle) and isinstance(
        op_of(inputs[0]), scalar.Sigmoid | scalar.Exp
    ):
        link = inputs[0].owner
        return [link.op(node.op(*link.inputs))]
    return None


def _accurate_upper_tail(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Censoring and truncation take the upper tail as 1 - CDF, which rounds to zero far out."""
    op = op_of(node.outputs[0])
    if isinstance(op, scalar.Log1mexp):
        return [_log_complement(inputs[0])]
    if isinstance(op, scalar.Log) and (complement := _complement(inputs[0])) is not None:
        [cdf] = inputs
        return [pt.switch(cdf > _NEARLY_ONE, pt.log1p(-complement), pt.log(cdf))]
    return None


def _complement(cdf: Variable) -> Variable | None:
    op = op_of(cdf)
    if isinstance(op, scalar.GammaInc):
        return pt.gammaincc(*cdf.owner.inputs)
    if isinstance(op, scalar.GammaIncC):
        return pt.gammainc(*cdf.owner.inputs)
    if isinstance(op, scalar.BetaInc):
        a, b, x = cdf.owner.inputs
        return pt.betainc(b, a, 1 - x)
    return None


def _log_complement(logcdf: Variable) -> Variable:
    op = op_of(logcdf)
    if isinstance(op, scalar.Log1mexp):
        return logcdf.owner.inputs[0]
    if isinstance(op, scalar.Switch):
        condition, *branches = logcdf.owner.inputs
        return pt.switch(condition, *map(_log_complement, branches))
    if isinstance(op, CheckParameterValue | _BROADCASTS):
        inner, *others = logcdf.owner.inputs
        return op(_log_complement(inner), *others)
    return pt.log1mexp(logcdf)


def _spelled_out(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if isinstance(node.op, OpFromGraph) and not isinstance(node.op, MeasurableOp):
        return substitute(compat.inlined(node, inputs), {x: x for x in inputs}, _spelled_out)
    if isinstance(node.op, Softmax | LogSoftmax):
        shifted = inputs[0] - inputs[0].max(axis=node.op.axis, keepdims=True)
        total = pt.exp(shifted).sum(axis=node.op.axis, keepdims=True)
        is_log = isinstance(node.op, LogSoftmax)
        return [shifted - pt.log(total) if is_log else pt.exp(shifted) / total]
    return None
