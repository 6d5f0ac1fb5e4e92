"""``score``: surprisals, tail probabilities and flags from a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, Any, ParamSpec
from warnings import catch_warnings

import xarray as xr

from pymc_surprisal.aliases import By, Density, Keys, Names, NewData, Scores, Seed, Side, Tail
from pymc_surprisal.compat import Draws, ModelLike
from pymc_surprisal.messages import TailWarning
from pymc_surprisal.model.inputs.new_or_fitted import FITTED, choose_data
from pymc_surprisal.model.inputs.read_idata import read_fit
from pymc_surprisal.model.observations.outcome import Outcome
from pymc_surprisal.pipeline.options import ScoringOptions, read_options, workers_for
from pymc_surprisal.pipeline.score_variables import read_checked, score_outcomes, warn_of_masses
from pymc_surprisal.results.assemble import assemble, check_request
from pymc_surprisal.results.reference import inherit
from pymc_surprisal.results.schema import as_scores, group_keys, read_settings
from pymc_surprisal.results.settings import Settings, describe_by, is_by_name
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.utils.labels.joint_groups import joint_parts, key_names, member_dim

if TYPE_CHECKING:
    from distributed import Client

Options = ParamSpec("Options")


def _completed_from_reference(
    function: Callable[Options, xr.Dataset],
) -> Callable[Options, xr.Dataset]:
    """Fill omitted options from ``reference``, which for new data is by default the fitted scores.

    This is a decorator because, inside ``score``, an omitted argument looks like its default.
    """

    @wraps(function)
    def completed(*args: Any, **given: Any) -> xr.Dataset:
        if given.get("reference") is None and given.get("data") is not None:
            given = _against_fitted_data(
                function, signature(function).bind(*args, **given).arguments
            )
            args = ()
        if given.get("reference") is not None:
            reference = as_scores(given["reference"], "reference")
            given = inherit(reference, given) | {"density": _density_if_fitted(reference, given)}
        return function(*args, **given)

    return completed


def _density_if_fitted(reference: xr.Dataset, given: Mapping[str, Any]) -> Density:
    """Return the density for fitted observations among the data. New ones need no leaving out."""
    earlier = read_settings(reference)
    # Scores of new data record "predictive" where the fitted ones had the default.
    is_default = earlier.referenced and earlier.density == "predictive"
    return given.get("density") or ("loo" if is_default else earlier.density or "loo")


def _against_fitted_data(
    function: Callable[..., xr.Dataset], given: dict[str, Any]
) -> dict[str, Any]:
    """Give new data the scores of the fitted ones as their reference."""
    fit = read_fit(given["idata"], given.get("model"))
    if choose_data(fit, given["data"], given.get("coords"), may_be_new=False).fitted is None:
        return given
    keys = [
        *joint_parts(given.get("joint")),
        *([] if is_by_name(describe_by(given.get("by"))) else [None]),
    ]
    if not all(isinstance(key, str) for key in keys):
        raise ValueError(
            "An array of keys for the new data says nothing about the fitted ones, which give the "
            "tail. Name a pm.Data or Bambi column, or pass their scores as `reference=`."
        )
    # Only the surprisals are wanted, so the tail is the one that costs least.
    plain = {"data": FITTED, "coords": None, "interval": None, "fdr": None, "ci_prob": None}
    plain |= {"residuals": False}
    with catch_warnings(action="ignore", category=TailWarning):
        reference = function(**given | plain | {"tail": "empirical", "covariates": None})
    return {"tail": "auto"} | given | {"reference": reference}


@_completed_from_reference
def score(
    idata: Draws,
    model: ModelLike | None = None,
    *,
    var_names: Names | None = None,
    density: Density = "loo",
    joint: Keys | None = None,
    standardize: bool = False,
    data: NewData = None,
    coords: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: "Client | None" = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    tail: Tail = "auto",
    tail_fraction: float | None = None,
    by: By = None,
    reference: Scores | None = None,
    alpha: float = 0.01,
    fdr: float | None = None,
    ci_prob: float | None = None,
    interval: float | None = None,
    covariates: Names | bool | None = None,
    residuals: bool = False,
    side: Side | None = None,
) -> xr.Dataset:
    """Find the observations that are anomalous under a fitted model, and say by how much.

    Parameters
    ----------
    idata, model, var_names, density, joint, standardize, data, coords
        What to score, as in :func:`surprisal`.
    random_seed, progressbar, cores, client, compile_kwargs
        How to compute it, as in :func:`surprisal`.
    tail : {"auto", "empirical", "gpd", "assumed", "robust"}, default "auto"
        How a surprisal becomes a probability: by its rank, by a Generalized Pareto fit to the
        largest ones, by the model's own distribution, or by a fit that outliers cannot fatten.
        ``"auto"`` is ``"assumed"`` below 200 observations. From there it is ``"gpd"``, or
        ``"robust"`` with ``fdr`` or where over 1% of the observations stand apart. The attr
        ``tail`` of ``y_tail_prob`` says which was used.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to: by default 0.1 for ``"gpd"``, and
        for ``"robust"`` from 0.45 in small samples to 0.05 in large ones.
    by : str, list of str or labelled array, optional
        Give each group its own tail: the names of dims, coordinates, ``pm.Data`` or Bambi
        columns, or an array of group keys.
    reference : xarray.Dataset, optional
        Earlier scores. The data are then scored as new, against the earlier tail and with the
        earlier settings. For new ``data`` it is by default the scores of the fitted data.
    alpha : float, default 0.01
        Flag the observations whose tail probability is below this.
    fdr : float, optional
        Flag by Benjamini-Hochberg at this false discovery rate, in place of ``alpha``.
    ci_prob : float, optional
        Add a band with this coverage around each tail probability.
    interval : float, optional
        Add what was expected in place of each value: the median of its f, and the central
        interval that has this probability.
    covariates : str, list of str or True, optional
        The ``pm.Data`` or Bambi columns to keep as coordinates, or True for all that lie along
        the observed dims.
    residuals : bool, default False
        Add each value's signed residual: its place in the same f, on a standard Normal scale.
        :func:`patterns` and :func:`plot_residuals` need them.
    side : {"high", "low"}, optional
        Flag only values above, or only those below, the median of their f. Those on the other
        side get a tail probability of 1. It implies ``residuals``.

    Returns
    -------
    xarray.Dataset
        For an observed variable ``y``: its data, ``y_surprisal``, ``y_tail_prob`` and
        ``y_anomaly``; ``y_pareto_k`` with ``density="loo"``; ``y_tail_prob_lower`` and
        ``y_tail_prob_upper`` with ``ci_prob``; ``y_expected``, ``y_expected_lower`` and
        ``y_expected_upper`` with ``interval``; ``y_residual``, ``y_fitted`` and
        ``y_assumed_side_prob`` with ``residuals``, and ``y_residual_lower`` and
        ``y_residual_upper`` if values have a mass or are censored; ``y_expected_mean`` with either
        option, for discrete data; ``y_censored`` for censored data; ``y_left_out`` after
        :func:`refit`; and ``y_in_fit`` if fitted observations come along with new ones.

    See Also
    --------
    patterns : Whether the observations or the model are at fault.
    rescore : Change the tail or the flags without evaluating the model again.
    refit : Find the outliers that hide each other.
    summary : The most surprising observations, as a table.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_surprisal as ps
    >>> with pm.Model():
    ...     y = pm.Normal("y", 0.0, 1.0, observed=[0.3, -1.96, 3.5])
    ...     scores = ps.score(None, progressbar=False)
    >>> scores["y_tail_prob"].values.round(3)
    array([0.764, 0.05 , 0.   ])
    >>> scores["y_anomaly"].values
    array([False, False,  True])
    """
    reference = None if reference is None else as_scores(reference, "reference")
    workers = workers_for(progressbar, cores, client)
    options = ScoringOptions(density, standardize, interval, workers, residuals, side, tail)
    request = read_options(var_names, density, joint, by, covariates, compile_kwargs, random_seed)
    settings = Settings(
        density=density if reference is None else DENSITIES[density].out_of_sample,
        joint=key_names(request.joint),
        standardize=bool(standardize),
        tail=tail,
        tail_fraction=tail_fraction,
        by=by,
        alpha=alpha,
        fdr=fdr,
        ci_prob=ci_prob,
        side=side,
        referenced=reference is not None,
    )
    to_score = choose_data(read_fit(idata, model), data, coords, may_be_new=settings.referenced)
    outcomes = read_checked(to_score, request)
    _check_before_computing(outcomes, settings, reference)
    scores = assemble(score_outcomes(outcomes, options, request.seed), settings, reference)
    for outcome in outcomes:
        if scores[f"{outcome.name}_tail_prob"].attrs["tail"] != "assumed":
            warn_of_masses(outcome, group_keys(scores, outcome.name))
    return scores


def _check_before_computing(
    outcomes: Sequence[Outcome], settings: Settings, reference: xr.Dataset | None
) -> None:
    observed = {each.name: each.observed for each in outcomes if each.observed is not None}
    if any("group_size" in each.extras for each in outcomes):
        settings = replace(settings, joint=tuple(map(member_dim, observed)))
    check_request(observed, settings, reference)
