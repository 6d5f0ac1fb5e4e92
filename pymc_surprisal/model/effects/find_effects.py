"""Find the effects that belong to one score alone, and can be integrated out of it.

A *unit* is what gets one score: an observation, or a group of them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor import TensorType

from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.element_dependencies import Layers, elements_behind
from pymc_surprisal.graph.rewrite import depends_on
from pymc_surprisal.messages import DensityWarning, listing, warn
from pymc_surprisal.model.effects.conditional_prior import Draws, Prior, independent_prior
from pymc_surprisal.model.effects.integrated_logp import total_mass
from pymc_surprisal.model.inputs.posterior import MissingDraws, ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph

_MOST_CHECKED = 16


@dataclass(frozen=True)
class Effect:
    """One parameter, of which some units have an element to themselves."""

    parameter: Variable
    prior: Prior
    owned: np.ndarray
    """The flat position of each unit's element, or -1."""


@dataclass(frozen=True)
class Units:
    """How the entries of a pointwise log-density make up the scores."""

    of_entry: np.ndarray
    """The flat number of each entry's unit, or -1 in a gap."""
    is_fitted: np.ndarray
    """Whether each unit informed the posterior."""
    is_wanted: np.ndarray
    """Whether its density is one that integrates effects out."""


def find_effects(
    graph: LogpGraph,
    draws: Draws,
    units: Units,
    parameters: ParameterDraws,
    fresh: Mapping[str, np.ndarray] | None,
) -> list[Effect]:
    """Give each unit at most one effect. For new data, ``fresh`` marks the elements to choose."""
    effects, counts = [], np.zeros(units.is_wanted.size, dtype=int)
    # A group's effect comes before those of its members, which are more.
    for x, pairs in sorted(_candidates(graph, draws, units, fresh), key=lambda c: draws[c[0]].size):
        if fresh is None:
            pairs = pairs[:, ~_is_used_elsewhere(graph, x, draws, parameters)[pairs[1]]]
        if pairs.size and (prior := _prior(x, draws[x], pairs[1], parameters)):
            owned = np.full(counts.size, -1)
            owned[pairs[0, ::-1]] = pairs[1, ::-1]
            if (owned := np.where(counts, -1, owned)).max() >= 0:
                effects.append(Effect(x, prior, owned))
            counts += np.bincount(pairs[0], minlength=counts.size)
    if several := np.count_nonzero(counts > 1):
        warn(
            f"{several:,} scores of {graph.name!r} have more than one effect of their own. Each "
            f"has one integrated out, from {listing(each.parameter for each in effects)}, and the "
            "others taken from draws, so large surprisals may be off. Merge the effects into one, "
            "or check a suspect with `refit`.",
            DensityWarning,
        )
    return effects


def warn_not_integrated(name: str, reason: str) -> None:
    """An own effect that stays in hides its observation, and Pareto k need not show it."""
    warn(
        f"Elements of {name!r} belong to single scores, but cannot be integrated out: {reason} "
        "Those surprisals may be much too small. `refit` with a suspect left out gives its own.",
        DensityWarning,
    )


def _candidates(
    graph: LogpGraph, draws: Draws, units: Units, fresh: Mapping[str, np.ndarray] | None
) -> Iterator[tuple[Variable, np.ndarray]]:
    """Yield each parameter that has such elements, with the distinct (unit, element) pairs."""
    dry_run = graph.dry_run(graph.logp, draws, candidate=False)
    has_several = np.count_nonzero(units.is_fitted) > 1
    for x in graph.parameters:
        if not (fresh is None or fresh[x.name].any()) or not (
            layers := elements_behind(dry_run, graph.logp, x)
        ):
            continue
        if fresh is None and has_several and all(layer.size == 1 for layer in layers):
            continue
        unit, element = _pairs(layers, units.of_entry)
        is_free = (
            _is_alone(unit, element, units, dry_run.size(x))
            if fresh is None
            else fresh[x.name].ravel()[element]
        )
        if (chosen := is_free & units.is_wanted.ravel()[unit]).any():
            yield x, np.unique([unit[chosen], element[chosen]], axis=1)


def _pairs(layers: Layers, of_entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    elements = np.stack([np.broadcast_to(layer, of_entry.shape) for layer in layers])
    is_used = (elements >= 0) & (of_entry >= 0)
    return np.broadcast_to(of_entry, elements.shape)[is_used], elements[is_used]


def _is_alone(unit: np.ndarray, element: np.ndarray, units: Units, size: int) -> np.ndarray:
    """Say, for each pair, whether no other fitted unit has a say in the element."""
    is_fitted = units.is_fitted.ravel()[unit]
    first, last = np.full(size, units.is_fitted.size), np.full(size, -1)
    np.minimum.at(first, element[is_fitted], unit[is_fitted])
    np.maximum.at(last, element[is_fitted], unit[is_fitted])
    return (last[element] < 0) | ((first[element] == unit) & (last[element] == unit))


def _is_used_elsewhere(
    graph: LogpGraph, x: Variable, draws: Draws, parameters: ParameterDraws
) -> np.ndarray:
    """Mark the elements that enter a Potential, a prior or another variable's likelihood."""
    used = np.zeros(draws[x][..., 0].size, dtype=bool)
    if not (terms := _other_terms(graph, x, parameters)):
        return used
    try:
        inputs = parameters.draws(list(explicit_graph_inputs(terms)), "the model")
    except MissingDraws:
        return ~used
    dry_run = run_dry(terms, {each: v[..., 0] for each, v in inputs.items()}, set(inputs))
    for term in terms:
        if (layers := elements_behind(dry_run, term, x)) is None:
            return ~used
        for layer in layers:
            used[layer[layer >= 0]] = True
    return used


def _other_terms(graph: LogpGraph, x: Variable, parameters: ParameterDraws) -> list[Variable]:
    model, value_graphs = parameters.to_score.fit.model, parameters.to_score.value_graphs
    if (original := model.named_vars.get(x.name)) is None:
        return [x]
    own = {x.name, graph.name, f"{graph.name}_observed"}
    # Imputed values that nothing else uses integrate to one, whatever the effect.
    own |= {f"{graph.name}_unobserved"} - {each.name for each in graph.parameters}
    terms = list(model.potentials)
    for rv in model.basic_RVs:
        terms += (
            [] if rv.name in own else [each for each in rv.owner.inputs if hasattr(each, "ndim")]
        )
    terms = [each for each in terms if original in ancestors([each], model.basic_RVs)]
    detached = [value_graphs.value(each) for each in terms]
    return [each for each in detached if isinstance(each.type, TensorType) and depends_on(each, x)]


def _prior(
    x: Variable, drawn: np.ndarray, elements: np.ndarray, parameters: ParameterDraws
) -> Prior | None:
    try:
        prior = independent_prior(x.name, np.array(drawn[..., 0], dtype=x.dtype), parameters)
    except MissingDraws as error:
        warn_not_integrated(x.name, str(error))
        return None
    some = np.unique(elements[:: 1 + len(elements) // _MOST_CHECKED])
    if prior and not np.allclose(total_mass(prior, prior.draws, drawn, some), 1, atol=3e-3):
        warn_not_integrated(x.name, "its prior does not add up to one.")
        return None
    return prior
