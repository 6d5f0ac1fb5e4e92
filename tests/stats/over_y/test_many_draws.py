"""With many draws a few stand for all, which must not show in the results."""

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, score, surprisal
from scipy import stats

from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y import solver

DRAWS = 300
LINE = np.sinh(np.linspace(-9, 9, 6001))
FAMILIES = {
    "Normal": (lambda a, b, **kw: pm.Normal("y", a, b, **kw), stats.norm, LINE),
    "Student-t": (
        lambda a, b, **kw: pm.StudentT("y", nu=4 * b, mu=a, **kw),
        lambda a, b: stats.t(4 * b, a),
        LINE,
    ),
    "Gamma": (
        lambda a, b, **kw: pm.Gamma("y", 3 * b, pm.math.exp(a), **kw),
        lambda a, b: stats.gamma(3 * b, scale=np.exp(-a)),
        np.geomspace(1e-7, 100, 6001),
    ),
    "Laplace": (lambda a, b, **kw: pm.Laplace("y", a, b, **kw), stats.laplace, LINE),
}


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.parametrize("spread", [0.01, 0.1])
@pytest.mark.parametrize("family", FAMILIES)
def test_against_the_whole_mixture(family, spread, rng):
    likelihood, distribution, grid = FAMILIES[family]
    a, b = spread * rng.normal(size=DRAWS), np.exp(spread * rng.normal(size=DRAWS))
    y, distribution = (
        distribution(0, 1).ppf([1e-5, 0.02, 0.2, 0.7, 0.99, 1 - 1e-6]),
        distribution(a, b),
    )
    with pm.Model() as model:
        likelihood(pm.Flat("a"), pm.HalfFlat("b"), observed=y)
    idata = fitted(model, {"a": a, "b": b})
    weights = np.exp(log_weights("loo", distribution.logpdf(y[:, None])))
    densities, levels = (
        weights @ distribution.pdf(grid[:, None]).T,
        (weights * distribution.pdf(y[:, None])).sum(1),
    )
    exact = []
    for own, density, level in zip(weights, np.log(densities + 1e-300), levels, strict=True):
        top = density.argmax()
        left = np.interp(np.log(level), density[:top], grid[:top])
        right = np.interp(-np.log(level), -density[top:], grid[top:])
        exact.append(own @ (distribution.cdf(left) + distribution.sf(right)))
    assert_close(score(idata, model)["y_tail_prob"], exact, rtol=1e-3, atol=0)

    entropy = np.trapezoid(-densities * np.log(densities + 1e-300), grid)
    plain, less = (surprisal(idata, model, density="loo", standardize=s) for s in (False, True))
    assert_close(plain - less, entropy, atol=2e-4)


def test_a_narrow_posterior_is_never_integrated_over_all_its_draws(rng, monkeypatch):
    monkeypatch.delattr(solver, "_cut_with_missed_peaks")
    y, rate = np.array([0, 3, 7, 14]), 4 * np.exp(0.05 * rng.normal(size=DRAWS))
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=y)
    result = score(fitted(model, {"rate": rate}), model, density="predictive")["y_tail_prob"]
    masses = stats.poisson.pmf(np.c_[:60], rate).mean(axis=1)
    assert_close(result, [masses[masses <= masses[k]].sum() for k in y], rtol=1e-3, atol=0)
