"""Fit small models without a sampler, and lay out their leave-one-out residuals as scores.

The Normal regression is exact under a flat prior. The varying intercepts are exact given their
fitted variances. The others take the posterior for Normal, and leave a point out by weighting.
"""

import numpy as np
import xarray as xr
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from pymc_surprisal.results.assemble import Scored, assemble
from pymc_surprisal.results.settings import Settings


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _from_t(t, nu):
    return -np.sign(t) * special.ndtri(special.stdtr(nu, -np.abs(t)).clip(min=1e-300))


def normal(y, design):
    inverse = np.linalg.pinv(design.T @ design)
    fitted = design @ (inverse @ (design.T @ y))
    errors, leverage = y - fitted, np.sum(design @ inverse * design, axis=1)
    nu = len(y) - design.shape[1] - 1
    variance = (errors @ errors - errors**2 / (1 - leverage)) / nu
    return {"residual": _from_t(errors / np.sqrt(variance * (1 - leverage)), nu), "fitted": fitted}


def varying_intercepts(y, design, groups):
    """Work with the precision of y, in units of the noise: I - shrinkage * (same group)."""
    sizes = np.bincount(groups)

    def solve(log_ratio):
        shrinkage = 1 / (np.exp(-log_ratio) + sizes)

        def precision(values):
            return values - (shrinkage * np.bincount(groups, values))[groups]

        weighted = np.column_stack([precision(column) for column in design.T])
        inverse = np.linalg.inv(design.T @ weighted)
        errors = precision(y - design @ inverse @ weighted.T @ y)
        diagonal = 1 - shrinkage[groups] - np.sum(weighted @ inverse * weighted, axis=1)
        cost = (len(y) - design.shape[1]) * np.log(y @ errors) - np.linalg.slogdet(inverse)[1]
        return cost + np.log1p(np.exp(log_ratio) * sizes).sum(), errors, diagonal

    best = optimize.minimize_scalar(lambda ratio: solve(ratio)[0], bounds=(-6, 4)).x
    _, errors, diagonal = solve(best)
    nu = len(y) - design.shape[1] - 1
    variance = (y @ errors - errors**2 / diagonal) / nu
    return {"residual": _from_t(errors / np.sqrt(variance * diagonal), nu), "fitted": y - errors}


def _laplace(log_likelihood, design, n_more, rng):
    """Return draws of the linear predictor and of the other parameters, and the LOO weights."""
    n, p = design.shape

    def cost(theta):
        return theta @ theta / 18 - log_likelihood(design @ theta[:p], *theta[p:]).sum()

    mode = optimize.minimize(lambda theta: cost(theta) / n, np.zeros(p + n_more)).x
    noise = rng.normal(size=(int(np.clip(30_000 / n, 10, 200)), mode.size))
    noise = np.vstack([noise, -noise])
    noise = noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / len(noise))).T
    draws = mode + noise @ np.linalg.inv(np.linalg.cholesky(approx_hess(mode, cost)))
    parameters = (draws[:, :p] @ design.T, *draws[:, p:].T[..., None])
    return parameters, special.softmax(-log_likelihood(*parameters), axis=0)


def _normal_scale(weights, below, above):
    below, above = ((weights * each).sum(axis=0) for each in (below, above))
    return np.where(below < above, special.ndtri(below), -special.ndtri(above.clip(min=1e-300)))


def _ranges(lower, upper):
    middle = special.ndtri((special.ndtr(lower) + special.ndtr(upper)) / 2)
    middle = np.where(np.isfinite(middle), middle, lower)
    return {"residual": middle, "residual_lower": lower, "residual_upper": upper}


def student_t(y, design, rng):
    def log_likelihood(mean, log_sigma, log_nu):
        return stats.t._logpdf((y - mean) / np.exp(log_sigma), 4 * np.exp(log_nu)) - log_sigma

    (mean, log_sigma, log_nu), weights = _laplace(log_likelihood, design, 2, rng)
    below = special.stdtr(4 * np.exp(log_nu), (y - mean) / np.exp(log_sigma))
    return {"residual": _normal_scale(weights, below, 1 - below), "fitted": mean.mean(axis=0)}


def censored(y, design, limit, rng):
    """A Normal regression in which the values from ``limit`` up are recorded as that."""

    def log_likelihood(mean, log_sigma):
        z = (y - mean) / np.exp(log_sigma)
        return np.where(y < limit, -(z**2) / 2 - log_sigma, special.log_ndtr(-z))

    (mean, log_sigma), weights = _laplace(log_likelihood, design, 1, rng)
    z = (y - mean) / np.exp(log_sigma)
    lower = _normal_scale(weights, special.ndtr(z), special.ndtr(-z))
    ranges = _ranges(lower, np.where(y < limit, lower, np.inf))
    return ranges | {"fitted": mean.mean(axis=0), "censored": (y >= limit).astype("int8")}


def _discrete(weights, mean, cdf, sf, y):
    lower, upper = (_normal_scale(weights, cdf(each), sf(each)) for each in (y - 1, y))
    expected = {"expected_mean": mean, "zero_prob": cdf(0)}
    expected = {name: (weights * each).sum(axis=0) for name, each in expected.items()}
    return _ranges(lower, upper) | expected | {"fitted": mean.mean(axis=0)}


def poisson(y, design, rng):
    (log_rate,), weights = _laplace(lambda eta: y * eta - np.exp(eta), design, 0, rng)
    counts = stats.poisson(np.exp(log_rate))
    return _discrete(weights, np.exp(log_rate), counts.cdf, counts.sf, y)


def bernoulli(y, design, rng):
    (logit,), weights = _laplace(lambda eta: y * eta - np.logaddexp(0, eta), design, 0, rng)
    p = special.expit(logit)

    def sf(value):
        return np.select([value < 0, value < 1], [1, p], 0)

    return _discrete(weights, p, lambda value: 1 - sf(value), sf, y)


def as_scores(y, results, coords):
    """Return what ``score(residuals=True)`` would, as far as ``patterns`` reads it."""
    coords = {"t": np.arange(len(y))} | {name: ("t", each) for name, each in coords.items()}
    observed = xr.DataArray(y, coords, "t")
    extras = {name: observed.copy(data=each) for name, each in results.items()}
    # A Pareto k marks the scores as those of fitted data.
    scored = Scored(observed, extras["residual"] ** 2 / 2, 0.0 * observed, extras=extras)
    return assemble({"y": scored}, Settings(tail="empirical", alpha=0.05))
