import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.stats.tails import confidence


def as_surprisals(values):
    data = xr.DataArray(values, dims=["run", "obs"])
    return Scored(data, data)


def covers(scores, truth):
    return ((scores["y_tail_prob_lower"] <= truth) & (truth <= scores["y_tail_prob_upper"])).values


def test_the_empirical_band_is_dkw(score, rng):
    scores = score(rng.normal(size=400), tail="empirical", ci_prob=0.9)
    margin = np.sqrt(np.log(2 / 0.1) / 800)
    assert_allclose(scores["y_tail_prob_lower"], (scores["y_tail_prob"] - margin).clip(min=0))
    assert_allclose(scores["y_tail_prob_upper"], (scores["y_tail_prob"] + margin).clip(max=1))


def test_the_empirical_band_covers_whole_samples(score, rng):
    values = rng.exponential(size=(1000, 100))
    scores = score(as_surprisals(values), tail="empirical", by="run", ci_prob=0.9)
    assert 0.9 <= covers(scores, stats.expon.sf(values)).all(axis=1).mean() < 0.97


@pytest.mark.parametrize("tail", ["gpd", "robust"])
@pytest.mark.parametrize(
    "distribution", [stats.gamma(0.5), stats.genpareto(0.4)], ids=["normal", "heavy"]
)
def test_a_fitted_band_covers_at_its_rate(score, rng, tail, distribution):
    runs, truth = 150, np.array([0.05, 0.01, 0.001])
    earlier = as_surprisals(distribution.rvs(size=(runs, 1000), random_state=rng))
    reference = score(earlier, tail="empirical", by="run")
    new = as_surprisals(np.tile(distribution.isf(truth), (runs, 1)))
    coverage = covers(score(new, reference, tail=tail, ci_prob=0.8), truth).mean(axis=0)
    assert_allclose(coverage, 0.8, atol=3 * np.sqrt(0.8 * 0.2 / runs))


@pytest.mark.parametrize("tail", ["gpd", "robust"])
@pytest.mark.parametrize("values", [np.linspace(0, 1, 60), np.append(np.linspace(0, 3, 400), 1e40)])
def test_bands_hold_their_estimate_and_widen_with_ci_prob(score, tail, values):
    narrow, wide = (score(values, tail=tail, ci_prob=level) for level in (0.5, 0.99))
    lower, upper = "y_tail_prob_lower", "y_tail_prob_upper"
    ladder = [wide[lower], narrow[lower], narrow["y_tail_prob"], narrow[upper], wide[upper]]
    assert (np.diff([np.zeros(values.size), *ladder, np.ones(values.size)], axis=0) >= 0).all()
    assert (wide[upper] - wide[lower]).sum() > (narrow[upper] - narrow[lower]).sum()


def test_below_the_threshold_the_robust_band_is_binomial(score):
    scores = score(np.arange(100.0), tail="robust", ci_prob=0.9).isel(obs=40)
    expected = stats.binomtest(60, 100).proportion_ci(0.9, method="wilson")
    assert_allclose([scores["y_tail_prob_lower"], scores["y_tail_prob_upper"]], expected)


def test_interpolating_between_many_excesses_changes_nothing_that_matters(score, rng, monkeypatch):
    values = rng.normal(size=8000)
    interpolated = score(values, ci_prob=0.9)
    monkeypatch.setattr(confidence, "_MOST_KNOTS", 10**6)
    xr.testing.assert_allclose(interpolated, score(values, ci_prob=0.9), rtol=1e-3, atol=0)


def test_nan_and_infinity_have_no_uncertainty_and_the_model_has_no_band(score, rng):
    values = np.append(rng.normal(size=300), [np.nan, np.inf])
    for limit in ("y_tail_prob_lower", "y_tail_prob_upper"):
        assert_array_equal(score(values, ci_prob=0.9)[limit][-2:], [np.nan, 0])
        assert score(values, tail="assumed", ci_prob=0.9)[limit].isnull().all()
