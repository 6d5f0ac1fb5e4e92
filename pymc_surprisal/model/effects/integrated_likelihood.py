"""The likelihood of observations or groups that are not scored by the model's logp alone."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.forward_sample import sample
from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.model.effects.conditional_prior import Draws
from pymc_surprisal.model.effects.find_effects import Effect
from pymc_surprisal.model.effects.integrated_logp import Marginal
from pymc_surprisal.model.likelihood.model_likelihood import ModelLikelihood
from pymc_surprisal.stats.over_effect.find_peaks import Search
from pymc_surprisal.stats.over_effect.trapezoid import NOISE
from pymc_surprisal.utils.parallel.chunks import whole_block

_PILOT_DRAWS = 16
_SAME_LOG_DENSITY = 1e-3
# Other nodes may move the integral of a function that is not smooth by this much.
_AS_BY_A_KINK = 8e-3


@dataclass(frozen=True)
class IntegratedLikelihood(ModelLikelihood):
    """See ``integrals.paired.Replicable``."""

    effect: Effect | None = None
    search: Search = Search.ONE
    members: np.ndarray | None = None
    """For groups made by keys: the flat position in the data of each one's numbers, or -1."""

    @property
    def noise(self) -> float:
        return NOISE if self._has_real_effect else 0

    def log_density(self, *, mark_invalid: bool = False) -> Any:
        return self._density(self.draws, candidate=False, mark_invalid=mark_invalid)

    def candidate_density(self) -> Any:
        return self._density(self.draws, candidate=True) if super().candidate_density() else None

    def elliptical_rows(self) -> None:
        return None

    def simulator(self, seed: int) -> NoReturn:
        raise AssumedUnavailable(f"{self.name!r} is simulated in pairs.")

    def label_numbers(self, values: np.ndarray) -> xr.DataArray:
        if self.members is None:
            return super().label_numbers(values)
        full = np.full(self.members.shape, np.nan)
        full[self.observations] = values
        shown = self.labels.data
        return shown.copy(data=np.where(shown.isnull(), np.nan, full.reshape(shown.shape)))

    def with_peaks_counted(self) -> "IntegratedLikelihood":
        """Try each search in a few draws, since the surer ones take several times as long."""
        if not self._has_real_effect:
            return self
        pilot = self.thinned(_PILOT_DRAWS)
        one, two, scan = (replace(pilot, search=search)._at_data() for search in Search)
        if not np.allclose(two, scan, 0, _AS_BY_A_KINK, equal_nan=True):
            return replace(self, search=Search.SCAN)
        are_same = np.allclose(one, two, 0, _SAME_LOG_DENSITY, equal_nan=True)
        return replace(self, search=Search.ONE if are_same else Search.TWO)

    def replicated(self, chosen: np.ndarray, seed: int) -> tuple[Any, np.ndarray]:
        """Simulate the data once from each chosen draw, with the effect drawn anew."""
        draws = {x: values[..., chosen] for x, values in self.draws.items()}
        pointwise = self.graph.pointwise
        if unknown := [x for x in explicit_graph_inputs(pointwise.replicate) if x not in draws]:
            raise AssumedUnavailable(f"Simulating {self.name!r} needs {listing(unknown)}.")
        try:
            if self.effect:
                draws[self.effect.parameter] = self._with_new_effects(self.effect, draws, seed)
            data = sample(pointwise.replicate, draws, len(chosen), seed + 1)
        except NotImplementedError as error:
            raise AssumedUnavailable(
                f"{self.name!r} has no `random` function to simulate from."
            ) from error
        if data.shape[:-1] != self.graph.data.shape:
            raise AssumedUnavailable(
                f"Simulating {self.name!r} gives shape {data.shape[:-1]}, but its data have shape "
                f"{self.graph.data.shape}."
            )
        return self._density(draws | {pointwise.value: data}, candidate=False), data

    def numbers(self) -> np.ndarray:
        """Return the flat positions in the data of each point's numbers."""
        if self.members is not None:
            return self.members[self.observations]
        data, axes = self.graph.data, self.graph.pointwise.axes
        numbers = np.moveaxis(np.arange(data.size).reshape(data.shape), axes, range(len(axes)))
        return numbers.reshape(self.graph.pointwise.present.size, -1)[self.observations]

    def _at_data(self) -> np.ndarray:
        return whole_block(self.log_density(), self.observations, range(self.n_draws))

    def _with_new_effects(self, effect: Effect, draws: Draws, seed: int) -> np.ndarray:
        drawn = draws[effect.parameter]
        is_own = np.isin(np.arange(drawn[..., 0].size), effect.owned[self.observations])
        new = sample(effect.prior.rv, draws, drawn.shape[-1], seed)
        return np.where(is_own.reshape(*drawn.shape[:-1], 1), new, drawn)

    def _density(self, draws: Draws, **options: Any) -> Any:
        if self.effect is None:
            return self.graph.program(draws, **options)
        own = self.effect.parameter, self.effect.owned
        program = self.graph.program(draws, effect=own, **options)
        return program and Marginal(program, self.effect.prior, draws, self.search)

    @property
    def _has_real_effect(self) -> bool:
        return self.effect is not None and "float" in self.effect.parameter.dtype

    @property
    def _is_univariate(self) -> bool:
        return self.members is None and super()._is_univariate
