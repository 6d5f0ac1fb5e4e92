"""Split a variable into the parts that share a density: fitted or not, and by random effect."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_surprisal.model.effects.find_effects import (
    Effect,
    Units,
    find_effects,
    warn_not_integrated,
)
from pymc_surprisal.model.effects.integrated_likelihood import IntegratedLikelihood
from pymc_surprisal.model.effects.new_rows import NewRowDraws
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.model_likelihood import ModelLikelihood
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.model.observations.joint import Layout
from pymc_surprisal.model.observations.outcome import Outcome, OutcomePart, ReadOptions


def outcome_of(layout: Layout, parameters: ParameterDraws, request: ReadOptions) -> Outcome:
    """Give each of the layout's scores its likelihood."""
    splitter = _Splitter(layout, parameters, request)
    parts = [part for density in layout.densities for part in splitter.parts(density)]
    likelihoods = [part.likelihood for part in parts]
    effects = [each.effect for each in likelihoods if isinstance(each, IntegratedLikelihood)]
    integrated = list(dict.fromkeys(effect.parameter.name for effect in effects if effect))
    return Outcome(layout.observed.name, layout.labels.observed, parts, layout.extras, integrated)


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
        for is_out_of_sample in (False, True):
            left = density.present & (self._layout.is_out_of_sample == is_out_of_sample)
            for effect in self._effects:
                own = left & (effect.owned >= 0).reshape(left.shape)
                if own.any() and (integrated := self._integrated(graph.narrowed(own), effect)):
                    yield OutcomePart(integrated, is_out_of_sample or self._is_new)
                    left = left & ~own
            if left.any():
                yield OutcomePart(
                    self._likelihood(graph.narrowed(left), None), is_out_of_sample or self._is_new
                )

    def _graph(self, density: Pointwise) -> LogpGraph:
        return LogpGraph(density, self._layout.observed.filled, self._request.compile_kwargs)

    def _find_effects(self) -> Sequence[Effect]:
        layout, density = self._layout, self._request.density
        is_wanted = (layout.is_out_of_sample & (density != "posterior_mean")) | (
            density == "loo" or self._is_new
        )
        # With everything in one score, all the parameters would be its own.
        is_all_in_one = is_wanted.size == 1 < layout.observed.data.size and not self._is_new
        if is_all_in_one or not is_wanted.any() or len({d.value for d in layout.densities}) > 1:
            return []
        is_scored = np.any([each.present for each in layout.densities], axis=0)
        units = Units(
            layout.score_of_entry, is_scored & ~layout.is_out_of_sample, np.asarray(is_wanted)
        )
        draws = self._parameters.draws(self._entries.parameters, self._subject)
        fresh = self._parameters.fresh if isinstance(self._parameters, NewRowDraws) else None
        return find_effects(self._entries, draws, units, self._parameters, fresh)

    def _integrated(self, graph: LogpGraph, effect: Effect) -> ModelLikelihood | None:
        likelihood = self._likelihood(graph, effect)
        assert isinstance(likelihood, IntegratedLikelihood)
        if likelihood.log_density() is not None:
            return likelihood.with_peaks_counted()
        warn_not_integrated(effect.parameter.name, "it passes through linear algebra or a loop.")
        return None

    def _likelihood(self, graph: LogpGraph, effect: Effect | None) -> ModelLikelihood:
        layout = self._layout
        draws = self._parameters.draws(graph.parameters, self._subject)
        draws |= effect.prior.draws if effect else {}
        chains = self._parameters.posterior.chains()
        common = graph.name, graph, draws, chains, layout.labels, layout.axes, layout.observed.axes
        if effect is None and layout.members is None:
            return ModelLikelihood(*common)
        return IntegratedLikelihood(*common, effect=effect, members=layout.members)
