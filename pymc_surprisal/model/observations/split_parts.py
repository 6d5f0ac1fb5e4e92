"""Split a variable into the parts that share a density: fitted or not, and by random effect."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.effects.conditional_prior import DrawsByInput
from pymc_surprisal.model.effects.find_effects import Units, find_effects, warn_not_integrated
from pymc_surprisal.model.effects.group_likelihood import GroupLikelihood
from pymc_surprisal.model.effects.integrated_likelihood import IntegratedLikelihood
from pymc_surprisal.model.effects.integrated_logp import Effect, as_inputs, plan_priors
from pymc_surprisal.model.effects.new_rows import NewRowDraws
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.model_likelihood import ModelLikelihood
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.model.observations.joint import Layout
from pymc_surprisal.model.observations.outcome import Outcome, OutcomePart, ReadOptions
from pymc_surprisal.stats.over_draws.densities import DENSITIES


def outcome_of(layout: Layout, parameters: ParameterDraws, request: ReadOptions) -> Outcome:
    """Give each of the layout's scores its likelihood."""
    splitter = _Splitter(layout, parameters, request)
    parts = [part for density in layout.densities for part in splitter.parts(density)]
    likelihoods = [part.likelihood for part in parts]
    effects = [each.effects for each in likelihoods if isinstance(each, IntegratedLikelihood)]
    integrated = list(dict.fromkeys(effect.parameter.name for each in effects for effect in each))
    observed = layout.labels.observed if layout.members is None else layout.labels.data
    return Outcome(layout.observed.name, observed, parts, layout.extras, integrated)


class _Splitter:
    def __init__(self, layout: Layout, parameters: ParameterDraws, request: ReadOptions) -> None:
        self._layout, self._request, self._to_score = layout, request, parameters.to_score
        self._subject = f"the likelihood of {layout.observed.name!r}"
        self._entries = self._graph(layout.entries)
        self._is_new = self._to_score.fitted is not None
        if self._is_new:
            dims = tuple(dim for dim in layout.observed.dims if dim)
            parameters = NewRowDraws(self._to_score, self._entries, dims, request.seed)
        self._parameters = parameters
        self._effects = self._find_effects()

    def parts(self, density: Pointwise) -> Iterator[OutcomePart]:
        if not density.present.any():
            return
        graph = self._entries if density is self._layout.entries else self._graph(density)
        wanted = density.present & self._layout.wanted
        for is_out_of_sample in (False, True):
            left = wanted & (self._layout.is_out_of_sample == is_out_of_sample)
            for effects in self._effects:
                own = left & (effects[0].owned >= 0).reshape(left.shape)
                if own.any():
                    integrated = self._integrated(graph.narrowed(own), effects)
                    yield OutcomePart(integrated, is_out_of_sample or self._is_new)
                    left = left & ~own
            if left.any():
                yield OutcomePart(
                    self._likelihood(graph.narrowed(left)), is_out_of_sample or self._is_new
                )

    def _graph(self, density: Pointwise) -> LogpGraph:
        return LogpGraph(density, self._layout.observed.filled, self._request.compile_kwargs)

    def _find_effects(self) -> Sequence[Sequence[Effect]]:
        layout, density = self._layout, DENSITIES[self._request.density]
        is_wanted = layout.is_out_of_sample & (not density.at_posterior_mean)
        is_wanted = is_wanted | (density.leaves_out or self._is_new)
        # With everything in one score, all the parameters would be its own.
        has_one_score = is_wanted.size == 1 and layout.observed.data.size > 1
        is_all_in_one = has_one_score and not self._is_new
        if is_all_in_one or not is_wanted.any() or len({d.value for d in layout.densities}) > 1:
            return []
        is_scored = np.any([each.present for each in layout.densities], axis=0)
        units = Units(
            layout.score_of_entry, is_scored & ~layout.is_out_of_sample, np.asarray(is_wanted)
        )
        draws = self._parameters.draws(self._entries.parameters, self._subject)
        fresh = self._parameters.fresh if isinstance(self._parameters, NewRowDraws) else None
        return find_effects(self._entries, draws, units, self._parameters, fresh)

    def _integrated(self, graph: LogpGraph, effects: Sequence[Effect]) -> ModelLikelihood:
        """Integrate out as many of the effects, in order, as can be varied one unit at a time."""
        draws = self._draws(graph, effects)
        priors = plan_priors(effects, draws)
        if priors and graph.program(draws, candidate=False, effects=as_inputs(effects)):
            likelihood = self._likelihood(graph, effects, priors)
            assert isinstance(likelihood, IntegratedLikelihood)
            return likelihood.tuned()
        last = effects[-1].parameter
        warn_not_integrated(last.name, "an effect passes through linear algebra or a loop.")
        others = [effect for effect in effects if effect.parameter is not last]
        return self._integrated(graph, others) if others else self._likelihood(graph)

    def _draws(self, graph: LogpGraph, effects: Sequence[Effect]) -> DrawsByInput:
        draws = self._parameters.draws(graph.parameters, self._subject)
        for effect in effects:
            draws |= effect.prior.draws
        return draws

    def _likelihood(
        self, graph: LogpGraph, effects: Sequence[Effect] = (), priors: Sequence[Program] = ()
    ) -> ModelLikelihood:
        layout, draws = self._layout, self._draws(graph, effects)
        chains = self._parameters.posterior.chains()
        common = graph.name, graph, draws, chains, layout.labels, layout.axes, layout.observed.axes
        if layout.members is not None:
            return GroupLikelihood(*common, effects=effects, priors=priors, members=layout.members)
        if effects:
            return IntegratedLikelihood(*common, effects=effects, priors=priors)
        return ModelLikelihood(*common)
