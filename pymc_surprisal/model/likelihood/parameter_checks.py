"""PyMC's checks of a distribution's parameters, applied to each observation on its own."""

from collections.abc import Iterator
from itertools import filterfalse

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import SpecifyShape

from pymc_surprisal.graph.dry_run import DryRun
from pymc_surprisal.graph.rewrite import depends_on, op_of, substitute


def with_pointwise_checks(
    logp: Variable, value: Variable, dry_run: DryRun, invalid: float
) -> Variable:
    """Give ``invalid`` to just the observations whose own parameters fail a check.

    PyMC checks all observations together, so one bad parameter would spoil every score.
    """

    def apply_checks(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not (isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf):
            return None
        result, shape = inputs[0], dry_run.shapes[node.inputs[0]]
        conditions = [part for whole in node.inputs[1:] for part in _conjuncts(whole)]
        for condition in filterfalse(_always_holds, conditions):
            # A condition on the value is about the support: failing it is merely impossible.
            on_value = depends_on(condition, value)
            has = dry_run.shapes[condition]
            holds = _aligned(condition, has, shape, _is_along_an_event(condition, node.inputs[0]))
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
    is_wrapper = isinstance(op, ScalarFromTensor | TensorFromScalar | All | scalar.AND)
    if isinstance(op, MakeVector) or (is_wrapper and not condition.ndim):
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


def _is_along_an_event(condition: Variable, result: Variable) -> bool:
    """Say whether the condition's last axis is one that the density sums over or picks from.

    Shapes cannot tell, since there may be as many categories as observations.
    """
    if not condition.ndim:
        return False
    tested = {v for v in _elementwise_sources(condition) if v.ndim and v.type.shape[-1] != 1}
    used = tested.intersection(ancestors([result]))
    return bool(used) and used.isdisjoint(_elementwise_sources(result))


def _elementwise_sources(variable: Variable) -> Iterator[Variable]:
    """Yield the variables whose last axes line up with this one's."""

    def sources(each: Variable) -> list[Variable]:
        op = each.owner.op if each.owner else None
        if isinstance(op, Elemwise):
            return each.owner.inputs
        pads = isinstance(op, DimShuffle) and op.is_left_expand_dims
        passes = pads or isinstance(op, Alloc | SpecifyShape | CheckAndRaise)
        return each.owner.inputs[:1] if passes else []

    return walk([variable], sources)


def _aligned(
    condition: Variable, has: tuple[int, ...], wanted: tuple[int, ...], is_event: bool
) -> Variable:
    """Reduce a condition over its last axes, those of one parameter, until it fits the result."""

    def fits(shape: tuple[int, ...]) -> bool:
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        return len(shape) <= len(wanted) and all(length in (1, full) for length, full in pairs)

    kept = next(ndim for ndim in range(len(has) - is_event, -1, -1) if fits(has[:ndim]))
    condition = pt.as_tensor(condition)
    if kept < len(has):
        condition = pt.all(condition, axis=tuple(range(kept, len(has))))
    return pt.specify_broadcastable(condition, *(axis for axis in range(kept) if has[axis] == 1))
