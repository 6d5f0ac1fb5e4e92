import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pymc_surprisal as ps
from pymc_surprisal.stats.tails.gpd_mle import fit_pareto


def gpd(surprisal, **options):
    return ps.tail_prob(pd.Series(surprisal), tail="gpd", **options)


def scipy_fit(excess):
    def tight(func, x0, args, disp):
        return optimize.fmin(func, x0, args, xtol=1e-9, ftol=1e-11, maxfun=2000, disp=disp)

    shape, _, scale = stats.genpareto.fit(excess, 0.1, floc=0, optimizer=tight)
    return scale, shape


def test_reproduces_the_cricket_analysis(shared):
    cricket = pd.read_csv(shared / "reference" / "cricket.csv")
    prob = ps.tail_prob(cricket["surprisal"])
    assert_allclose(prob, cricket["gpd_tail_prob"], rtol=0.002)
    assert (prob < 0.01).sum() == 41
    fitted = [prob.attrs[key] for key in ("threshold", "scale", "shape")]
    assert_allclose(fitted, [4.3652, 2.227, 0.472], atol=5e-4)


@pytest.mark.parametrize(
    ("shape", "n", "fraction"),
    [(-0.4, 2000, 0.1), (0.0, 1000, 0.1), (0.3, 333, 0.25), (2.0, 1000, 0.1), (0.1, 100_000, 0.02)],
)
def test_agrees_with_scipy(rng, shape, n, fraction):
    surprisal = stats.genpareto.rvs(shape, size=n, random_state=rng)
    threshold = np.quantile(surprisal, 1 - fraction, method="median_unbiased")
    scale, shape = scipy_fit(surprisal[surprisal > threshold] - threshold)
    prob = gpd(surprisal, tail_fraction=fraction)
    assert prob.attrs["threshold"] == pytest.approx(threshold, rel=1e-12)
    assert_allclose(prob, fraction * stats.genpareto.sf(surprisal, shape, threshold, scale), 1e-5)


def test_a_large_sample_with_a_period_gets_the_exact_threshold(rng):
    surprisal = rng.exponential(size=2**16)
    surprisal[::2] += 5
    threshold = np.quantile(surprisal, 0.9, method="median_unbiased")
    for ordering in (surprisal, np.roll(surprisal, 1)):
        assert gpd(ordering).attrs["threshold"] == pytest.approx(threshold, rel=1e-12)


def test_samples_of_unequal_size_are_fitted_as_if_alone(rng):
    samples = [np.sort(rng.pareto(3, size=size)) for size in (40, 70, 33, 100, 63)]
    assert_allclose(fit_pareto(samples), [scipy_fit(sample) for sample in samples], rtol=1e-5)


def test_a_likelihood_without_a_maximum_gives_the_exponential():
    excess = np.array([0.7, 0.8, 0.9, 0.95, 1.0])
    assert_allclose(fit_pareto([excess]), [[excess.mean(), 0]])


@pytest.mark.parametrize("n", [50, 75, 100, 200])
def test_no_clean_sample_gets_a_probability_of_zero(rng, n):
    surprisal = rng.normal(size=(1000, n)) ** 2 / 2
    keys = np.repeat(np.arange(1000), n).reshape(surprisal.shape)
    assert ps.tail_prob(surprisal, tail="gpd", by=keys).min() > 1e-4


@pytest.mark.parametrize("gross", [1e6, 1e30, 1e200])
def test_a_gross_outlier_keeps_the_smallest_probability(rng, gross):
    prob = gpd(np.append(rng.exponential(size=500), gross))
    assert 0 < prob.iloc[-1] < prob.iloc[:-1].min()


def test_ties_at_the_threshold_give_the_excesses_their_real_share(rng):
    excess = rng.exponential(size=50)
    prob = gpd(np.concatenate([np.zeros(800), np.ones(150), 1 + excess]))
    scale, shape = scipy_fit(excess)
    assert_array_equal(prob[:950], 0.1)
    assert_allclose(prob[950:], 0.05 * stats.genpareto.sf(excess, shape, 0, scale), rtol=1e-5)


def test_a_small_sample_without_ties_keeps_the_nominal_share(rng):
    # Five excesses are fewer than 0.9 x 0.1 x 56, through rounding alone.
    assert gpd(rng.exponential(size=56)).attrs["share"] == 0.1


def test_a_reference_tail_has_no_end(rng):
    earlier = rng.beta(1, 3, size=2000)
    assert gpd(earlier).attrs["shape"] < -0.1
    threshold = np.quantile(earlier, 0.9, method="median_unbiased")
    scale = (earlier[earlier > threshold] - threshold).mean()
    prob = gpd([0.1, 3.0], reference=earlier)
    assert prob.attrs["shape"] == 0
    assert_allclose(prob, 0.1 * stats.expon.sf([0.1, 3.0], threshold, scale))


def test_a_heavy_reference_tail_is_that_of_its_own_points(rng):
    earlier = rng.pareto(2, size=1000)
    assert_allclose(gpd(earlier[:100], reference=earlier), gpd(earlier)[:100])
