"""Read the observed variables that are to be scored, from a model and its data."""

from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_surprisal.model.inputs import consistency
from pymc_surprisal.model.inputs.covariates import category_attrs, with_covariates
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.observations.from_log_likelihood import read_stored
from pymc_surprisal.model.observations.joint import Layout, lay_out
from pymc_surprisal.model.observations.new_outcome import new_outcome
from pymc_surprisal.model.observations.outcome import Outcome, ReadOptions, split_joint
from pymc_surprisal.model.observations.split_parts import outcome_of
from pymc_surprisal.model.variables.observed import Observed, observed_names, read_observed
from pymc_surprisal.utils.validate import select_variables


def read_outcomes(to_score: DataToScore, request: ReadOptions) -> list[Outcome]:
    """Read the chosen variables, from the model or else from a stored log-likelihood."""
    if (model := to_score.fit.model) is None:
        return read_stored(to_score, request)
    rvs = _chosen(model, request)
    observed = [_read(to_score, name, rv) for name, rv in rvs.items()]
    labels = [
        consistency.fitted_labels(
            to_score.value_graphs, each, rvs[each.name], to_score.fitted_groups
        )
        for each in observed
    ]
    named = [each.data.rename(name) for each, name in zip(labels, rvs, strict=True)]
    arrays = with_covariates(to_score, named, request.covariates)
    joint, keys = split_joint(request.joint, arrays)
    parameters, outcomes = ParameterDraws(to_score), []
    for each, own, array in zip(observed, labels, arrays, strict=True):
        own = replace(own, data=array)
        if to_score.fitted is None:
            layout = lay_out(each, own, to_score.fit.groups, joint, keys)
            outcome = outcome_of(layout, parameters, request)
            outcome = _all_in_fit(outcome, layout) if to_score.may_be_new else outcome
        else:
            outcome = new_outcome(to_score, each, own, joint, keys, request)
        assert outcome.observed is not None
        outcome.observed.attrs.update(category_attrs(to_score, rvs[each.name]))
        outcomes.append(outcome)
        consistency.warn_of_potentials(to_score.value_graphs, each, rvs[each.name])
    if "posterior" in to_score.fit.groups and to_score.fit.bambi_model is None:
        consistency.warn_of_foreign_variables(model, to_score.fit.groups["posterior"])
    return outcomes


def _all_in_fit(outcome: Outcome, layout: Layout) -> Outcome:
    """Mark the fitted data as such, for a call whose tail comes from a reference."""
    is_scored = np.any([each.present for each in layout.densities], axis=0)
    in_fit = layout.labels.attach(np.reshape(is_scored, layout.is_out_of_sample.shape), layout.axes)
    return replace(outcome, extras={**outcome.extras, "in_fit": in_fit})


def _chosen(model: Any, request: ReadOptions) -> dict[str, Variable]:
    if not (rvs := observed_names(model)):
        hint = " A Potential is no observation: write it as a pm.CustomDist with `observed=`."
        raise ValueError(
            "The model has no observed variable, so there is nothing to score."
            + (hint if model.potentials else " Give its likelihood the data with `observed=`.")
        )
    return {name: rvs[name] for name in select_variables(list(rvs), request.var_names)}


def _read(to_score: DataToScore, name: str, rv: Variable) -> Observed:
    observed = read_observed(to_score.value_graphs, name, rv)
    if observed.missing.all():
        state = "all missing" if observed.data.size else "empty"
        raise ValueError(
            f"The data of {name!r} are {state}, so there is nothing to score. Give it "
            "data, or leave it out with `var_names`."
        )
    return observed
