"""``side`` flags only values above, or only below, their median."""

import json
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps

N = 4000
MODELS = {
    "Normal": (stats.norm(), pm.Normal),
    "Exponential": (stats.expon(), partial(pm.Exponential, lam=1)),
    "LogNormal": (stats.lognorm(1), pm.LogNormal),
    "Poisson": (stats.poisson(20), partial(pm.Poisson, mu=20)),
    "small counts": (stats.poisson(0.4), partial(pm.Poisson, mu=0.4)),
}
TAILS = ["auto", "empirical", "gpd", "robust", "assumed"]
SIGNS = {"high": 1, "low": -1}


def score(y, likelihood=pm.Normal, **options):
    with pm.Model():
        likelihood("y", observed=y)
        return ps.score(None, progressbar=False, **options)


@cache
def clean(kind):
    dist, likelihood = MODELS[kind]
    y = np.random.default_rng(0).permutation(dist.ppf((np.arange(N) + 0.5) / N))
    return score(y, likelihood, residuals=True)


def version(scores):
    return json.loads(scores.attrs["surprisal_settings"])["format_version"]


@pytest.mark.filterwarnings("ignore::pymc_surprisal.TailWarning")  # counts have too few values
@pytest.mark.parametrize("side", SIGNS)
@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("kind", MODELS)
def test_clean_data_get_about_alpha_at_the_end_of_that_side(kind, tail, side):
    scores, dist = ps.rescore(clean(kind), tail=tail, side=side), MODELS[kind][0]
    outward, flags = SIGNS[side] * (scores["y"].values - dist.median()), scores["y_anomaly"].values
    assert flags.mean() <= 0.011
    assert flags.mean() > 0.008 or hasattr(dist.dist, "pmf")
    assert (outward[flags] > outward[~flags].max()).all()
    assert_array_equal(scores["y_tail_prob"][outward <= 0], 1)


@pytest.mark.parametrize("kind", MODELS)
def test_the_models_own_probability_is_that_of_the_cdf(kind):
    y, dist = clean(kind)["y"].values, MODELS[kind][0]
    high, low = (ps.rescore(clean(kind), tail="assumed", side=x)["y_tail_prob"] for x in SIGNS)
    from_here = dist.sf(y - 1) if hasattr(dist.dist, "pmf") else dist.sf(y)
    assert_allclose(high, np.where(y > dist.median(), from_here, 1), rtol=1e-3)
    assert_allclose(low, np.where(y < dist.median(), dist.cdf(y), 1), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"fdr": 0.05}, {"by": np.arange(1000) % 2}])
def test_outliers_on_the_other_side_have_no_say(rng, options):
    y = rng.normal(size=1000)
    y[:100] = rng.uniform(6, 9, 100) * np.repeat([1, -1], 50)
    scores = score(y, side="high", **options)
    assert scores["y_anomaly"][:50].all()
    assert not scores["y_anomaly"][y < 0].any()
    further = score(np.where(y < 0, 3 * y, y), side="high", **options)
    assert_allclose(further["y_tail_prob"], scores["y_tail_prob"])


def test_rescore_changes_the_side_and_only_a_side_needs_the_new_format(rng, tmp_path):
    y = rng.normal(size=100)
    both, high, low = (score(y, residuals=True, side=side) for side in (None, *SIGNS))
    assert [version(each) for each in (both, high, low)] == [1, 2, 2]
    ps.save(high, tmp_path / "high.nc")
    high = ps.load(tmp_path / "high.nc")
    for side, expected in ((None, both), ("low", low)):
        again = ps.rescore(high, side=side)
        assert_allclose(again["y_tail_prob"], expected["y_tail_prob"], rtol=1e-3)
        assert version(again) == version(expected)


@pytest.mark.parametrize("kind", ["Normal", "Exponential"])
def test_a_reference_hands_on_its_side(kind, tmp_path):
    dist, likelihood = MODELS[kind]
    reference = ps.rescore(clean(kind), side="low", tail="empirical")
    new = score(dist.ppf([0.002, 0.3, 0.9999]), likelihood, reference=reference)
    assert_allclose(new["y_tail_prob"], [0.002, 0.3, 1], atol=1 / N)
    ps.save(new, tmp_path / "new.nc")
    other = ps.rescore(ps.load(tmp_path / "new.nc"), side="high")
    assert_allclose(other["y_tail_prob"], [1, 1, 1 / N], atol=1 / N)


def test_hampel_has_residuals_and_sides(rng):
    y = rng.normal(size=60)
    y[[20, 40]] = 12, -12
    scores = ps.hampel(y, bandwidth=10, side="low")
    window = y[30:51]
    z = (y[40] - np.median(window)) / stats.median_abs_deviation(window, scale="normal")
    assert_allclose(scores["y_residual"][40], z)
    assert_allclose(scores["y_tail_prob"][[20, 40]], [1, stats.norm.cdf(z)])
    two_sided = ps.rescore(scores, side=None)
    xr.testing.assert_equal(two_sided["y_tail_prob"], ps.hampel(y, bandwidth=10)["y_tail_prob"])


def test_an_impossible_value_is_flagged_only_on_its_side():
    with pytest.warns(ps.DensityWarning, match="MAD is 0"):
        scores = ps.hampel([0, 0, 0, 5, 0, 0, 0, -5, 0, 0, 0], bandwidth=2, side="high")
    assert_array_equal(np.flatnonzero(scores["y_anomaly"]), [3])


def test_what_has_no_side_is_refused(rng):
    y = rng.normal(size=(5, 2))
    with pytest.raises(ValueError, match="side cannot be used with joint"):
        score(y, side="high", joint=np.arange(10).reshape(5, 2) % 2)
    with pytest.raises(ValueError, match="no side"):
        score(y, partial(pm.MvNormal, mu=np.zeros(2), cov=np.eye(2)), side="high")
    with pytest.raises(ValueError, match="no order"):
        score([0, 1, 2], partial(pm.Categorical, p=[0.2, 0.3, 0.5]), side="high")
    with pytest.raises(ValueError, match="residuals=True"):
        ps.rescore(score(y), side="high")
    with pytest.raises(ValueError, match="reference with residuals=True"):
        score(y, side="high", reference=score(y))
    with pytest.raises(ValueError, match="'high', 'low'"):
        ps.hampel(y[:, 0], bandwidth=1, side="up")
