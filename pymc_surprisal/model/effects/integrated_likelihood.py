"""The likelihood of observations or groups, with their random effects integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.messages import AssumedUnavailable, DensityWarning, listing, warn
from pymc_surprisal.model.effects.by_element import ElementSampler
from pymc_surprisal.model.effects.conditional_prior import DrawsByInput
from pymc_surprisal.model.effects.integrated_logp import Effect, Marginal, as_inputs
from pymc_surprisal.model.likelihood.model_likelihood import ModelLikelihood
from pymc_surprisal.stats.over_effect.effect_integrals import Quadrature
from pymc_surprisal.stats.over_effect.find_peaks import Search
from pymc_surprisal.stats.over_effect.gauss_hermite import ORDERS
from pymc_surprisal.stats.over_effect.trapezoid import NOISE
from pymc_surprisal.utils.parallel.chunks import whole_block

_PILOT_DRAWS = 16
# Two searches use different nodes, which shifts a log integral by up to the first of these, and at
# a kink by up to the second. A larger gap means a missed peak.
_SAME_PEAKS_ATOL, _MISSED_PEAK_ATOL = 1e-3, 8e-3
# What more Gauss-Hermite nodes may change in a log integral: if the integrand is a Normal density,
# if there are enough nodes, and before the user is warned.
_EXACT_ATOL, _ENOUGH_NODES_ATOL, _FAILED_ATOL = 1e-6, 3e-3, 0.03
# An integral over y needs its total to four digits, also at values that the pilot has not seen.
_ORDER_FOR_CANDIDATES = {2: 13, 3: 9, 4: 7}


@dataclass(frozen=True)
class IntegratedLikelihood(ModelLikelihood):
    """See ``simulate_groups.Replicable``. With no effects, it is the model's own log-density."""

    effects: Sequence[Effect] = ()
    priors: Sequence[Program] = ()
    """As ``plan_priors`` returns them."""
    quadrature: Quadrature = Quadrature()  # noqa: RUF009 (it is frozen)

    @property
    def noise(self) -> float:
        return NOISE if self._n_real_effects else 0

    def log_density(self, *, mark_invalid: bool = False) -> Any:
        return self._density(self.draws, candidate=False, mark_invalid=mark_invalid)

    def candidate_density(self) -> Any:
        if not super().candidate_density():
            return None
        order = self.quadrature.order
        if order > 1 or self.mixes_masses_with_densities():
            order = max(order, _ORDER_FOR_CANDIDATES.get(self._n_real_effects, 1))
        return self._with(order=order)._density(self.draws, candidate=True)

    def elliptical_rows(self) -> None:
        """Return None, since rows that are mixed over an effect need not be elliptical."""

    def simulator(self, seed: int) -> NoReturn:
        """Refuse, since the model's simulator keeps the fitted effects. See ``replicated``."""
        raise AssumedUnavailable(f"{self.name!r} is simulated in pairs.")

    def tuned(self) -> Self:
        """Return the cheapest quadrature that agrees with the surer ones in a few draws."""
        if not self._n_real_effects:
            return self
        pilot = self.thinned(_PILOT_DRAWS)
        if self._n_real_effects > 1:
            pilot = pilot._with(order=pilot._enough_nodes())
        found = {search: pilot._with(search=search)._at_data() for search in Search}
        pilot = pilot._with(search=_enough_search(*found.values()))
        if self._n_real_effects == 1:
            gaps = _gaps(found[pilot.quadrature.search], pilot._with(is_smooth=True)._at_data())
            pilot = pilot._with(is_smooth=bool(gaps.max() <= NOISE))
        return replace(self, quadrature=pilot.quadrature)

    def replicated(self, chosen: np.ndarray, seed: int) -> tuple[Any, np.ndarray]:
        """Simulate these observations once from each chosen draw, with their effects drawn anew.

        The data are (*their shape, chosen), and hold zeros for the other observations.
        """
        draws = {x: values[..., chosen] for x, values in self.draws.items()}
        pointwise = self.graph.pointwise
        if unknown := [x for x in explicit_graph_inputs(pointwise.replicate) if x not in draws]:
            raise AssumedUnavailable(f"Simulating {self.name!r} needs {listing(unknown)}.")
        # Parents come last among the effects, and have to be drawn first.
        parameters = dict.fromkeys(effect.parameter for effect in reversed(self.effects))
        dtype = np.result_type(pointwise.replicate.dtype, self.graph.data.dtype)
        data, numbers = np.zeros((*self.graph.data.shape, len(chosen)), dtype), self.numbers()
        try:
            for number, parameter in enumerate(parameters):
                own_seed = seed + 2 * number
                draws[parameter] = self._with_new_effects(parameter, draws, own_seed)
            self._samplers[pointwise.value].fill(data, numbers[numbers >= 0], draws, seed + 1)
        except NotImplementedError as error:
            raise AssumedUnavailable(
                f"{self.name!r} has no `random` function to simulate from."
            ) from error
        return self._density(draws | {pointwise.value: data}, candidate=False), data

    @property
    def data_size(self) -> int:
        return self.graph.data.size

    @cached_property
    def _samplers(self) -> dict[Variable, ElementSampler]:
        """Those of the data, and of each parameter that holds effects."""
        pointwise = self.graph.pointwise
        data = ElementSampler(self.name, pointwise.replicate, self.graph.data.shape)
        priors = {effect.parameter: effect.prior for effect in self.effects}
        return {pointwise.value: data} | {
            x: ElementSampler(x.name, prior.rv, prior.value.type.shape)
            for x, prior in priors.items()
        }

    def _enough_nodes(self) -> int:
        """Return the first order that the next one confirms. Warn if even the last is far off."""
        order, *higher = ORDERS[self._n_real_effects]
        found = self._with(order=order)._at_data()
        for next_order in higher:
            better = self._with(order=next_order)._at_data()
            gaps = _gaps(found, better)
            if gaps.max() <= (_EXACT_ATOL if order == 1 else _ENOUGH_NODES_ATOL):
                return order
            order, found = next_order, better
        if count := np.count_nonzero(gaps.mean(axis=1) > _FAILED_ATOL):
            names = dict.fromkeys(effect.parameter for effect in self.effects)
            warn(
                f"The integral over {listing(names)} does not settle for {count:,} scores of "
                f"{self.name!r}: more nodes still move a surprisal by {gaps.mean(axis=1).max():.2g}"
                ". Several effects can be integrated together if they are roughly Normal given "
                "the data, which heavy tails or a kink in their prior or the likelihood can "
                "prevent. Use Normal ones, or ask `score_effects` which effect is unusual.",
                DensityWarning,
            )
        return order

    def _with(self, **changes: Any) -> Self:
        return replace(self, quadrature=replace(self.quadrature, **changes))

    def _at_data(self) -> np.ndarray:
        return whole_block(self.log_density(), self.observations, range(self.n_draws))

    def _with_new_effects(self, parameter: Variable, draws: DrawsByInput, seed: int) -> np.ndarray:
        """Return a parameter's draws, with the elements that are effects taken from the prior."""
        effects = [effect for effect in self.effects if effect.parameter is parameter]
        prior, drawn = effects[0].prior, draws[parameter]
        owned = np.stack([effect.owned[self.observations] for effect in effects])
        rows = owned // prior.term_size
        if ((rows[:, None] == rows).sum(axis=0) < prior.term_size).any():
            raise AssumedUnavailable(
                f"Some scores of {self.name!r} have only a part of a row of {parameter.name!r} to "
                "themselves, which cannot be simulated."
            )
        renewed = np.array(drawn, order="C")
        self._samplers[parameter].fill(renewed, np.unique(owned), draws, seed)
        return renewed

    def _density(self, draws: DrawsByInput, **options: Any) -> Any:
        program = self.graph.program(draws, effects=as_inputs(self.effects), **options)
        if program is None or not self.effects:
            return program
        return Marginal(program, self.priors, self.effects, draws, self.quadrature)

    @property
    def _n_real_effects(self) -> int:
        return sum(effect.is_real for effect in self.effects)


def _enough_search(one: np.ndarray, two: np.ndarray, scan: np.ndarray) -> Search:
    """Return the cheapest search that finds all the peaks, from the log integrals of each."""
    if _gaps(two, scan).max() > _MISSED_PEAK_ATOL:
        return Search.SCAN
    return Search.ONE if _gaps(one, two).max() <= _SAME_PEAKS_ATOL else Search.TWO


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return how far two log integrals differ: not at all if both are NaN or the same infinity."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0, gaps)
