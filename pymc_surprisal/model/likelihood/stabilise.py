"""Rewrites that keep a log-density accurate, and each observation's troubles its own."""

import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of, rewritten, substitute

# Above this, a CDF is taken from its complement. Below it, 1 - CDF has all but three digits.
_NEARLY_ONE = 0.999
_BROADCASTS = Alloc | DimShuffle | SpecifyShape


def stabilised(logp: Variable) -> Variable:
    """Apply the rewrites that compiling would, but leave the graph in elementary operations."""
    for rule in (_in_double_precision, _accurate_upper_tail, _link_after_broadcast):
        [logp] = substitute([logp], {}, rule)
    logp = rewritten(logp, "ShapeOpt", "canonicalize", "stabilize", "specialize")
    return substitute([logp], {}, _spelled_out)[0]


def _in_double_precision(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Compute in doubles. PyTensor's single-precision log(5000.0) puts a logp off by 0.001."""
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
    """Take upper tails directly. Censoring and truncation use 1 - CDF, which rounds to zero."""
    op = op_of(node.outputs[0])
    if isinstance(op, scalar.Log1mexp):
        return [_log_complement(inputs[0])]
    if isinstance(op, scalar.Log) and (complement := _complement(inputs[0])) is not None:
        [cdf] = inputs
        return [pt.switch(cdf > _NEARLY_ONE, pt.log1p(-complement), pt.log(cdf))]
    return None


def _complement(cdf: Variable) -> Variable | None:
    """Return 1 - cdf as a special function of its own, if it has one."""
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
    """Return log(1 - exp(logcdf)), cancelling a complement that is already inside."""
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
    """Replace a compound operation by the elementary ones that the planner has rules for."""
    if isinstance(node.op, OpFromGraph) and not isinstance(node.op, MeasurableOp):
        return substitute(compat.inlined(node, inputs), {x: x for x in inputs}, _spelled_out)
    if isinstance(node.op, Softmax | LogSoftmax):
        shifted = inputs[0] - inputs[0].max(axis=node.op.axis, keepdims=True)
        total = pt.exp(shifted).sum(axis=node.op.axis, keepdims=True)
        is_log = isinstance(node.op, LogSoftmax)
        return [shifted - pt.log(total) if is_log else pt.exp(shifted) / total]
    return None
