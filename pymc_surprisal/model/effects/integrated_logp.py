"""A log-density in which the random effects of each observation or group are integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.rewrite import substitute
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.effects.conditional_prior import DrawsByInput, Prior
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.protocols import Checkpoint, Tiles
from pymc_surprisal.stats.over_effect.effect_integrals import (
    EffectRange,
    EffectTile,
    LogTerm,
    Quadrature,
)
from pymc_surprisal.stats.over_effect.find_peaks import Search

_MASS_DRAWS = 8
# An integral holds a dozen arrays of a tile's size for each effect. Tiles that are smaller than
# this makes them lose more to Python than they gain from the cache.
_VALUES_PER_EFFECT = 2


@dataclass(frozen=True)
class Effect:
    """One element of a parameter for each of some units, which are observations or groups."""

    parameter: Variable
    prior: Prior
    owned: np.ndarray
    """The flat position of each unit's element, or -1."""

    @property
    def is_real(self) -> bool:
        return "float" in self.parameter.dtype


def as_inputs(effects: Sequence[Effect]) -> list[tuple[Variable, np.ndarray]]:
    """Return effects in the form in which a ``Program`` takes them."""
    return [(effect.parameter, effect.owned) for effect in effects]


def plan_priors(effects: Sequence[Effect], draws: DrawsByInput) -> list[Program] | None:
    """Plan each unit's log prior: of each discrete effect, and then of all the real ones."""
    stages = [[effect] for effect in effects if not effect.is_real]
    stages.append([effect for effect in effects if effect.is_real])
    programs = [_plan_prior(stage, draws) for stage in stages if stage]
    return None if None in programs else [each for each in programs if each]


def _plan_prior(effects: Sequence[Effect], draws: DrawsByInput) -> Program | None:
    """Plan the sum of the priors' terms that hold a unit's effects, each term counted once."""
    present, logps = effects[0].owned >= 0, []
    for number, effect in enumerate(effects):
        prior, is_first = effect.prior, present.copy()
        terms = np.maximum(effect.owned, 0) // prior.term_size
        for earlier in effects[:number]:
            if earlier.parameter is effect.parameter:
                is_first &= earlier.owned // prior.term_size != terms
        if is_first.any():
            [logp] = substitute([prior.logp], {prior.value: effect.parameter})
            logps.append(pt.switch(is_first | ~present, logp.ravel()[terms], 0))
    # It is planned as if it were the log-density of data, of which it uses none.
    unused = pt.TensorType("float64", present.shape)(effects[0].parameter.name)
    pointwise = Pointwise(unused, pt.add(*logps), unused, (0,), present)
    graph = LogpGraph(pointwise, np.zeros(present.shape), {})
    return graph.program(draws, candidate=False, effects=as_inputs(effects))


@dataclass(frozen=True)
class Marginal:
    """See ``protocols.LogDensity``. It takes candidate values if ``likelihood`` does."""

    likelihood: Program
    priors: Sequence[Program]
    effects: Sequence[Effect]
    draws: DrawsByInput
    quadrature: Quadrature

    @property
    def n_draws(self) -> int:
        return self.likelihood.n_draws

    @property
    def values_per_draw(self) -> int:
        return sum(each.values_per_draw for each in (self.likelihood, *self.priors))

    @property
    def values_per_cell(self) -> int:
        sizes = (each.values_per_cell for each in (self.likelihood, *self.priors))
        return max(*sizes, _VALUES_PER_EFFECT * len(self.effects))

    @property
    def values_per_observation(self) -> int:
        return self.likelihood.values_per_observation

    def at_draws(self, draws: range, observations: np.ndarray, checkpoint: Checkpoint) -> Tiles:
        likelihood, *priors = (
            each.with_draws(self.draws).at_draws(draws, observations, checkpoint)
            for each in (self.likelihood, *self.priors)
        )
        ranges = [_ranges(each, self.draws, draws, checkpoint) for each in self.effects]

        def tile(observations: np.ndarray) -> Any:
            integrals = EffectTile(
                likelihood(observations),
                [partial(_without_data, prior(observations)) for prior in priors],
                [each(observations) for each in ranges],
                self.quadrature,
                checkpoint,
                lacks_constant=any(effect.prior.term_size > 1 for effect in self.effects),
            )
            if self.likelihood.candidate:
                return integrals
            return integrals(np.arange(len(observations)))

        return tile


def total_mass(effect: Effect, draws: DrawsByInput) -> np.ndarray | None:
    """Integrate a prior alone, as (units, first draws), to see that it is a proper density.

    The result is None if the prior cannot be evaluated for one element at a time.
    """
    if (prior := _plan_prior([effect], draws)) is None:
        return None
    chosen = range(min(_MASS_DRAWS, draws[effect.parameter].shape[-1]))
    units = np.arange(len(effect.owned))
    integrals = EffectTile(
        lambda rows, *_: np.zeros((len(rows), len(chosen))),
        [partial(_without_data, prior.at_draws(chosen, units, lambda: None)(units))],
        [_ranges(effect, draws, chosen, lambda: None)(units)],
        Quadrature(Search.SCAN),
        lambda: None,
    )
    return np.exp(integrals(units))


def _without_data(prior: LogTerm, rows: np.ndarray, *effects: np.ndarray) -> np.ndarray:
    return prior(rows, None, *effects)


def _ranges(effect: Effect, draws: DrawsByInput, chosen: range, checkpoint: Checkpoint) -> Tiles:
    """Prepare the function from units to their ``EffectRange`` under the chosen draws."""
    prior, owned = effect.prior, effect.owned
    tiles = [
        each and each.with_draws(draws).at_draws(chosen, owned[owned >= 0], checkpoint)
        for each in (prior.centre, prior.lower, prior.upper)
    ]
    values = np.atleast_2d(draws[effect.parameter])[..., chosen.start : chosen.stop]

    def of_units(units: np.ndarray) -> EffectRange:
        elements = owned[units]
        drawn = values[np.unravel_index(elements, values.shape[:-1])]
        drawn = drawn.astype(float) if effect.is_real else drawn
        centre, lower, upper = (each(elements) if each else None for each in tiles)
        centre = drawn if centre is None else centre
        return EffectRange(effect.is_real, drawn, centre, _compact(lower), _compact(upper))

    return of_units


def _compact(bound: np.ndarray | None) -> np.ndarray | None:
    """Keep one column of a bound that is the same in every draw."""
    return bound[:, :1] if bound is not None and (bound == bound[:, :1]).all() else bound
