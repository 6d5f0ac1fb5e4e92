"""A likelihood whose discrete states pymc-extras has summed out, as an ordinary mixture.

Each point's weights are the probabilities of its state: given the other variables that share that
state and, in a hidden Markov model, given the past.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.special import log_softmax, softmax

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import op_of, substitute
from pymc_surprisal.model.variables.extras_ops import is_from_extras
from pymc_surprisal.model.variables.value_graph import ValueGraphs, shape_of


def without_states(value_graphs: ValueGraphs, rv: Variable) -> Variable:
    """Return an observed variable's distribution, as a mixture if it has a state for each point."""
    whole = value_graphs.distribution(rv)
    if not is_from_extras(op_of(rv), "MarginalRV"):
        return whole
    if not (states := _states(rv.owner)):
        _require_own_density(rv)
        return whole
    variables = rv.owner.outputs[1 : 1 + rv.owner.op.n_dependent_rvs]
    state, *inner = compat.inlined(whole.owner, whole.owner.inputs)[: 1 + len(variables)]
    values = dict(zip(inner, map(value_graphs.value, variables), strict=True))
    shape = shape_of(value_graphs.model.rvs_to_values[rv])[: state.ndim]
    emissions = _Emissions(state, [pt.full(shape, k, state.dtype) for k in states], values)
    own = inner[rv.index - 1]
    if _is_chain(state):
        prior = _given_the_past(state.owner, emissions.states, emissions.logp(inner))
    else:
        prior = pt.stack([pm.logp(state, each) for each in emissions.states], axis=-1)
    # What is computed from this variable must not give its value away.
    others = [other for other in inner if own not in ancestors([other])]
    return pm.Mixture.dist(softmax(prior + emissions.logp(others), axis=-1), emissions.of(own))


class _Emissions:
    """The variables that depend on a state, with all points in each of its values in turn."""

    def __init__(
        self, state: Variable, states: list[Variable], values: dict[Variable, Variable]
    ) -> None:
        self._state, self.states, self._values = state, states, values

    def of(self, rv: Variable) -> list[Variable]:
        given = {other: value for other, value in self._values.items() if other is not rv}
        return [substitute([rv], {**given, self._state: each})[0] for each in self.states]

    def logp(self, rvs: Sequence[Variable]) -> Any:
        """Add up the log-densities of their data, with the states on the last axis."""
        return sum(pt.stack([self._logp(each, rv) for each in self.of(rv)], -1) for rv in rvs)

    def _logp(self, distribution: Variable, rv: Variable) -> Variable:
        value = self._values[rv]
        is_gap = pt.isnan(value).any(axis=tuple(range(self._state.ndim, value.ndim)))
        return pt.switch(is_gap, 0, pm.logp(distribution, value))


def _is_chain(state: Variable) -> bool:
    return is_from_extras(op_of(state), "DiscreteMarkovChainRV")


def _states(node: Apply) -> range | None:
    """Return the values of the state, or None unless each point is drawn given its own."""
    if not is_from_extras(node.op, "EnumerableMarginalRV"):
        return None
    state, *inner = compat.inlined(node, node.inputs)[: 1 + node.op.n_dependent_rvs]
    for rv, axes in zip(inner, node.op.dims_connections, strict=True):
        is_plain = isinstance(op_of(rv), RandomVariable | SymbolicRandomVariable)
        if not is_plain or axes != (*range(state.ndim), *[None] * rv.owner.op.ndim_supp):
            return None
    states = _support(state)
    return states if len(states) > 1 else None


def _support(state: Variable) -> range:
    op, parameters = state.owner.op, state.owner.op.dist_params(state.owner)
    if _is_chain(state):
        starts_alone = op.n_lags == 1 and not parameters[2].owner.op.ndim_supp
        return range(shape_of(parameters[0])[-1] if starts_alone else 0)
    if isinstance(op, pm.Categorical):
        return range(shape_of(parameters[0])[-1])
    if isinstance(op, pm.DiscreteUniform) and not pm.pytensorf.rvs_in_graph(parameters):
        lower, upper = map(evaluate, parameters)
        return range(int(lower.min()), int(upper.max()) + 1)
    return range(2 if isinstance(op, pm.Bernoulli) else 0)


def _given_the_past(chain: Apply, states: list[Variable], emitted: Variable) -> Variable:
    """Return the log-probability of each state at each step, by the forward algorithm."""
    moves, _, start = chain.inputs[:3]
    emitted = pt.moveaxis(emitted, -2, 0)
    first = pt.concatenate([pm.logp(start, each[..., :1]) for each in states], axis=-1)
    moves = moves if getattr(chain.op, "time_varying_P", False) else moves[..., None, :, :]
    moves = pt.broadcast_to(pt.log(moves), (*states[0][..., 1:].shape, len(states), len(states)))
    later = pytensor.scan(
        _forward,
        sequences=[emitted[:-1], pt.moveaxis(moves, -3, 0)],
        outputs_info=[first.astype("float64")],
        return_updates=False,
    )
    return pt.moveaxis(pt.concatenate([first[None], later]), 0, -2)


def _forward(emitted: Variable, moves: Variable, before: Variable) -> Variable:
    # A value that no state can emit says nothing about them, and must not spoil the later steps.
    emitted = pt.switch(pt.isinf((before + emitted).max(axis=-1, keepdims=True)), 0, emitted)
    after = log_softmax(before + emitted, axis=-1)
    return pt.specify_shape(pt.logsumexp(after[..., None] + moves, axis=-2), before.type.shape)


def _require_own_density(rv: Variable) -> None:
    """Refuse data whose density pymc-extras joins with others', or returns with other axes."""
    op = rv.owner.op
    if op.n_dependent_rvs > 1:
        cause = f"it shares {op.marginalized_name!r} with another variable"
    elif (kept := _kept_axes(op)) != list(range(len(kept))):
        cause = f"the axes of {op.marginalized_name!r} are not the first axes of its data"
    else:
        return
    raise ValueError(
        f"{rv.name!r} has no density of its own in this marginalized model, as {cause}. Score the "
        "model from before `marginalize`, with a posterior that has the recovered variable."
    )


def _kept_axes(op: Any) -> list[int]:
    [axes] = getattr(op, "dims_connections", [()])
    return [position for position, axis in enumerate(axes) if axis is not None]
