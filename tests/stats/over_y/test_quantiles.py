"""Quantiles of the same f that gave the surprisal."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, flat_prior_regression
from scipy import stats

from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.read_idata import read_fit
from pymc_surprisal.model.observations.from_model import read_outcomes
from pymc_surprisal.model.observations.outcome import ReadOptions
from pymc_surprisal.pipeline.options import ScoringOptions
from pymc_surprisal.pipeline.surprisals import compute_surprisals
from pymc_surprisal.stats.over_y.question import Question
from pymc_surprisal.utils.parallel.workers import Workers

LEVELS = np.array([0.001, 0.05, 0.5, 0.95, 0.999])


def quantiles(idata, model, density="loo", joint=(), levels=LEVELS):
    """The quantiles, laid out like the data after a first axis of levels."""
    [target] = read_outcomes(DataToScore(read_fit(idata, model)), ReadOptions(None, density, joint))
    likelihood = target.parts[0].likelihood
    workers = Workers(1, None, lambda title: nullcontext(lambda share: None))
    options = ScoringOptions(density, False, None, workers)
    question = Question(levels=tuple(levels))
    found = compute_surprisals(likelihood, options, 1).expectations.describe(question)
    return np.array([likelihood.label_numbers(found[name]) for name in question.quantile_names])


def known(likelihood, y, **options):
    with pm.Model() as model:
        likelihood(observed=np.array(y))
    return quantiles(None, model, **options)


@pytest.mark.parametrize(
    ("likelihood", "distribution", "y"),
    [
        (lambda **kw: pm.Normal("y", 1e4, 0.5, **kw), stats.norm(1e4, 0.5), [0.0, 1e4]),
        (lambda **kw: pm.Cauchy("y", 3, 2, **kw), stats.cauchy(3, 2), [0.0, np.inf]),
        (lambda **kw: pm.Gamma("y", 0.25, 2, **kw), stats.gamma(0.25, scale=0.5), [1.0, -1]),
        (lambda **kw: pm.LogNormal("y", 1, 3, **kw), stats.lognorm(3, scale=np.e), [1.0, 0]),
        (lambda **kw: pm.Beta("y", 0.125, 0.125, **kw), stats.beta(0.125, 0.125), [0.5, 1]),
        (lambda **kw: pm.Uniform("y", 2, 5, **kw), stats.uniform(2, 3), [3.0, 9]),
    ],
)
def test_continuous_distributions_also_at_impossible_values(likelihood, distribution, y):
    result = known(likelihood, y)
    assert_close(result[:, 0], result[:, 1])
    margin = 1e-3 * np.minimum(LEVELS, 1 - LEVELS)
    assert (distribution.ppf(LEVELS - margin) <= result[:, 0]).all()
    assert (result[:, 0] <= distribution.ppf(LEVELS + margin)).all()


@pytest.mark.parametrize(
    ("kind", "distribution", "parameters"),
    [
        (pm.Poisson, stats.poisson, (np.geomspace(0.01, 1e5, 40),)),
        (pm.Binomial, stats.binom, (np.arange(1, 41), np.array(0.5))),
        (pm.Bernoulli, stats.bernoulli, (np.linspace(0.01, 0.99, 40),)),
        (pm.Geometric, stats.geom, (np.geomspace(1e-3, 0.9, 40),)),
    ],
)
def test_counts_get_the_smallest_value_that_reaches_the_level(kind, distribution, parameters):
    result = known(lambda **kw: kind("y", *parameters, **kw), [1] * 40)
    assert_close(result, distribution(*parameters).ppf(LEVELS[:, None] - 1e-12))


def test_masses_beside_densities():
    exact = stats.norm.ppf(LEVELS)  # Those of the distribution before it was censored.
    result = known(lambda **kw: pm.Censored("y", pm.Normal.dist(), -2, 1, **kw), [1.0])
    assert_close(result[:, 0], exact, atol=1e-4)
    exact = stats.gamma.ppf(np.maximum(LEVELS - 0.25, 0) / 0.75, 2)
    result = known(lambda **kw: pm.HurdleGamma("y", 0.75, 2, 1, **kw), [0.0])
    assert_close(result[:, 0], exact, rtol=1e-4)


def test_a_mixture():
    weights, means = np.array([0.9375, 0.0625]), np.array([0, 300.0])
    result = known(lambda **kw: pm.NormalMixture("y", weights, means, 1, **kw), [0.0])
    assert_close(stats.norm.cdf(result, means) @ weights, LEVELS, atol=1e-5)


def test_loo_matches_exact_leave_one_out_intervals(rng):
    model, idata, _, exact = flat_prior_regression(rng, n=40, draws=20_000, outlier=2.5)
    levels = LEVELS[1:-1]
    assert_close(quantiles(idata, model, levels=levels), exact.ppf(levels[:, None]), atol=0.02)


def test_many_draws(rng):
    mu, sigma = 0.1 * rng.normal(size=1000), np.exp(0.05 * rng.normal(size=1000))
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=pm.Flat("mu"), sigma=pm.HalfFlat("sigma"), observed=[1.0])
    result = quantiles(fitted(model, {"mu": mu, "sigma": sigma}), model, "predictive")
    reached = stats.t.cdf(result, 4, mu, sigma).mean(axis=1)
    assert (np.abs(reached - LEVELS) < 1e-3 * np.minimum(LEVELS, 1 - LEVELS)).all()


def test_a_step_is_given_its_past():
    y = np.array([0.5, 2, -1, 7])
    result = known(lambda **kw: pm.AR("y", [0.5], 2, init_dist=pm.Normal.dist(), **kw), y)
    exact = stats.norm([0, *(0.5 * y[:-1])], [1, 2, 2, 2]).ppf(LEVELS[:, None])
    assert_close(result, exact, atol=1e-3)


SCALE = np.array([[1.0, 0.6, 0], [0.6, 4, -1], [0, -1, 2]])


def given_the_others(y, k, nu):
    others = np.arange(3) != k
    pull = np.linalg.solve(SCALE[others][:, others], np.c_[SCALE[others, k], y[others]])
    centre, variance = pull[:, 0] @ y[others], SCALE[k, k] - pull[:, 0] @ SCALE[others, k]
    if nu is None:
        return stats.norm(centre, np.sqrt(variance))
    return stats.t(nu + 2, centre, np.sqrt(variance * (nu + y[others] @ pull[:, 1]) / (nu + 2)))


@pytest.mark.parametrize("nu", [None, 3.0])
@pytest.mark.parametrize("y", [[1.0, 2, -3], [[1.0, 2, -3], [0, 90, 1]]])
def test_a_component_is_given_the_others(nu, y):
    def likelihood(**kw):
        if nu is None:
            return pm.MvNormal("y", np.zeros(3), SCALE, **kw)
        return pm.MvStudentT("y", nu=nu, mu=np.zeros(3), scale=SCALE, **kw)

    result = known(likelihood, y).reshape(len(LEVELS), -1)
    distributions = [given_the_others(row, k, nu) for row in np.atleast_2d(y) for k in range(3)]
    for found, distribution in zip(result.T, distributions, strict=True):
        assert_close(distribution.cdf(found), LEVELS, atol=2e-5)


def test_the_other_components_inform_the_parameters(rng):
    """A shared mean with variance 1/4 makes f a Normal with a covariance of its own."""
    with pm.Model() as model:
        pm.MvNormal("y", pm.Flat("mu") * np.ones(2), np.eye(2), observed=[[1.0, -2]])
    idata = fitted(model, {"mu": stats.norm.ppf((np.arange(4000) + 0.5) / 4000) / 2})
    exact = stats.norm([[-0.4, 0.2]], np.sqrt(1.2)).ppf(LEVELS[:, None, None])
    assert_close(quantiles(idata, model, "predictive"), exact, atol=5e-3)


def test_other_rows_get_marginals():
    shares, levels = np.array([0.125, 0.375, 0.5]), LEVELS[1:-1]
    result = known(lambda **kw: pm.Dirichlet("y", 8 * shares, **kw), [shares] * 2, levels=levels)
    assert_close(stats.beta.cdf(result, 8 * shares, 8 - 8 * shares).T, [[levels] * 2] * 3, 0, 0.02)


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_joint_scores_get_marginals_in_the_datas_layout():
    means = 10 * np.arange(12.0).reshape(2, 3, 2)
    y = np.where(means == 30, np.nan, means)
    result = known(lambda **kw: pm.Normal("y", means, **kw), y, joint=["y_dim_0"], levels=[0.5])
    assert_close(result[0], y, atol=0.05)
