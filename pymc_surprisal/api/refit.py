"""The public function that samples a model again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_surprisal import compat
from pymc_surprisal.aliases import Names, Seed
from pymc_surprisal.compat import Draws, ModelLike
from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.consistency import warn_of_potentials
from pymc_surprisal.model.inputs.read_idata import FittedModel, read_fit
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.refitting.leave_out import masks_from
from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import Masks, Response, left_out_group, read_responses
from pymc_surprisal.refitting.run_sampler import check_sample_kwargs, sample, warn_unless_converged
from pymc_surprisal.refitting.search.find_outliers import find_suspects
from pymc_surprisal.utils.validate import check_positive_integer, select_variables


def refit(
    idata: Draws,
    model: ModelLike | None = None,
    *,
    leave_out: Any = None,
    var_names: Names | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    sample_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Sample the model again without its suspect observations.

    Outliers pull a fit towards themselves, and a cluster of them can hide from leave-one-out
    scores altogether. Pass the result to :func:`score` to judge them by the other observations.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The model's posterior, as for :func:`surprisal`. If it is itself a refit, what it left out
        counts again.
    model : pymc.Model or bambi.Model, optional
        By default the enclosing ``with`` block.
    leave_out : xarray.Dataset, array of bool or dict, optional
        The observations to treat as missing: scores, whose flags are taken; a boolean array shaped
        like the scores; or a dict of such arrays by variable. A DataArray or Series is matched by
        label. By default they are searched for.
    var_names : str or list of str, optional
        The observed variables that may lose observations. The others are fitted whole.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search and the sampler.
    progressbar : bool, default True
        Whether to show progress, and the sampler's messages.
    cores : int, optional
        The number of chains to run at once, and of threads in the search.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``, or to ``fit`` of a Bambi model.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with the whole ``observed_data``, and a group ``left_out``
        that has a boolean for each score. For a time series ``y`` the posterior also has
        ``y_imputed``, the draws of the values that were left out.

    See Also
    --------
    score : Gives a left-out observation its predictive density under the refit.

    Examples
    --------
    >>> clean = ps.refit(idata, model)  # doctest: +SKIP
    >>> ps.summary(ps.score(clean, model))  # doctest: +SKIP
    """
    if cores is not None:
        check_positive_integer("cores", cores)
    options = check_sample_kwargs(sample_kwargs)
    fit = read_fit(idata, model)
    _require_something_to_sample(fit)
    rng = np.random.default_rng(random_seed)
    seed = int(rng.integers(2**30))
    responses = read_responses(fit.model, fit.groups)
    chosen = [responses[name] for name in select_variables(list(responses), var_names)]
    if leave_out is None:
        masks = find_suspects(fit, chosen, rng, bool(progressbar), cores)
    else:
        masks = masks_from(leave_out, chosen, [x for x in responses if responses[x] not in chosen])
    defaults = {"random_seed": seed, "cores": cores, "progressbar": bool(progressbar)}
    defaults["quiet"] = not options.get("progressbar", progressbar)
    masked = _masked(fit, responses, masks)
    result = sample(fit, masked, left_out_group(responses.values(), masks), defaults | options)
    warn_unless_converged(compat.groups_of(result), [x.name for x in masked.deterministics])
    return result


def _masked(fit: FittedModel, responses: Mapping[str, Response], masks: Masks) -> Any:
    # The model that is scored lacks the weights of a Bambi model.
    model = fit.model if fit.bambi_model is None else bambi.pymc_model_of(fit.bambi_model)
    if model is not fit.model:
        responses = read_responses(model, {})
    for response in (responses[name] for name, mask in masks.items() if mask.any()):
        warn_of_potentials(ValueGraphs(model), response.observed, response.rv)
    return masked_model(model, list(responses.values()), masks).model


def _require_something_to_sample(fit: FittedModel) -> None:
    if fit.model is None:
        raise ValueError(
            "refit samples the model again, so a log_likelihood group cannot stand in for it. "
            "Pass the model as the second argument, or call this inside its `with` block."
        )
    if not (fit.model.free_RVs and fit.model.observed_RVs):
        lacking = "observed" if fit.model.free_RVs else "free"
        raise ValueError(f"The model has no {lacking} variable, so there is nothing to refit.")
    if trees := [rv for rv in fit.model.free_RVs if hasattr(rv.owner.op, "all_trees")]:
        raise ValueError(
            f"{listing(trees)} is a BART variable, whose sampler reads the whole response and "
            "overwrites the trees in the model. Build a model of the rows to keep, sample it, "
            "and score the others as new data."
        )
