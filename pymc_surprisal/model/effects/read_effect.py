"""From the name of an effect to its draws on the standard Normal scale, and its posterior mean."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import SpecifyShape

from pymc_surprisal.graph.rewrite import depends_on, op_of, substitute
from pymc_surprisal.messages import DensityWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.effects.prior_cdf import Sides, sides_of
from pymc_surprisal.model.inputs.posterior import Posterior
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.inputs.set_data import fitted_data
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.model.variables.coords import labelled
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.protocols import Tiles
from pymc_surprisal.stats.z_scores import normal_scores, unshrunk
from pymc_surprisal.utils.parallel.chunks import batches

_BLOCK_VALUES = 2**20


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
        shape = self._value_graphs.parameter(effect).shape
        value, below, above = (self._tiles(name, x, shape) for x in self._graphs(effect, shape))
        mean, z = np.empty((2, np.prod(shape, dtype=int)))
        for piece in batches(range(mean.size), max(_BLOCK_VALUES // self.n_draws, 1)):
            observations = np.array(piece)
            mean[observations] = value(observations).mean(axis=1)
            z[observations] = unshrunk(normal_scores(below(observations), above(observations)))
        if undefined := np.count_nonzero(np.isnan(z)):
            warn(
                f"The prior of {name!r} is undefined at some draws of {undefined:,} elements, so "
                "their scores are NaN. Check that the posterior comes from this model.",
                DensityWarning,
            )
        return self._label(effect, mean.reshape(shape)), self._label(effect, z.reshape(shape))

    def _graphs(self, effect: Variable, shape: tuple[int, ...]) -> list[Variable]:
        """The effect's value, and the log-probabilities below and above it."""
        rv, slope = self._source(effect, shape)
        self._warn_of_potentials(effect, rv)
        x, value = self._plain(rv), self._value_graphs.value(effect)
        prior, transform = self._value_graphs.distribution(rv), self._model.rvs_to_transforms[rv]
        graphs = [value, *_oriented(sides_of(effect.name, prior, x, transform), slope)]
        if effect not in self._stored_in_place:
            return graphs
        stored = x.type(effect.name)
        return substitute(graphs, {x: stored / substitute([slope], {x: stored})[0]})

    def _source(self, effect: Variable, shape: tuple[int, ...]) -> tuple[Variable, Variable]:
        """The one free variable behind an effect, and the factor that scales it."""
        value = self._value_graphs.value(effect)
        alike = [rv for rv in self._model.free_RVs if rv.ndim == effect.ndim]
        slopes = {rv: slope_of(value, self._plain(rv)) for rv in alike}
        found = [rv for rv in alike if slopes[rv] is not None]
        found = [rv for rv in found if self._value_graphs.parameter(rv).shape == shape]
        if len(found) > 1:  # Scales are positive, so they have a transform, as in a horseshoe.
            found = [rv for rv in found if self._model.rvs_to_transforms[rv] is None] or found
        if len(found) == 1:
            return found[0], slopes[found[0]]
        problem = (
            f"combines the free variables {listing(found)}"
            if found
            else "does not just shift and scale a free variable of its shape"
        )
        raise ValueError(
            f"score_effects cannot score {effect.name!r}, which {problem}. Name the free variable "
            "whose elements are in question."
        )

    def _plain(self, rv: Variable) -> Variable:
        """The input that stands for a free variable."""
        [x] = explicit_graph_inputs(self._value_graphs.value(rv))
        return x

    def _warn_of_potentials(self, effect: Variable, rv: Variable) -> None:
        others = [other for other in self._model.basic_RVs if other is not rv]
        if names := [p.name for p in self._model.potentials if rv in ancestors([p], others)]:
            warn(
                f"The Potential {listing(names)} depends on {effect.name!r}, and is taken for "
                "evidence about it, like data. If it is part of its prior, the scores are wrong: "
                "write that prior as a distribution, such as ZeroSumNormal.",
                DensityWarning,
            )

    def _tiles(self, name: str, output: Variable, shape: tuple[int, ...]) -> Tiles:
        """Plan a graph with one value for each element, as if it were a log-density of no data."""
        unused, present = pt.TensorType("float64", shape)(name), np.ones(shape, dtype=bool)
        pointwise = Pointwise(unused, output, unused, tuple(range(len(shape))), present)
        graph = LogpGraph(pointwise, np.zeros(shape, unused.dtype), {})
        if absent := [x.name for x in graph.parameters if x.name not in self._posterior]:
            raise ValueError(
                f"The posterior lacks {listing(absent)}, which scoring {name!r} needs. Pass the "
                "model that was sampled, and do not leave free variables out of pm.sample's "
                "`var_names`."
            )
        draws = {x: self._draws_of(x.name) for x in graph.parameters}
        program = graph.program(draws, candidate=False, mark_invalid=True)
        assert program is not None
        return program.at_draws(range(self.n_draws), np.arange(present.size), lambda: None)

    def _draws_of(self, name: str) -> np.ndarray:
        return self._posterior.draws(self._value_graphs.parameter(self._model.named_vars[name]))

    def _label(self, effect: Variable, values: np.ndarray) -> xr.DataArray:
        """Label from the model, and add what the user has attached to the posterior's dims."""
        array = labelled(
            effect.name, values, self._value_graphs.dims(effect), self._value_graphs.coords
        )
        for name, coord in self._group.coords.items():
            if name not in array.coords and coord.dims and set(coord.dims) <= set(array.dims):
                array.coords[name] = coord.reindex_like(array).variable.to_base_variable()
        return array


def _oriented(sides: Sides, slope: Variable) -> Sides:
    """A negative factor turns a high value into a low effect."""
    below, above = sides
    return pt.switch(slope < 0, above, below), pt.switch(slope < 0, below, above)


def slope_of(output: Variable, x: Variable) -> Variable | None:
    """Return b if the output is a + b x element by element, with a and b free of x.

    A running sum counts as its terms, since those are the steps of a random walk.
    """
    if output is x:
        return pt.ones_like(x)
    inputs = output.owner.inputs if output.owner else []
    carriers = [position for position, each in enumerate(inputs) if depends_on(each, x)]
    if len(carriers) != 1 or (slope := slope_of(inputs[carriers[0]], x)) is None:
        return None
    factors = _factors(op_of(output), inputs, carriers[0])
    return None if factors is None else pt.mul(slope, *factors)


def _factors(op: Any, inputs: list[Variable], position: int) -> list[Any] | None:
    """What an operation multiplies one of its inputs by. None if it does more than that."""
    others = inputs[:position] + inputs[position + 1 :]
    if isinstance(op, scalar.Mul):
        return others
    if isinstance(op, scalar.TrueDiv):
        return None if position else [1 / others[0]]
    if isinstance(op, scalar.Neg) or (isinstance(op, scalar.Sub) and position):
        return [-1]
    keeps_values = (
        isinstance(op, scalar.Add | scalar.Sub | scalar.Identity | ViewOp | SpecifyShape)
        or (isinstance(op, scalar.Cast) and op.o_type.dtype.startswith("float"))
        # By name, because importing these warns that they are experimental.
        or type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor")
        or (isinstance(op, CumOp) and op.mode == "add")
        or (isinstance(op, DimShuffle) and list(op.new_order) == list(range(inputs[0].ndim)))
    )
    return [1] if keeps_values else None
