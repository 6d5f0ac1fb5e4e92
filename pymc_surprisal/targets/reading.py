"""From a case to the variables that are scored."""

from dataclasses import replace
from typing import Any

from pytensor.graph.basic import Variable

from pymc_surprisal.arguments import select_variables
from pymc_surprisal.fit import consistency
from pymc_surprisal.fit.cases import Case
from pymc_surprisal.fit.categories import category_attrs
from pymc_surprisal.fit.covariates import with_covariates
from pymc_surprisal.fit.observed import Observed, observed_names, read_observed
from pymc_surprisal.fit.parameters import Parameters
from pymc_surprisal.targets.from_stored import read_stored
from pymc_surprisal.targets.layouts import lay_out
from pymc_surprisal.targets.records import Request, Target, split_joint
from pymc_surprisal.targets.splitting import target_of


def read_targets(case: Case, request: Request) -> list[Target]:
    """Read the chosen variables, from the model or else from a stored log-likelihood."""
    if (model := case.fit.model) is None:
        return read_stored(case, request)
    rvs = _chosen(model, request)
    observed = [_read(case, name, rv) for name, rv in rvs.items()]
    labels = [
        consistency.fitted_labels(case.detacher, each, rvs[each.name], case.fitted_groups)
        for each in observed
    ]
    named = [each.data.rename(name) for each, name in zip(labels, rvs, strict=True)]
    arrays = with_covariates(case, named, request.covariates)
    joint, keys = split_joint(request.joint, arrays)
    parameters, targets = Parameters(case), []
    for each, own, array in zip(observed, labels, arrays, strict=True):
        layout = lay_out(each, replace(own, data=array), case.fitted_groups, joint, keys)
        target = target_of(layout, parameters, request)
        assert target.observed is not None
        target.observed.attrs.update(category_attrs(case, rvs[each.name]))
        targets.append(target)
        consistency.warn_of_potentials(case.detacher, each, rvs[each.name])
    if "posterior" in case.fit.groups and case.fit.bambi_model is None:
        consistency.warn_of_foreign_variables(model, case.fit.groups["posterior"])
    return targets


def _chosen(model: Any, request: Request) -> dict[str, Variable]:
    if not (rvs := observed_names(model)):
        hint = " A Potential is no observation: write it as a pm.CustomDist with `observed=`."
        raise ValueError(
            "The model has no observed variable, so there is nothing to score."
            + (hint if model.potentials else " Give its likelihood the data with `observed=`.")
        )
    return {name: rvs[name] for name in select_variables(list(rvs), request.var_names)}


def _read(case: Case, name: str, rv: Variable) -> Observed:
    observed = read_observed(case.detacher, name, rv)
    if observed.missing.all():
        state = "all missing" if observed.data.size else "empty"
        raise ValueError(
            f"The data of {name!r} are {state}, so there is nothing to score. Give it "
            "data, or leave it out with `var_names`."
        )
    return observed
