"""Give accurate tails to the distributions that are censored or truncated.

Some of PyMC's CDFs cancel to zero far out, and in PyMC 5 those of Wald and DiscreteUniform are
wrong. Only our copy of the graph changes: its operations get a subclass with other tails.
These give values; their gradients may be NaN, so a sampler is never handed them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.dist_math import check_parameters, normal_lcdf
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of, substitute

Tails = tuple[Variable, Variable]
"""The logs of P(Y <= y) and of P(Y > y)."""

_CUTS = CensoredRV | TruncatedRV | scalar.Clip
# The log of a number that is about to underflow.
_TINY = -650


def with_accurate_tails(rv: Variable) -> Variable:
    """Return the same distribution, with accurate tails wherever it is censored or truncated."""
    op = op_of(rv)
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        inner = compat.inlined(rv.owner, rv.owner.inputs)[rv.index]
        return rv if (accurate := with_accurate_tails(inner)) is inner else accurate
    if not any(isinstance(op_of(variable), _CUTS) for variable in ancestors([rv])):
        return rv
    return substitute([rv], {}, _swapped)[0]


def log_tails(rv: Variable, value: Variable) -> Tails:
    """Return the logs of P(Y <= value) and P(Y > value), accurate where PyMC's are not."""
    op = op_of(rv)
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        return log_tails(compat.inlined(rv.owner, rv.owner.inputs)[rv.index], value)
    return _of(substitute([rv], {}, _swapped)[0], value)


class _OwnTails:
    """Comes first among the bases of an operation, so that PyMC asks it for the tails."""


@compat.register_logcdf(_OwnTails)
def _lower_tail(op: Any, value: Variable, *inputs: Variable, **_: Any) -> Variable:
    return _tails(op, value, inputs)[0]


@compat.register_logccdf(_OwnTails)
def _upper_tail(op: Any, value: Variable, *inputs: Variable, **_: Any) -> Variable:
    return _tails(op, value, inputs)[1]


def _swapped(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Rebuild a node with accurate tails, if we have them. A rule for ``substitute``."""
    if (op := _with_own_tails(node.op)) is node.op:
        return None
    return Apply(op, inputs, [output.clone() for output in node.outputs]).outputs


def _with_own_tails(op: Any) -> Any:
    """Return a copy of the operation that is also an ``_OwnTails``, or else the operation."""
    if isinstance(op, _OwnTails) or not isinstance(op, (MixtureRV, TruncatedRV, *_DISTRIBUTIONS)):
        return op
    kind: Any = type(op)
    own: Any = object.__new__(_subclass(kind))
    vars(own).update(vars(op))
    if isinstance(op, TruncatedRV):
        own.base_rv_op = _with_own_tails(op.base_rv_op)
    return own


@cache
def _subclass(kind: type) -> type:
    return type(kind.__name__, (_OwnTails, kind), {})


def _tails(op: Any, value: Variable, inputs: tuple[Variable, ...]) -> Tails:
    """Return the tails of a node, whose inputs are a generator, a size and then its parameters."""
    value = value.astype("float64")
    if isinstance(op, MixtureRV):
        return _mixture(value, *inputs[1:])
    if isinstance(op, TruncatedRV):
        return _truncated(
            value, op.base_rv_op.make_node(*inputs[:-2]).default_output(), *inputs[-2:]
        )
    dist, positive = next(entry for kind, entry in _DISTRIBUTIONS.items() if isinstance(op, kind))
    parameters = [parameter.astype("float64") for parameter in inputs[2:]]
    conditions = [parameters[position] > 0 for position in positive]
    below, above = (
        check_parameters(tail, *conditions, msg="its scale and shape > 0")
        for tail in dist(value, *parameters)
    )
    return below, above


def _of(rv: Variable, value: Variable) -> Tails:
    return pm.logcdf(rv, value, warn_rvs=False), pm.logccdf(rv, value, warn_rvs=False)


def _from_one_tail(is_upper: Variable, tail: Variable) -> Tails:
    rest = pt.log1mexp(tail)
    return pt.switch(is_upper, rest, tail), pt.switch(is_upper, tail, rest)


def _from_the_smaller(below: Variable, above: Variable) -> Tails:
    """Derive the larger tail from the smaller, as it has lost the digits that tell it from one."""
    return _from_one_tail(above < below, pt.minimum(below, above))


def _mixture(value: Variable, weights: Variable, *components: Variable) -> Tails:
    if len(components) == 1:  # One distribution, with the components along its last axis.
        sides = list(_of(components[0], value[..., None]))
    else:
        by_side = zip(*(_of(component, value) for component in components), strict=True)
        sides = [pt.stack(side, axis=-1) for side in by_side]
    return _from_the_smaller(*(pt.logsumexp(pt.log(weights) + side, axis=-1) for side in sides))


def _truncated(value: Variable, base: Variable, lower: Variable, upper: Variable) -> Tails:
    start = lower - 1 if "int" in base.dtype else lower
    limits = pt.broadcast_arrays(start, pt.clip(value, start, upper), upper)
    first, middle, last = (_at_any_value(base, limit) for limit in limits)
    whole = _between(first, last)
    return _from_the_smaller(_between(first, middle) - whole, _between(middle, last) - whole)


def _at_any_value(rv: Variable, value: Variable) -> Tails:
    """Return the tails at a value that may be infinite."""
    at_infinity = _from_one_tail(value > 0, pt.as_tensor(-np.inf))
    below, above = (
        pt.switch(pt.isinf(value), limit, tail)
        for limit, tail in zip(at_infinity, _of(rv, value), strict=True)
    )
    return below, above


def _between(start: Tails, end: Tails) -> Variable:
    """Return the log of the mass between two values, from their tails on the thinner side."""
    is_high = start[1] < start[0]
    more, less = pt.switch(is_high, start[1], end[0]), pt.switch(is_high, end[1], start[0])
    return pt.switch(more > less, more + pt.log1mexp(less - more), -np.inf)


def _truncated_normal(value: Variable, mu: Variable, sigma: Variable, *bounds: Variable) -> Tails:
    return _truncated(value, pm.Normal.dist(mu, sigma), *bounds)


def _cauchy(value: Variable, centre: Variable, scale: Variable) -> Tails:
    return _from_one_tail(value > centre, pt.log(pt.arctan2(scale, abs(value - centre)) / np.pi))


def _half_cauchy(value: Variable, *parameters: Variable) -> Tails:
    value, scale = pt.maximum(value, 0), parameters[-1]
    angle = pt.arctan2(pt.minimum(value, scale), pt.maximum(value, scale))
    return _from_one_tail(value > scale, pt.log(2 * angle / np.pi))


def _student(value: Variable, nu: Variable, mu: Variable, sigma: Variable) -> Tails:
    return _skew_student(value, nu / 2, nu / 2, mu, sigma)


def _skew_student(
    value: Variable, a: Variable, b: Variable, mu: Variable, sigma: Variable
) -> Tails:
    """Return the tails, from the incomplete beta function at (1 - |t| / sqrt(a + b + t^2)) / 2.

    Where that underflows, the leading terms of its series take over.
    """
    t = (value - mu) / sigma
    near, far = pt.switch(t > 0, b, a), pt.switch(t > 0, a, b)
    log_ratio = 2 * pt.log(abs(t)) - pt.log(a + b)
    log_x = -pt.softplus(log_ratio) - pt.log1p(pt.sqrt(pt.sigmoid(log_ratio))) - np.log(2)
    x = pt.exp(log_x)
    leading = near * log_x + far * pt.log1p(-x) - pt.log(near) - pt.special.betaln(near, far)
    series = leading - pt.log1p(-x * (a + b) / (near + 1))
    tail = pt.switch(pt.minimum(series, log_x) < _TINY, series, pt.log(pt.betainc(near, far, x)))
    return _from_one_tail(t > 0, tail)


def _wald(value: Variable, mu: Variable, lam: Variable, shift: Variable) -> Tails:
    x = pt.clip(value - shift, 0, np.finfo(float).max)
    z, mirrored = (pt.sqrt(lam / x) * (x / mu + sign) for sign in (-1, 1))
    excess = 2 * lam / mu + normal_lcdf(0, 1, -mirrored)
    below, above = normal_lcdf(0, 1, z), normal_lcdf(0, 1, -z)
    above = pt.switch(above > excess, above + pt.log1mexp(excess - above), -np.inf)
    return _from_the_smaller(pt.switch(x > 0, pt.logaddexp(below, excess), -np.inf), above)


def _half_normal(value: Variable, start: Variable, sigma: Variable) -> Tails:
    z = pt.maximum(value - start, 0) / sigma
    return _from_the_smaller(pt.log(pt.erf(z / np.sqrt(2))), np.log(2) + normal_lcdf(0, 1, -z))


def _moyal(value: Variable, mu: Variable, sigma: Variable) -> Tails:
    above, below = _half_normal(pt.exp((mu - value) / sigma / 2), 0, 1)
    return below, above


def _discrete_uniform(value: Variable, lower: Variable, upper: Variable) -> Tails:
    share = pt.clip((pt.floor(value) - lower + 1) / (upper - lower + 1), 0, 1)
    return pt.log(share), pt.log1p(-share)


# Each distribution's tails, and the positions of the parameters that have to be positive.
_DISTRIBUTIONS: dict[type, tuple[Callable[..., Tails], list[int]]] = {
    pm.Cauchy: (_cauchy, [1]),
    pm.HalfCauchy: (_half_cauchy, [-1]),
    pm.StudentT: (_student, [0, 2]),
    pm.SkewStudentT: (_skew_student, [0, 1, 3]),
    pm.Wald: (_wald, [0, 1]),
    pm.HalfNormal: (_half_normal, [1]),
    pm.Moyal: (_moyal, [1]),
    pm.TruncatedNormal: (_truncated_normal, [1]),
    pm.DiscreteUniform: (_discrete_uniform, []),
}
