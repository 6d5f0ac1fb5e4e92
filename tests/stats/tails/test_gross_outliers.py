"""Under "auto" and ``alpha``, outliers cannot hide each other, and clean data keep their tail."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import Scored, assemble
from pymc_surprisal.results.settings import Settings


def scored(y, log_density, **options):
    variable = Scored(xr.DataArray(y), xr.DataArray(-log_density(y)))
    return assemble({"y": variable}, Settings(**options))


def with_outliers(rng, dist, n, share):
    """Return a sample whose first values lie 6 to 9 sd out, and their number."""
    y, count = dist.rvs(n, random_state=rng), round(share * n)
    far = (dist.mean() + dist.std() * rng.uniform(6, 9, n))[:count]
    y[:count] = np.ceil(far) if y.dtype.kind == "i" else far
    return y, count


@pytest.mark.parametrize("share", [0.02, 0.05, 0.2])
@pytest.mark.parametrize("n", [200, 2_000, 10_000])
@pytest.mark.parametrize("kind", ["Normal", "Poisson(20)", "Poisson(3)", "rates near 3"])
def test_gross_outliers_are_flagged(rng, kind, n, share):
    dist = {
        "Normal": stats.norm(),
        "Poisson(20)": stats.poisson(20),
        "Poisson(3)": stats.poisson(3),
        "rates near 3": stats.poisson(np.linspace(2.85, 3.15, n)),
    }[kind]
    y, count = with_outliers(rng, dist, n, share)
    scores = scored(y, dist.logpdf if kind == "Normal" else dist.logpmf)
    assert scores["y_tail_prob"].attrs["tail"] == "robust"
    assert scores["y_anomaly"][:count].mean() >= 0.95
    assert scores["y_anomaly"][count:].mean() < 0.025


@pytest.mark.parametrize("share", [0.05, 0.08])
@pytest.mark.parametrize("n", [200, 5_000])
def test_so_are_those_that_have_inflated_the_fitted_scale(rng, n, share):
    y, count = with_outliers(rng, stats.norm(), n, share)
    assert scored(y, stats.norm(y.mean(), y.std()).logpdf)["y_anomaly"][:count].all()


@pytest.mark.parametrize("share", [0.15, 0.2])
@pytest.mark.parametrize("n", [200, 5_000])
def test_even_a_fifth_of_the_data_if_they_lie_on_both_sides(rng, n, share):
    y, count = with_outliers(rng, stats.norm(), n, share)
    y[:count:2] *= -1
    flags = scored(y, stats.norm(y.mean(), y.std()).logpdf)["y_anomaly"]
    assert flags[:count].all()
    assert flags[count:].mean() < 0.025


@pytest.mark.parametrize("dist", [stats.norm(), stats.t(4), stats.t(2), stats.lognorm(1)])
def test_clean_data_keep_the_probabilities_of_the_gpd(rng, dist):
    for y in dist.rvs((5, 2_000), random_state=rng):
        auto, gpd = (scored(y, stats.norm.logpdf, tail=tail) for tail in ("auto", "gpd"))
        xr.testing.assert_identical(auto["y_tail_prob"], gpd["y_tail_prob"])


def test_the_edge_of_a_skewed_pile_is_no_gap():
    y = np.append(np.linspace(0, 1, 400), np.geomspace(1.5, 90, 100))
    assert scored(y, stats.norm(y.mean(), y.std()).logpdf)["y_anomaly"].mean() < 0.02


@pytest.mark.parametrize(("count", "tail"), [(7, "gpd"), (11, "robust")])
def test_the_tail_changes_where_over_one_percent_stand_apart(count, tail):
    y = stats.halfnorm.ppf((np.arange(1000) + 0.5) / 1000)
    y[500 : 500 + count] = 20 + np.arange(count)
    surprisal = pd.Series(y**2 / 2)
    prob = ps.tail_prob(surprisal)
    assert prob.attrs["tail"] == tail
    assert_array_equal(prob, ps.tail_prob(surprisal, tail=tail))
    assert ps.tail_prob(surprisal, tail="gpd").attrs["tail"] == "gpd"


def test_each_group_and_a_reference_follow_the_rule(rng):
    dirty, count = with_outliers(rng, stats.norm(), 1000, 0.1)
    surprisal = pd.Series(np.append(dirty, rng.normal(size=1000)) ** 2 / 2)
    prob = ps.tail_prob(surprisal, by=np.repeat(["dirty", "clean"], 1000))
    assert prob.attrs["tail"] == "gpd, robust"
    assert (prob[:count] < 0.01).all()
    assert ps.tail_prob([7**2 / 2], reference=surprisal[:1000]) < 1e-4


def test_hampel_follows_the_rule(rng):
    y = np.sin(np.arange(2000) / 200) + rng.normal(size=2000)
    y[10::20] += rng.uniform(8, 11, 100)
    assert ps.hampel(y, bandwidth=50, edges="window")["y_anomaly"][10::20].all()


def test_densities_do_not_stand_apart_from_masses_by_their_units(rng):
    y = rng.lognormal(12, 0.5, 1000) * (rng.random(1000) < 0.15)
    with pm.Model() as model:
        pm.HurdleLogNormal("y", psi=0.15, mu=12, sigma=0.5, observed=y)
    with pytest.warns(ps.TailWarning, match="mass and others a density"):
        assert ps.score(None, model, progressbar=False)["y_anomaly"].mean() < 0.03


def test_fdr_says_when_the_robust_tail_is_too_heavy(rng):
    y = rng.normal(size=1500)
    y[:60] = 3 + rng.exponential(1.5, 60)
    with pytest.warns(ps.TailWarning, match="so heavy.*tail='assumed'.*patterns"):
        scored(y, stats.norm.logpdf, fdr=0.05)
