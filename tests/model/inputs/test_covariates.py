import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import assert_close, group, predictive, regression, rough_fit, score
from scipy import stats

import pymc_surprisal as ps

FAST = {"density": "predictive", "tail": "empirical"}


def test_named_data_become_coordinates_that_by_and_rescore_can_use(rng):
    model, idata, _ = regression(rng)
    assert set(score(idata, model, covariates=True, **FAST).coords) == {"obs", "x", "group"}
    assert set(score(idata, model, **FAST).coords) == {"obs"}
    scores = score(idata, model, covariates="group", **FAST)
    assert_close(scores["group"], model["group"].get_value())
    ranks = (
        scores["y_surprisal"]
        .to_series()
        .groupby(scores["group"].values)
        .rank(ascending=False, pct=True)
    )
    assert_close(ps.rescore(scores, by="group")["y_tail_prob"], ranks)
    assert_close(score(idata, model, by="group", **FAST)["y_tail_prob"], ranks)


def test_data_without_dims_are_placed_by_their_shape():
    with pm.Model() as model:
        x, level = pm.Data("x", [1.0, 2, 3]), pm.Data("level", [5.0, 6])
        pm.Normal("y", x + level.sum(), observed=[0.0, 0, 0])
    assert_close(score(None, model, covariates=True, **FAST)["x"], [1, 2, 3])
    with pytest.raises(ValueError, match=r"covariates has 'level'.*Choose from 'x'"):
        score(None, model, covariates="level")


def test_categories_come_from_the_last_dim_of_the_probabilities():
    with pm.Model(coords={"fruit": ["fig", "plum"]}) as model:
        pm.Categorical("y", pm.Dirichlet("p", [1, 1], dims="fruit"), observed=[0, 1, 1])
    scores = score({"p": np.array([0.1, 0.9])}, model, **FAST)
    assert json.loads(scores["y"].attrs["categories"]) == ["fig", "plum"]


@pytest.fixture(scope="module")
def bambi_fit():
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(3, 1, (40, 2)), [f"id{i}" for i in range(40)], ["x", "y"])
    frame["site"] = pd.Categorical(rng.choice(list("abc"), 40))
    frame.loc["id2", "x"], frame.loc["id7", "y"] = np.nan, 12
    model = bambi.Model("y ~ x + (1 | site)", frame, dropna=True)
    return model, rough_fit(model, draws=20, chains=1), frame


def test_bambi_rows_keep_their_index_and_columns(bambi_fit, tmp_path):
    model, idata, frame = bambi_fit
    scores = score(idata, model, covariates=True, **FAST)
    [row] = ps.summary(scores, top=1).to_dict("records")
    assert (row["index"], row["__obs__"], row["site"]) == ("id7", 6, frame.loc["id7", "site"])
    scores.to_netcdf(tmp_path / "scores.nc")
    assert_close(score(idata, model, data=frame, **FAST)["y_surprisal"], scores["y_surprisal"])
    assert set(score(idata, model, joint="site", density="predictive")["site"].values) == set("abc")


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_a_new_frame_with_a_new_group(bambi_fit):
    model, idata, _ = bambi_fit
    new = pd.DataFrame({"x": [1.0, 2], "y": [3.0, 9], "site": ["b", "z"]}, ["old", "new"])
    scores = score(idata, model, data=new)
    draws = group(idata, "posterior").isel(chain=0)
    mean = draws["Intercept"].values[:, None] + draws["x"].values[:, None] * [1, 2]
    mean[:, 0] += draws["1|site"].sel(site__factor_dim="b").values
    spread = np.column_stack([draws["sigma"], np.hypot(draws["sigma"], draws["1|site_sigma"])])
    assert_close(
        scores["y_surprisal"], predictive(stats.norm.logpdf([3, 9], mean, spread)), atol=1e-4
    )
    assert list(scores["index"]) == ["old", "new"]


INDEXES = {
    "numbers": pd.RangeIndex(12),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(12)),
    "text": pd.Index(list("abcdefghijkl")),
    "zoned": pd.date_range("2020", periods=12, tz="Asia/Tokyo", name="day"),
    "levels": pd.MultiIndex.from_product([pd.period_range("2020", periods=6, freq="M"), [1, 2]]),
}


@pytest.mark.parametrize("dropped", [[], [2]])
@pytest.mark.parametrize("kind", INDEXES)
def test_a_series_is_matched_by_the_index_of_the_bambi_frame(rng, tmp_path, kind, dropped):
    frame = pd.DataFrame({"y": rng.normal(size=12), "key": list("uvw") * 4}, INDEXES[kind])
    frame.iloc[dropped, 0] = np.nan
    model = pytest.importorskip("bambi").Model("y ~ 1", frame, dropna=True)
    model.build()
    point, kept = {"Intercept": 0.0, "sigma": 1.0}, frame.dropna()
    shuffled = frame.sort_values("y")
    scores = score(point, model, by=shuffled["key"], **FAST)
    assert list(scores["y_tail_key"]) == list(kept["key"])
    ps.save(scores, tmp_path / "scores.nc")
    again = ps.rescore(ps.load(tmp_path / "scores.nc"), by=frame["key"].sort_index())
    assert list(again["y_tail_key"]) == list(kept["key"])
    joint = ps.surprisal(point, model, joint=shuffled["key"], density="predictive")["y"]
    sums = pd.Series(-stats.norm.logpdf(kept["y"])).groupby(kept["key"].to_numpy()).sum()
    assert_close(joint, sums[joint["key"].values])
