import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import DRAWS, around, assert_close, fitted, predictive, score, surprisal
from scipy import stats

import pymc_surprisal as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

COORDS = {"site": ["a", "b", "c"], "day": pd.date_range("2024-01-01", periods=4)}
Y = np.array([[1.0, np.nan, 3, 0], [np.nan] * 4, [2, 2, np.nan, 7]])
GAPS = np.isnan(Y)


@pytest.mark.parametrize("kind", ["nan", "masked", "mixture", "set later"])
def test_gaps_come_back_under_the_users_labels(rng, kind):
    with pm.Model(coords=COORDS) as model:
        rate, dims = pm.HalfNormal("rate", dims="day"), ("site", "day")
        if kind == "mixture":
            pm.ZeroInflatedPoisson("y", 1.0, rate, observed=Y, dims=dims)
        elif kind == "set later":
            pm.Poisson("y", rate, observed=pm.Data("data", np.nan_to_num(Y)), dims=dims)
            model["data"].set_value(Y)
        else:
            masked = np.ma.masked_array(np.nan_to_num(Y).astype(int), GAPS)
            pm.Poisson("y", rate, observed=Y if kind == "nan" else masked, dims=dims)
    draws = {"rate": around(rng, [1, 2, 3, 4])}
    if kind != "set later":
        draws["y_unobserved"] = rng.poisson(2, size=(DRAWS, GAPS.sum()))
    idata = fitted(model, draws)["posterior"] if kind == "set later" else fitted(model, draws)
    log_density = stats.poisson.logpmf(Y, draws["rate"][:, None])

    scores = score(idata, model, density="predictive")
    assert scores["y_surprisal"].dims == dims
    assert scores.indexes["day"].equals(COORDS["day"])
    assert list(scores["site"]) == COORDS["site"]
    assert_close(scores["y"], Y)
    assert_close(scores["y_surprisal"], predictive(log_density))
    assert (scores["y_tail_prob"].isnull() == GAPS).all()
    assert scores["y_tail_prob"].attrs["assumed_method"] == "sum"
    assert not scores["y_anomaly"].values[GAPS].any()

    # The imputed counts are discrete, but the likelihood does not depend on them.
    at_mean = surprisal(idata, model, density="posterior_mean")
    assert_close(at_mean, -stats.poisson.logpmf(Y, draws["rate"].mean(axis=0)))
    whole = np.where(GAPS.all(axis=1), np.nan, predictive(np.nansum(log_density, axis=2)))
    assert_close(surprisal(idata, model, joint="day"), whole)


def test_an_imputed_predictor_feeds_the_response(rng):
    x, y = np.array([1.0, np.nan, -1.0]), np.array([0.5, 1.5, -2.0])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Normal("x", observed=x), observed=y)
    draws = {"b": around(rng, 1.0), "x_unobserved": around(rng, [1.2])}
    completed = np.where(np.isnan(x), draws["x_unobserved"], x)
    result = ps.surprisal(fitted(model, draws), model, density="predictive", progressbar=False)
    assert_close(result["y"], predictive(stats.norm.logpdf(y, draws["b"][:, None] * completed)))
    assert_close(result["x"], -stats.norm.logpdf(x))


@pytest.mark.parametrize("partly", [False, True])
def test_incomplete_multivariate_rows_have_no_score(partly):
    y = np.array([[0.0, 1], [np.nan, 0.5 if partly else np.nan], [2, -1]])
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2), observed=y)
    if partly:
        with pytest.warns(ps.SurprisalWarning, match="1 multivariate .* partly missing"):
            result = surprisal({"mu": np.array([0.0, 0.5])}, model)
    else:
        result = surprisal({"mu": np.array([0.0, 0.5])}, model)
    assert_close(result, -stats.norm.logpdf(y, [0, 0.5]).sum(axis=1))
