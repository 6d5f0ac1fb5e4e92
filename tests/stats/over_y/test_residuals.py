"""Quantile residuals, against SciPy's CDFs and the closed forms of Normal models."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from fits import (
    around,
    assert_close,
    container,
    fitted,
    flat_prior_regression,
    group,
    idata_from,
    score,
)
from pymc.exceptions import ImputationWarning
from scipy import special, stats

import pymc_surprisal as ps

# The target: 0.1% of the smaller tail.
LOG_ERROR = 1e-3
SMALL = np.array([1e-100, 1e-30, 1e-8, 1e-3, 0.2, 0.45])


def known(likelihood, y, **options):
    with pm.Model() as model:
        likelihood(observed=np.array(y))
    return score(None, model, residuals=True, **options)


def assert_cdf(z, left, right, atol=LOG_ERROR):
    """The residual splits a standard Normal as these two masses split the distribution."""
    z, left, right = np.broadcast_arrays(z, left, right)
    found = special.log_ndtr(np.where(left < right, z, -z))
    with np.errstate(divide="ignore"):
        assert_close(found, np.log(np.minimum(left, right)), rtol=0, atol=atol)


def assert_ranges(scores, below, at, above):
    assert_cdf(scores["y_residual_lower"], below, at + above)
    assert_cdf(scores["y_residual_upper"], below + at, above)
    assert_cdf(scores["y_residual"], below + at / 2, above + at / 2)


def mixed(weights, *parts):
    return lambda method, y: sum(
        w * getattr(part, method)(y) for w, part in zip(weights, parts, strict=True)
    )


@pytest.mark.parametrize(
    ("kind", "parameters", "distribution"),
    [
        (pm.Normal, {"mu": 1e3, "sigma": 0.5}, stats.norm(1e3, 0.5)),
        (pm.StudentT, {"nu": 4, "mu": 1, "sigma": 2}, stats.t(4, 1, 2)),
        (pm.Cauchy, {"alpha": 0, "beta": 2}, stats.cauchy(0, 2)),
        (pm.Gamma, {"alpha": 4, "beta": 2}, stats.gamma(4, scale=0.5)),
        (pm.Gamma, {"alpha": 0.5, "beta": 1}, stats.gamma(0.5)),
        (pm.Exponential, {"lam": 2}, stats.expon(scale=0.5)),
        (pm.LogNormal, {"mu": 1, "sigma": 2}, stats.lognorm(2, scale=np.e)),
        (pm.Laplace, {"mu": 1, "b": 2}, stats.laplace(1, 2)),
        (pm.Gumbel, {"mu": 1, "beta": 2}, stats.gumbel_r(1, 2)),
    ],
)
def test_continuous_distributions(kind, parameters, distribution):
    y = np.r_[distribution.ppf(SMALL), distribution.isf(SMALL)]
    scores = known(lambda **kw: kind("y", **parameters, **kw), y)
    assert_cdf(scores["y_residual"], distribution.cdf(y), distribution.sf(y))
    smaller = np.minimum(distribution.cdf(y), distribution.sf(y))
    assert_close(scores["y_assumed_side_prob"], smaller, rtol=1e-3, atol=0)
    assert_close(scores["y_fitted"], np.full(len(y), distribution.median()), rtol=1e-4, atol=1e-4)
    assert not {"y_residual_lower", "y_expected_mean", "y_zero_prob", "y_censored"} & set(scores)


def test_values_next_to_a_pole():
    y, distribution = np.array([1e-200, 1e-20, 0.3, 1 - 1e-12]), stats.beta(0.125, 0.5)
    scores = known(lambda **kw: pm.Beta("y", 0.125, 0.5, **kw), y)
    assert_cdf(scores["y_residual"], distribution.cdf(y), distribution.sf(y))


def test_gross_outliers_keep_their_size():
    y = [0.5, 12, -36, 40, -500, 1e4, 1e9]
    assert_close(known(lambda **kw: pm.Normal("y", **kw), y)["y_residual"], y, rtol=1e-5)
    counts = known(lambda **kw: pm.Poisson("y", [2.0, 3000], **kw), [400, 0])
    log_tails = special.logsumexp(stats.poisson.logpmf(np.arange(400, 500), 2)), -3000
    bounds = -counts["y_residual_lower"].values[0], counts["y_residual_upper"].values[1]
    assert_close(special.log_ndtr(bounds), log_tails, rtol=0, atol=LOG_ERROR)


def test_impossible_values_and_gaps():
    with pytest.warns(ImputationWarning):
        scores = known(lambda **kw: pm.Uniform("y", 0, 2, **kw), [-1, 0.5, np.nan, 3])
    assert_close(scores["y_residual"], [-np.inf, stats.norm.ppf(0.25), np.nan, np.inf], atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "parameters", "distribution", "y"),
    [
        (pm.Poisson, {"mu": 3.5}, stats.poisson(3.5), [0, 1, 3, 9, 30, 90]),
        (pm.Poisson, {"mu": 2**16}, stats.poisson(2**16), [60300, 65000, 65536, 70900]),
        (pm.Bernoulli, {"p": 2**-30}, stats.bernoulli(2**-30), [0, 1]),
        (pm.Geometric, {"p": 0.125}, stats.geom(0.125), [1, 2, 50, 1500]),
        (pm.Binomial, {"n": 400, "p": 0.5}, stats.binom(400, 0.5), [3, 180, 200, 400]),
        (pm.NegativeBinomial, {"n": 0.5, "p": 2**-7}, stats.nbinom(0.5, 2**-7), [0, 50, 25000]),
    ],
)
def test_counts_stand_for_a_range(kind, parameters, distribution, y):
    scores, y = known(lambda **kw: kind("y", **parameters, **kw), y), np.array(y)
    assert_ranges(scores, distribution.cdf(y - 1), distribution.pmf(y), distribution.sf(y))
    for name in ("y_expected_mean", "y_fitted"):
        assert_close(scores[name], np.full(len(y), distribution.mean()), rtol=2e-4, atol=0)
    if distribution.pmf(0) > 1e-9:
        assert_close(scores["y_zero_prob"], np.full(len(y), distribution.pmf(0)), rtol=1e-4)
    median = distribution.median()
    one_sided = np.select(
        [y > median, y < median], [distribution.sf(y - 1), distribution.cdf(y)], 1
    )
    assert_close(scores["y_assumed_side_prob"], one_sided, rtol=1e-3, atol=0)


def test_a_mixture_and_the_valley_between_its_modes():
    y, of = np.array([-20.0, -2, 1.5, 6, 12, 32]), mixed([0.75, 0.25], stats.norm(), stats.norm(12))
    scores = known(lambda **kw: pm.NormalMixture("y", [0.75, 0.25], [0, 12.0], 1, **kw), y)
    assert_cdf(scores["y_residual"], of("cdf", y), of("sf", y))
    grid, step = np.linspace(-30, 40, 3_000_001, retstep=True)
    density, median = of("pdf", grid), stats.norm.ppf(0.5 / 0.75)
    as_surprising = [(density <= of("pdf", x)) & ((grid > median) == (x > median)) for x in y]
    exact = [step * density[each].sum() for each in as_surprising]
    assert_close(scores["y_assumed_side_prob"], exact, rtol=3e-3, atol=0)
    assert scores["y_assumed_side_prob"][3] < 1e-7


def test_extra_zeros():
    y, of = np.array([0, 1, 8, 70]), mixed([0.25, 0.75], stats.randint(0, 1), stats.poisson(8))
    scores = known(lambda **kw: pm.ZeroInflatedPoisson("y", 0.75, 8, **kw), y)
    assert_ranges(scores, of("cdf", y - 1), of("pmf", y), of("sf", y))
    assert_close(scores["y_expected_mean"], np.full(4, 6), rtol=1e-5)
    y, gamma = np.array([0, 1e-3, 2, 200]), stats.gamma(2)
    scores = known(lambda **kw: pm.HurdleGamma("y", 0.75, 2, 1, **kw), y)
    assert_ranges(scores, (y > 0) * (0.25 + 0.75 * gamma.cdf(y)), (y == 0) / 4, 0.75 * gamma.sf(y))
    assert_close(scores["y_zero_prob"], np.full(4, 0.25), rtol=1e-4)


def test_truncated():
    y, distribution = np.array([1 + 1e-9, 1.5, 20]), stats.truncnorm(1, np.inf)
    scores = known(lambda **kw: pm.Truncated("y", pm.Normal.dist(), lower=1, **kw), y)
    assert_cdf(scores["y_residual"], distribution.cdf(y), distribution.sf(y))


@pytest.mark.parametrize("has_gap", [False, True])
@pytest.mark.parametrize(
    ("base", "distribution", "y"),
    [
        (lambda: pm.Weibull.dist(2, 8), stats.weibull_min(2, scale=8), [2.0, 2, 2, 100, 100]),
        (lambda: pm.Poisson.dist(8), stats.poisson(8), [2, 2, 2, 100, 100]),
    ],
)
@pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value .* cast"
)
def test_censored_values_stand_for_all_beyond_them(base, distribution, y, has_gap):
    y, code = np.array(y), np.array([-1, 0, 1, 0, 1])
    lower, upper = np.where(code == -1, y, -np.inf), np.where(code == 1, y, np.inf)
    data = np.r_[y, np.nan if has_gap else 3]
    bounds = np.r_[lower, -np.inf], np.r_[upper, np.inf]
    scores = known(lambda **kw: pm.Censored("y", base(), *bounds, **kw), data, interval=0.5)
    scores = scores.isel(y_dim_0=slice(5))
    at = distribution.pmf(y) if hasattr(distribution, "pmf") else np.zeros(5)
    below, above = distribution.cdf(y) - at, distribution.sf(y)
    at = at + below * (code == -1) + above * (code == 1)
    assert_ranges(scores, below * (code != -1), at, above * (code != 1))
    assert list(scores["y_censored"].values) == list(code)
    assert_close(scores["y_expected"], np.full(5, distribution.median()), rtol=1e-4)
    assert_close(scores["y_expected_upper"], np.full(5, distribution.ppf(0.75)), rtol=1e-4)
    assert scores["y_assumed_side_prob"][2] == 1  # "2 or more" is neither high nor low.


def test_a_regression_gives_the_externally_studentised_residuals(rng):
    model, idata, y, exact = flat_prior_regression(rng, n=60, draws=8000, outlier=2.0)
    scores = score(idata, model, residuals=True)
    assert_close(scores["y_residual"], stats.norm.ppf(exact.cdf(y)), rtol=0, atol=0.03)


def test_the_stack_loss_data_against_statsmodels(rng):
    data = sm.datasets.stackloss.load()
    ols = sm.OLS(data.endog.to_numpy(), design := sm.add_constant(data.exog.to_numpy())).fit()
    sigma = np.sqrt(ols.ssr / rng.chisquare(ols.df_resid, 40_000))
    noise = rng.multivariate_normal(np.zeros(4), ols.normalized_cov_params, len(sigma))
    with pm.Model() as model:
        mean = design @ pm.Flat("beta", shape=4)
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=ols.model.endog)
    idata = fitted(model, {"beta": ols.params + sigma[:, None] * noise, "sigma": sigma})
    scores = score(idata, model, residuals=True)
    studentised = ols.get_influence().resid_studentized_external
    exact = stats.norm.ppf(stats.t.cdf(studentised, ols.df_resid - 1))
    is_reliable = scores["y_pareto_k"].values < 0.7
    assert is_reliable.sum() >= 20
    assert_close(scores["y_residual"][is_reliable], exact[is_reliable], rtol=0, atol=0.03)


@pytest.mark.filterwarnings("ignore::pymc_surprisal.ParetoKWarning")
def test_left_out_and_new_values_are_placed_in_the_posterior_predictive(rng):
    y, mu = np.array([0.5, -1, 12, 0]), around(rng, 0.0, 0.3)
    with pm.Model() as model:
        data = pm.Data("data", y)
        pm.Normal("y", pm.Flat("mu"), observed=data, shape=data.shape)
    idata = fitted(model, {"mu": mu})

    def assert_predictive(z, values):
        draws = stats.norm(mu[:, None])
        assert_cdf(z, draws.cdf(values).mean(axis=0), draws.sf(values).mean(axis=0))

    new = np.array([-9.0, 0.25, 20])
    assert_predictive(score(idata, model, data={"data": new}, residuals=True)["y_residual"], new)
    groups = {name: group(idata, name) for name in ("posterior", "observed_data")}
    refitted = container(**groups, left_out=groups["observed_data"] > 10)
    assert_predictive(score(refitted, model, residuals=True)["y_residual"][2:3], y[2:3])


@pytest.mark.parametrize("shift", [0, 12], ids=["one mode", "two modes"])
def test_residuals_alone_are_as_exact_in_the_bulk_as_far_out(rng, shift):
    y, mu = np.r_[rng.normal(size=200), -20, -3.2, 3.2, 6, 9, 30], around(rng, 0.0, 0.1)
    with pm.Model() as model:
        pm.NormalMixture("y", [0.75, 0.25], pm.Flat("mu") + np.array([0, shift]), 1, observed=y)
    scores = score(fitted(model, {"mu": mu}), model, density="predictive", residuals=True)
    assert scores["y_tail_prob"].attrs["tail"] != "assumed"
    of = mixed([0.75, 0.25], stats.norm(mu[:, None]), stats.norm(mu[:, None] + shift))
    assert_cdf(scores["y_residual"], of("cdf", y).mean(axis=0), of("sf", y).mean(axis=0))


@pytest.mark.parametrize("density", ["loo", "predictive", "posterior_mean"])
@pytest.mark.filterwarnings("ignore::pymc_surprisal.ParetoKWarning")
def test_many_draws_give_the_cdf_of_the_same_mixture_as_the_surprisal(rng, density):
    y, rate = np.array([0, 2, 5, 14, 60]), 5 * np.exp(around(rng, 0.0, 0.03, 1000))
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=y)
    scores = score(fitted(model, {"rate": rate}), model, density=density, residuals=True)
    draws = stats.poisson(rate.mean(keepdims=True)[:, None] if "mean" in density else rate[:, None])
    weights = 1 / draws.pmf(y) if density == "loo" else np.ones_like(draws.pmf(y))
    below, at, above = (
        np.average(x, axis=0, weights=weights)
        for x in (draws.cdf(y - 1), draws.pmf(y), draws.sf(y))
    )
    kept = slice(3 if density == "loo" else 5)  # Beyond, smoothing changes the raw weights.
    assert_ranges(scores.isel(y_dim_0=kept), below[kept], at[kept], above[kept])
    mass = stats.norm.sf(scores["y_residual_lower"]) - stats.norm.sf(scores["y_residual_upper"])
    assert_close(-np.log(mass), scores["y_surprisal"].values, rtol=0, atol=LOG_ERROR)


def test_the_fitted_value_does_not_depend_on_the_observed_one(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=rng.normal(size=50))
    scores = score(fitted(model, {"mu": around(rng, 0.0, 0.14)}), model, residuals=True)
    assert np.ptp(scores["y_fitted"].values) == 0
    assert abs(scores["y_fitted"][0]) < 0.1


def test_asking_together_gives_what_asking_apart_does(rng):
    model, idata, *_ = flat_prior_regression(rng, n=30, draws=400)
    together = score(idata, model, residuals=True, interval=0.9, tail="assumed")
    for options in ({"residuals": True, "tail": "empirical"}, {"interval": 0.9}, {}):
        apart = score(idata, model, **options)
        for name in {"y_residual", "y_expected_lower"} & set(apart):
            assert_close(together[name], apart[name], atol=1e-3)
    assert_close(together["y_tail_prob"], apart["y_tail_prob"], rtol=1e-3)


def test_a_component_of_a_row_is_given_the_others():
    rows = np.array([[0.5, 1.0], [9, -9]])
    scores = known(lambda **kw: pm.MvNormal("y", [0, 0], [[1, 0.5], [0.5, 1]], **kw), rows)
    assert_close(scores["y_residual"], (rows - rows[:, ::-1] / 2) / 0.75**0.5, atol=1e-3)
    assert_close(scores["y_fitted"], rows[:, ::-1] / 2)


def test_simulated_rows_say_where_they_cannot_reach():
    rows, p = np.array([[30, 20, 10], [26, 22, 12], [0, 0, 60]]), np.array([0.5, 0.25, 0.25])
    with pytest.warns(ps.DensityWarning, match="3 values lie far beyond all 10,000 replicates"):
        scores = known(lambda **kw: pm.Multinomial("y", 60, p, **kw), rows, random_seed=1)
    upper = stats.norm.cdf(scores["y_residual_upper"])
    assert_close(upper, stats.binom.cdf(rows, 60, p), rtol=0, atol=0.02)
    assert_close(scores["y_expected_mean"], np.tile(60 * p, (3, 1)), rtol=0.01)


def test_a_step_of_a_series_is_given_the_past(rng):
    y = rng.normal(size=12).cumsum()
    start = pm.Normal.dist(0, 5)
    scores = known(lambda **kw: pm.AR("y", [0.5], sigma=2, init_dist=start, **kw), y)
    assert_close(scores["y_residual"], np.r_[y[0] / 5, (y[1:] - y[:-1] / 2) / 2], atol=1e-3)


def test_a_point_of_a_gp_is_given_all_the_others(rng):
    x, y = np.linspace(0, 5, 8)[:, None], rng.normal(size=8)
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
        gp.marginal_likelihood("y", x, y, sigma=1.0, jitter=0.0)
    precision = np.linalg.inv(np.exp(-((x - x.T) ** 2) / 2) + np.eye(8))
    exact = precision @ y / np.sqrt(np.diag(precision))
    assert_close(score(None, model, residuals=True)["y_residual"], exact, atol=1e-3)


def test_an_observation_level_effect_is_integrated_out(rng):
    y = np.array([0.3, -2, 20])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", 0, 2, shape=3), observed=y)
    idata = fitted(model, {"u": around(rng, 0.8 * y, 0.9, 8)})
    scores = score(idata, model, residuals=True)
    assert_close(scores["y_residual"], y / 5**0.5, atol=0.01)
    assert_close(scores["y_fitted"], np.zeros(3), atol=0.01)


def test_counts_with_gamma_effects_are_negative_binomial(rng):
    y, exact = np.array([0, 7, 90]), stats.nbinom(3, 1 / 3)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 3, 0.5, shape=3), observed=y)
    idata = fitted(model, {"rate": rng.gamma(3 + y, 1 / 1.5, size=(8, 3))})
    scores = score(idata, model, residuals=True)
    assert_cdf(scores["y_residual_upper"], exact.cdf(y), exact.sf(y), atol=0.01)
    assert_close(scores["y_expected_mean"], np.full(3, exact.mean()), rtol=0.01)


@pytest.mark.parametrize("joint", ["y_dim_1", np.array([[0, 0], [1, 1]])])
def test_the_members_of_a_censored_group_keep_their_own_margins(joint):
    y, base = np.array([[0.5, 1.0], [-1, 0]]), pm.Normal.dist(0, 1, shape=(2, 2))
    options = {"joint": joint, "interval": 0.9, "random_seed": 1, "tail": "empirical"}
    with pytest.warns(ps.TailWarning):
        scores = known(lambda **kw: pm.Censored("y", base, None, 1, **kw), y, **options)
    assert_close(scores["y_expected_upper"], np.full((2, 2), 1.645), atol=0.15)
    assert_close(scores["y_residual_lower"], y, atol=0.1)
    assert scores["y_censored"].values.tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("likelihood", "order"),
    [
        (lambda **kw: pm.OrderedLogistic("y", eta=0.5, cutpoints=[-1, 1], **kw), "ordinal"),
        (lambda **kw: pm.OrderedProbit("y", eta=0.5, cutpoints=[-1, 1], **kw), "ordinal"),
        (lambda **kw: pm.Categorical("y", logit_p=[0, 1, 2.0], **kw), "nominal"),
        (lambda **kw: pm.Categorical("y", [0.2, 0.3, 0.5], **kw), "nominal"),
        (lambda **kw: pm.Binomial("y", 2, 0.5, **kw), None),
    ],
)
def test_categories_say_whether_they_are_ordered(likelihood, order):
    assert known(likelihood, [0, 1, 2])["y"].attrs.get("outcome") == order


def test_results_that_released_calls_gain_give_way_to_the_users_names():
    with pm.Model() as model:
        pm.Censored("y", pm.Poisson.dist(2), None, 3, observed=[1, 3])
        pm.Normal("y_censored", observed=[0.5])
        pm.Normal("y_expected_mean", observed=[0.25])
    scores = score(None, model, interval=0.9)
    assert (scores["y_censored"].item(), scores["y_expected_mean"].item()) == (0.5, 0.25)


def test_what_has_no_residuals_is_refused():
    with pytest.raises(ValueError, match=r"'mean_log' belongs to no single .* no residuals"):
        known(lambda **kw: pm.Normal("y", **kw), [0.0], density="mean_log")
    stored = idata_from({"log_likelihood": {"y": np.zeros((1, 100, 3))}})
    with pytest.raises(ValueError, match="residuals=True needs the model"):
        score(stored, residuals=True)
    with pytest.raises(TypeError, match="residuals must be True or False"):
        score(stored, residuals="yes")
