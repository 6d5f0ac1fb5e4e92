"""Decide from a model's structure how thoroughly it can be searched."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal.messages import listing
from pymc_surprisal.model.variables.value_graph import shape_of
from pymc_surprisal.refitting.responses import Response
from pymc_surprisal.refitting.search.trim import Stratum, stratum_of

# With a fifth of outliers, five searches in six draw a clean set of this size.
LARGEST_RANDOM_START = 15
# Without other starts than the full fit, a smaller core would be no cleaner.
_SHARE_WITHOUT_MODES = 0.75


@dataclass(frozen=True)
class Plan:
    """How to find the core."""

    strata: Sequence[Stratum]
    uses_modes: bool
    held: Sequence[str] = ()
    """The value variables that stay at their posterior median in a mode."""
    weakness: str | None = None
    """Why there are no random starts, if there are none."""


def plan_search(
    model: pm.Model,
    responses: Sequence[Response],
    spans: Sequence[slice],
    smooth: Sequence[Variable],
) -> Plan:
    """Plan for a model of whose value variables the ``smooth`` ones have a gradient."""
    gaps = [f"{rv.name.removesuffix('_observed')}_unobserved" for rv in model.observed_RVs]
    parameters = [rv for rv in model.free_RVs if rv.name not in gaps]
    fitted = [rv for rv in parameters if model.rvs_to_values[rv] in smooth]
    n_least = [_fewest_rows(model, fitted, response) for response in responses]
    if obstacle := _obstacle(responses, fitted, n_least):
        return plan_without_modes(responses, spans, obstacle)
    strata = [
        stratum_of(span, _rows(response), least, 0)
        for response, span, least in zip(responses, spans, n_least, strict=True)
    ]
    scales = [rv for rv in _parents(model, parameters) if model.rvs_to_transforms[rv] is not None]
    weakness = None
    if held := [rv.name for rv in parameters if rv in scales or rv not in fitted]:
        weakness = f"{listing(held)} had to stay as all the data have fitted it"
    elif max(n_least) > LARGEST_RANDOM_START:
        weakness = f"a fit takes {max(n_least):,} observations, too many to draw free of outliers"
    return Plan(strata, True, [model.rvs_to_values[rv].name for rv in scales], weakness)


def plan_without_modes(responses: Sequence[Response], spans: Sequence[slice], why: str) -> Plan:
    """Plan to trim by the posterior alone."""
    pairs = zip(responses, spans, strict=True)
    strata = [stratum_of(span, _rows(each), 1, _SHARE_WITHOUT_MODES) for each, span in pairs]
    return Plan(strata, uses_modes=False, weakness=why)


def _obstacle(
    responses: Sequence[Response], fitted: Sequence[Variable], n_least: Sequence[int]
) -> str | None:
    """Say why no mode can be fitted to a part of the data, if none can."""
    if dependent := [each.name for each in responses if each.is_dependent]:
        return f"the observations of {listing(dependent)} depend on each other"
    if not fitted:
        return "the model has no gradient"
    if 2 * max(n_least) > sum(each.present.sum() for each in responses):
        return "the model has too many parameters for a fit to part of the data"
    return None


def _fewest_rows(model: pm.Model, fitted: Sequence[Variable], response: Response) -> int:
    """Count the rows that a fit takes: a number for each parameter, and a full covariance."""
    read = set(ancestors(response.rv.owner.inputs, model.basic_RVs))
    n_parameters = sum(prod(shape_of(rv)) for rv in fitted if rv in read)
    width = response.observed.data.size // response.present.size
    return max(ceil(n_parameters / width), width + 1)


def _parents(model: pm.Model, parameters: Sequence[Variable]) -> list[Variable]:
    """Return the parameters of other parameters. At a joint mode, such a scale may be zero."""
    read = set(ancestors([x for rv in parameters for x in rv.owner.inputs], model.basic_RVs))
    return [rv for rv in parameters if rv in read]


def _rows(response: Response) -> np.ndarray:
    return response.observed.filled[response.present].reshape(response.present.sum(), -1)
