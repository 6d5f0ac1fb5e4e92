"""New steps of a time series are given the fitted past."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from fits import assert_close, container, fitted, group, predictive, score, surprisal
from scipy import stats

import pymc_surprisal as ps

N = 12
DAYS = pd.date_range("2024-01-01", periods=N + 9)
Y = 20 + np.random.default_rng(0).normal(size=N + 9).cumsum()
SIGMA, RHO = np.array([0.8, 1.3]), [2.0, 0.5, 0.3, 0.1]
START = pm.Normal.dist(20, 10)


def garch_sd(y, omega):
    variance = [np.ones_like(omega)]
    for last in y[:-1]:
        variance.append(omega + 0.1 * last**2 + 0.6 * variance[-1])
    return np.sqrt(np.hstack(variance))


def ar_mean(y):
    return RHO[0] + sum(rho * np.roll(y, lag, axis=-1) for lag, rho in enumerate(RHO[1:], 1))


# How to write each series, and the distribution of its steps (but the first) for a column of sigma.
KINDS = {
    "ar": (
        lambda s, **k: pm.AR("y", RHO, s, constant=True, init_dist=START, **k),
        lambda y, s: stats.norm(ar_mean(y), s),
    ),
    "walk": (
        lambda s, **k: pm.GaussianRandomWalk("y", 0.2, s, init_dist=START, **k),
        lambda y, s: stats.norm(np.roll(y, 1, axis=-1) + 0.2, s),
    ),
    "t walk": (
        lambda s, **k: pm.RandomWalk(
            "y", init_dist=START, innovation_dist=pm.StudentT.dist(4, sigma=s), **k
        ),
        lambda y, s: stats.t(4, np.roll(y, 1), s),
    ),
    "garch": (
        lambda s, **k: pm.GARCH11("y", s, 0.1, 0.6, 1.0, **k),
        lambda y, s: stats.norm(0, garch_sd(y, s)),
    ),
    "diffusion": (
        lambda s, **k: pm.EulerMaruyama(
            "y", 0.25, lambda x, s: (-0.1 * x, s), (s,), init_dist=START, **k
        ),
        lambda y, s: stats.norm(0.975 * np.roll(y, 1), s / 2),
    ),
}


def series(kind="ar", labels=DAYS[:N], y=Y[:N], **more):
    dims = (*more, "day")
    with pm.Model(coords={"day": labels, **more}) as model:
        KINDS[kind][0](pm.HalfNormal("sigma"), observed=pm.Data("seen", y, dims=dims), dims=dims)
    return model, fitted(model, {"sigma": SIGMA})


def expected(kind, y=Y):
    return predictive(KINDS[kind][1](y, SIGMA[:, None]).logpdf(y))


def steps(rows, labels=DAYS):
    return {"data": {"seen": Y[rows]}, "coords": {"day": labels[rows]}}


@pytest.mark.parametrize("rows", [slice(N, N + 1), slice(N, N + 5), slice(N - 2, N + 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_step_is_given_the_fitted_past(kind, rows):
    model, idata = series(kind)
    assert_close(surprisal(idata, model, **steps(rows)), expected(kind)[rows])


@pytest.mark.parametrize("kind", ["ar", "t walk"])
def test_probabilities_intervals_and_the_joint_density(kind):
    model, _ = series(kind)
    rows, distribution = slice(N, N + 2), KINDS[kind][1](Y, 1.0)
    scores = score({"sigma": 1.0}, model, interval=0.9, residuals=True, **steps(rows))
    below = distribution.cdf(Y)[rows]
    assert_close(scores["y_tail_prob"], 2 * np.minimum(below, 1 - below), 1e-3)
    assert_close(scores["y_expected_upper"], distribution.ppf(0.95)[rows], 1e-3)
    assert_close(scores["y_residual"], stats.norm.ppf(below), atol=1e-3)
    joint = surprisal({"sigma": 1.0}, model, joint="day", **steps(rows))
    assert_close(joint, -distribution.logpdf(Y)[rows].sum())


@pytest.mark.parametrize(
    "labels",
    [
        pd.bdate_range("2024-01-04", periods=N + 1),  # From a Friday to a Monday.
        pd.date_range("2023-02-01", periods=N + 1, freq="MS"),
        pd.date_range("2024-03-30 14:00", periods=N + 1, freq="h", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=N + 1, freq="Q"),
        pd.Index(DAYS.strftime("%Y-%m-%d")),
        pd.Index(DAYS.date),
        pd.RangeIndex(N + 1),
        pd.RangeIndex(1900, 2000, 5),
    ],
    ids=lambda labels: str(labels[N]),
)
def test_labels_that_follow(labels):
    model, _ = series(labels=labels[:N])
    found = surprisal({"sigma": 1.0}, model, **steps(slice(N, N + 1), labels))
    assert_close(found, -stats.norm.logpdf(Y - ar_mean(Y))[N : N + 1])


@pytest.mark.parametrize("route", ["set_data", "rebuilt"])
def test_a_model_that_holds_the_new_steps(route):
    model, idata = series()
    reference = score(idata, model, density="predictive", tail="empirical", alpha=0.1)
    if route == "set_data":
        pm.set_data({"seen": Y[N:]}, model, coords={"day": DAYS[N:]})
    else:
        with pm.Model(coords={"day": DAYS[N:]}) as model:
            KINDS["ar"][0](pm.HalfNormal("sigma"), observed=Y[N:], dims="day")
    assert_close(score(idata, model, reference=reference)["y_surprisal"], expected("ar")[N:])


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (None, "no labels that place them"),
        ({"day": ["later"]}, "no order in time"),
        ({"day": DAYS[:1] - pd.Timedelta(days=40)}, "do not come after"),
        ({"day": DAYS[N + 3 :][:1]}, "3 between them are missing.*of its own"),
    ],
)
def test_what_was_assumed_is_said(coords, message):
    model, idata = series("t walk")
    with pytest.warns(ps.NewDataWarning, match=message):
        found = surprisal(idata, model, data={"seen": [3.0]}, coords=coords)
    assert_close(found, -stats.norm.logpdf([3.0], 20, 10))


def test_a_series_that_is_written_as_a_loop_warns():
    with pm.Model() as model:
        stock = pytensor.scan(
            lambda x, last: x + last / 2, [pm.Data("x", Y[:N])], [Y[0]], return_updates=False
        )
        pm.Normal("y", stock, observed=pm.Data("seen", Y[:N]))
    with pytest.warns(ps.NewDataWarning, match="runs a loop, which starts afresh"):
        surprisal(None, model, data={"x": Y[N:], "seen": Y[N:]})
    assert_close(surprisal(None, model, data={"x": Y, "seen": Y})[:N], surprisal(None, model))


def test_a_walk_of_vectors():
    y, covariance = np.c_[Y, Y[::-1]], np.array([[1.0, 0.5], [0.5, 2]])
    with pm.Model(coords={"day": DAYS[:N], "axis": list("xy")}) as model:
        start, dims = pm.MvNormal.dist(np.zeros(2), np.eye(2)), ("day", "axis")
        seen = pm.Data("seen", y[:N], dims=dims)
        pm.MvGaussianRandomWalk(
            "y", [0, 0], cov=covariance, init_dist=start, observed=seen, dims=dims
        )
    found = surprisal(None, model, data={"seen": pd.DataFrame(y, DAYS)[N:]})
    assert_close(
        found, -stats.multivariate_normal(cov=covariance).logpdf(np.diff(y, axis=0))[N - 1 :]
    )


def test_new_steps_that_skip_one_warn():
    model, idata = series()
    with pytest.warns(ps.NewDataWarning, match="skip some steps"):
        surprisal(idata, model, **steps([N, N + 2]))


@pytest.mark.parametrize(("n_skipped", "n_new"), [(1, 1), (4, 5)])
@pytest.mark.parametrize(("kind", "rho"), [("ar", RHO), ("walk", [0.2, 1, 0, 0])])
def test_a_hole_is_forecast_across(kind, rho, n_skipped, n_new):
    model, idata = series(kind)
    rows = slice(N + n_skipped, N + n_skipped + n_new)
    with pytest.warns(ps.NewDataWarning, match=f"{n_skipped} between them.*forecast across"):
        found = surprisal(idata, model, **steps(rows))
    # The steps since the fit are linear in their innovations.
    lags = np.eye(rows.stop) - sum(rho[lag] * np.eye(rows.stop, k=-lag) for lag in (1, 2, 3))
    response = np.linalg.inv(lags[N:, N:])[n_skipped:]
    factor = np.linalg.cholesky(response @ response.T)
    white = np.linalg.solve(factor, Y[rows] - response @ (rho[0] - lags[N:, :N] @ Y[:N]))
    logp = stats.norm.logpdf(white, 0, SIGMA[:, None]) - np.log(np.diag(factor))
    assert_close(found, predictive(logp))


@pytest.mark.parametrize("kind", ["ar", "walk"])
def test_each_series_of_a_panel_gets_its_own_past(kind):
    panel = np.array([Y, Y[::-1]])
    model, idata = series(kind, y=panel[:, :N], shop=["a", "b"])
    coords = {"shop": ["b", "new", "a"], "day": DAYS[N : N + 1]}
    data = {"seen": [[panel[1, N]], [3.0], [Y[N]]]}
    right = [expected(kind, panel[1])[N], -stats.norm.logpdf(3, 20, 10), expected(kind)[N]]
    assert_close(surprisal(idata, model, data=data, coords=coords)[:, 0], right)


@pytest.mark.parametrize("first", [0, N - 1, N])
def test_a_value_that_a_refit_left_out_is_no_past(first):
    spiked = np.where(np.arange(len(Y)) == N - 1, 99, Y)
    model, idata = series("walk", y=spiked[:N])
    imputed = xr.DataArray([[[21.0]], [[22.0]]], dims=("chain", "draw", "y_imputed_dim_0"))
    refitted = container(
        posterior=group(idata, "posterior").assign(y_imputed=imputed),
        observed_data=group(idata, "observed_data"),
        left_out=group(idata, "observed_data") == 99,
    )
    new = {"data": {"seen": spiked[first : N + 1]}, "coords": {"day": DAYS[first : N + 1]}}
    right = predictive(stats.norm.logpdf(Y[N], [21.2, 22.2], SIGMA))
    assert_close(surprisal(refitted, model, **new)[-1], right)
