"""What the speed benchmark times: models with draws made by NumPy, and both ways to score them."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats
from threadpoolctl import threadpool_limits

import pymc_surprisal as ps

CHAINS = 4
GROUPS = 50


def idata_from(posterior, y):
    posterior = {name: v.reshape(CHAINS, -1, *v.shape[1:]) for name, v in posterior.items()}
    groups = {"posterior": posterior, "observed_data": {"y": y}}
    return az.from_dict(**groups) if pm.__version__.startswith("5.") else az.from_dict(groups)


def regression(family, n, draws):
    """Non-centred intercepts for 50 groups and one slope."""
    rng = np.random.default_rng(1)
    # No group has just one member, whose effect only we would integrate out.
    group, x, z = rng.permutation(n) % GROUPS, rng.normal(size=n), rng.normal(size=GROUPS)
    truth = 0.5 + 0.5 * z[group] + 0.3 * x
    with pm.Model() as model:
        effect = pm.Normal("level") + pm.HalfNormal("tau") * pm.Normal("z", shape=GROUPS)
        mean, values = effect[group] + pm.Normal("slope") * x, {}
        if family == "Normal":
            y, values = rng.normal(truth), {"sigma": 1.0}
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
        elif family == "Student-t":
            y, values = truth + rng.standard_t(5, n), {"sigma": 1.0, "nu": 5.0}
            nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma")
            pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y)
        elif family == "Poisson":
            y = rng.poisson(np.exp(truth))
            pm.Poisson("y", pm.math.exp(mean), observed=y)
        elif family == "Bernoulli":
            y = rng.binomial(1, 1 / (1 + np.exp(-truth)))
            pm.Bernoulli("y", logit_p=mean, observed=y)
        else:
            y, values = rng.negative_binomial(3, 3 / (3 + np.exp(truth))), {"alpha": 3.0}
            pm.NegativeBinomial("y", mu=pm.math.exp(mean), alpha=pm.HalfNormal("alpha"), observed=y)
    values |= {"level": 0.5, "tau": 0.5, "slope": 0.3}
    posterior = {name: v * np.exp(0.02 * rng.normal(size=draws)) for name, v in values.items()}
    posterior["z"] = z + 0.1 * rng.normal(size=(draws, GROUPS))
    return model, idata_from(posterior, y)


def gaussian_process(n, draws):
    """A marginal GP on a line."""
    rng = np.random.default_rng(1)
    x = np.linspace(0, n / 10, n)
    y = np.sin(x) + 0.3 * rng.normal(size=n)
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern52(1, pm.HalfNormal("length")))
        process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma"))
    values = {"length": 2.0, "sigma": 0.3}
    posterior = {name: v * np.exp(0.02 * rng.normal(size=draws)) for name, v in values.items()}
    return model, idata_from(posterior, y)


def rows(distribution, n, draws=4000):
    """Rows of three numbers, with an unknown mean and covariance."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(n, 3))
    with pm.Model() as model:
        mean, factor = pm.Normal("mean", shape=3), pm.Normal("factor", shape=(3, 3))
        if distribution == "MvNormal":
            pm.MvNormal("y", mean, factor @ factor.T, observed=y)
        else:
            pm.MvStudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, scale=factor @ factor.T, observed=y)
    posterior = {
        "mean": rng.normal(size=(draws, 3)) / np.sqrt(n),
        "factor": np.eye(3) + np.tril(rng.normal(size=(draws, 3, 3))) / np.sqrt(2 * n),
        "nu": 10 * np.exp(0.2 * rng.normal(size=draws)),
    }
    return model, idata_from(posterior, y)


def overdispersed(n, draws, is_tied=False):
    """Counts with an effect each. A Potential of the effects keeps them from being integrated."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, n))
    y = rng.poisson(np.exp(2 + 0.3 * x + 0.4 * z))
    with pm.Model() as model:
        own = pm.Normal("z", shape=n)
        log_rate = pm.Normal("level") + pm.Normal("slope") * x + pm.HalfNormal("tau") * own
        pm.Poisson("y", pm.math.exp(log_rate), observed=y)
        if is_tied:
            pm.Potential("tie", -1e-9 * own.sum() ** 2)
    values = {"level": 2.0, "slope": 0.3, "tau": 0.4}
    posterior = {name: v * np.exp(0.02 * rng.normal(size=draws)) for name, v in values.items()}
    return model, idata_from(posterior | {"z": rng.normal(0.6 * z, 0.6, (draws, n))}, y)


def dirichlet_multinomial():
    """Sixteen rows of 50 counts in five classes. So few rows get the model's own tail."""
    rng = np.random.default_rng(1)
    y = rng.multinomial(50, rng.dirichlet(6 * np.array([0.45, 0.3, 0.15, 0.09, 0.01]), 16))
    with pm.Model() as model:
        a = pm.Dirichlet("shares", np.ones(5)) * pm.LogNormal("concentration", 1, 1)
        pm.DirichletMultinomial("y", 50, a, observed=y)
    return model


def sample_then_score(model):
    """Return the seconds that ``pm.sample`` takes, and those of the first ``score`` after it."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    start = time.perf_counter()
    idata = pm.sample(model=model, chains=CHAINS, cores=2, random_seed=1, progressbar=False)
    sampled = time.perf_counter()
    ps.score(idata, model, progressbar=False)
    return sampled - start, time.perf_counter() - sampled


def surprisals(fit):
    model, idata = fit
    return lambda: ps.surprisal(idata, model, progressbar=False)["y"]


def scored(fit, **options):
    model, idata = fit
    return lambda: ps.score(idata, model, progressbar=False, **options)["y_surprisal"]


def regression_scored(*size, **options):
    return scored(regression(*size), **options)


def gpd_by_hand(surprisal):
    threshold = np.quantile(surprisal, 0.9, method="median_unbiased")
    shape, _, scale = stats.genpareto.fit(surprisal[surprisal > threshold] - threshold, floc=0)
    return 0.1 * stats.genpareto.sf(surprisal, shape, threshold, scale)


def scored_by_hand(*size, density):
    model, idata = regression(*size)

    def call():
        fit = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
        if density == "predictive":
            values = fit["log_likelihood"]["y"].values
            return np.log(values[..., 0].size) - special.logsumexp(values, axis=(0, 1))
        loo = az.loo(fit, pointwise=True, reff=1.0)
        surprisal = -(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values
        gpd_by_hand(surprisal)
        return surprisal

    def compile_only():
        pm.compute_log_likelihood(idata.isel(draw=[0]), model=model, progressbar=False)

    if density == "loo":
        call.warm_up = compile_only
    return call


def tail_probabilities(n_groups, n, by_hand=False):
    surprisal = -stats.norm.logpdf(np.random.default_rng(1).normal(size=(n_groups, n)))
    if by_hand:

        def call():
            return [gpd_by_hand(group) for group in surprisal]

        call.warm_up = partial(gpd_by_hand, surprisal[0, :1000])
        return call
    labelled = xr.DataArray(surprisal, dims=["group", "obs"])
    return lambda: ps.tail_prob(labelled, tail="gpd", by="group" if n_groups > 1 else None)


def factorisations(n, threads):
    """Bare Cholesky factors, which show what a second thread can gain on this machine."""
    matrices = [np.eye(n) + 1] * 400

    def call():
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            return list(pool.map(lambda matrix: np.linalg.cholesky(matrix)[-1, -1], matrices))

    return call


def hampel(n):
    y = np.random.default_rng(1).normal(size=n).cumsum()
    return lambda: ps.hampel(y, bandwidth=7)["y_tail_prob"]


SAMPLED = {"Dirichlet-multinomial": dirichlet_multinomial}
# Each makes its data, which is not timed, and returns the call that is.
TASKS = {
    "loo": regression_scored,
    "loo by hand": partial(scored_by_hand, density="loo"),
    "predictive": partial(regression_scored, density="predictive"),
    "predictive by hand": partial(scored_by_hand, density="predictive"),
    "gpd": tail_probabilities,
    "gpd by hand": partial(tail_probabilities, by_hand=True),
    "assumed": partial(regression_scored, tail="assumed"),
    "standardize": partial(regression_scored, standardize=True),
    "interval": partial(regression_scored, interval=0.9),
    "residuals": partial(regression_scored, residuals=True),
    "residuals and assumed": partial(regression_scored, residuals=True, tail="assumed"),
    "assumed and interval": partial(regression_scored, tail="assumed", interval=0.9),
    "all": partial(regression_scored, residuals=True, tail="assumed", interval=0.9),
    "rows": lambda *size: scored(rows(*size)),
    "rows alone": lambda *size: surprisals(rows(*size)),
    "effects": lambda *size: scored(overdispersed(*size)),
    "effects left in": lambda *size: scored(overdispersed(*size, is_tied=True)),
    "hampel": hampel,
    "cholesky": factorisations,
    "gp on one core": lambda *size: scored(gaussian_process(*size), cores=1),
    "gp": lambda *size: scored(gaussian_process(*size), cores=2),
}
