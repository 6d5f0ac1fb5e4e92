"""The prior of a free variable given its parents, if its elements are independent."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.element_dependencies import elements_behind
from pymc_surprisal.graph.rewrite import depends_on, has_dims, op_of, rewritten, substitute
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import Pointwise
from pymc_surprisal.model.variables.value_graph import ValueGraphs

Draws = Mapping[Variable, np.ndarray]


@dataclass(frozen=True)
class Prior:
    """What an integral over the elements of one parameter needs."""

    rv: Variable
    draws: Draws
    """Those of the parents."""
    log_density: Program
    """It takes trial values."""
    centre: Program | None
    lower: Program | None
    upper: Program | None


def distribution_of(to_score: DataToScore, name: str) -> Variable | None:
    """Return a parameter's distribution, unless its elements are tied to each other by design."""
    model, value_graphs = to_score.fit.model, to_score.value_graphs
    if (variable := model.named_vars.get(name)) is None:
        return None
    if variable not in model.free_RVs:
        return _bambi_effect(ValueGraphs(model), variable)
    rv = value_graphs.distribution(variable)
    if not hasattr(op_of(rv), "ndim_supp"):
        return None
    # Another transform, such as `ordered`, is a constraint that the logp does not show.
    is_default = type(model.rvs_to_transforms[variable]) in (
        type(None),
        type(compat.default_transform(rv)),
    )
    return rv if is_default or has_dims(variable) else None


def independent_prior(name: str, example: np.ndarray, parameters: ParameterDraws) -> Prior | None:
    """Plan the prior, or return None unless each element has a log-density of its own."""
    rv = distribution_of(parameters.to_score, name)
    if rv is None or op_of(rv).ndim_supp or isinstance(op_of(rv), pm.Flat | pm.HalfFlat):
        return None
    value = pt.TensorType(rv.dtype, example.shape)(name)
    try:
        logp = pm.logp(rv, value, warn_rvs=False)
    except NotImplementedError:
        return None
    if logp.ndim != value.ndim or not depends_on(logp, value):
        return None
    draws = parameters.draws(list(explicit_graph_inputs(rv)), f"the prior of {name!r}")
    present = np.ones(example.shape, dtype=bool)
    graph = LogpGraph(Pointwise(value, logp, rv, tuple(range(value.ndim)), present), example, {})
    layers = elements_behind(graph.dry_run(graph.logp, draws, candidate=True), graph.logp, value)
    numbers = np.arange(example.size).reshape(example.shape)
    if layers is None or any(((layer != numbers) & (layer >= 0)).any() for layer in layers):
        return None
    if (log_density := graph.program(draws, candidate=True)) is None:
        return None
    plan = partial(_planned, example.shape, draws)
    return Prior(rv, draws, log_density, plan(_centre(rv)), *map(plan, _bounds(rv)))


def _bambi_effect(value_graphs: ValueGraphs, effect: Variable) -> Variable:
    """Bambi stores the product of a standard Normal offset and a scale."""
    offset = value_graphs.model[f"{effect.name}_offset"]
    ones = pt.ones(value_graphs.parameter(offset).shape)
    [scale] = substitute([value_graphs.value(effect)], {value_graphs.value(offset): ones})
    return pm.Normal.dist(0, scale)


def _centre(rv: Variable) -> Variable | None:
    try:
        return support_point(rv)
    except NotImplementedError:
        return None


def _bounds(rv: Variable) -> list[Variable | None]:
    if "float" not in rv.dtype or (transform := compat.default_transform(rv)) is None:
        return [None, None]
    ends = (pt.constant(end, dtype="float64") for end in (-np.inf, np.inf))
    images = [transform.backward(end, *rv.owner.inputs) for end in ends]
    # The transform of a variable with only an upper bound runs downwards.
    return [pt.minimum(*images), pt.maximum(*images)]


def _planned(shape: tuple[int, ...], draws: Draws, term: Variable | None) -> Program | None:
    if term is None:
        return None
    output = pt.broadcast_to(rewritten(term, "ShapeOpt", "canonicalize"), shape)
    dry_run = run_dry([output], {x: values[..., 0] for x, values in draws.items()}, set(draws))
    if not np.isfinite(dry_run.results[0]).all():
        return None
    return Program(output, dry_run, list(draws), {})
