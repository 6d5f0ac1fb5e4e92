"""Tell the user what a refit did, and warn where its result may mislead."""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.messages import RefitWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.consistency import data_used_by
from pymc_surprisal.model.inputs.posterior import Posterior
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.variables.coords import labelled
from pymc_surprisal.model.variables.value_graph import ValueGraphs, shape_of
from pymc_surprisal.refitting.responses import Masks, Response
from pymc_surprisal.refitting.search.find_outliers import Found
from pymc_surprisal.refitting.search.misfit import sign_of_misfit

# A child of PyMC's logger, so that the report is shown and silenced with pm.sample's messages.
log = logging.getLogger("pymc.surprisal")

_WIDER = {
    "Poisson": "pm.NegativeBinomial",
    "ZeroInflatedPoisson": "pm.ZeroInflatedNegativeBinomial",
    "NegativeBinomial": "pm.ZeroInflatedNegativeBinomial, or a pm.Mixture",
    "Binomial": "pm.BetaBinomial",
    "Multinomial": "pm.DirichletMultinomial",
    "MultivariateNormal": "pm.MvStudentT",
    "Exponential": "pm.Gamma or pm.Weibull",
    "Gamma": "pm.LogNormal",
    "Normal": "pm.StudentT for heavy tails, or pm.SkewNormal or pm.LogNormal for skew",
}
# A smallest or largest value that this share of continuous data have is a floor or a ceiling.
_PILED_UP = 0.05


def counts_left_out(responses: Sequence[Response], masks: Masks) -> str:
    """Say how many observations of each variable were left out."""
    counts = [
        f"{np.sum(masks.get(x.name, 0)):,} of the {x.present.sum():,} observations of {x.name!r}"
        for x in responses
    ]
    return f"Left out {', and '.join(counts)}."


def largest_move(fit: FittedModel, refitted: xr.Dataset) -> str:
    """Say which parameter's mean moved most, in sds of the refit. Empty if none can be compared."""
    moves = list(_moves(fit, refitted)) if "posterior" in fit.groups else []
    return max(moves)[1] if moves else ""


def _moves(fit: FittedModel, refitted: xr.Dataset) -> Iterator[tuple[float, str]]:
    """Yield the largest move within each parameter that both posteriors store, and its sentence."""
    model, graphs = fit.model, ValueGraphs(fit.model)
    posteriors = [Posterior(each, model.coords) for each in (fit.groups["posterior"], refitted)]
    effects = [] if fit.bambi_model is None else bambi.stored_effects(model)
    for rv in (*model.free_RVs, *effects):
        if rv.name.endswith("_unobserved") or not all(rv.name in each for each in posteriors):
            continue
        parameter = graphs.parameter(rv)
        before, after = (each.draws(parameter) for each in posteriors)
        old, new, sd = before.mean(axis=-1), after.mean(axis=-1), after.std(axis=-1)
        if not np.any(sd > 0):
            continue
        shift = np.abs(new - old) / np.where(sd > 0, sd, np.inf)
        at = np.unravel_index(np.argmax(shift), shift.shape)
        indexes = labelled(rv.name, np.asarray(new), parameter.dims, model.coords).indexes
        labels = ", ".join(str(index[i]) for index, i in zip(indexes.values(), at, strict=False))
        name = f"{rv.name}[{labels}]" if labels else rv.name
        means = f"from {old[at]:.3g} to {new[at]:.3g}"
        yield shift[at], f"{name} moved most: {means}, or {shift[at]:.1f} posterior sds."


def caveats(found: Found | None, lacks_terms: bool) -> Iterator[str]:
    """Yield what is worth knowing, but holds too often to be a warning."""
    if found is not None and found.weakness:
        yield (
            f"The search was weaker than usual, as {found.weakness}: it may have missed a cluster "
            "that holds the whole fit in place."
        )
    if lacks_terms:
        yield (
            "For az.loo, pass sample_kwargs={'idata_kwargs': {'log_likelihood': True}}: after "
            "pm.compute_log_likelihood it would leave the same observations out twice."
        )


def warn_of_misfit(response: Response, kept: np.ndarray, excess: np.ndarray) -> None:
    """Warn if what the search left out looks like a wrong likelihood's doing. Arrays are flat."""
    if sign := sign_of_misfit(kept, excess):
        warn(
            f"The search left out {np.sum(~kept):,} of the {len(kept):,} observations of "
            f"{response.name!r}, {sign}. The likelihood is then the likelier culprit, and the "
            f"refit is biased and too sure of itself. Try {_likelihood_to_try(response)}. "
            "`ps.patterns(ps.score(idata, model, residuals=True))` shows what the model misses.",
            RefitWarning,
        )


def _likelihood_to_try(response: Response) -> str:
    name = compat.distribution_name(op_of(response.distribution))
    values = response.observed.data[~np.isnan(response.observed.data)]
    n_at_an_end = max(np.sum(values == values.min()), np.sum(values == values.max()))
    if "float" in response.distribution.dtype and n_at_an_end >= max(_PILED_UP * values.size, 3):
        return "pm.Censored, a hurdle or pm.OrderedLogistic, as the data pile up at one end"
    return _WIDER.get(name, "a likelihood with heavier tails, or a pm.Mixture")


def warn_of_predictors(model: pm.Model, responses: Mapping[str, Response], masks: Masks) -> None:
    """Warn if left-out values still enter the distribution of another variable."""
    for name, mask in masks.items():
        if not mask.any():
            continue
        response = responses[name]
        # A variable that loses the same observations is taken to read the values row by row.
        spared = [x.rv for x in responses.values() if _includes(masks.get(x.name), mask)]
        readers = [
            rv.name
            for rv in model.basic_RVs
            if rv not in spared and rv.name != f"{name}_unobserved" and _reads(model, rv, response)
        ]
        if readers:
            warn(
                f"The values that were left out of {name!r} still serve as predictors of "
                f"{listing(readers)}, and so still move the fit. If they are errors, leave out the "
                "same rows there too, or make them NaN in the data so that PyMC imputes them.",
                RefitWarning,
            )


def _includes(other: np.ndarray | None, mask: np.ndarray) -> bool:
    return other is not None and other.shape == mask.shape and bool(other[mask].all())


def _reads(model: pm.Model, rv: Variable, response: Response) -> bool:
    """Say whether a variable's own parameters use the response, its container or a copy of it."""
    data = response.observed.data
    sources = {response.rv, model[response.name]}
    sources |= {x for x in data_used_by(model, response.data) if np.prod(shape_of(x)) == data.size}
    others = [other for other in model.basic_RVs if other is not rv]
    shapes = [x for x in ancestors([rv], others) if isinstance(op_of(x), Shape | Shape_i)]
    return any(
        x in sources or _is_copy(x, data) for x in ancestors(rv.owner.inputs, [*others, *shapes])
    )


def _is_copy(variable: Variable, data: np.ndarray) -> bool:
    """Say whether a constant or a container holds these data, alone or as one of its columns."""
    if not (isinstance(variable, Constant | SharedVariable) and hasattr(variable, "dtype")):
        return False
    values = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    if not isinstance(values, np.ndarray) or data.size < 2:
        return False
    columns = values.T if values.ndim == 2 and len(values) == data.size else [values.ravel()]
    return any(np.array_equal(column, data.ravel()) for column in columns)
