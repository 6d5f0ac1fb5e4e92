"""The public function that samples a model again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_surprisal.aliases import Names, Seed
from pymc_surprisal.compat import Draws, ModelLike
from pymc_surprisal.messages import PosteriorWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.consistency import DataChanged, warn_of_potentials
from pymc_surprisal.model.inputs.read_idata import FittedModel, read_fit
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.refitting import report
from pymc_surprisal.refitting.first_fit import Start, chain_ends, is_complete_mcmc
from pymc_surprisal.refitting.leave_out import LeaveOut, masks_from
from pymc_surprisal.refitting.refitted import packed_like, sampled_again, sparing_the_draws
from pymc_surprisal.refitting.responses import Masks, Response, left_out_group, read_responses
from pymc_surprisal.refitting.run_sampler import check_sample_kwargs, warn_unless_converged
from pymc_surprisal.refitting.search.find_outliers import Found, find_outliers
from pymc_surprisal.refitting.stored_terms import wanted_terms
from pymc_surprisal.utils.validate import check_positive_integer, select_variables


def refit(
    idata: Draws,
    model: ModelLike | None = None,
    *,
    leave_out: LeaveOut | None = None,
    var_names: Names | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    sample_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Sample the model again without its suspect observations.

    Outliers pull a fit towards themselves, and a cluster of them can hide from leave-one-out
    scores altogether. Pass the result to :func:`score` to judge them by the other observations.

    The search trusts the likelihood, so it takes a wrong one's misfit for outliers. It warns when
    its answer looks like that. Each call logs how many observations were left out and which
    parameter moved most, as ``pm.sample`` logs its messages.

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
        label, and for Bambi a Series by the frame's index. By default they are searched for.
    var_names : str or list of str, optional
        The observed variables that may lose observations. The others are fitted whole.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search and the sampler.
    progressbar : bool, default True
        Whether to show progress, and the sampler's messages.
    cores : int, optional
        The number of chains to run at once, and of threads in the search.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``, or to ``fit`` of a Bambi model. The chains start where those of
        ``idata`` ended, unless this has ``initvals``.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with the whole ``observed_data``, and a group ``left_out``
        that has a boolean for each score, and the report as its attr ``report``. For a time series
        ``y`` the posterior also has ``y_imputed``, the draws of the values that were left out. If
        nothing is left out, no ``sample_kwargs`` are given and ``idata`` is a whole MCMC result, it
        has a copy of those draws.

    See Also
    --------
    score : Gives a left-out observation its predictive density under the refit.
    patterns : Tells whether it is the observations or the model that is at fault.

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
    conversion = dict(options.get("idata_kwargs") or {})
    terms = wanted_terms(fit.model, conversion.pop("log_likelihood", False))
    rng = np.random.default_rng(random_seed)
    defaults = _sampler_defaults(rng, bool(progressbar), cores, options)
    responses = _fitted_responses(fit)
    chosen = [responses[name] for name in select_variables(list(responses), var_names)]
    ends, found = _usable_ends(fit), None
    if leave_out is None:
        start = ends[-1] if ends else {}
        found = find_outliers(fit.model, chosen, start, rng, bool(progressbar), cores)
        masks = found.masks
    else:
        others = [name for name, each in responses.items() if each not in chosen]
        frame = None if fit.bambi_model is None else bambi.frame_of(fit.bambi_model)
        masks = masks_from(leave_out, chosen, others, frame)
    _warn_before_sampling(fit, responses, masks, found)

    every, leaves_any_out = list(responses.values()), any(map(np.any, masks.values()))
    sentences = [report.counts_left_out(chosen, masks)]
    if leaves_any_out or options or not is_complete_mcmc(fit):
        settings = defaults | options | {"idata_kwargs": conversion}
        result, groups = sampled_again(fit, every, masks, ends, settings, terms)
        with sparing_the_draws("The check of convergence failed"):
            warn_unless_converged(groups, [each.name for each in fit.model.deterministics])
        with sparing_the_draws("The comparison with the first fit failed"):
            sentences.append(report.largest_move(fit, groups["posterior"]))
    else:
        result, groups = idata, {name: each.copy(deep=True) for name, each in fit.groups.items()}
        groups["left_out"] = left_out_group(every, masks)
        sentences.append("The draws are those of the first fit.")
    sentences += report.caveats(found, lacks_terms=leaves_any_out and not terms)
    groups["left_out"].attrs["report"] = text = "\n".join(filter(None, sentences))
    if not options.get("quiet"):
        report.log.info(text)
    return packed_like(result, groups)


def _sampler_defaults(
    rng: np.random.Generator, progressbar: bool, cores: int | None, options: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "random_seed": int(rng.integers(2**30)),
        "cores": cores,
        "progressbar": progressbar,
        "quiet": not options.get("progressbar", progressbar),
    }


def _fitted_responses(fit: FittedModel) -> dict[str, Response]:
    try:
        return read_responses(fit.model, fit.groups)
    except DataChanged as error:
        raise ValueError(
            f"The model's data for {error.name!r} differ from those in idata: they were changed "
            "after sampling, as by pm.set_data, or the posterior comes from another model. Put the "
            "fitted data back with pm.set_data; idata has them in constant_data and observed_data. "
            "To refit the new data, sample them first and pass that result."
        ) from None


def _usable_ends(fit: FittedModel) -> list[Start]:
    """Return where the first fit's chains ended. A refit can do without them."""
    try:
        return chain_ends(fit)
    except ValueError as error:
        warn(f"refit cannot start from idata, and starts afresh. {error}", PosteriorWarning)
        return []


def _warn_before_sampling(
    fit: FittedModel, responses: Mapping[str, Response], masks: Masks, found: Found | None
) -> None:
    for name in (name for name, mask in masks.items() if mask.any()):
        response = responses[name]
        warn_of_potentials(ValueGraphs(fit.model), response.observed, response.rv)
        if found is not None:
            report.warn_of_misfit(response, ~masks[name][response.present], found.excesses[name])
    report.warn_of_predictors(fit.model, responses, masks)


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
