"""Whole groups of a long table, with their effect integrated out."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import around, arviz_loo, assert_close, container, fitted, predictive, score, surprisal
from model.likelihood.test_left_out import leaving_out
from scipy import stats

import pymc_surprisal as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_surprisal.ParetoKWarning")


def counties(rng, sizes, shift=0.0):
    county = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = rng.normal(size=len(sizes))[county] + shift * (county == 1) + rng.normal(size=county.size)
    with pm.Model(coords={"home": range(county.size)}) as model:
        effect = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("u", shape=len(sizes))
        index = pm.Data("county", county, dims="home")
        pm.Normal("y", effect[index], observed=pm.Data("data", y, dims="home"), dims="home")
    return model, county, y


def dist_of(size, mu=0.0, tau=1.0):
    return stats.multivariate_normal(np.full(size, mu), np.eye(size) + tau**2)


@pytest.mark.parametrize("key", ["name", "array", "labels"])
def test_a_group_has_its_marginal_density(rng, key):
    sizes = [1, 2, 40, 7, 13]
    model, county, y = counties(rng, sizes, shift=6)
    draws = {"mu": around(rng, 0.0), "tau": around(rng, 1.0), "u": around(rng, np.zeros(5))}
    names = np.array(list("abcde"))
    joint = {"name": "county", "array": county, "labels": pd.Series(names[county], name="county")}
    found = surprisal(fitted(model, draws), model, density="loo", joint=joint[key])
    log_density = [
        [dist_of(size, mu, tau).logpdf(y[county == g]) for g, size in enumerate(sizes)]
        for mu, tau in zip(draws["mu"], draws["tau"], strict=True)
    ]
    assert found.dims == ("group" if key == "array" else "county",)
    assert_close(found.sortby(found.dims[0]), arviz_loo(np.array(log_density))[0], atol=1e-4)
    assert found.attrs["integrated"] == "u"


def test_its_own_p_is_the_chi_square_one_whatever_its_size(rng, tmp_path):
    sizes = np.geomspace(2, 60, 12).astype(int)
    model, county, y = counties(rng, sizes, shift=9)
    point = {"mu": 0.0, "tau": 1.0, "u": np.zeros(12)}
    scores = score(point, model, joint="county", interval=0.8, random_seed=1).sortby("county")
    groups = [y[county == g] for g in range(12)]
    squares = [each @ each - each.sum() ** 2 / (1 + each.size) for each in groups]
    assert_close(scores["y_tail_prob"], stats.chi2.sf(squares, sizes), atol=0.03)
    assert list(scores["y_group_size"]) == list(sizes)
    assert_close(scores["y"].sel(county=5).dropna("y_member"), groups[5])
    assert (scores["y_expected"].isnull() == scores["y"].isnull()).all()
    assert np.nanmax(abs(scores["y_expected_upper"] - stats.norm.ppf(0.9, 0, np.sqrt(2)))) < 0.25
    assert ps.summary(scores, top=1)["county"].item() == 1
    scores.to_netcdf(tmp_path / "scores.nc")
    assert ps.rescore(xr.load_dataset(tmp_path / "scores.nc"))["y_anomaly"].sel(county=1)


def test_a_dim_is_summed_over_and_its_effect_integrated(rng):
    y = rng.normal(size=(4, 3))
    with pm.Model(coords={"unit": range(4), "time": range(3)}) as model:
        pm.Normal("y", pm.Normal("u", dims="unit")[:, None], observed=y, dims=("unit", "time"))
    found = surprisal({"u": np.zeros(4)}, model, density="loo", joint="time")
    assert_close(found, -dist_of(3).logpdf(y), atol=1e-4)


@pytest.mark.parametrize("route", ["model", "stored"])
def test_windows_of_time_keep_the_other_dims_and_skip_gaps(rng, route):
    y, mu = rng.normal(size=(6, 2)), around(rng, 0.0)
    y[4, 1] = np.nan
    coords = {"day": pd.date_range("2020", periods=6), "site": ["a", "b"]}
    log_density = stats.norm.logpdf(y, mu[:, None, None])
    with pm.Model(coords=coords) as model:
        pm.Normal(
            "y", pm.Normal("mu"), observed=pm.Data("data", np.zeros((6, 2))), dims=list(coords)
        )
    model["data"].set_value(y)
    idata = fitted(model, {"mu": mu})
    if route == "stored":
        terms = xr.Dataset({"y": (("chain", "draw", *coords), log_density[None])}, coords)
        data = xr.Dataset({"y": (list(coords), y)}, coords)
        idata, model = container(log_likelihood=terms, observed_data=data), None
    week = xr.DataArray(list("xxxyyz"), dims="day", name="week")
    found = surprisal(idata, model, joint=week).transpose("week", "site")
    assert list(found["week"]) == list("xyz")
    assert_close(found, predictive(np.add.reduceat(np.nan_to_num(log_density), [0, 3, 5], axis=1)))


def test_a_group_that_was_left_out_whole(rng):
    model, county, y = counties(rng, [3, 4, 2])
    idata = fitted(model, {"mu": np.zeros(2), "tau": np.ones(2), "u": np.zeros((2, 3))})
    found = surprisal(leaving_out(idata, county == 1), model, joint="county").sortby("county")
    assert_close(found[1], -dist_of(4).logpdf(y[county == 1]), atol=1e-4)
    assert_close(found[0], -stats.norm.logpdf(y[county == 0]).sum())


@pytest.mark.parametrize(
    ("joint", "message"),
    [
        (["home", "county"], "mixes the dim 'home'"),
        ("state", "'state', which is not a dim"),
        (np.array([0, np.nan, 1, 1, 0]), "missing keys"),
    ],
)
def test_bad_keys_are_refused(rng, joint, message):
    model, _, _ = counties(rng, [3, 2])
    with pytest.raises(ValueError, match=message):
        surprisal({"mu": 0.0, "tau": 1.0, "u": np.zeros(2)}, model, joint=joint)


def test_the_seed_is_followed_in_every_call():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=2)[[0, 0, 1, 1]], observed=[0.0, 1, 2, 0])
    first, again, other = (
        score({"u": np.zeros(2)}, model, joint=np.array([0, 0, 1, 1]), random_seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_groups_of_very_unequal_size(rng):
    sizes = np.array([300, 1, 1, 40, 2, 9, 1, 110])
    key, y = rng.permutation(np.repeat(np.arange(sizes.size), sizes)), rng.normal(size=sizes.sum())
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=y)
    mu = around(rng, 0.0)
    log_density = stats.norm.logpdf(y, mu[:, None]) @ np.eye(sizes.size)[key]
    found = surprisal(fitted(model, {"mu": mu}), model, joint=key)
    assert_close(found.sortby("group"), predictive(log_density), rtol=1e-7)


def test_padded_data_that_cannot_fit_are_refused_beforehand(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2e7))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.zeros(4000))
    with pytest.raises(MemoryError, match=r"pad 2,000 groups to 2,001 values.*a second key"):
        score({"mu": 0.0}, model, joint=np.arange(4000).clip(2000))


@pytest.mark.parametrize("joint", ["trial", np.repeat([0, 1], 3)], ids=["dim", "keys"])
@pytest.mark.parametrize("family", [pm.Bernoulli, partial(pm.Binomial, n=1)])
def test_groups_of_binary_rows_are_sent_to_score_effects(family, joint):
    with pm.Model(coords={"trial": range(6), "unit": range(2)}) as model:
        family("y", p=pm.Beta("p", 1, 1), observed=np.ones((2, 6)), dims=("unit", "trial"))
    if not isinstance(joint, str):
        joint = xr.DataArray(joint, dims="trial")
    with pytest.warns(ps.DensityWarning, match="40 events in 40.*score_effects"):
        surprisal({"p": 0.5}, model, joint=joint)


@pytest.mark.parametrize("own_random", [False, True])
def test_the_own_p_of_groups_of_counts_is_that_of_a_sum_over_all_outcomes(own_random):
    chances, y = np.array([0.2, 0.5, 0.7, 0.4]), np.array([3, 1, 4, 4])
    with pm.Model() as model:
        if own_random:  # It draws only for the shape of the data, so it has to be given them all.
            pm.CustomDist(
                "y",
                chances,
                logp=lambda value, p: pm.logp(pm.Binomial.dist(5, p), value),
                random=lambda p, rng, size: rng.binomial(5, chances),
                dtype="int64",
                observed=y,
            )
        else:
            pm.Binomial("y", 5, chances, observed=y)
    masses, at_data = (
        stats.binom.pmf(np.arange(6), 5, chances[:, None]),
        stats.binom.pmf(y, 5, chances),
    )
    first = np.einsum("i,j,k->ijk", *masses[:3])
    expected = [
        first[first <= at_data[:3].prod() * (1 + 1e-9)].sum(),
        masses[3, masses[3] <= at_data[3] * (1 + 1e-9)].sum(),
    ]
    found = score(None, model, joint=np.array([0, 0, 0, 1]), tail="assumed", random_seed=1)
    assert_close(found["y_tail_prob"], expected, atol=0.015)
