"""From the name of an effect to its posterior mean, and its z."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import prod

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import depends_on, op_of, substitute
from pymc_surprisal.messages import DensityWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.effects.by_element import as_density, program_of
from pymc_surprisal.model.effects.conditional_prior import DrawsByInput
from pymc_surprisal.model.effects.effect_parts import EffectParts, find_parts, slope_of
from pymc_surprisal.model.effects.normal_marginal import (
    NORMAL_PRIORS,
    marginal_moments,
    variances_by_element,
)
from pymc_surprisal.model.effects.prior_cdf import UnsuitablePrior, tails_of
from pymc_surprisal.model.effects.transformed_prior import prior_as_sampled
from pymc_surprisal.model.inputs.posterior import MissingDraws, Posterior
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.inputs.set_data import fitted_data
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.variables.coords import labelled
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.protocols import Tiles
from pymc_surprisal.stats.z_scores import normal_scores, unshrunk
from pymc_surprisal.utils.parallel.chunks import batches, whole_block

_BLOCK_VALUES = 2**20
# A variable that an effect is scored given is pointed out if it has a z beyond this itself.
_FAR_OUT = 4.0


class EffectReader:
    """Reads the effects of one fit."""

    def __init__(self, fit: FittedModel) -> None:
        self._model, self._group = fit.model, fit.groups["posterior"]
        # The draws belong to the fitted data, whatever the model has been given since.
        self._value_graphs = ValueGraphs(fit.model, data=fitted_data(fit.model, fit.groups))
        self._posterior = Posterior(self._group, self._value_graphs.coords)
        self._stored_in_place = [] if fit.bambi_model is None else bambi.stored_effects(fit.model)
        self.n_draws = len(self._posterior.chains())

    def read(self, name: str) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the effect's posterior mean and its z."""
        effect = self._model.named_vars[name]
        value, shape = self._value_graphs.value(effect), self._shape(effect)
        parts = self._parts(effect, value)
        z = self._z(effect, value, parts.own)
        tiles = self._tiles(effect, value, shape)
        mean = np.concatenate([tiles(piece).mean(axis=1) for piece in self._pieces(z.size)])
        if undefined := np.count_nonzero(np.isnan(z)):
            warn(
                f"The prior of {name!r} is undefined at some draws of {undefined:,} elements, so "
                "their scores are NaN. Check that the posterior comes from this model.",
                DensityWarning,
            )
        self._warn_of_potentials(effect, parts.own)
        for x in parts.shared:
            self._warn_if_unusual(effect, x)
        return self._label(effect, mean.reshape(shape)), self._label(effect, z.reshape(shape))

    def _parts(self, effect: Variable, value: Variable) -> EffectParts:
        inputs = list(explicit_graph_inputs(value))
        if effect in self._model.free_RVs:
            return EffectParts(inputs, [])
        if effect in self._stored_in_place:
            return EffectParts([x for x in inputs if x.name == f"{effect.name}_offset"], [])
        example = {x: self._example(x) for x in inputs}
        return find_parts(effect.name, value, example, list(filter(self._is_bounded, inputs)))

    def _example(self, x: Variable) -> np.ndarray:
        """Return a value of an input. An indicator is 1 if it ever is, so that it hides nothing."""
        if x.name not in self._posterior:
            return np.full(self._shape(x), 0.5).astype(x.dtype)
        draws = self._draws_of(x)
        return np.array(draws[..., 0] if "float" in x.dtype else draws.max(axis=-1), x.dtype)

    def _is_bounded(self, x: Variable) -> bool:
        rv = self._model[x.name]
        is_zero_sum = isinstance(op_of(self._value_graphs.distribution(rv)), ZeroSumNormalRV)
        return self._model.rvs_to_transforms[rv] is not None and not is_zero_sum

    def _z(self, effect: Variable, value: Variable, parts: Sequence[Variable]) -> np.ndarray:
        """Return the flat z, from each element's draws on the standard Normal scale."""
        [x, *others], shape = parts, self._shape(effect)
        slope = slope_of(value, x) if not others and self._shape(x) == shape else None
        if slope is None:
            standardised = self._by_normal_marginal(effect, value, parts)
        else:
            standardised = self._by_cdf(effect, x, slope)
        return np.concatenate([unshrunk(standardised(each)) for each in self._pieces(prod(shape))])

    def _by_cdf(self, effect: Variable, x: Variable, slope: Variable) -> Tiles:
        """Standardise an effect that shifts and scales ``x`` by the CDF of that one's prior."""
        below, above = tails_of(effect.name, self._prior(effect, x), x)
        # A negative factor turns a high value into a low effect.
        tails = pt.switch(slope < 0, above, below), pt.switch(slope < 0, below, above)
        low, high = (self._tiles(effect, tail, self._shape(effect)) for tail in tails)
        return lambda elements: normal_scores(low(elements), high(elements))

    def _by_normal_marginal(
        self, effect: Variable, value: Variable, parts: Sequence[Variable]
    ) -> Tiles:
        """Standardise an effect that is linear in its parts by each element's mean and variance."""
        priors, shape = self._normal_priors(effect, parts), self._shape(effect)
        shapes = {value: shape} | {x: self._shape(x) for x in parts}
        mean, weights, variance = marginal_moments(value, priors, shapes)
        deviations = self._tiles(effect, value - mean, shape)
        graph = as_density(variance[None], (1,))
        draws = self._draws(effect, [x for x in graph.parameters if x is not weights])
        variances = variances_by_element(
            partial(_variances, graph, weights, draws),
            prod(shape),
            self.n_draws,
            is_smooth=all("float" in x.dtype for x in draws),
        )

        def standardised(elements: np.ndarray) -> np.ndarray:
            spread = variances(elements)  # It is 0 for a fixed element, such as a reference level.
            return deviations(elements) / np.sqrt(np.where(spread <= 0, np.inf, spread))

        return standardised

    def _normal_priors(
        self, effect: Variable, parts: Sequence[Variable]
    ) -> dict[Variable, Variable]:
        priors = {x: self._prior(effect, x) for x in parts}
        for x, prior in priors.items():
            if not isinstance(op_of(prior), NORMAL_PRIORS):
                problem = f"has the prior {compat.distribution_name(op_of(prior))}"
            elif parents := [other for other in parts if depends_on(prior, other)]:
                problem = f"has {listing(parents)} in its prior"
            else:
                continue
            raise UnsuitablePrior(
                f"score_effects cannot score {effect.name!r}, which combines elements of "
                f"{listing(parts)}. That takes independent Normal, ZeroSumNormal or MvNormal "
                f"variables, and {x.name!r} {problem}. Name the free variable whose elements are "
                "in question."
            )
        return priors

    def _prior(self, effect: Variable, x: Variable) -> Variable:
        rv = self._model[x.name]
        prior = prior_as_sampled(self._value_graphs, rv)
        if prior is None:
            transform = self._model.rvs_to_transforms[rv]
            names = [each.name for each in getattr(transform, "transform_list", [transform])]
            raise UnsuitablePrior(
                f"score_effects cannot score {effect.name!r}: the transform {listing(names)} of "
                f"{x.name!r} changes its prior to one whose CDF is not known, or whose elements "
                "are not independent. Write the constraint as a distribution, such as HalfNormal "
                "for the gaps between ordered values, and name that variable."
            )
        return prior

    def _warn_of_potentials(self, effect: Variable, parts: Sequence[Variable]) -> None:
        own = {self._model[x.name] for x in parts}
        others = [rv for rv in self._model.basic_RVs if rv not in own]
        if names := [p.name for p in self._model.potentials if own & set(ancestors([p], others))]:
            warn(
                f"The Potential {listing(names)} depends on {effect.name!r}, and is taken for "
                "evidence about it, like data. If it is part of its prior, the scores are wrong: "
                "write that prior as a distribution, such as ZeroSumNormal.",
                DensityWarning,
            )

    def _warn_if_unusual(self, effect: Variable, x: Variable) -> None:
        """Warn if the effect's z leaves out something unusual, since it is scored given ``x``."""
        with suppress(UnsuitablePrior, MissingDraws):
            largest = np.abs(self._z(self._model[x.name], x, [x])).max()
            if largest > _FAR_OUT:
                warn(
                    f"{effect.name!r} is scored given {x.name!r}, whose elements its own share. "
                    f"One of those is {largest:.0f} sd out in its prior, which the z of "
                    f"{effect.name!r} does not show. Add {x.name!r} to var_names to see which.",
                    DensityWarning,
                )

    def _tiles(self, effect: Variable, output: Variable, shape: tuple[int, ...]) -> Tiles:
        """Prepare the function from an effect's elements to the draws of a graph shaped like it."""
        if effect in self._stored_in_place:
            output = self._in_stored_terms(effect, output)
        graph = as_density(output, shape)
        program = program_of(graph, self._draws(effect, graph.parameters))
        return program.at_draws(range(self.n_draws), np.arange(prod(shape)), lambda: None)

    def _in_stored_terms(self, effect: Variable, output: Variable) -> Variable:
        """Replace the offsets of a Bambi term, which are not stored, by the term over its scale."""
        value = self._value_graphs.value(effect)
        [offset] = self._parts(effect, value).own
        stored = offset.type(effect.name)
        [scale] = substitute([slope_of(value, offset)], {offset: stored})
        return substitute([output], {offset: stored / scale})[0]

    def _draws(self, effect: Variable, inputs: Sequence[Variable]) -> DrawsByInput:
        if absent := [x.name for x in inputs if x.name not in self._posterior]:
            raise MissingDraws(
                f"The posterior lacks {listing(absent)}, which scoring {effect.name!r} needs. Pass "
                "the model that was sampled, and do not leave free variables out of pm.sample's "
                "`var_names`."
            )
        return {x: self._draws_of(x) for x in inputs}

    def _draws_of(self, x: Variable) -> np.ndarray:
        return self._posterior.draws(self._value_graphs.parameter(self._model[x.name]))

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        return self._value_graphs.parameter(self._model[variable.name]).shape

    def _pieces(self, size: int) -> list[np.ndarray]:
        per_piece = max(_BLOCK_VALUES // self.n_draws, 1)
        return [np.array(piece) for piece in batches(range(size), per_piece)]

    def _label(self, effect: Variable, values: np.ndarray) -> xr.DataArray:
        """Label from the model, and add what the user has attached to the posterior's dims."""
        array = labelled(
            effect.name, values, self._value_graphs.dims(effect), self._value_graphs.coords
        )
        for name, coord in self._group.coords.items():
            if name not in array.coords and coord.dims and set(coord.dims) <= set(array.dims):
                array.coords[name] = coord.reindex_like(array).variable.to_base_variable()
        return array


def _variances(
    graph: LogpGraph,
    weights: Variable,
    draws: DrawsByInput,
    elements: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Evaluate the variance of a weighted sum, as (elements, chosen draws), one weight being 1."""
    shape, found = weights.type.shape, []
    pairs = np.stack(np.meshgrid(elements, chosen, indexing="ij")).reshape(2, -1)
    per_batch = max(_BLOCK_VALUES // (prod(shape) + sum(x[..., 0].size for x in draws.values())), 1)
    for batch in batches(range(pairs.shape[1]), per_batch):
        element, draw = pairs[:, batch]
        inputs = {x: values[..., draw] for x, values in draws.items()}
        inputs[weights] = (np.arange(prod(shape)).reshape(*shape, 1) == element).astype(float)
        found.append(whole_block(program_of(graph, inputs), np.arange(1), range(len(batch)))[0])
    return np.concatenate(found).reshape(len(elements), len(chosen))
