"""An observation-level random effect is integrated over its prior."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fits import around, arviz_loo, assert_close, fitted, predictive, score, surprisal
from model.likelihood.test_left_out import leaving_out
from scipy import special, stats

import pymc_surprisal as ps

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k")

Y = np.array([0.3, -1.2, 2.0, 0.9, 14.0, -0.4])
ERROR = np.array([0.5, 1.0, 0.05, 2.0, 0.3, 0.7])


def meta_analysis(rng, centred=False, tie=None):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        u = pm.Normal("u", mu, tau, shape=6) if centred else pm.Normal("u", shape=6)
        pm.Normal("y", u if centred else mu + tau * u, ERROR, observed=Y)
        if tie:
            tie(u)
    # The effect's own draws are far from where the integrand lies.
    draws = {"mu": around(rng, 0.0), "tau": np.exp(around(rng, 0.0, 0.02)), "u": around(rng, 0 * Y)}
    distribution = stats.norm(draws["mu"][:, None], np.hypot(draws["tau"][:, None], ERROR))
    return model, draws, distribution


@pytest.mark.parametrize("centred", [False, True])
def test_a_meta_analysis_has_its_closed_form(rng, centred):
    model, draws, distribution = meta_analysis(rng, centred)
    scores = score(fitted(model, draws), model, tail="empirical")
    loo, pareto_k = arviz_loo(distribution.logpdf(Y))
    assert_close(scores["y_surprisal"], loo, atol=1e-4)
    assert_close(scores["y_pareto_k"], pareto_k, atol=1e-3)
    assert scores["y_surprisal"].attrs["integrated"] == "u"


def test_the_models_own_p_entropy_and_interval_follow(rng):
    model, _, _ = meta_analysis(rng)
    point, distribution = {"mu": 0.2, "tau": 1.5, "u": 0 * Y}, stats.norm(0.2, np.hypot(1.5, ERROR))
    scores = score(point, model, standardize=True, interval=0.9)
    assert_close(scores["y_surprisal"], -distribution.logpdf(Y) - distribution.entropy(), atol=1e-3)
    assert_close(scores["y_tail_prob"], 2 * distribution.sf(0.2 + abs(Y - 0.2)), rtol=3e-3, atol=0)
    assert_close(scores["y_expected_upper"], distribution.ppf(0.95), rtol=2e-3)


def test_predictive_is_as_defined_for_fitted_points_but_not_for_left_out_ones(rng):
    model, draws, distribution = meta_analysis(rng, centred=True)
    given = predictive(stats.norm.logpdf(Y, draws["u"], ERROR))
    assert_close(surprisal(fitted(model, draws), model), given)
    found = surprisal(leaving_out(fitted(model, draws), Y == 14), model)
    assert_close(found, np.where(Y == 14, predictive(distribution.logpdf(Y)), given), atol=1e-4)


COUNTS = np.array([0, 3, 55, 400, 5000])
GRID = np.linspace(-60, 60, 1_200_001)[:, None]


def dense(log_joint):
    return special.logsumexp(log_joint, axis=0) + np.log(GRID[1, 0] - GRID[0, 0])


CASES = {
    "Poisson log-normal": (
        lambda: pm.Poisson("y", pm.math.exp(4 + 0.2 * pm.Normal("u", shape=5)), observed=COUNTS),
        lambda: dense(stats.norm.logpdf(GRID) + stats.poisson.logpmf(COUNTS, np.exp(4 + GRID / 5))),
    ),
    "Poisson with a wide prior": (
        lambda: pm.Poisson("y", pm.math.exp(pm.Normal("u", 0, 8, shape=5)), observed=COUNTS),
        lambda: dense(stats.norm.logpdf(GRID, 0, 8) + stats.poisson.logpmf(COUNTS, np.exp(GRID))),
    ),
    "Gamma rate": (
        lambda: pm.Poisson("y", pm.Gamma("u", 0.3, 0.02, shape=5), observed=COUNTS),
        lambda: stats.nbinom.logpmf(COUNTS, 0.3, 0.02 / 1.02),
    ),
    "Beta chance": (
        lambda: pm.Binomial("y", 5000, pm.Beta("u", 2, 40, shape=5), observed=COUNTS),
        lambda: stats.betabinom.logpmf(COUNTS, 5000, 2, 40),
    ),
    "a chance that is nearly always 0 or 1": (
        lambda: pm.Binomial("y", 5000, pm.Beta("u", 0.02, 0.05, shape=5), observed=COUNTS),
        lambda: stats.betabinom.logpmf(COUNTS, 5000, 0.02, 0.05),
    ),
    "a rate that is nearly always 0": (
        lambda: pm.Poisson("y", pm.Gamma("u", 0.001, 0.02, shape=5), observed=COUNTS),
        lambda: stats.nbinom.logpmf(COUNTS, 0.001, 0.02 / 1.02),
    ),
    "an upper bound": (
        lambda: pm.Normal("y", pm.TruncatedNormal("u", 1, 1, upper=1, shape=6), observed=Y),
        lambda: stats.skewnorm.logpdf(Y, -1, 1, np.sqrt(2)),
    ),
    "a scale of its own": (
        lambda: pm.Normal("y", 0, tau=pm.Gamma("u", 2, 2, shape=6), observed=10 * Y),
        lambda: stats.t.logpdf(10 * Y, 4),
    ),
    "two peaks": (
        lambda: pm.StudentT(
            "y", 3, mu=pm.StudentT("u", 3, sigma=0.1, shape=6), sigma=ERROR, observed=3 * Y
        ),
        lambda: dense(stats.t.logpdf(GRID, 3, 0, 0.1) + stats.t.logpdf(3 * Y, 3, GRID, ERROR)),
    ),
    "a kink": (
        lambda: pm.Normal("y", pm.Laplace("u", 0, 0.5, shape=6), ERROR, observed=Y),
        lambda: dense(stats.laplace.logpdf(GRID, 0, 0.5) + stats.norm.logpdf(Y, GRID, ERROR)),
    ),
    "a peak on either side": (
        lambda: pm.Normal("y", pm.Normal("u", 0.2, shape=6) ** 2, 0.1, observed=abs(Y)),
        lambda: dense(stats.norm.logpdf(GRID, 0.2) + stats.norm.logpdf(abs(Y), GRID**2, 0.1)),
    ),
    "an angle": (
        lambda: pm.VonMises("y", pm.Normal("u", 0, 4, shape=4), 30, observed=Y[:4]),
        lambda: dense(stats.norm.logpdf(GRID, 0, 4) + stats.vonmises.logpdf(Y[:4] - GRID, 30)),
    ),
    "a prior with two modes": (
        lambda: pm.Normal(
            "y", pm.NormalMixture("u", [0.9, 0.1], [-2, 4], 0.3, shape=6), observed=Y
        ),
        lambda: np.log(stats.norm.pdf(Y[:, None], [-2, 4], np.hypot(0.3, 1)) @ [0.9, 0.1]),
    ),
    "a value in the wrong units": (
        lambda: pm.Normal("y", pm.StudentT("u", 3, shape=6), 0.01, observed=1e9 * Y),
        lambda: stats.t.logpdf(1e9 * Y, 3),
    ),
    "a scale of its own, in the wrong units": (
        lambda: pm.Normal("y", 0, tau=pm.Gamma("u", 2, 2, shape=6), observed=1e12 * Y),
        lambda: stats.t.logpdf(1e12 * Y, 4),
    ),
    "other units": (
        lambda: pm.Normal("y", pm.Normal("u", 3e7, 1e5, shape=6), 1e3, observed=3e7 + 1e5 * Y),
        lambda: stats.norm.logpdf(1e5 * Y, 0, np.hypot(1e5, 1e3)),
    ),
    "an outlier indicator": (
        lambda: pm.Normal("y", 0, 1 + 9 * pm.Bernoulli("u", 0.01, shape=6), observed=Y),
        lambda: np.log(0.99 * stats.norm.pdf(Y) + 0.01 * stats.norm.pdf(Y, 0, 10)),
    ),
    "a component's number": (
        lambda: pm.Normal(
            "y",
            pm.math.constant([0, 5, 13])[pm.Categorical("u", [0.999, 0, 0.001], shape=6)],
            observed=Y,
        ),
        lambda: np.log(0.999 * stats.norm.pdf(Y) + 0.001 * stats.norm.pdf(Y, 13)),
    ),
    "a latent count": (
        lambda: pm.Binomial("y", pm.Poisson("u", 60, shape=4), 0.5, observed=COUNTS[:4]),
        lambda: stats.poisson.logpmf(COUNTS[:4], 30),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_priors_and_likelihoods_far_into_the_tail(case):
    build, log_density = CASES[case]
    with pm.Model() as model:
        build()
    point = {"u": pm.draw(model["u"], random_seed=1)}
    assert_close(surprisal(point, model, density="loo"), -log_density(), atol=5e-3)


@pytest.mark.parametrize("name", ["1|g", "double", "a, b"])
def test_an_effects_name_may_look_like_a_dtype(name):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal(name, shape=6), observed=Y)
    found = surprisal({name: 0 * Y}, model, density="loo")
    assert_close(found, -stats.norm.logpdf(Y, 0, np.sqrt(2)), atol=1e-4)


def test_the_peak_may_be_where_the_likelihoods_support_ends():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.math.exp(pm.Normal("u", shape=6)), observed=abs(Y))
    found = surprisal({"u": np.full(6, 3.0)}, model, density="loo")
    assert_close(found, -0.5 - stats.norm.logsf(np.log(abs(Y)) + 1), atol=0.01)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.5), (1, 1), (4, 4), (2, 9)])
def test_a_counts_own_mass_and_its_ties_are_part_of_its_p(a, b):
    trials, y = np.array([10, 1000, 50, 3, 20]), np.array([0, 990, 25, 3, 4])
    with pm.Model() as model:
        pm.Binomial("y", trials, pm.Beta("u", a, b, shape=5), observed=y)
    masses = stats.betabinom.pmf(np.arange(1001)[:, None], trials, a, b)
    own = stats.betabinom.pmf(y, trials, a, b)
    scores = score({"u": np.full(5, 0.5)}, model, density="loo")
    expected = (masses * (masses <= own * (1 + 1e-9))).sum(axis=0)
    assert_close(scores["y_tail_prob"], expected, rtol=1e-3, atol=0)


def test_a_heavy_tailed_effect_needs_no_simulation():
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("u", 2, 2, shape=6), observed=20 * Y)
    found = score({"u": np.ones(6)}, model, density="loo")["y_tail_prob"]
    assert_close(found, 2 * stats.t.sf(abs(20 * Y), 4), rtol=1e-3, atol=0)


def test_nor_does_one_on_the_log_of_a_rate():
    y = np.array([5000, 10**6])
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.StudentT("u", 4, mu=2, sigma=0.5, shape=2)), observed=y)
    found = score({"u": np.log(y)}, model, density="loo")["y_tail_prob"]
    # So far out, the Poisson's own spread is nothing beside the rate's. Counts end at 2**40.
    rate = stats.t(4, 2, 0.5)
    assert_close(found, rate.sf(np.log(y)), rtol=2e-3, atol=rate.sf(40 * np.log(2)) * 1.01)
    assert found.attrs["assumed_method"] == "sum"


@pytest.mark.parametrize("route", ["index", "matrix"])
def test_only_a_group_of_one_has_an_effect_of_its_own(rng, route):
    site = np.array([0, 0, 1, 2, 2, 3])
    with pm.Model() as model:
        u = pm.Normal("u", 0, 2, shape=4)
        pm.Normal("y", u[site] if route == "index" else np.eye(4)[site] @ u, observed=Y)
    u = around(rng, np.zeros(4))
    given = arviz_loo(stats.norm.logpdf(Y, u[:, site]))[0]
    expected = np.where(site % 2, -stats.norm.logpdf(Y, 0, np.sqrt(5)), given)
    assert_close(surprisal(fitted(model, {"u": u}), model, density="loo"), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("tie", "tied"),
    [
        (lambda u: pm.Potential("anchor", -(u[1] ** 2)), [1]),
        (lambda u: pm.Normal("child", u[2:4]), [2, 3]),
        (lambda u: pm.Potential("sum", -(u.sum() ** 2)), range(6)),
    ],
)
def test_an_element_that_is_used_elsewhere_stays(rng, tie, tied):
    model, draws, distribution = meta_analysis(rng, centred=True, tie=tie)
    log_density = distribution.logpdf(Y)
    log_density[:, tied] = stats.norm.logpdf(Y, draws["u"], ERROR)[:, tied]
    found = surprisal(fitted(model, draws), model, density="loo")
    assert_close(found, arviz_loo(log_density)[0], atol=1e-4)


@pytest.mark.parametrize(
    "effect",
    [
        lambda: pm.ZeroSumNormal("u", shape=6),
        lambda: pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), shape=6),
        lambda: pm.MvNormal("u", np.zeros(6), np.eye(6) + 1),
        lambda: pm.Normal("u", shape=6, transform=pm.distributions.transforms.ordered),
        lambda: pm.Flat("u", shape=6),
    ],
)
def test_effects_that_are_not_independent_stay(rng, effect):
    with pm.Model() as model:
        pm.Normal("y", effect(), observed=Y)
    u = around(rng, Y)
    found = surprisal(fitted(model, {"u": u}), model, density="loo")
    assert_close(found, arviz_loo(stats.norm.logpdf(Y, u))[0])
    assert "integrated" not in found.attrs


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_constraint_is_seen_through_named_dims(rng):
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(6)}) as model:
        balanced = pmd.transforms.ZeroSumTransform(dims=("row",))
        effect = pmd.Normal("u", dims="row", default_transform=balanced)
        pmd.Normal("y", effect, observed=xr.DataArray(Y, dims="row"), dims="row")
    u = around(rng, Y)
    found = surprisal(fitted(model, {"u": u}), model, density="loo")
    assert_close(found, arviz_loo(stats.norm.logpdf(Y, u))[0])


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("has_dims", [False, True])
def test_an_effect_is_integrated_over_the_range_of_its_transform(has_dims):
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(6)}) as model:
        if has_dims:
            effect = pmd.Normal("u", dims="row", default_transform=pmd.transforms.log_transform)
        else:
            effect = pm.Normal("u", dims="row", transform=pm.distributions.transforms.log)
        pm.Normal("y", effect.values if has_dims else effect, observed=Y)
    found = surprisal({"u": np.ones(6)}, model, density="loo")
    assert_close(found, -stats.skewnorm.logpdf(Y, 1, scale=np.sqrt(2)), atol=1e-3)


def test_two_effects_of_one_observation_are_both_integrated():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=6) + pm.Normal("v", shape=6), observed=Y)
    found = surprisal({"u": 0 * Y, "v": 0 * Y}, model, density="loo")
    assert_close(found, -stats.norm.logpdf(Y, 0, np.sqrt(3)), atol=1e-4)


def test_a_posterior_without_the_hyperparameters_warns(rng):
    model, draws, _ = meta_analysis(rng, centred=True)
    with pytest.warns(ps.SurprisalWarning, match="'u' .* cannot be integrated.*lacks"):
        surprisal(fitted(model, {"u": draws["u"]}), model, density="loo")
