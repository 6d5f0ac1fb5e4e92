"""Posteriors made with NumPy, and the answers that SciPy and ArviZ give for them."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from scipy import stats
from scipy.special import logsumexp

import pymc_surprisal as ps

OLDER_STACK = pm.__version__.startswith("5.")
# 3 sqrt(400) is a whole number, so both versions of ArviZ smooth the same tail.
DRAWS = 400


def idata_from(groups, dims=None, coords=None):
    """The stack's own container for groups given as dicts of arrays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain")
        if OLDER_STACK:
            return az.from_dict(**groups, dims=dims, coords=coords)
        return az.from_dict(groups, dims=dims, coords=coords)


def container(**groups):
    """The stack's own container for groups given as Datasets."""
    return az.InferenceData(**groups) if OLDER_STACK else xr.DataTree.from_dict(groups)


def group(idata, name):
    return idata[name] if OLDER_STACK else idata[name].to_dataset()


def fitted(model, draws, chains=2):
    """What pm.sample would return if it had made these draws, which run along the first axis."""
    posterior = {k: np.reshape(v, (chains, -1, *np.shape(v)[1:])) for k, v in draws.items()}
    groups = {"posterior": posterior, "observed_data": find_observations(model)}
    if constants := find_constants(model):
        groups["constant_data"] = constants
    dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items() if None not in dims}
    coords = {dim: np.array(labels) for dim, labels in model.coords.items() if labels is not None}
    return idata_from(groups, dims, coords)


def rough_fit(bambi_model, draws, chains):
    """Any draws at all from a Bambi model. Compiling would take far longer than these steps do."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return bambi_model.fit(
            draws=draws,
            tune=draws,
            chains=chains,
            cores=1,
            nuts={"max_treedepth": 3},
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )


def surprisal(idata, model, name="y", **options):
    options = {"density": "predictive", "progressbar": False} | options
    return ps.surprisal(idata, model, **options)[name]


def score(idata, model=None, **options):
    return ps.score(idata, model, progressbar=False, **options)


def predictive(log_density):
    """The predictive surprisal, for draws on the first axis."""
    return np.log(len(log_density)) - logsumexp(log_density, axis=0)


def arviz_loo(log_density):
    """ArviZ's leave-one-out surprisal and Pareto k, for draws on the first axis."""
    flat = log_density.reshape(len(log_density), -1).T
    if OLDER_STACK:
        weights, pareto_k = az.psislw(-flat, reff=1.0)
    else:
        array = xr.DataArray(flat[:, None], dims=["point", "chain", "draw"])
        weights, pareto_k = (np.asarray(x) for x in array.azstats.psislw(r_eff=1.0))
    loo = -logsumexp(weights.reshape(flat.shape) + flat, axis=1)
    return loo.reshape(log_density.shape[1:]), pareto_k.reshape(log_density.shape[1:])


def assert_close(actual, expected, rtol=1e-9, atol=1e-9):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def around(rng, centre, spread=0.05, draws=DRAWS):
    """Draws of a parameter of any shape."""
    return centre + spread * rng.normal(size=(draws, *np.shape(centre)))


def regression(rng, n=40, draws=DRAWS, **model_options):
    """A hierarchical regression, its posterior, and its draws x observations log-density."""
    groups, x = rng.integers(3, size=n), rng.normal(size=n)
    y = np.array([-1.0, 0.0, 2.0])[groups] + 0.5 * x + rng.normal(size=n)
    coords = {"site": ["north", "east", "west"], "obs": [f"case {i}" for i in range(n)]}
    with pm.Model(coords=coords, **model_options) as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), dims="site")
        mean = effect[pm.Data("group", groups, dims="obs")]
        mean += pm.Normal("slope") * pm.Data("x", x, dims="obs")
        pm.Normal(
            "y", mean, pm.HalfNormal("sigma"), observed=pm.Data("data", y, dims="obs"), dims="obs"
        )
    values = {
        "tau": np.exp(around(rng, 0.0, draws=draws)),
        "effect": around(rng, [-1.0, 0.0, 2.0], 0.1, draws),
        "slope": around(rng, 0.5, draws=draws),
        "sigma": np.exp(around(rng, 0.0, draws=draws)),
    }
    means = values["effect"][:, groups] + values["slope"][:, None] * x
    return model, fitted(model, values), stats.norm.logpdf(y, means, values["sigma"][:, None])


def flat_prior_regression(rng, n, draws, outlier=0.0):
    """A regression with exact posterior draws, and each point's exact leave-one-out Student-t."""
    design = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = design @ [1.0, 2.0] + rng.normal(size=n)
    y[0] += outlier
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("beta", shape=2), pm.HalfFlat("sigma"), observed=y)

    def posterior(x, y):
        inverse = np.linalg.inv(x.T @ x)
        beta = inverse @ x.T @ y
        return beta, inverse, np.sum((y - x @ beta) ** 2)

    beta, inverse, squares = posterior(design, y)
    sigma = np.sqrt(squares / rng.chisquare(n - 2, draws))
    beta = beta + sigma[:, None] * rng.multivariate_normal([0, 0], inverse, draws)
    centres, scales = np.empty((2, n))
    for i in range(n):
        b, inverse, squares = posterior(np.delete(design, i, 0), np.delete(y, i))
        centres[i] = design[i] @ b
        scales[i] = np.sqrt(squares / (n - 3) * (1 + design[i] @ inverse @ design[i]))
    return model, fitted(model, {"beta": beta, "sigma": sigma}), y, stats.t(n - 3, centres, scales)
