"""``surprisal``: -log f(y) of each observation, with no tail probability."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from pymc_surprisal.aliases import Density, Keys, Names, NewData, Seed
from pymc_surprisal.compat import Draws, ModelLike
from pymc_surprisal.model.inputs.new_or_fitted import choose_data
from pymc_surprisal.model.inputs.read_idata import read_fit
from pymc_surprisal.pipeline.options import ScoringOptions, read_options, workers_for
from pymc_surprisal.pipeline.score_variables import read_checked, score_outcomes, warn_of_masses

if TYPE_CHECKING:
    from distributed import Client


def surprisal(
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
) -> xr.Dataset:
    """Compute each observation's surprisal, -log f(y).

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset, dict or None
        The posterior: the result of ``pm.sample``, ``az.extract`` or ``pm.find_MAP``. None serves
        for a model with no free variable.
    model : pymc.Model or bambi.Model, optional
        Or an object that holds one as ``model``. By default the enclosing ``with`` block, or else
        the ``log_likelihood`` group of ``idata``.
    var_names : str or list of str, optional
        The observed variables to score. A leading ``~`` leaves one out.
    density : {"loo", "predictive", "mean_log", "posterior_mean"}, default "loo"
        Which f to use: the predictive density with the observation left out of the fit (by
        Pareto-smoothed importance sampling), the predictive density, the mean surprisal over
        draws, or the density at the posterior mean.
    joint : str, array_like or list of these, optional
        Score whole series or groups by their joint density. A dim is summed over. Anything else
        is a key that makes groups: the name of a coordinate, ``pm.Data`` or Bambi column, or an
        array, matched as for ``by``.
    standardize : bool, default False
        Subtract from each surprisal its expected value, the entropy of f, so that the noisy regions
        of a model do not look the most surprising.
    data : dict, Dataset or DataFrame, optional
        The data to score in place of the model's own, which are not changed: what ``pm.set_data``
        takes, a Dataset such as ``idata.constant_data``, or a DataFrame. An observation with the
        label and the data of a fitted one is scored as fitted. The others are new: ``"loo"``
        becomes ``"predictive"``, and steps that follow a fitted series are given its past.
    coords : dict, optional
        The labels of ``data``, as for ``pm.set_data``.
    random_seed : int or numpy.random.Generator, optional
        Used only where something has to be simulated, such as the data of a group.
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
    options = ScoringOptions(density, standardize, None, workers_for(progressbar, cores, client))
    request = read_options(var_names, density, joint, None, None, compile_kwargs, random_seed)
    to_score = choose_data(read_fit(idata, model), data, coords, may_be_new=False)
    outcomes = read_checked(to_score, request)
    scored = score_outcomes(outcomes, options, request.seed)
    for outcome in outcomes:
        warn_of_masses(outcome, None)
    return xr.Dataset({name: each.surprisal for name, each in scored.items()})
