"""From a case to the variables that are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_surprisal.model.effects.find_effects import (
    Effect,
    Units,
    find_effects,
    warn_not_integrated,
)
from pymc_surprisal.model.effects.integrated_likelihood import CompoundLikelihood
from pymc_surprisal.model.effects.new_rows import NewParameters
from pymc_surprisal.model.inputs import consistency
from pymc_surprisal.model.inputs.covariates import category_attrs, with_covariates
from pymc_surprisal.model.inputs.new_or_fitted import Case
from pymc_surprisal.model.inputs.posterior import Parameters
from pymc_surprisal.model.likelihood.logp_graph import DensityGraph
from pymc_surprisal.model.likelihood.model_likelihood import ModelLikelihood
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.model.observations.from_log_likelihood import read_stored
from pymc_surprisal.model.observations.joint import Layout, lay_out
from pymc_surprisal.model.observations.outcome import Part, Request, Target, split_joint
from pymc_surprisal.model.variables.observed import Observed, observed_names, read_observed
from pymc_surprisal.utils.validate import select_variables


def read_targets(case: Case, request: Request) -> list[Target]:
    """Read the chosen variables, from the model or else from a stored log-likelihood."""
    if (model := case.fit.model) is None:
        return read_stored(case, request)
    rvs = _chosen(model, request)
    observed = [_read(case, name, rv) for name, rv in rvs.items()]
    labels = [
        consistency.fitted_labels(case.detacher, each, rvs[each.name], case.fitted_groups)
        for each in observed
    ]
    named = [each.data.rename(name) for each, name in zip(labels, rvs, strict=True)]
    arrays = with_covariates(case, named, request.covariates)
    joint, keys = split_joint(request.joint, arrays)
    parameters, targets = Parameters(case), []
    for each, own, array in zip(observed, labels, arrays, strict=True):
        layout = lay_out(each, replace(own, data=array), case.fitted_groups, joint, keys)
        target = target_of(layout, parameters, request)
        assert target.observed is not None
        target.observed.attrs.update(category_attrs(case, rvs[each.name]))
        targets.append(target)
        consistency.warn_of_potentials(case.detacher, each, rvs[each.name])
    if "posterior" in case.fit.groups and case.fit.bambi_model is None:
        consistency.warn_of_foreign_variables(model, case.fit.groups["posterior"])
    return targets


def _chosen(model: Any, request: Request) -> dict[str, Variable]:
    if not (rvs := observed_names(model)):
        hint = " A Potential is no observation: write it as a pm.CustomDist with `observed=`."
        raise ValueError(
            "The model has no observed variable, so there is nothing to score."
            + (hint if model.potentials else " Give its likelihood the data with `observed=`.")
        )
    return {name: rvs[name] for name in select_variables(list(rvs), request.var_names)}


def _read(case: Case, name: str, rv: Variable) -> Observed:
    observed = read_observed(case.detacher, name, rv)
    if observed.missing.all():
        state = "all missing" if observed.data.size else "empty"
        raise ValueError(
            f"The data of {name!r} are {state}, so there is nothing to score. Give it "
            "data, or leave it out with `var_names`."
        )
    return observed


def target_of(layout: Layout, parameters: Parameters, request: Request) -> Target:
    """Give each of the layout's scores its likelihood."""
    splitter = _Splitter(layout, parameters, request)
    parts = [part for density in layout.densities for part in splitter.parts(density)]
    likelihoods = [part.likelihood for part in parts]
    effects = [each.effect for each in likelihoods if isinstance(each, CompoundLikelihood)]
    integrated = list(dict.fromkeys(effect.parameter.name for effect in effects if effect))
    return Target(layout.observed.name, layout.labels.observed, parts, layout.extras, integrated)


class _Splitter:
    def __init__(self, layout: Layout, parameters: Parameters, request: Request) -> None:
        self._layout, self._request, self._case = layout, request, parameters.case
        self._subject = f"the likelihood of {layout.observed.name!r}"
        self._entries = self._graph(layout.entries)
        self._is_new = self._case.fitted is not None
        if self._is_new:
            dims = tuple(dim for dim in layout.observed.dims if dim)
            parameters = NewParameters(self._case, self._entries, dims, request.seed)
        self._parameters = parameters
        self._effects = self._find_effects()

    def parts(self, density: Pointwise) -> Iterator[Part]:
        if not density.present.any():
            return
        graph = self._entries if density is self._layout.entries else self._graph(density)
        for is_held_out in (False, True):
            left = density.present & (self._layout.is_held_out == is_held_out)
            for effect in self._effects:
                own = left & (effect.owned >= 0).reshape(left.shape)
                if own.any() and (integrated := self._integrated(graph.narrowed(own), effect)):
                    yield Part(integrated, is_held_out or self._is_new)
                    left = left & ~own
            if left.any():
                yield Part(
                    self._likelihood(graph.narrowed(left), None), is_held_out or self._is_new
                )

    def _graph(self, density: Pointwise) -> DensityGraph:
        return DensityGraph(density, self._layout.observed.filled, self._request.compile_kwargs)

    def _find_effects(self) -> Sequence[Effect]:
        layout, density = self._layout, self._request.density
        is_wanted = (layout.is_held_out & (density != "posterior_mean")) | (
            density == "loo" or self._is_new
        )
        # With everything in one score, all the parameters would be its own.
        is_all_in_one = is_wanted.size == 1 < layout.observed.data.size and not self._is_new
        if is_all_in_one or not is_wanted.any() or len({d.value for d in layout.densities}) > 1:
            return []
        is_scored = np.any([each.present for each in layout.densities], axis=0)
        units = Units(layout.score_of_entry, is_scored & ~layout.is_held_out, np.asarray(is_wanted))
        draws = self._parameters.draws(self._entries.parameters, self._subject)
        fresh = self._parameters.fresh if isinstance(self._parameters, NewParameters) else None
        return find_effects(self._entries, draws, units, self._parameters, fresh)

    def _integrated(self, graph: DensityGraph, effect: Effect) -> ModelLikelihood | None:
        likelihood = self._likelihood(graph, effect)
        assert isinstance(likelihood, CompoundLikelihood)
        if likelihood.log_density() is not None:
            return likelihood.with_peaks_counted()
        warn_not_integrated(effect.parameter.name, "it passes through linear algebra or a loop.")
        return None

    def _likelihood(self, graph: DensityGraph, effect: Effect | None) -> ModelLikelihood:
        layout = self._layout
        draws = self._parameters.draws(graph.parameters, self._subject)
        draws |= effect.prior.draws if effect else {}
        chains = self._parameters.posterior.chains()
        common = graph.name, graph, draws, chains, layout.labels, layout.axes, layout.observed.axes
        if effect is None and layout.members is None:
            return ModelLikelihood(*common)
        return CompoundLikelihood(*common, effect=effect, members=layout.members)
