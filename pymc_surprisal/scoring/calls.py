"""The public functions that take a model through the stages."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from pymc_surprisal.arguments import Names, as_names, check_option, check_positive_integer
from pymc_surprisal.compat import progress_bar
from pymc_surprisal.densities.diagnostics import warn_of_atoms
from pymc_surprisal.fit.sources import read_fit
from pymc_surprisal.likelihood.reading import read_targets
from pymc_surprisal.likelihood.targets import Target
from pymc_surprisal.messages import warn
from pymc_surprisal.protocols import Modelled
from pymc_surprisal.scores.assemble import Scored, assemble, check_request
from pymc_surprisal.scores.layout import group_keys
from pymc_surprisal.scores.reference import inherit
from pymc_surprisal.scores.settings import Settings
from pymc_surprisal.scoring.parts import score_target
from pymc_surprisal.scoring.surprisals import DENSITIES
from pymc_surprisal.tasks.workers import Workers, usable_cores

Options = ParamSpec("Options")
Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None


def surprisal(
    idata: Any,
    model: Any = None,
    *,
    var_names: Names | None = None,
    density: str = "loo",
    joint: Names | None = None,
    standardize: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: Any = None,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Compute each observation's surprisal, -log f(y).

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset, dict or None
        The posterior: the result of ``pm.sample``, ``az.extract`` or ``pm.find_MAP``. None serves
        for a model with no free variable.
    model : pymc.Model or bambi.Model, optional
        By default the enclosing ``with`` block, or else the ``log_likelihood`` group of ``idata``.
    var_names : str or list of str, optional
        The observed variables to score. A leading ``~`` leaves one out.
    density : {"loo", "predictive", "mean_log", "posterior_mean"}, default "loo"
        Which f to use: the predictive density with the observation left out of the fit (by
        Pareto-smoothed importance sampling), the predictive density, the mean surprisal over
        draws, or the density at the posterior mean.
    joint : str or list of str, optional
        Dims along which to take the joint density, to score whole series or groups.
    standardize : bool, default False
        Subtract from each surprisal its expected value, the entropy of f, so that the noisy regions
        of a model do not look the most surprising.
    random_seed : int or numpy.random.Generator, optional
        Used only where a likelihood has to be simulated, as multivariate ones do.
    progressbar : bool, default True
        Whether to show progress.
    cores : int, optional
        The number of threads. By default, the cores that this process may use.
    client : distributed.Client, optional
        A Dask cluster to work on, in place of threads.
    compile_kwargs : dict, optional
        Passed to PyTensor for whatever part of the likelihood has to be compiled.

    Returns
    -------
    xarray.Dataset
        One variable for each observed variable, under its name and with its labels. Missing
        observations are NaN, and impossible ones infinite.

    See Also
    --------
    score : Surprisals with their tail probabilities and flags.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_surprisal as ps
    >>> with pm.Model():
    ...     y = pm.Poisson("y", 3.0, observed=[2, 3, 12])
    ...     ps.surprisal(None, progressbar=False)["y"].values.round(2)
    array([1.5, 1.5, 9.8])
    """
    dims = _check_options(density, joint, standardize)
    workers = _workers(progressbar, cores, client)
    targets = _read(idata, model, var_names, density, dims, compile_kwargs, new_data=False)
    results = _compute(targets, density, standardize, workers, random_seed)
    for target in targets:
        _warn_of_atoms(target, None)
    return xr.Dataset({name: result.surprisal for name, result in results.items()})


def _completed_from_reference(
    function: Callable[Options, xr.Dataset],
) -> Callable[Options, xr.Dataset]:
    """Only out here can an option that was left out be told from one given at its default."""

    @wraps(function)
    def completed(*args: Any, **given: Any) -> xr.Dataset:
        reference = given.get("reference")
        return function(*args, **(given if reference is None else inherit(reference, given)))

    return completed


@_completed_from_reference
def score(
    idata: Any,
    model: Any = None,
    *,
    var_names: Names | None = None,
    density: str = "loo",
    joint: Names | None = None,
    standardize: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: Any = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    tail: str = "auto",
    tail_fraction: float | None = None,
    by: Any = None,
    reference: xr.Dataset | None = None,
    alpha: float = 0.01,
    fdr: float | None = None,
    ci_prob: float | None = None,
) -> xr.Dataset:
    """Find the observations that are anomalous under a fitted model, and say by how much.

    Parameters
    ----------
    idata, model, var_names, density, joint, standardize
        What to score, as in :func:`surprisal`.
    random_seed, progressbar, cores, client, compile_kwargs
        How to compute it, as in :func:`surprisal`.
    tail : {"auto", "empirical", "gpd", "assumed", "robust"}, default "auto"
        How a surprisal becomes a probability: by its rank, by a Generalized Pareto fit to the
        largest ones, by the model's own distribution, or by a fit that outliers cannot fatten.
        ``"auto"`` is ``"assumed"`` below 200 observations, and from there ``"gpd"``, or
        ``"robust"`` with ``fdr``.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to: 0.1 for ``"gpd"`` and 0.2 for
        ``"robust"`` by default.
    by : str, list of str or labelled array, optional
        Give each group its own tail: dim or coordinate names, or an array of group keys.
    reference : xarray.Dataset, optional
        Earlier scores. The model's present data are then scored as new, against the earlier tail
        and with the earlier settings.
    alpha : float, default 0.01
        Flag the observations whose tail probability is below this.
    fdr : float, optional
        Flag by Benjamini-Hochberg at this false discovery rate, in place of ``alpha``.
    ci_prob : float, optional
        Add a band with this coverage around each tail probability.

    Returns
    -------
    xarray.Dataset
        For an observed variable ``y``: its data, ``y_surprisal``, ``y_tail_prob`` and
        ``y_anomaly``; ``y_pareto_k`` with ``density="loo"``; and ``y_tail_prob_lower`` and
        ``y_tail_prob_upper`` with ``ci_prob``.

    See Also
    --------
    rescore : Change the tail or the flags without evaluating the model again.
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
    dims = _check_options(density, joint, standardize)
    workers = _workers(progressbar, cores, client)
    is_new = reference is not None
    settings = Settings(
        density=density,
        joint=dims,
        standardize=bool(standardize),
        tail=tail,
        tail_fraction=tail_fraction,
        by=by,
        alpha=alpha,
        fdr=fdr,
        ci_prob=ci_prob,
        referenced=is_new,
    )
    targets = _read(idata, model, var_names, density, dims, compile_kwargs, new_data=is_new)
    observed = {each.name: each.observed for each in targets if each.observed is not None}
    check_request(observed, settings, reference)
    scored = _compute(targets, density, standardize, workers, random_seed)
    scores = assemble(scored, settings, reference)
    for target in targets:
        if scores[f"{target.name}_tail_prob"].attrs["tail"] != "assumed":
            _warn_of_atoms(target, group_keys(scores, target.name))
    return scores


def _check_options(density: str, joint: Names | None, standardize: bool) -> tuple[str, ...]:
    """Check what decides the surprisals, and return the ``joint`` dims."""
    check_option("density", density, list(DENSITIES))
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"standardize must be True or False, not {standardize!r}.")
    return () if joint is None else tuple(as_names("joint", joint))


def _workers(progressbar: bool, cores: int | None, client: Any) -> Workers:
    if cores is not None:
        check_positive_integer("cores", cores)
    if client is not None and not hasattr(client, "register_plugin"):
        raise TypeError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}. For a "
            "cluster, pass `cluster.get_client()`; for threads, use `cores`."
        )
    return Workers(cores or usable_cores(), client, partial(progress_bar, bool(progressbar)))


def _read(
    idata: Any,
    model: Any,
    var_names: Names | None,
    density: str,
    joint: Sequence[str],
    compile_kwargs: Mapping[str, Any] | None,
    new_data: bool,
) -> Sequence[Target]:
    fit = read_fit(idata, model)
    targets = read_targets(fit, var_names, joint, compile_kwargs or {}, new_data)
    weighted = [part.likelihood for each in targets for part in each.parts if not part.is_held_out]
    if density == "loo" and fit.looks_variational and any(x.n_draws > 1 for x in weighted):
        warn(
            "These draws look like those of a variational fit, which does not support the "
            "weighting of density='loo' well. Use density='predictive', or sample with MCMC."
        )
    return targets


def _compute(
    targets: Sequence[Target], density: str, standardize: bool, workers: Workers, random_seed: Seed
) -> dict[str, Scored]:
    seeds = np.random.default_rng(random_seed).integers(2**30, size=len(targets))
    return {
        target.name: score_target(target, density, standardize, workers, int(seed))
        for target, seed in zip(targets, seeds, strict=True)
    }


def _warn_of_atoms(target: Target, keys: xr.DataArray | None) -> None:
    likelihood = target.parts[0].likelihood
    if not isinstance(likelihood, Modelled):
        return
    groups = None
    if keys is not None:
        numbers = likelihood.label(np.arange(len(likelihood.points))).values.ravel()
        groups = keys.values.ravel()[np.argsort(numbers)[: len(likelihood.points)]]
    warn_of_atoms(likelihood, groups)
