"""Split a variable into the parts that share a density: fitted or not, and by own effect."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_surprisal.fit.parameters import Parameters
from pymc_surprisal.latent.compound import CompoundLikelihood
from pymc_surprisal.latent.ownership import Effect, Units, find_effects, warn_not_integrated
from pymc_surprisal.latent.renewal import NewParameters
from pymc_surprisal.likelihood.density_graph import DensityGraph
from pymc_surprisal.likelihood.from_model import ModelLikelihood
from pymc_surprisal.likelihood.pointwise import Pointwise
from pymc_surprisal.targets.layouts import Layout
from pymc_surprisal.targets.records import Part, Request, Target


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
