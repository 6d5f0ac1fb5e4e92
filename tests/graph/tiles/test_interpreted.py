"""Large matrices are left to NumPy, which lets go of the GIL."""

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, predictive, surprisal
from scipy import stats

from pymc_surprisal.graph.tiles import fallback_compiled


def test_a_marginal_gp_compiles_nothing(rng, monkeypatch):
    monkeypatch.delattr(fallback_compiled, "compile_graph")
    x, y, lengths = np.linspace(0, 9, 150), rng.normal(size=150), np.linspace(1, 2, 12)
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("length")))
        process.marginal_likelihood("y", x[:, None], y, sigma=0.5, jitter=0)
    kernels = np.exp(-0.5 * ((x[:, None] - x) / lengths[:, None, None]) ** 2)
    precision = np.linalg.inv(kernels + 0.25 * np.eye(150))
    diagonal = np.diagonal(precision, axis1=1, axis2=2)
    exact = stats.norm.logpdf(precision @ y / diagonal, 0, diagonal**-0.5)
    result = surprisal(fitted(model, {"length": lengths}), model, cores=2)
    assert_close(result, predictive(exact), rtol=1e-7)


@pytest.mark.compiled
@pytest.mark.parametrize("compile_kwargs", [None, {"mode": "FAST_COMPILE"}])
def test_a_draw_that_is_not_positive_definite_has_no_density(compile_kwargs):
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(200), pm.Flat("a") * np.eye(200) + 0.0, observed=np.ones(200))
    idata = fitted(model, {"a": np.array([4.0, -1.0])})
    result = surprisal(idata, model, compile_kwargs=compile_kwargs)
    assert_close(result, np.full(200, np.log(2) - stats.norm.logpdf(1, 0, 2)))
