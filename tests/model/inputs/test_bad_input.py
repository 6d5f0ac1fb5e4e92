import copy

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from fits import assert_close, container, group, predictive, regression, score, surprisal

import pymc_surprisal as ps
from pymc_surprisal.stats.over_draws.accumulators import LeaveOneOut

GROUPS = ("posterior", "observed_data", "constant_data")


def state_of(model):
    generators = [rv.owner.inputs[0].get_value().bit_generator.state for rv in model.basic_RVs]
    data = [container.get_value().tolist() for container in model.data_vars]
    graph = pytensor.dprint(model.basic_RVs, file="str", id_type="id")
    return graph, generators, data, list(model.named_vars), dict(model.coords)


@pytest.fixture
def fit(rng):
    """A model and its posterior, which must be the same after the test as before."""
    model, idata, _ = regression(rng)
    model_before, idata_before = state_of(model), copy.deepcopy(idata)
    yield idata, model
    assert state_of(model) == model_before
    assert list(idata) == list(idata_before)
    for name in GROUPS:
        xr.testing.assert_identical(group(idata, name), group(idata_before, name))


def changed(idata, name, change):
    groups = {each: group(idata, each) for each in GROUPS}
    return container(**groups | {name: change(groups[name])})


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"joint": "obs", "density": "predictive"}]
)
def test_a_call_changes_nothing_and_shares_no_memory(fit, options):
    scores = score(*fit, **options)
    scores["y"].values[:] = 0
    assert scores["y_surprisal"].notnull().all()


def test_an_interrupted_call_changes_nothing(fit, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(LeaveOneOut, "finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        score(*fit)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": "z"}, ValueError, "'z'.*Choose from 'y'"),
        ({"var_names": "sigma"}, ValueError, "'sigma'.*not among the observed"),
        ({"density": "mode"}, ValueError, "'loo', 'predictive', 'mean_log', 'posterior_mean'"),
        ({"tail": "fat"}, ValueError, "'fat'.*'gpd'"),
        ({"alpha": 1.5}, ValueError, "alpha"),
        ({"joint": "time"}, ValueError, "'time'.*Choose from 'obs'"),
        ({"cores": 0}, ValueError, "cores must be a positive integer"),
        ({"client": "localhost"}, TypeError, "distributed.Client"),
        ({"standardize": "no"}, TypeError, "True or False"),
        ({"density": "mean_log", "tail": "assumed"}, ValueError, "no single distribution"),
        ({"compile_kwargs": {"fast": True}}, TypeError, "fast"),
    ],
)
def test_bad_options(fit, options, error, message):
    with pytest.raises(error, match=message):
        score(*fit, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars("sigma"), "lacks 'sigma'.*'y'.*Pass the model"),
        (lambda p: p.isel(site=[0, 1]), "labels of dim 'site' of 'effect' do not match"),
        (lambda p: p.assign_coords(site=list("xyz")), "labels of dim 'site'"),
        (lambda p: p.rename(site="county"), "'effect' has dims.*cannot be matched"),
        (lambda p: p.assign(slope=p["effect"]), "'slope' has dims.*cannot be matched"),
        (lambda p: p.isel(site=[0, 1]).drop_vars("site"), r"shape \(2,\).*\(3,\) in the model"),
        (lambda p: p.assign(slope=p["slope"].where(p["draw"] > 2)), "'slope' is NaN.* 6 of 400"),
        (lambda p: p.isel(draw=[]), "no draws"),
        (lambda p: p.assign(sigma=-p["sigma"]), "No observation of 'y'.*sigma > 0"),
    ],
)
def test_bad_posteriors(fit, change, message):
    idata, model = fit
    with pytest.raises(ValueError, match=message):
        score(changed(idata, "posterior", change), model)


def test_the_posterior_of_a_larger_model_is_doubted(fit):
    idata, model = fit
    with pytest.warns(ps.SurprisalWarning, match="'curvature'.*another model"):
        surprisal(changed(idata, "posterior", lambda p: p.assign(curvature=p["slope"])), model)


@pytest.mark.parametrize(("name", "variable"), [("observed_data", "y"), ("constant_data", "x")])
def test_data_other_than_the_fitted_are_refused(fit, name, variable):
    idata, model = fit
    other = changed(idata, name, lambda data: data.assign({variable: data[variable] + 1e-6}))
    with pytest.raises(ValueError, match=f"data for '{variable}' differ.*reference="):
        score(other, model)


def test_wrong_arguments(fit):
    idata, model = fit
    with pytest.raises(TypeError, match=r"posterior comes first"):
        score(model, idata)
    with pytest.raises(TypeError, match="model must be a PyMC or Bambi model"):
        score(idata, "y")
    with pytest.raises(TypeError, match="cannot be a list"):
        score([1.0], model)
    with pytest.raises(ValueError, match=r"no model.*no log_likelihood.*second argument"):
        score(idata)
    for nothing in (None, container(prior=group(idata, "posterior"))):
        with pytest.raises(ValueError, match=r"no posterior.*pm\.sample"):
            score(nothing, model)


def test_nothing_to_score():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        with pytest.raises(ValueError, match=r"no observed variable.*observed="):
            score({"mu": 0.0})
        pm.Normal("y", mu, observed=np.array([]))
    with pytest.raises(ValueError, match="'y' are empty"):
        score({"mu": 0.0}, model)


def test_a_clash_of_names():
    with pm.Model() as model:
        pm.Normal("y", observed=[1.0])
        pm.Normal("y_surprisal", observed=[1.0])
    with pytest.raises(ValueError, match=r"'y_surprisal'.*clashes"):
        score(None, model)


@pytest.mark.parametrize("compile_kwargs", [None, {"mode": "FAST_COMPILE"}])
def test_compile_kwargs_change_no_score(rng, compile_kwargs):
    model, idata, log_density = regression(rng)
    assert_close(surprisal(idata, model, compile_kwargs=compile_kwargs), predictive(log_density))
