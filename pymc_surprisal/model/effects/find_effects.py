"""Find the random effects that belong to one score alone, and can be integrated out of it.

A *unit* is what gets one score: an observation, or a group of them. An element of a parameter is a
unit's *effect* if no other fitted unit, prior or Potential has a say in it. In a centred model that
includes a parent, such as a school's mean, all of whose children are the unit's effects.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor import TensorType

from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.element_dependencies import Layers, elements_behind
from pymc_surprisal.graph.rewrite import depends_on, op_of
from pymc_surprisal.messages import DensityWarning, listing, warn
from pymc_surprisal.model.effects.conditional_prior import (
    DrawsByInput,
    Prior,
    distribution_of,
    independent_prior,
    prior_of_rows,
)
from pymc_surprisal.model.effects.integrated_logp import Effect, total_mass
from pymc_surprisal.model.inputs.posterior import MissingDraws, ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.stats.over_effect.gauss_hermite import MOST_EFFECTS

# A prior's total mass is checked for about this many elements, to this tolerance.
_MOST_CHECKED, _MASS_ATOL = 16, 3e-3
# An element that cannot be traced is nudged by this share of itself, to see which scores move.
_NUDGE = 1e-3

Pairs = np.ndarray
"""Two rows: units, and the flat position of an element that each of them uses."""


@dataclass(frozen=True)
class Units:
    """How the entries of a pointwise log-density make up the scores."""

    of_entry: np.ndarray
    """The flat number of each entry's unit, or -1 in a gap."""
    is_fitted: np.ndarray
    """Whether each unit informed the posterior."""
    is_wanted: np.ndarray
    """Whether its density is one that integrates effects out."""


@dataclass(frozen=True)
class _Claim:
    """The elements of one parameter that are the effects of some units."""

    parameter: Variable
    prior: Prior
    pairs: Pairs
    size: int
    generation: int
    """0 if it is the parent of no other effect, and else one more than that of its children."""


def find_effects(
    graph: LogpGraph,
    draws: DrawsByInput,
    units: Units,
    parameters: ParameterDraws,
    fresh: Mapping[str, np.ndarray] | None,
) -> list[Sequence[Effect]]:
    """Return the effects to integrate together, for each set of units that have the same kinds.

    For new data, ``fresh`` marks the elements that have no draws, and only those are chosen.
    """
    claims = _Finder(graph, units, parameters, fresh).claims(draws)
    # If there are too many, a group's effect goes before its members', and a child before a parent.
    claims.sort(key=lambda claim: (claim.generation, claim.size))
    shape = units.is_wanted.size, MOST_EFFECTS
    kinds, elements = np.full(shape, -1), np.full(shape, -1)
    counts, dropped = np.zeros(len(kinds), dtype=int), []
    for kind, claim in enumerate(claims):
        unit, element = claim.pairs[:, units.is_wanted.ravel()[claim.pairs[0]]]
        # The pairs are sorted, so a unit's first is found by a search.
        place = counts[unit] + np.arange(len(unit)) - np.searchsorted(unit, unit)
        counts += np.bincount(unit, minlength=len(counts))
        fits = counts[unit] <= MOST_EFFECTS
        kinds[unit[fits], place[fits]], elements[unit[fits], place[fits]] = kind, element[fits]
        dropped += [] if fits.all() else [claim.parameter]
    if dropped:
        _warn_of_too_many(graph.name, int((counts > MOST_EFFECTS).sum()), dropped)
    return [
        _effects_of(claims, pattern, np.where((kinds == pattern).all(axis=1), elements.T, -1))
        for pattern in np.unique(kinds[kinds[:, 0] >= 0], axis=0)
    ]


def _effects_of(claims: Sequence[_Claim], pattern: np.ndarray, owned: np.ndarray) -> list[Effect]:
    """List the effects that ``pattern`` numbers, with the discrete ones first."""
    effects = [
        Effect(claims[kind].parameter, claims[kind].prior, elements)
        for kind, elements in zip(pattern, owned, strict=True)
        if kind >= 0
    ]
    return sorted(effects, key=lambda effect: effect.is_real)


def _warn_of_too_many(name: str, count: int, dropped: Sequence[Variable]) -> None:
    warn(
        f"{count:,} scores of {name!r} have more than {MOST_EFFECTS} random effects to themselves, "
        f"which is more than can be integrated out. Those of {listing(dropped)} are taken from "
        "draws, so these surprisals may be off. Score smaller groups, write effects that are "
        "added up as one, or ask `score_effects` which effect is unusual.",
        DensityWarning,
    )


def warn_not_integrated(name: str, reason: str) -> None:
    """Warn of an effect that stays in. It hides an outlier, and Pareto k need not show that."""
    warn(
        f"Elements of {name!r} belong to single scores, but cannot be integrated out: {reason} "
        "Those surprisals may be much too small. `refit` with a suspect left out gives its own.",
        DensityWarning,
    )


class _Finder:
    """Goes through the parameters, children before their parents, and claims their elements."""

    def __init__(
        self,
        graph: LogpGraph,
        units: Units,
        parameters: ParameterDraws,
        fresh: Mapping[str, np.ndarray] | None,
    ) -> None:
        self._graph, self._units, self._parameters, self._fresh = graph, units, parameters, fresh
        self._found: list[_Claim] = []

    def claims(self, draws: DrawsByInput) -> list[_Claim]:
        graph, draws = self._graph, dict(draws)
        dry_run = graph.dry_run(graph.logp, draws, candidate=False)
        names = self._parameters.to_score.fit.model.named_vars
        order, waiting = {name: place for place, name in enumerate(names)}, list(graph.parameters)
        while waiting:
            waiting.remove(x := max(waiting, key=lambda each: order.get(each.name, -1)))
            if self._fresh is not None and not np.any(self._fresh.get(x.name, False)):
                continue
            layers = elements_behind(dry_run, graph.logp, x)
            if layers is None:
                self._warn_if_own(x, draws, dry_run.results[0])
            if layers is None or self._is_shared_by_all(layers):
                continue
            if claim := self._claim(x, draws[x], _pairs(layers, self._units.of_entry)):
                self._found.append(claim)
                draws |= claim.prior.draws
                waiting += [parent for parent in claim.prior.parents if parent not in waiting]
        return self._found

    def _warn_if_own(self, x: Variable, draws: DrawsByInput, logp: np.ndarray) -> None:
        """Warn if a few elements of a parameter that cannot be traced each move one score alone."""
        size, is_own = draws[x][..., 0].size, False
        if size < 2 or "float" not in x.dtype:
            return
        elements = np.unique(size * np.arange(1, 4) // 4)
        for element in elements:
            if len(moved := self._moved_by(x, element, draws, logp)) > 1:
                return
            is_own |= bool(self._units.is_wanted.ravel()[moved].any())
        rv = distribution_of(self._parameters.to_score, x.name) if is_own else None
        if rv is None or op_of(rv).ndim_supp >= rv.ndim:
            return
        if not _is_used_elsewhere(self._graph, x, size, self._parameters, ())[elements].all():
            warn_not_integrated(
                x.name,
                "each score has too many, or they pass through an operation that cannot be "
                "followed, such as a loop. Indexing, arithmetic and matrix products can.",
            )

    def _moved_by(
        self, x: Variable, element: int, draws: DrawsByInput, logp: np.ndarray
    ) -> np.ndarray:
        """Return the units whose ``logp`` at the first draw changes with one element of ``x``."""
        graph, nudged = self._graph, np.array(draws[x][..., :1], dtype=x.dtype)
        nudged.flat[element] = nudged.flat[element] * (1 - _NUDGE) or _NUDGE
        [after] = graph.dry_run(graph.logp, {**draws, x: nudged}, candidate=False).results
        is_same = np.isclose(after, logp, rtol=1e-12, atol=0, equal_nan=True)
        return np.unique(self._units.of_entry[~is_same & (self._units.of_entry >= 0)])

    def _is_shared_by_all(self, layers: Layers) -> bool:
        """Spot a scalar such as a slope early, as listing its pairs takes a pass over the data."""
        is_scalar = bool(layers) and all(layer.size == 1 for layer in layers)
        return is_scalar and self._fresh is None and int(self._units.is_fitted.sum()) > 1

    def _claim(self, x: Variable, drawn: np.ndarray, direct: Pairs) -> _Claim | None:
        size = drawn[..., 0].size
        children = [claim for claim in self._found if x in claim.prior.parents]
        inherited, is_held = _through_children(x, size, children)
        used = np.hstack([direct, inherited])
        pairs = used[:, self._is_free(x, used, used, size)]
        if not self._units.is_wanted.ravel()[pairs[0]].any():
            return None
        if self._fresh is None:
            ignored = [child.parameter.name for child in children]
            is_held |= _is_used_elsewhere(self._graph, x, size, self._parameters, ignored)
        else:  # No fitted data bear on a new element, whatever else uses it.
            is_held[:] = False
        pairs = np.unique(pairs[:, ~is_held[pairs[1]]], axis=1)
        if not pairs.size or (prior := self._prior(x, drawn, pairs)) is None:
            return None
        if not prior.is_unbounded:  # A scale and its child make a funnel, so the scale stays.
            is_held[inherited[1]] = True
        if prior.term_size > 1:  # An element that no data use goes with the rest of its row.
            pairs = _whole_rows(pairs, prior.term_size)
            pairs = pairs[:, self._is_free(x, pairs, used, size)]
        generation = max((child.generation + 1 for child in children), default=0)
        return _Claim(x, prior, pairs[:, ~is_held[pairs[1]]], size, generation)

    def _is_free(self, x: Variable, asked: Pairs, used: Pairs, size: int) -> np.ndarray:
        """Say, for each asked pair, whether no other fitted unit uses the element."""
        unit, element = asked
        if self._fresh is not None:
            return self._fresh[x.name].ravel()[element]
        users, their_elements = used[:, self._units.is_fitted.ravel()[used[0]]]
        first, last = np.full(size, self._units.is_fitted.size), np.full(size, -1)
        np.minimum.at(first, their_elements, users)
        np.maximum.at(last, their_elements, users)
        return (last[element] < 0) | ((first[element] == unit) & (last[element] == unit))

    def _prior(self, x: Variable, drawn: np.ndarray, pairs: Pairs) -> Prior | None:
        """Return the prior to integrate over, or else None, with a warning if that is a loss."""
        example = np.array(drawn[..., 0], dtype=x.dtype)
        try:
            prior = independent_prior(x.name, example, self._parameters)
            if prior is None:
                return self._multivariate_prior(x.name, example, pairs)
        except MissingDraws as error:
            warn_not_integrated(x.name, str(error))
            return None
        some = np.unique(pairs[1, :: 1 + pairs.shape[1] // _MOST_CHECKED])
        mass = total_mass(Effect(x, prior, some), {**prior.draws, x: drawn})
        if mass is None:
            warn_not_integrated(x.name, "its prior passes it through linear algebra or a loop.")
        elif not np.allclose(mass, 1, atol=_MASS_ATOL):
            warn_not_integrated(x.name, "its prior does not add up to one.")
        else:
            return prior
        return None

    def _multivariate_prior(self, name: str, example: np.ndarray, pairs: Pairs) -> Prior | None:
        rv = distribution_of(self._parameters.to_score, name)
        if rv is None or op_of(rv).ndim_supp != 1 or rv.ndim < 2:
            return None
        length = example.shape[-1]
        if length <= MOST_EFFECTS and (prior := prior_of_rows(name, example, self._parameters)):
            return prior
        _, counts = np.unique([pairs[0], pairs[1] // length], axis=1, return_counts=True)
        if (counts == length).any():
            warn_not_integrated(
                name, f"its rows are not those of an MvNormal of at most {MOST_EFFECTS} elements."
            )
        return None


def _pairs(layers: Layers, of_entry: np.ndarray) -> Pairs:
    """Pair the unit of each entry with each element that the entry uses."""
    if not layers:
        return np.empty((2, 0), dtype=int)
    elements = np.stack([np.broadcast_to(layer, of_entry.shape) for layer in layers])
    is_used = (elements >= 0) & (of_entry >= 0)
    return np.stack([np.broadcast_to(of_entry, elements.shape)[is_used], elements[is_used]])


def _whole_rows(pairs: Pairs, length: int) -> Pairs:
    """Pair each unit with all the elements of the rows that it has an element in."""
    units, rows = np.unique([pairs[0], pairs[1] // length], axis=1)
    elements = length * rows[:, None] + np.arange(length)
    return np.stack([np.repeat(units, length), elements.ravel()])


def _through_children(
    x: Variable, size: int, children: Sequence[_Claim]
) -> tuple[Pairs, np.ndarray]:
    """Pair units with their effects' parents in ``x``, and mark the parents of all the others."""
    pairs, is_held = [np.empty((2, 0), dtype=int)], np.zeros(size, dtype=bool)
    for child in children:
        (unit, element), length = child.pairs, child.prior.term_size
        is_claimed = np.isin(np.arange(child.size), element).reshape(-1, length).all(axis=1)
        for layer in child.prior.parents[x]:
            parents = layer[element // length]
            pairs.append(np.stack([unit, parents])[:, parents >= 0])
            is_held[layer[~is_claimed & (layer >= 0)]] = True
    return np.hstack(pairs), is_held


def _is_used_elsewhere(
    graph: LogpGraph, x: Variable, size: int, parameters: ParameterDraws, ignored: Collection[str]
) -> np.ndarray:
    """Mark the elements that enter a Potential, a prior or another variable's likelihood."""
    used = np.zeros(size, dtype=bool)
    if not (terms := _other_terms(graph, x, parameters, ignored)):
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


def _other_terms(
    graph: LogpGraph, x: Variable, parameters: ParameterDraws, ignored: Collection[str]
) -> list[Variable]:
    """Return the Potentials, and the arguments of other distributions, that depend on ``x``."""
    model, value_graphs = parameters.to_score.fit.model, parameters.to_score.value_graphs
    if (original := model.named_vars.get(x.name)) is None:
        return [x]
    own = {x.name, graph.name, f"{graph.name}_observed", *ignored}
    # Imputed values that nothing else uses integrate to one, whatever the effect.
    own |= {f"{graph.name}_unobserved"} - {each.name for each in graph.parameters}
    others = [rv for rv in model.basic_RVs if rv.name not in own]
    arguments = [each for rv in others for each in rv.owner.inputs if hasattr(each, "ndim")]
    terms = [
        value_graphs.value(each)
        for each in (*model.potentials, *arguments)
        if original in ancestors([each], model.basic_RVs)
    ]
    return [each for each in terms if isinstance(each.type, TensorType) and depends_on(each, x)]
