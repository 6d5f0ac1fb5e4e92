import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fits import around, assert_close, fitted, group, predictive, regression, score
from scipy import stats

import pymc_surprisal as ps


def set_new_data(model, y, x=None):
    x = np.zeros(len(y)) if x is None else x
    data = {"data": np.array(y), "x": np.array(x), "group": np.ones(len(x), dtype=int)}
    pm.set_data(data, model, coords={"obs": [f"new {i}" for i in range(len(y))]})


@pytest.mark.parametrize("y", [[9.0], [0.1, 9.0, -0.4]])
def test_new_points_are_scored_against_a_saved_reference(rng, tmp_path, y):
    model, idata, _ = regression(rng, n=500)
    earlier = score(idata, model, alpha=0.02)
    earlier.to_netcdf(tmp_path / "scores.nc")
    set_new_data(model, y)
    with pytest.raises(ValueError, match=r"differ from those in idata.*reference="):
        score(idata, model)

    scores = score(idata, model, reference=xr.load_dataset(tmp_path / "scores.nc"))
    posterior = group(idata, "posterior").stack(sample=["chain", "draw"])
    mean, sigma = posterior["effect"].sel(site="east").values, posterior["sigma"].values
    surprisals = predictive(stats.norm.logpdf(y, mean[:, None], sigma[:, None]))
    assert_close(scores["y_surprisal"], surprisals)
    assert list(scores["obs"]) == [f"new {i}" for i in range(len(y))]
    assert list(scores["y_anomaly"]) == [value == 9 for value in y]
    fit = scores["y_tail_prob"].attrs
    assert fit["threshold"] == earlier["y_tail_prob"].attrs["threshold"]
    survival = stats.genpareto.sf(surprisals.max(), fit["shape"], fit["threshold"], fit["scale"])
    assert_close(scores["y_tail_prob"].min(), 0.1 * survival, atol=0)
    assert ps.summary(scores, top=1)["observed"].item() == 9


def test_the_reference_supplies_the_settings(rng):
    model, idata, _ = regression(rng, n=300)
    earlier = score(idata, model, density="posterior_mean", alpha=0.05)
    assert_close(score(idata, model, reference=earlier)["y_surprisal"], earlier["y_surprisal"])
    overridden = score(idata, model, reference=earlier, alpha=0.01)
    assert (overridden["y_anomaly"] == (overridden["y_tail_prob"] < 0.01)).all()
    with pytest.raises(ValueError, match="density"):
        score(idata, model, reference=earlier, density="loo")


def test_a_missing_predictor_costs_only_its_own_score(rng):
    model, idata, _ = regression(rng, n=300)
    earlier = score(idata, model)
    set_new_data(model, [0.0, 0.0], [np.nan, 0.0])
    with pytest.warns(ps.SurprisalWarning, match="NaN at 'new 0'.*predictors"):
        scores = score(idata, model, reference=earlier)
    assert list(scores["y_tail_prob"].isnull()) == [True, False]


@pytest.mark.parametrize("length", [1, 5])
def test_containers_of_different_lengths_are_refused(rng, length):
    model, idata, _ = regression(rng, n=300)
    earlier = score(idata, model)
    model["x"].set_value(np.zeros(length))
    with pytest.raises(ValueError, match=r"'y' cannot be evaluated.*every container"):
        score(idata, model, reference=earlier)


def with_predictor(rng, derive):
    with pm.Model() as model:
        mean = pm.Normal("slope") * derive(pm.Data("x", rng.normal(size=(8, 3))))
        pm.Normal("y", mean, observed=pm.Data("data", rng.normal(size=8)))
    return model, fitted(model, {"slope": around(rng, 1.0)})


NEW_ROWS = {"x": np.arange(6.0).reshape(2, 3), "data": [1.0, 4.0]}


@pytest.mark.parametrize(
    "derive",
    [
        lambda x: (x - x.mean(axis=0))[:, 0],
        lambda x: x[:, 1] / x[:, 1].std(),
        lambda x: x[:, 2] / x.max(),
    ],
)
def test_a_statistic_of_the_rows_gives_a_warning_on_either_route(rng, derive):
    model, idata = with_predictor(rng, derive)
    earlier = score(idata, model)
    with pytest.warns(ps.SurprisalWarning, match="of 'x' over its rows"):
        score(idata, model, data=NEW_ROWS)
    pm.set_data(NEW_ROWS, model)
    with pytest.warns(ps.SurprisalWarning, match="of 'x' over its rows"):
        score(idata, model, reference=earlier)


def test_a_statistic_within_each_row_needs_none(rng):
    model, idata = with_predictor(rng, lambda x: x.mean(axis=1))
    means = group(idata, "posterior")["slope"].values.reshape(-1, 1) * [1, 4]
    found = score(idata, model, data=NEW_ROWS)["y_surprisal"]
    assert_close(found, predictive(stats.norm.logpdf([1, 4], means)))
