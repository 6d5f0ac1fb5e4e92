"""From the user's ``idata`` and ``model`` to one likelihood for each observed variable."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_surprisal.arguments import Names, select_variables
from pymc_surprisal.fit import bambi, consistency
from pymc_surprisal.fit.detach import Detacher, Parameter
from pymc_surprisal.fit.draws import Posterior, sample_dims
from pymc_surprisal.fit.left_out import left_out_mask
from pymc_surprisal.fit.observed import Observed, observed_names, read_observed
from pymc_surprisal.fit.pairing import pair_up
from pymc_surprisal.fit.sources import Fit
from pymc_surprisal.fit.stored import StoredLikelihood
from pymc_surprisal.likelihood.density_graph import DensityGraph
from pymc_surprisal.likelihood.from_model import ModelLikelihood
from pymc_surprisal.likelihood.held_out import kept_and_held_out
from pymc_surprisal.likelihood.targets import Part, Target, refuse_partly_left_out
from pymc_surprisal.messages import listing, warn


def read_targets(
    fit: Fit,
    var_names: Names | None,
    joint: Sequence[str],
    compile_kwargs: Mapping[str, Any],
    new_data: bool,
) -> list[Target]:
    """Read the chosen variables. With ``new_data`` they need not be those that were fitted."""
    if fit.model is None:
        return _read_stored(fit, var_names, joint, new_data)
    if not (rvs := observed_names(fit.model)):
        hint = " A Potential is no observation: write it as a pm.CustomDist with `observed=`."
        raise ValueError(
            "The model has no observed variable, so there is nothing to score."
            + (hint if fit.model.potentials else " Give its likelihood the data with `observed=`.")
        )
    reader = _ModelReader(fit, joint, compile_kwargs, new_data)
    targets = [reader.read(name, rvs[name]) for name in select_variables(list(rvs), var_names)]
    _check_joint(joint, [each.observed for each in targets if each.observed is not None])
    if "posterior" in fit.groups and fit.bambi_model is None:
        consistency.warn_of_foreign_variables(fit.model, fit.groups["posterior"])
    return targets


class _ModelReader:
    def __init__(
        self, fit: Fit, joint: Sequence[str], compile_kwargs: Mapping[str, Any], new_data: bool
    ) -> None:
        self._fit, self._joint, self._compile_kwargs = fit, joint, compile_kwargs
        self._fitted_groups = {} if new_data else fit.groups
        effects = [] if fit.bambi_model is None else bambi.stored_effects(fit.model)
        self._detacher = Detacher(fit.model, effects)
        self._posterior = Posterior(fit.groups.get("posterior", xr.Dataset()), fit.model.coords)

    def read(self, name: str, rv: Variable) -> Target:
        observed = read_observed(self._detacher, name, rv)
        _require_observations(observed)
        labels = consistency.fitted_labels(self._detacher, observed, rv, self._fitted_groups)
        dims = [labels.data.dims[axis] for axis in observed.axes]
        joint = [axis for axis, dim in enumerate(dims) if dim in self._joint]
        mask = left_out_mask(self._fitted_groups, labels.observed.rename(name))
        hidden = np.zeros_like(observed.missing)
        if mask is not None:
            hidden = labels.detach(mask, observed.axes) & ~observed.missing
        pointwise, held_out = kept_and_held_out(observed, joint, hidden)
        refuse_partly_left_out(name, pointwise.present & held_out.present)
        consistency.warn_of_potentials(self._detacher, observed, rv)
        if not (pointwise.axes or joint) and observed.data.size > 1:
            warn(
                f"The likelihood of {name!r} gives one joint value for all its "
                f"{observed.data.size:,} numbers, so they get a single score. To score each, give "
                "pm.CustomDist a `logp` that returns one value for each observation."
            )
        # PyMC 5 gives a scalar observation a dim of its own.
        axes = [observed.axes[axis] for axis in pointwise.axes] if dims else range(labels.data.ndim)
        parts = []
        for density in (pointwise, held_out):
            if density.present.any():
                graph = DensityGraph(density, observed.filled, self._compile_kwargs)
                chains = self._posterior.chains()
                likelihood = ModelLikelihood(name, graph, self._draws(graph), chains, labels, axes)
                parts.append(Part(likelihood, density is held_out))
        extras = {} if mask is None else {"left_out": labels.attach(held_out.present, axes)}
        return Target(name, labels.observed, parts, extras)

    def _draws(self, graph: DensityGraph) -> dict[Variable, np.ndarray]:
        names = [parameter.name for parameter in graph.parameters]
        if names and "posterior" not in self._fit.groups:
            raise ValueError(
                f"There is no posterior, but the likelihood of {graph.name!r} needs draws of "
                f"{listing(names)}. Pass the result of pm.sample as idata."
            )
        if absent := [name for name in names if name not in self._posterior]:
            raise ValueError(
                f"The posterior lacks {listing(absent)}, which the likelihood of {graph.name!r} "
                "needs. Pass the model that was sampled, and do not leave free variables out of "
                "pm.sample's `var_names`."
            )
        return {parameter: self._draws_of(parameter) for parameter in graph.parameters}

    def _draws_of(self, x: Variable) -> np.ndarray:
        if x.name not in self._fit.model.named_vars:
            return self._posterior.draws(Parameter(x.name, (None,), x.type.shape, x.dtype))
        return self._as_sampled(x.name)

    def _as_sampled(self, name: str) -> np.ndarray:
        if self._fit.bambi_model is None:
            return self._as_stored(name)
        return bambi.as_sampled(self._fit.bambi_model, name, self._as_stored)

    def _as_stored(self, name: str) -> np.ndarray:
        return self._posterior.draws(self._detacher.parameter(self._fit.model.named_vars[name]))


def _read_stored(
    fit: Fit, var_names: Names | None, joint: Sequence[str], new_data: bool
) -> list[Target]:
    group, observed = fit.groups["log_likelihood"], fit.groups.get("observed_data", xr.Dataset())
    pairs = pair_up(group, observed, var_names)
    dims = sample_dims(group, [str(dim) for dim in observed.dims])
    if empty := [terms.name for terms, _ in pairs if not terms.size]:
        raise ValueError(
            f"The log_likelihood of {listing(empty)} is empty. Check how it was sliced."
        )
    _check_joint(
        joint, [terms.isel(dict.fromkeys(dims, 0), missing_dims="ignore") for terms, _ in pairs]
    )
    stored = [StoredLikelihood(terms, dims, data, joint) for terms, data in pairs]
    return [_stored_target(each, {} if new_data else fit.groups) for each in stored]


def _stored_target(stored: StoredLikelihood, groups: Mapping[str, xr.Dataset]) -> Target:
    numbers = stored.label(np.arange(len(stored.points)))
    like = numbers if stored.observed is None else stored.observed
    if (mask := left_out_mask(groups, like.rename(stored.name))) is None:
        return Target(stored.name, stored.observed, [Part(stored, False)])
    within = [dim for dim in mask.dims if dim not in numbers.dims]
    left_out = mask.any(within).transpose(*numbers.dims) & numbers.notnull()
    refuse_partly_left_out(stored.name, (left_out & ~(mask | like.isnull()).all(within)).values)
    is_held_out, parts = left_out.values.ravel()[stored.points], []
    for state in np.unique(is_held_out):
        parts.append(Part(narrowed := copy(stored), bool(state)))
        narrowed.points = stored.points[is_held_out == state]
    return Target(stored.name, stored.observed, parts, {"left_out": left_out})


def _require_observations(observed: Observed) -> None:
    if observed.missing.all():
        state = "all missing" if observed.data.size else "empty"
        raise ValueError(
            f"The data of {observed.name!r} are {state}, so there is nothing to score. Give it "
            "data, or leave it out with `var_names`."
        )


def _check_joint(joint: Sequence[str], arrays: Sequence[xr.DataArray]) -> None:
    dims = dict.fromkeys(dim for array in arrays for dim in array.dims)
    if unknown := [dim for dim in joint if dim not in dims]:
        raise ValueError(
            f"joint has {listing(unknown)}, which is not a dim of the observed data. "
            f"Choose from {listing(dims) or 'none'}."
        )
