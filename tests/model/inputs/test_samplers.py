"""The real samplers, on one small model. The other tests make their draws with NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import arviz_loo, assert_close, group, predictive, score, surprisal
from scipy import stats

import pymc_surprisal as ps

Y = np.append(np.random.default_rng(1).normal(1, 2, size=39), 12)
DAYS = pd.date_range("2024-01-01", periods=40)
QUIETLY = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 200, "chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIETLY}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"day": DAYS}) as model:
        pm.Normal("y", pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 5), observed=Y, dims="day")
    return model


def log_density(idata):
    mu, sigma = (group(idata, "posterior")[name].values.reshape(-1, 1) for name in ("mu", "sigma"))
    return stats.norm.logpdf(Y, mu, sigma)


def test_nuts(model):
    idata = pm.sample(tune=300, model=model, **SHORT)
    scores = score(idata, model)
    assert scores.indexes["day"].equals(DAYS)
    assert ps.summary(scores, top=1)["observed"].item() == 12
    assert list(np.flatnonzero(scores["y_anomaly"])) == [39]
    # Repeated draws tie at the start of the smoothed tail, which the versions of ArviZ treat apart.
    assert_close(scores["y_surprisal"], arviz_loo(log_density(idata))[0], rtol=0.01)
    assert_close(surprisal(idata, model), predictive(log_density(idata)))


@pytest.mark.parametrize("sampler", ["metropolis", "smc"])
def test_other_samplers(model, sampler):
    with model:
        is_smc = sampler == "smc"
        idata = pm.sample_smc(**SHORT) if is_smc else pm.sample(step=pm.Metropolis(), **SHORT)
    assert_close(surprisal(idata, model), predictive(log_density(idata)))
    assert surprisal(idata, model, density="loo").argmax("day") == 39


def test_advi_warns_of_its_weights(model):
    idata = pm.fit(5000, model=model, obj_optimizer=pm.adam(learning_rate=0.01), **QUIETLY).sample(
        400, random_seed=1
    )
    assert_close(surprisal(idata, model), predictive(log_density(idata)))
    with pytest.warns(ps.SurprisalWarning, match="variational.*'predictive'"):
        surprisal(idata, model, density="loo")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_find_map(model):
    point = pm.find_MAP(model=model, progressbar=False)
    expected = -stats.norm.logpdf(Y, point["mu"], point["sigma"])
    assert_close(surprisal(point, model, density="loo"), expected)
