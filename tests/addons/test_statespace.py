"""pymc-extras' time series, against the Kalman filter of statsmodels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import assert_close, fitted, predictive, score, surprisal
from refitting.test_masked import without
from scipy import stats

from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.model.likelihood.timeseries import as_steps, filters_gaps

statespace = pytest.importorskip("pymc_extras.statespace")
tsa = pytest.importorskip("statsmodels.tsa.api")
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

DAYS = pd.date_range("2020-01-01", periods=30)


def assert_near(actual, expected):
    """pymc-extras adds 1e-8 to its covariances."""
    assert_close(actual, expected, rtol=1e-5, atol=1e-5)


def series(rng, *names):
    return pd.DataFrame(rng.normal(size=(len(DAYS), len(names))), DAYS, list(names))


def forecasts(results):
    filtered = results.filter_results
    return stats.norm(filtered.forecasts[0], np.sqrt(filtered.forecasts_error_cov[0, 0]))


def arma(data, **options):
    space = statespace.BayesianSARIMAX(order=(1, 0, 1), verbose=False, **options)
    with pm.Model(coords=space.coords) as model:
        pm.Deterministic("ar_params", pt.as_tensor([0.6]))
        pm.Deterministic("ma_params", pt.as_tensor([0.3]))
        pm.Deterministic("sigma_state", pt.as_tensor(np.float64(2)))
        space.build_statespace_graph(data)
    return model


def arma_forecasts(data):
    return forecasts(tsa.SARIMAX(data, order=(1, 0, 1)).filter([0.6, 0.3, 4.0]))


def test_a_regression_with_a_local_level_and_gaps(rng):
    data, x = series(rng, "data"), rng.normal(size=(len(DAYS), 1))
    data.iloc[[0, 10, 11]] = np.nan
    st = statespace.structural
    parts = st.LevelTrend(order=1, innovations_order=1, name="level") + st.MeasurementError("noise")
    space = (parts + st.Regression(name="x", state_names=["x"])).build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        pm.Data("data_x", x)
        pm.Deterministic("P0", pt.as_tensor(np.diag([10.0, 0])))
        pm.Deterministic("initial_level", pt.zeros(1))
        pm.Deterministic("beta_x", pt.as_tensor([0.7]))
        pm.Deterministic("sigma_level", pt.as_tensor([0.2]))
        pm.HalfNormal("sigma_noise")
        space.build_statespace_graph(data)
    other = tsa.UnobservedComponents(data, "llevel", exog=x)
    other.ssm.initialize_known([0.0], [[10.0]])
    distributions = [forecasts(other.filter([sigma**2, 0.04, 0.7])) for sigma in (0.5, 1.5)]
    scores = score(
        fitted(model, {"sigma_noise": np.array([0.5, 1.5])}),
        model,
        density="predictive",
        tail="empirical",
        alpha=0.1,
    )
    assert_near(
        scores["obs_surprisal"],
        predictive(np.array([f.logpdf(data["data"]) for f in distributions])),
    )
    assert_close(scores["obs"], data)
    assert scores.indexes["time"].equals(DAYS)


def test_probabilities_and_standardized_surprisals(rng):
    data = 3 * series(rng, "y")
    distribution = arma_forecasts(data)
    scores = score(None, arma(data), standardize=True, tail="assumed", random_seed=1)
    z = (data["y"] - distribution.mean()) / distribution.std()
    assert_close(scores["obs_tail_prob"], 2 * stats.norm.sf(abs(z)), atol=1e-3)
    assert_close(scores["obs_surprisal"], (z**2 - 1) / 2, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"filter_type": "cholesky"}, {"filter_type": "univariate"}, {"missing_fill_value": 77.0}],
)
def test_other_filters_and_markers(rng, options):
    data = series(rng, "y")
    data.iloc[5] = np.nan
    found = surprisal(None, arma(data, **options), "obs")
    assert_near(found, -arma_forecasts(data).logpdf(data["y"]))


def test_a_value_that_was_left_out_is_forecast_from_its_past(rng):
    data = series(rng, "y")
    past, rv = data.copy(), arma(data)["obs"]
    past.iloc[[7, 8]] = np.nan
    value = pt.as_tensor(data.to_numpy())
    steps = as_steps(rv, value, pt.as_tensor(past.to_numpy()))
    assert filters_gaps(rv)
    assert_near(evaluate(pt.as_tensor(steps.logp)), arma_forecasts(past).logpdf(data["y"]))


def vector_autoregression(data, coefficients, covariance):
    space = statespace.BayesianVARMAX(
        endog_names=list(data), order=(1, 0), stationary_initialization=True, verbose=False
    )
    with pm.Model(coords=space.coords) as model:
        pm.Deterministic("ar_params", pt.as_tensor(coefficients[:, None]))
        pm.Deterministic("state_cov", pt.as_tensor(covariance))
        space.build_statespace_graph(data)
    parameters = [*coefficients.ravel(), *np.linalg.cholesky(covariance)[np.tril_indices(2)]]
    return model, tsa.VARMAX(data, order=(1, 0), trend="n").filter(parameters)


TWO = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[1.0, 0.5], [0.5, 2.0]])


def test_partly_missing_rows_inform_the_later_ones(rng):
    data = series(rng, "a", "b")
    data.iloc[4, 0] = data.iloc[9] = np.nan
    model, results = vector_autoregression(data, *TWO)
    with pytest.warns(UserWarning, match="1 multivariate observations .* partly missing"):
        found = surprisal(None, model, "obs")
    assert_near(found, np.where(data.isna().any(axis=1), np.nan, -results.llf_obs))


def test_a_pure_vector_autoregression(rng):
    model, results = vector_autoregression(series(rng, "a", "b"), *TWO)
    scores = score(None, model, tail="assumed", random_seed=1)
    distance = np.square(results.standardized_forecasts_error).sum(axis=0)
    assert_near(scores["obs_surprisal"], -results.llf_obs)
    assert_close(scores["obs_tail_prob"], stats.chi2(2).sf(distance), atol=0.02)
    assert not filters_gaps(model["obs"])


def test_a_pure_autoregression_with_exogenous_data(rng):
    data, x = series(rng, "y"), rng.normal(size=(len(DAYS), 1))
    space = statespace.BayesianSARIMAX(order=(2, 0, 0), exog_state_names=["x"], verbose=False)
    with pm.Model(coords=space.coords) as model:
        pm.Data("exogenous_data", x)
        pm.Normal("beta_exog", shape=1)
        pm.Normal("ar_params", shape=2)
        pm.HalfNormal("sigma_state")
        space.build_statespace_graph(data)
    point = {"beta_exog": np.array([0.7]), "ar_params": np.array([0.5, 0.2]), "sigma_state": 2.0}
    results = tsa.SARIMAX(data, x, order=(2, 0, 0)).filter([0.7, 0.5, 0.2, 4.0])
    assert_near(surprisal(point, model, "obs"), -results.llf_obs)


@pytest.mark.parametrize("gaps", [[], [3]])
def test_the_joint_density_of_a_series(rng, gaps):
    data = series(rng, "y")
    data.iloc[gaps] = np.nan
    found = surprisal(None, arma(data), "obs", joint="time")
    assert_near(found, -np.nansum(arma_forecasts(data).logpdf(data["y"])))


def test_a_refit_filters_past_what_is_left_out(rng):
    data = series(rng, "y")
    space = statespace.BayesianSARIMAX(order=(1, 0, 1), verbose=False)
    with pm.Model(coords=space.coords) as model:
        pm.Deterministic("ar_params", pt.as_tensor([0.6]))
        pm.Deterministic("ma_params", pt.as_tensor([0.3]))
        pm.Flat("sigma_state")
        space.build_statespace_graph(data)
    out = np.isin(np.arange(len(DAYS)), [7, 8])
    kept = arma_forecasts(data.mask(out[:, None])).logpdf(data["y"])[~out]
    assert_near(without(model, obs=out).compile_logp()({"sigma_state": 2.0}), kept.sum())


def new_days(data, rows, **more):
    values = {name: np.asarray(each)[rows] for name, each in {"data": data, **more}.items()}
    return {"data": values, "coords": {"time": DAYS[rows]}}


@pytest.mark.parametrize("gaps", [[], [19]])
@pytest.mark.parametrize("rows", [slice(20, 21), slice(18, 25)])
def test_new_steps_are_filtered_from_the_fitted_past(rng, rows, gaps):
    data = series(rng, "y")
    data.iloc[gaps] = np.nan
    found = surprisal(None, arma(data[:20]), "obs", **new_days(data, rows))
    assert_near(found, -arma_forecasts(data).logpdf(data["y"])[rows])


def test_the_filter_skips_a_hole_before_the_new_steps(rng):
    data = series(rng, "y")
    data.iloc[[3, 20, 21]] = np.nan
    with pytest.warns(UserWarning, match="2 between them are missing"):
        found = surprisal(None, arma(data[:20]), "obs", **new_days(data, slice(22, 24)))
    assert_near(found, -arma_forecasts(data).logpdf(data["y"])[22:24])


@pytest.mark.parametrize("n_ma", [0, 1])
def test_new_steps_with_their_regressors(rng, n_ma):
    data, x = series(rng, "y"), rng.normal(size=(len(DAYS), 1))
    space = statespace.BayesianSARIMAX(order=(2, 0, n_ma), exog_state_names=["x"], verbose=False)
    point = {"beta_exog": [0.7], "ar_params": [0.5, 0.2], "ma_params": [0.3] * n_ma}
    with pm.Model(coords=space.coords) as model:
        pm.Data("exogenous_data", x[:20], shape=(None, 1))
        for name in filter(point.get, point):
            pm.Deterministic(name, pt.as_tensor(point[name]))
        pm.HalfNormal("sigma_state")
        space.build_statespace_graph(data[:20])
    results = tsa.SARIMAX(data, x, order=(2, 0, n_ma)).filter([*np.hstack([*point.values()]), 4.0])
    new = new_days(data, slice(20, 21), exogenous_data=x)
    assert_near(surprisal({"sigma_state": 2.0}, model, "obs", **new), -results.llf_obs[20:21])
