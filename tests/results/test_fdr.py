import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.results.schema import flag_cutoff


def test_one_cutoff_serves_all_the_variables(score, rng):
    a, b = rng.normal(size=300), np.append(rng.normal(size=100) * 3, np.nan)
    scores = score({"a": a, "b": xr.DataArray(b)}, tail="assumed", fdr=0.1)
    prob = 2 * stats.norm.sf(np.abs(np.append(a, b[:-1])))
    expected = stats.false_discovery_control(prob) <= 0.1
    assert_array_equal(np.append(scores["a_anomaly"], scores["b_anomaly"]), [*expected, False])
    assert flag_cutoff(scores) == pytest.approx(0.1 * expected.sum() / 400)


def test_auto_is_robust_and_tells_clean_data_from_dirty(score, rng):
    values = rng.normal(size=1000)
    clean = score(values, fdr=0.05)
    assert clean["y_tail_prob"].attrs["tail"] == "robust"
    assert not clean["y_anomaly"].any()
    assert flag_cutoff(clean) == 0.05 / 1000
    values[:10] = rng.uniform(6, 7, size=10)
    assert score(values, fdr=0.05)["y_anomaly"][:10].all()


def test_a_small_sample_trusts_the_likelihood_and_says_so(score, rng):
    with pytest.warns(ps.SurprisalWarning, match="trusts the likelihood.*tail='assumed'"):
        scores = score(np.append(rng.normal(size=50), 6), fdr=0.05)
    assert_array_equal(np.flatnonzero(scores["y_anomaly"]), [50])


def test_the_gpds_cap_is_no_discovery(score, rng):
    reference = score(rng.normal(size=500), tail="gpd")
    scores = score(np.array([0.0, 0.1, 0.2, 7.0]), reference, fdr=0.1)
    assert_array_equal(scores["y_anomaly"], [False, False, False, True])


def test_a_reference_too_small_for_the_cutoff_is_pointed_out(score, rng):
    reference = score(rng.normal(size=99), tail="empirical")
    assert score(np.array([9.0, 0, 0, 0, 0]), reference, fdr=0.05)["y_anomaly"][0]
    with pytest.warns(ps.SurprisalWarning, match=r"is 0\.01, which cannot reach.*larger reference"):
        score(np.array([9.0, 0, 0, 0, 0, 0]), reference, fdr=0.05)


@pytest.mark.parametrize("level", [{"fdr": 0.05}, {"alpha": 1e-4}])
def test_so_is_the_floor_of_a_simulation(score, standard_normal, level):
    simulated = standard_normal(np.zeros(100), assumed_method="simulation", floor=0.001)
    with pytest.warns(ps.SurprisalWarning, match=r"'y' is 0\.001, which cannot reach"):
        scores = score(simulated, tail="assumed", **level)
    assert scores["y_tail_prob"].attrs["floor"] == 0.001


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("rate", [0.005, 0.05])
def test_rare_events_are_spared_and_an_all_but_impossible_one_is_not(score, rng, rate, standardize):
    chance = np.append(rate * rng.uniform(0.8, 1.2, size=2000), 1e-9)
    outcome = xr.DataArray(np.append(rng.binomial(1, chance[:-1]), 1))
    distribution = stats.bernoulli(chance)
    scored = Scored(
        outcome, xr.DataArray(-distribution.logpmf(outcome) - standardize * distribution.entropy())
    )
    scores = score(scored, fdr=0.05, standardize=standardize)
    assert_array_equal(np.flatnonzero(scores["y_anomaly"]), [2000])
    xr.testing.assert_identical(
        ps.rescore(score(scored, standardize=standardize), fdr=0.05), scores
    )


def test_counts_with_few_values_still_get_a_tail(score, rng):
    counts = xr.DataArray(np.append(rng.poisson(0.05, size=1000), 9))
    scores = score(Scored(counts, xr.DataArray(-stats.poisson.logpmf(counts, 0.05))), fdr=0.05)
    assert_array_equal(np.flatnonzero(scores["y_anomaly"]), [1000])


@pytest.mark.parametrize(("far", "n"), [(21, 120), (10, 20)])
def test_far_too_many_flags_by_the_model_are_pointed_out(score, far, n):
    message = f"flags {far} of {n} values of 'y'.*too narrow.*StudentT.*refit"
    with pytest.warns(ps.SurprisalWarning, match=message):
        score(np.repeat([3.0, 0.0], [far, n - far]))


@pytest.mark.filterwarnings("error")
def test_a_few_outliers_are_not(score):
    assert score(np.repeat([5.0, 0.0], [4, 43]))["y_anomaly"].sum() == 4


def test_outlying_counts_are_found(score, rng):
    counts = xr.DataArray(np.append(rng.poisson(20, size=1000), [60, 65, 70]))
    scores = score(Scored(counts, xr.DataArray(-stats.poisson.logpmf(counts, 20))), fdr=0.05)
    assert scores["y_anomaly"][-3:].all()
