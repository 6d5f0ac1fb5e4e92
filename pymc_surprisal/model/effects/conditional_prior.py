"""The prior of a random effect given its parents, in a form that it can be integrated over.

That prior is a product of *terms*. A term holds one element if the elements are independent, and
one row if they are the rows of an MvNormal, as a subject's correlated intercept and slope are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.element_dependencies import Layers, elements_behind
from pymc_surprisal.graph.rewrite import depends_on, op_of, rewritten, substitute
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.effects.transformed_prior import bounds_of, prior_as_sampled
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.likelihood.stabilise import stabilised
from pymc_surprisal.model.variables.value_graph import ValueGraphs

DrawsByInput = Mapping[Variable, np.ndarray]
"""The values of a graph's inputs, each with the draws on its last axis."""


@dataclass(frozen=True)
class Prior:
    """What an integral over some elements of one parameter needs."""

    rv: Variable
    draws: DrawsByInput
    """Those of the parents."""
    value: Variable
    logp: Variable
    """The log-density of each term at ``value``. That of a row lacks its constant."""
    term_size: int
    """How many consecutive elements a term holds."""
    parents: Mapping[Variable, Layers]
    """The elements that each term uses of those parents that may be integrated along with it."""
    centre: Program | None
    lower: Program | None
    upper: Program | None

    @property
    def is_unbounded(self) -> bool:
        return "float" in self.value.dtype and self.lower is None and self.upper is None


def distribution_of(to_score: DataToScore, name: str) -> Variable | None:
    """Return a parameter's distribution, unless its elements are tied to each other by design."""
    model = to_score.fit.model
    if (variable := model.named_vars.get(name)) is None:
        return None
    if variable not in model.free_RVs:
        return _bambi_effect(ValueGraphs(model), variable)
    rv = prior_as_sampled(to_score.value_graphs, variable)
    return rv if rv is not None and hasattr(op_of(rv), "ndim_supp") else None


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
    return _prior_of_terms(rv, value, logp, example, parameters)


def prior_of_rows(name: str, example: np.ndarray, parameters: ParameterDraws) -> Prior | None:
    """Plan the prior, or return None unless it is an MvNormal for each row."""
    rv = distribution_of(parameters.to_score, name)
    if rv is None or not isinstance(op_of(rv), pm.MvNormal) or rv.ndim < 2:
        return None
    value = pt.TensorType(rv.dtype, example.shape)(name)
    mean, covariance = op_of(rv).dist_params(rv.owner)
    # PyMC's logp passes the value through a triangular solve, which cannot be taken row by row.
    away, precision = value - mean, pt.linalg.inv(covariance)
    logp = -0.5 * ((precision * away[..., None, :]).sum(axis=-1) * away).sum(axis=-1)
    return _prior_of_terms(rv, value, logp, example, parameters)


def _prior_of_terms(
    rv: Variable, value: Variable, logp: Variable, example: np.ndarray, parameters: ParameterDraws
) -> Prior | None:
    """Plan the prior whose terms are ``logp``, unless one of them uses another's elements."""
    draws = parameters.draws(list(explicit_graph_inputs(rv)), f"the prior of {value.name!r}")
    first_draw = {x: values[..., 0] for x, values in draws.items()} | {value: example}
    traced = stabilised(logp)
    dry_run = run_dry([traced], first_draw, set(first_draw))
    shape = example.shape[: logp.ndim]
    term_size = example.size // int(np.prod(shape))
    terms = np.arange(example.size // term_size).reshape(shape)
    layers = elements_behind(dry_run, traced, value)
    if layers is None or any(((x // term_size != terms) & (x >= 0)).any() for x in layers):
        return None
    bounds = (None, None) if op_of(rv).ndim_supp else bounds_of(rv)
    parents = {}
    for parent in draws if "float" in rv.dtype else ():
        sets_a_bound = any(end is not None and depends_on(end, parent) for end in bounds)
        if not sets_a_bound and (used := elements_behind(dry_run, traced, parent)):
            parents[parent] = [np.broadcast_to(layer, shape).ravel() for layer in used]
    centre, lower, upper = map(partial(_planned, example.shape, draws), (_centre(rv), *bounds))
    return Prior(rv, draws, value, logp, term_size, parents, centre, lower, upper)


def _bambi_effect(value_graphs: ValueGraphs, effect: Variable) -> Variable:
    """Return the prior of a Bambi group term, which is a standard Normal offset times a scale."""
    offset = value_graphs.model[f"{effect.name}_offset"]
    ones = pt.ones(value_graphs.parameter(offset).shape)
    [scale] = substitute([value_graphs.value(effect)], {value_graphs.value(offset): ones})
    return pm.Normal.dist(0, scale)


def _centre(rv: Variable) -> Variable | None:
    try:
        return support_point(rv)
    except NotImplementedError:
        return None


def _planned(shape: tuple[int, ...], draws: DrawsByInput, term: Variable | None) -> Program | None:
    """Plan a term's value for each element, or return None if it is missing or not finite."""
    if term is None:
        return None
    output = pt.broadcast_to(rewritten(term, "ShapeOpt", "canonicalize"), shape)
    dry_run = run_dry([output], {x: values[..., 0] for x, values in draws.items()}, set(draws))
    if not np.isfinite(dry_run.results[0]).all():
        return None
    return Program(output, dry_run, list(draws), {})
