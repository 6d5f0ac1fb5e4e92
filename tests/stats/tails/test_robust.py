import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_surprisal as ps
from pymc_surprisal.stats.tails import gpd_posterior


def discoveries(samples):
    """Score each row as standard Normal, and flag it by Benjamini-Hochberg at 5%."""
    prob = [ps.tail_prob(row**2 / 2, tail="robust") for row in samples]
    return stats.false_discovery_control(prob, axis=1) <= 0.05


def test_the_posterior_agrees_with_a_fine_grid_over_scale_and_shape(rng):
    excess = np.sort(stats.genpareto.rvs(0.2, size=200, random_state=rng))
    shape, scale = np.meshgrid(np.arange(0.002, 1.5, 0.004), np.geomspace(0.4, 2.5, 80))
    distribution = stats.genpareto(shape[..., None], scale=scale[..., None])
    to_mean_rate = -distribution.logsf(excess).sum(axis=-1) / 199
    log_prior = stats.t.logpdf(shape * to_mean_rate, 3, scale=0.8)
    weight = special.softmax(distribution.logpdf(excess).sum(axis=-1) + log_prior)
    at = np.array([0.1, 3.0, 30.0, 300.0])
    found = gpd_posterior.pareto_posterior(
        excess, gpd_posterior.ShapePrior(0.8, allows_negative=False)
    )
    assert_allclose(found.survival(at), np.tensordot(weight, distribution.sf(at), 2), rtol=0.002)
    assert found.mean_shape == pytest.approx((weight * shape).sum(), rel=0.01)
    assert found.mean_scale == pytest.approx((weight * scale).sum(), rel=0.01)


def test_binning_many_excesses_changes_nothing_that_matters(rng, monkeypatch):
    surprisal = rng.standard_t(5, size=50_000) ** 2
    binned = ps.tail_prob(surprisal, tail="robust")
    monkeypatch.setattr(gpd_posterior, "_MOST_EXACT_EXCESSES", 10**6)
    assert_allclose(binned, ps.tail_prob(surprisal, tail="robust"), rtol=1e-4)


def test_a_large_reference_gives_the_true_tail(rng):
    distribution = stats.genpareto(0.25)
    truth = np.array([0.1, 1e-3, 1e-5])
    earlier = distribution.rvs(size=500_000, random_state=rng)
    assert_allclose(
        ps.tail_prob(distribution.isf(truth), tail="robust", reference=earlier), truth, rtol=0.2
    )


def test_is_empirical_up_to_the_threshold(rng):
    surprisal = pd.Series(rng.exponential(size=1000))
    prob = ps.tail_prob(surprisal, tail="robust", tail_fraction=0.2)
    threshold = np.quantile(surprisal, 0.8, method="median_unbiased")
    assert prob.attrs["threshold"] == pytest.approx(threshold)
    below = surprisal <= threshold
    assert_array_equal(prob[below], (stats.rankdata(-surprisal) / 1000)[below])


def test_how_extreme_the_outliers_are_does_not_affect_the_rest(rng):
    clean = rng.normal(size=980) ** 2 / 2
    mild, wild = (np.append(clean, size * np.arange(50, 70)) for size in (1, 1e250))
    mild_prob, wild_prob = (ps.tail_prob(each, tail="robust") for each in (mild, wild))
    assert_array_equal(mild_prob[:980], wild_prob[:980])
    assert wild_prob[980:].max() < mild_prob[980:].min()


@pytest.mark.parametrize(
    ("distribution", "most"),
    [(stats.norm(), 0.05), (stats.laplace(), 0.05), (stats.t(8), 0.12), (stats.t(4), 0.12)],
    ids=["normal", "laplace", "t8", "t4"],
)
def test_clean_samples_seldom_raise_a_flag(rng, distribution, most):
    assert (
        discoveries(distribution.rvs(size=(300, 1000), random_state=rng)).any(axis=1).mean() <= most
    )


@pytest.mark.parametrize("planted", [10, 30, 50])
def test_outliers_do_not_hide_each_other(rng, planted):
    samples = rng.normal(size=(100, 1000))
    samples[:, :planted] = rng.uniform(6, 7, size=(100, planted))
    flags = discoveries(samples)
    assert flags[:, :planted].mean() >= 0.95
    assert flags[:, planted:].sum() <= 0.05 * flags.sum()


def test_tied_counts_raise_no_mass_alarm(rng):
    # Under Poisson(3), the counts 0 and 6 are almost equally likely, and fill half of the tail.
    surprisal = -stats.poisson.logpmf(rng.poisson(3, size=(30, 5000)), 3)
    prob = [ps.tail_prob(row, tail="robust") for row in surprisal]
    assert (stats.false_discovery_control(prob, axis=1) <= 0.05).sum(axis=1).max() <= 3


@pytest.mark.parametrize("mean", [0.5, 1])
def test_nor_do_the_clusters_of_a_regression_on_small_counts(rng, mean):
    means = mean * np.exp(0.02 * rng.normal(size=(30, 2000)))
    surprisal = -stats.poisson.logpmf(rng.poisson(means), means)
    prob = [ps.tail_prob(row, tail="robust") for row in surprisal]
    assert (stats.false_discovery_control(prob, axis=1) <= 0.05).sum(axis=1).max() <= 3


@pytest.mark.parametrize(
    ("n", "planted", "sds", "least"),
    [
        (100, 1, (6, 7), 0.7),
        (100, 2, (7, 9), 0.9),
        (100, 20, (6, 7), 0.95),
        (500, 60, (6, 7), 0.95),
    ],
)
def test_few_points_and_large_clusters_need_no_option(rng, n, planted, sds, least):
    samples = rng.normal(size=(100, n))
    samples[:, :planted] = rng.uniform(*sds, size=(100, planted))
    assert discoveries(samples)[:, :planted].mean() >= least


@pytest.mark.parametrize(
    "distribution", [stats.expon(), stats.lognorm(1)], ids=["exponential", "lognormal"]
)
def test_the_long_side_of_a_skewed_distribution_is_no_cluster(rng, distribution):
    samples = (
        distribution.rvs(size=(200, 200), random_state=rng) - distribution.mean()
    ) / distribution.std()
    assert discoveries(samples).any(axis=1).mean() <= 0.1


@pytest.mark.parametrize("chance", [0.005, 0.05, 0.2])
def test_the_bare_surprisals_of_rare_events_are_recognised(rng, chance):
    chances = chance * rng.uniform(0.8, 1.2, size=3000)
    surprisal = -stats.bernoulli.logpmf(rng.binomial(1, chances), chances)
    assert (ps.tail_prob(surprisal, tail="robust") >= 0.999 * np.exp(-surprisal)).all()


def test_a_noisier_minority_is_no_cluster(rng):
    surprisal = rng.normal(size=1000) ** 2 / 2 + np.log(np.repeat([1, 50], [900, 100]))
    assert stats.false_discovery_control(ps.tail_prob(surprisal, tail="robust")).min() > 0.05


def test_a_small_sample_is_pointed_to_what_works(rng):
    surprisal = np.append(rng.normal(size=79) ** 2 / 2, 36)
    with pytest.warns(ps.SurprisalWarning, match="Pass tail='robust'"):
        assert ps.tail_prob(surprisal)[-1] == 1 / 80
    assert ps.tail_prob(surprisal, tail="robust")[-1] < 0.001
