"""The tests' p-values, against SciPy's and against simulation."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_surprisal.stats.residual_tests import shape_of_sample
from pymc_surprisal.stats.residual_tests.along_covariate import Covariate, trend
from pymc_surprisal.stats.residual_tests.by_group import Key, subgroup
from pymc_surprisal.stats.residual_tests.evidence import Residuals, fill_ranges, log_chi2_p
from pymc_surprisal.stats.residual_tests.scan import repeats, stretch
from pymc_surprisal.stats.residual_tests.timeline import Timeline


def series(n):
    return Timeline("t", np.arange(n), np.zeros(n, int))


@pytest.mark.parametrize("statistic", [3.0, 1000.0, 5000.0])
def test_chi_square_beyond_underflow(statistic):
    exact = np.log(2) + special.log_ndtr(-np.sqrt(statistic))
    assert log_chi2_p(statistic) == pytest.approx(exact, abs=1e-5)
    assert log_chi2_p(statistic, 2) == pytest.approx(-statistic / 2)


def test_filled_ranges_stay_inside_and_are_standard_normal():
    rng = np.random.default_rng(0)
    y = rng.poisson(0.7, 5000)
    lower, upper = (special.ndtri(stats.poisson.cdf(each, 0.7)) for each in (y - 1, y))
    filled = fill_ranges(upper, lower, upper, rng)
    assert ((lower <= filled) & (filled <= upper)).all()
    assert stats.kstest(filled, "norm").pvalue > 0.01


def test_a_line_and_two_groups_agree_with_the_t_test():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=80)
    residuals = Residuals(2 * x + rng.normal(size=80))
    line = stats.linregress(x, residuals.scores).pvalue / 0.2  # The share of degree 1.
    assert np.exp(trend(Covariate("x", x), residuals).log_p) == pytest.approx(line, rel=0.03)
    groups = stats.ttest_ind(residuals.scores[x > 0.7], residuals.scores[x <= 0.7]).pvalue
    found = subgroup(Key("k", 1 * (x > 0.7)), residuals)
    assert np.exp(found.log_p) == pytest.approx(groups, rel=0.03)


def test_the_scan_keeps_its_level_without_wasting_it():
    rng, timeline = np.random.default_rng(0), series(200)
    found = [stretch(timeline, True, Residuals(rng.standard_t(3, 200))) for _ in range(300)]
    rate = np.mean([each is not None and each.log_p < np.log(0.2) for each in found])
    assert 0.05 < rate < 0.2


def test_zeros_of_one_probability_are_binomial():
    is_zero, residuals = np.arange(100) < 35, Residuals(np.zeros(100))
    found = shape_of_sample.zeros(is_zero, np.full(100, 0.25), residuals)
    assert np.exp(found.log_p) == pytest.approx(2 * stats.binom.sf(34, 100, 0.25))


def test_a_value_that_often_repeats_is_not_stuck():
    rng = np.random.default_rng(0)
    z, no_mass = rng.normal(size=2000), np.full(2000, -np.inf)
    for y in (z.round(), z.clip(min=0.5)):
        assert repeats(series(2000), y, no_mass, Residuals(z)).log_p > np.log(0.05)
    y = z.round(1)
    y[500:510] = y[500]
    assert repeats(series(2000), y, no_mass, Residuals(z)).log_p < np.log(1e-4)
