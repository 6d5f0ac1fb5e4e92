import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_surprisal as ps
from pymc_surprisal.tails import pareto_bayes as posterior


def discoveries(samples):
    """Score each row as standard Normal, and flag it by Benjamini-Hochberg at 5%."""
    prob = [ps.tail_prob(row**2 / 2, tail="robust") for row in samples]
    return stats.false_discovery_control(prob, axis=1) <= 0.05


def test_the_posterior_agrees_with_a_fine_grid_over_scale_and_shape(rng):
    excess = np.sort(stats.genpareto.rvs(0.2, size=200, random_state=rng))
    shape, scale = np.meshgrid(np.arange(0.002, 1.5, 0.004), np.geomspace(0.4, 2.5, 80))
    law = stats.genpareto(shape[..., None], scale=scale[..., None])
    log_survival = law.logsf(np.minimum(excess, excess[179]))
    log_likelihood = law.logpdf(excess[:180]).sum(axis=-1) + log_survival[..., 180:].sum(axis=-1)
    to_mean_rate = -log_survival.sum(axis=-1) / 179
    weight = special.softmax(log_likelihood + stats.t.logpdf(shape * to_mean_rate, 3, scale=0.8))
    at = np.array([0.1, 3.0, 30.0, 300.0])
    found = posterior.pareto_posterior(excess, censored=20, negative_shape=False)
    assert_allclose(found.survival(at), np.tensordot(weight, law.sf(at), 2), rtol=0.002)
    assert found.mean_shape == pytest.approx((weight * shape).sum(), rel=0.01)
    assert found.mean_scale == pytest.approx((weight * scale).sum(), rel=0.01)


def test_binning_many_excesses_changes_nothing_that_matters(rng, monkeypatch):
    surprisal = rng.standard_t(5, size=50_000) ** 2
    binned = ps.tail_prob(surprisal, tail="robust")
    monkeypatch.setattr(posterior, "_MOST_EXACT_EXCESSES", 10**6)
    assert_allclose(binned, ps.tail_prob(surprisal, tail="robust"), rtol=1e-4)


def test_a_large_reference_gives_the_true_tail(rng):
    law = stats.genpareto(0.25)
    truth = np.array([0.1, 1e-3, 1e-5])
    earlier = law.rvs(size=500_000, random_state=rng)
    assert_allclose(ps.tail_prob(law.isf(truth), tail="robust", reference=earlier), truth, rtol=0.2)


def test_is_empirical_up_to_the_threshold(rng):
    surprisal = pd.Series(rng.exponential(size=1000))
    prob = ps.tail_prob(surprisal, tail="robust")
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
    ("law", "most"),
    [(stats.norm(), 0.05), (stats.laplace(), 0.05), (stats.t(8), 0.12), (stats.t(4), 0.12)],
    ids=["normal", "laplace", "t8", "t4"],
)
def test_clean_samples_seldom_raise_a_flag(rng, law, most):
    assert discoveries(law.rvs(size=(300, 1000), random_state=rng)).any(axis=1).mean() <= most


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
