"""An observation with the label and the data of a fitted one is scored as fitted."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import (
    around,
    arviz_loo,
    assert_close,
    container,
    fitted,
    group,
    predictive,
    regression,
    score,
    surprisal,
)
from scipy import stats

import pymc_surprisal as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_surprisal.ParetoKWarning")


def rows(model, chosen, n_new=1):
    """Some fitted rows of the regression, and new ones after them."""
    new = {"data": 9.0, "x": 1.0, "group": 2}
    data = {k: np.r_[model[k].get_value()[chosen], [v] * n_new] for k, v in new.items()}
    labels = [*np.array(model.coords["obs"])[chosen], *(f"new {i}" for i in range(n_new))]
    return {"data": data, "coords": {"obs": labels}}


def test_new_data_for_one_variable_leave_the_other_as_fitted(rng):
    x = np.r_[rng.normal(size=14), 3]
    y = x + rng.normal(size=15) + 6 * (x == 3)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("b") * x, 1, observed=y)
        pm.Normal("z", 0, 1, observed=pm.Data("z_data", np.zeros(3)))
    b = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, 400)
    idata = fitted(model, {"b": b})
    scores = score(idata, model, data={"z_data": np.ones(3)})
    assert_close(scores["y_surprisal"], arviz_loo(stats.norm.logpdf(y, b[:, None] * x))[0])
    for name in ("y_tail_prob", "y_anomaly", "y_pareto_k"):
        xr.testing.assert_allclose(scores[name], score(idata, model)[name])
    assert scores["y_anomaly"][-1]
    assert scores["y_in_fit"].all()
    assert "z_in_fit" not in scores


@pytest.mark.parametrize("route", ["data", "set_data"])
@pytest.mark.parametrize("chosen", [slice(None), [7, 3, 250]])
def test_fitted_rows_keep_their_scores_beside_a_new_one(rng, chosen, route):
    model, idata, _ = regression(rng, n=300)
    options = {"interval": 0.9, "residuals": True}
    before, new = score(idata, model, **options), rows(model, chosen)
    alone = score(idata, model, **rows(model, []), **options)
    if route == "set_data":
        pm.set_data(new["data"], model, coords=new["coords"])
        new = {"reference": before}
    scores = score(idata, model, **new, **options)
    for name in before.data_vars:
        assert_close(scores[name][:-1], before[name][chosen], 1e-4, 1e-4)
        if name != "y_pareto_k":
            assert_close(scores[name][-1:], alone[name], 1e-4, 1e-4)
    assert list(scores["y_in_fit"]) == [True] * (scores.sizes["obs"] - 1) + [False]


def test_the_fitted_data_against_a_reference_are_still_left_out(rng):
    model, idata, log_density = regression(rng)
    scores = score(idata, model, reference=score(idata, model, **rows(model, [])))
    assert_close(scores["y_surprisal"], arviz_loo(log_density)[0])
    assert scores["y_in_fit"].all()


@pytest.mark.parametrize("changed", ["data", "x", "group", "obs", "site"])
def test_another_value_predictor_group_or_label_makes_a_row_new(rng, changed):
    model, idata, _ = regression(rng)
    new = rows(model, [0, 1], 0)
    if changed == "obs":
        new["coords"]["obs"][0] = "other"
    elif changed == "site":  # The second row's group keeps its label under another code.
        new["coords"]["site"] = ["south", *model.coords["site"]]
        new["data"]["group"] = [0, new["data"]["group"][1] + 1]
    else:
        new["data"][changed][0] = (new["data"][changed][0] + 1) % 3
    assert list(score(idata, model, **new)["y_in_fit"]) == [False, True]


def test_without_labels_equal_rows_count_unless_chance_explains_them(rng):
    counts, rate = rng.poisson(2, 60), np.exp(around(rng, 0.7, 0.1))
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=pm.Data("seen", counts))
    idata, log_density = fitted(model, {"rate": rate}), stats.poisson.logpmf(counts, rate[:, None])
    appended = surprisal(idata, model, density="loo", data={"seen": np.r_[counts, 9]})
    assert_close(appended[:-1], arviz_loo(log_density)[0])
    other = surprisal(idata, model, density="loo", data={"seen": counts[::-1]})
    assert_close(other, predictive(log_density)[::-1])


@pytest.mark.parametrize("density", ["loo", "predictive"])
def test_rows_with_effects_of_their_own(rng, density):
    y = rng.normal(size=6)
    with pm.Model(coords={"row": list("abcdef")}) as model:
        mean = pm.Normal("u", pm.Flat("mu"), 2, dims="row")
        pm.Normal("y", mean, observed=pm.Data("seen", y, dims="row"), dims="row")
    mu = around(rng, 0.0)
    idata = fitted(model, {"mu": mu, "u": around(rng, y, 0.9)})
    new = {"data": {"seen": [3.0, y[4], y[1]]}, "coords": {"row": list("zeb")}}
    found = surprisal(idata, model, density=density, **new)
    assert_close(found[1:], surprisal(idata, model, density=density)[[4, 1]])
    assert_close(found[0], predictive(stats.norm.logpdf(3, mu, 5**0.5)), atol=1e-4)


@pytest.mark.parametrize("form", ["name", "array"])
def test_whole_groups_are_scored_as_fitted_and_mixed_ones_warn(rng, form):
    model, idata, _ = regression(rng)
    options = {"density": "loo", "joint": "group"}
    before, new = surprisal(idata, model, **options), rows(model, slice(None, None, -1))
    options |= {"joint": new["data"]["group"]} if form == "array" else {}
    with pytest.warns(ps.NewDataWarning, match="1 of the joint scores .* both fitted and new"):
        found = surprisal(idata, model, **new, **options)
    assert_close(found.sel(group=[0, 1]), before.sel(group=[0, 1]), atol=1e-6)


@pytest.mark.parametrize("n_days", [4, 2])
def test_series_of_a_panel(rng, n_days):
    y, mu, dims = rng.normal(size=(3, 4)), around(rng, 0.0), ("shop", "day")
    with pm.Model(coords={"shop": list("abc"), "day": list("mtwx")}) as model:
        pm.Normal("y", pm.Flat("mu"), observed=pm.Data("seen", y, dims=dims), dims=dims)
    values = np.array([y[2], y[0] + 1])[:, :n_days]
    new = {"data": {"seen": values}, "coords": {"shop": list("cz"), "day": list("mtwx")[:n_days]}}
    found = surprisal(fitted(model, {"mu": mu}), model, density="loo", joint="day", **new)
    log_density = stats.norm.logpdf(values, mu[:, None, None]).sum(axis=-1)
    assert_close(found, [arviz_loo(log_density)[0][0], predictive(log_density)[1]])


def test_what_a_refit_left_out_is_not_left_out_twice(rng):
    model, idata, log_density = regression(rng)
    groups = {name: group(idata, name) for name in ("posterior", "observed_data", "constant_data")}
    mask = groups["observed_data"].copy(data={"y": np.arange(40) == 5})
    scores = score(container(**groups, left_out=mask), model, **rows(model, [5, 6]))
    assert_close(
        scores["y_surprisal"][:2], [predictive(log_density)[5], arviz_loo(log_density)[0][6]]
    )
    assert list(scores["y_left_out"]) == [True, False, False]


def test_a_model_that_was_built_anew_on_more_rows(rng):
    y, mu = rng.normal(size=21), around(rng, 0.0, 0.2)

    def built(n):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("mu"), observed=y[:n])
        return model

    idata, log_density = fitted(built(20), {"mu": mu}), stats.norm.logpdf(y, mu[:, None])
    found = score(idata, built(21), reference=score(idata, built(20)))["y_surprisal"]
    assert_close(found, [*arviz_loo(log_density)[0][:20], predictive(log_density)[20]])


def test_the_fitted_points_of_a_marginal_gp(rng):
    x, y = np.arange(9.0)[:, None], rng.normal(size=9)
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern32(1, 2.0))
        process.marginal_likelihood(
            "y", pm.Data("x", x[:8]), pm.Data("seen", y[:8]), pm.HalfFlat("s")
        )
    idata = fitted(model, {"s": np.exp(around(rng, 0.0, draws=40))})
    found = surprisal(idata, model, density="loo", data={"x": x, "seen": y})
    assert_close(found[:8], surprisal(idata, model, density="loo"))


def test_as_many_new_values_without_dates_warn():
    with pm.Model(coords={"day": pd.date_range("2024", periods=3)}) as model:
        pm.Normal("y", observed=pm.Data("seen", np.zeros(3)), dims="day")
    with pytest.warns(ps.NewDataWarning, match="fitted dates.*coords"):
        surprisal(None, model, data={"seen": [1.0, 2, 3]})
