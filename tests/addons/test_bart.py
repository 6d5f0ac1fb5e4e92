import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, predictive, surprisal
from scipy import stats

import pymc_surprisal as ps

pmb = pytest.importorskip("pymc_bart")


def test_bart_is_scored_on_the_fitted_data_alone(rng):
    x = rng.uniform(0, 6, (40, 1))
    y = np.sin(x[:, 0]) + rng.normal(0, 0.3, 40)
    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("x", x), y, m=5)
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=pm.Data("response", y), shape=mu.shape)
    draws = {"mu": np.sin(x.T) + rng.normal(0, 0.1, (50, 40)), "sigma": rng.uniform(0.2, 0.4, 50)}
    expected = predictive(stats.norm.logpdf(y, draws["mu"], draws["sigma"][:, None]))
    idata = fitted(model, draws)
    assert_close(surprisal(idata, model), expected)
    with pytest.raises(ValueError, match="draws of 'mu' belong to the fitted 'x'"):
        surprisal(idata, model, data={"x": x[::-1], "response": y[::-1]})
    with pytest.raises(ValueError, match="'mu' is a BART variable"):
        ps.refit(idata, model)
