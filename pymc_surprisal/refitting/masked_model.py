"""A copy of the user's model in which some observations are missing.

The copy shares the graphs that stay as they are, and changes none of them. Each variable that loses
observations becomes a Potential, which every sampler understands. PyMC's own way to edit a model,
``fgraph_from_model``, cannot serve: it refuses a model in which any variable has an ``initval``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.rewrite import as_plain, has_dims, rewritten, substitute
from pymc_surprisal.model.variables.value_graph import ValueGraphs, without_minibatches
from pymc_surprisal.refitting.donors import with_donors_before_split
from pymc_surprisal.refitting.masked_logp import Term, free_stand_in, term_of
from pymc_surprisal.refitting.responses import Masks, Response


class _Gaps(NamedTuple):
    stand_in: Variable
    start: np.ndarray | None


class _Model(pm.Model):
    """Lowers named dims. PyMC leaves them in a Potential, where they have no gradient."""

    def logp(self, *args: Any, **kwargs: Any) -> Any:
        logp = super().logp(*args, **kwargs)
        is_named = isinstance(logp, Variable) and any(map(has_dims, self.free_RVs))
        return rewritten(logp, "lower_xtensor") if is_named else logp


@dataclass(frozen=True)
class Masked:
    """The copy, and the likelihood of each variable that was changed."""

    model: pm.Model
    terms: Mapping[str, Term]


def masked_model(
    model: pm.Model, responses: Sequence[Response], masks: Masks, *, changeable: bool = False
) -> Masked:
    """Copy the model, with the masked observations left out. See ``term_of`` for ``changeable``."""
    changed = [each for each in responses if np.any(masks.get(each.name, False))]
    start = make_initial_point_fn(model=model, return_transformed=False)(0) if changed else {}
    gaps = _imputed_jointly(model, changed, start)
    copy = _copied(model, [each.rv for each in changed], gaps)
    for response in changed:
        if response.observed.kept is not None:
            copy = _imputing_from_gaps_alone(copy, response, start)
    terms = {each.name: term_of(each, masks[each.name], start, changeable) for each in changed}
    for response in changed:
        _add_term(copy, response, terms[response.name])
    return Masked(copy, terms)


def attached(graph: Variable, model: pm.Model, spared: Sequence[Variable] = ()) -> Variable:
    """Undo a ``ValueGraphs``: put the model's random variables in place of the graph's inputs."""
    inputs = [x for x in explicit_graph_inputs(graph) if x not in spared]
    return substitute([graph], {x: as_plain(model.named_vars[x.name]) for x in inputs})[0]


def _imputed_jointly(
    model: pm.Model, responses: Sequence[Response], start: Mapping[str, np.ndarray]
) -> dict[Variable, _Gaps]:
    """Find the gaps whose density is part of the observed values'."""
    split = {x.rv.owner: x for x in responses if isinstance(x.rv.owner.op, PartialObservedRV)}
    gaps = {rv: split[rv.owner] for rv in model.free_RVs if rv.owner in split}
    return {rv: _Gaps(free_stand_in(x, start[rv.name]), start[rv.name]) for rv, x in gaps.items()}


def _imputing_from_gaps_alone(
    model: pm.Model, response: Response, start: Mapping[str, np.ndarray]
) -> pm.Model:
    """Copy the model, so that the density of the imputed values reads no left-out predictor."""
    old = model[f"{response.name}_unobserved"]
    rv, gaps = ValueGraphs(model).distribution(old), pt.constant(~response.present)
    new = attached(with_donors_before_split(rv, gaps, start), model)
    return _copied(model, [], {old: _Gaps(new, model.rvs_to_initial_values[old])})


def _copied(
    model: pm.Model, dropped: Sequence[Variable], gaps: Mapping[Variable, _Gaps]
) -> pm.Model:
    """Copy the model without minibatches, and with data in place of each ``dropped`` variable."""
    replacements = {rv: model.rvs_to_values[rv] for rv in dropped}
    replacements |= {rv: each.stand_in for rv, each in gaps.items()}
    starts = {**model.rvs_to_initial_values, **{rv: each.start for rv, each in gaps.items()}}
    graphs = [*model.named_vars.values(), *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    graphs += [start for start in starts.values() if isinstance(start, Variable)]
    new = dict(zip(graphs, _rebuilt(graphs, replacements), strict=True))
    copy = _Model(check_bounds=model.check_bounds, model=None)
    for dim, labels in model.coords.items():
        copy.add_coord(dim, labels, length=model.dim_lengths[dim])
    for old in model.named_vars.values():
        if old not in dropped:
            _register(copy, model, old, new)
    for rv, start in starts.items():
        copy.set_initval(new[rv], new[start] if isinstance(start, Variable) else start)
    return copy


def _rebuilt(graphs: list[Variable], replacements: Mapping[Variable, Variable]) -> list[Variable]:
    whole = substitute(list(replacements.values()), {}, without_minibatches)
    return substitute(graphs, dict(zip(replacements, whole, strict=True)), without_minibatches)


def _register(
    copy: pm.Model, model: pm.Model, old: Variable, new: Mapping[Variable, Variable]
) -> None:
    """Give a variable's counterpart the same name, dims, role and transform in the copy."""
    new[old].name = old.name
    copy.add_named_variable(new[old], model.named_vars_to_dims.get(old.name))
    for role in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        if old in getattr(model, role):
            getattr(copy, role).append(new[old])
    if (value := model.rvs_to_values.get(old)) is not None:
        copy.create_value_var(
            new[old],
            value_var=new.get(value, value),
            transform=model.rvs_to_transforms[old],
            default_transform=None,
        )


def _add_term(copy: pm.Model, response: Response, term: Term) -> None:
    if term.imputed is not None and term.imputed_start is not None:
        if (name := term.imputed.name) in copy.named_vars:
            raise ValueError(
                f"The model has a variable {name!r}, and refit needs that name for the values "
                f"that are left out of the series {response.name!r}. Rename the variable."
            )
        stand_in = free_stand_in(response, term.imputed_start)
        copy.register_rv(stand_in, name, initval=term.imputed_start)
    pm.Potential(response.rv.name, attached(term.total, copy), model=copy)
