import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, predictive, surprisal
from scipy import stats

pmb = pytest.importorskip("pymc_bart")


def test_bart_on_the_fitted_data(rng):
    x = rng.uniform(0, 6, (40, 1))
    y = np.sin(x[:, 0]) + rng.normal(0, 0.3, 40)
    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("x", x), y, m=5)
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y, shape=mu.shape)
    draws = {"mu": np.sin(x.T) + rng.normal(0, 0.1, (50, 40)), "sigma": rng.uniform(0.2, 0.4, 50)}
    expected = predictive(stats.norm.logpdf(y, draws["mu"], draws["sigma"][:, None]))
    assert_close(surprisal(fitted(model, draws), model), expected)
