"""Multivariate Normal and Student-t rows, which need no simulation."""

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, score, surprisal
from scipy import stats

from pymc_surprisal.graph.tiles import fallback_compiled

SCALE = np.array([[1.0, 0.6, 0], [0.6, 4, -1], [0, -1, 2]])
ROWS = np.array([[0, 0, 0], [0.1, 0.2, -1], [1, 2, 3], [-2, 3, 0], [19, -9, 9.0]])
DISTANCES = np.einsum("ij,jk,ik->i", ROWS, np.linalg.inv(SCALE), ROWS)


def rows_of(nu, mean, scale, **options):
    if nu is None:
        return pm.MvNormal("y", mean, scale, **options)
    return pm.MvStudentT("y", nu=nu, mu=mean, scale=scale, **options)


def tail(nu, distances, size=3):
    return stats.chi2.sf(distances, size) if nu is None else stats.f.sf(distances / size, size, nu)


@pytest.mark.parametrize("nu", [None, 1.5, 7.0])
class TestLaws:
    def test_known_parameters(self, nu):
        with pm.Model() as model:
            rows_of(nu, np.zeros(3), SCALE, observed=ROWS)
        result = score(None, model)["y_tail_prob"]
        assert result.attrs["assumed_method"] == ("chi-square" if nu is None else "F")
        assert "floor" not in result.attrs
        assert_close(result, tail(nu, DISTANCES), atol=0)
        distribution = stats.multivariate_t(np.zeros(3), SCALE, np.inf if nu is None else nu)
        entropy = surprisal(None, model) - surprisal(None, model, standardize=True)
        assert_close(entropy, [distribution.entropy()] * 5, atol=2e-4)

    @pytest.mark.parametrize("size", [1, 3])
    def test_an_uncertain_scale_that_differs_by_row(self, nu, size, rng):
        factors, own = np.exp(0.2 * rng.normal(size=400)), np.arange(1.0, 6)
        with pm.Model() as model:
            scale = pm.HalfFlat("factor") * own[:, None, None] * SCALE[:size, :size]
            rows_of(nu, np.zeros(size), scale, observed=ROWS[:, :size])
        result = score(fitted(model, {"factor": factors}), model, density="predictive")
        distances = DISTANCES if size == 3 else ROWS[:, 0] ** 2
        exact = tail(nu, distances / own / factors[:, None], size).mean(axis=0)
        assert_close(result["y_tail_prob"], exact, rtol=1e-3, atol=0)

    @pytest.mark.filterwarnings("ignore:.*missing values")
    def test_missing_rows(self, nu):
        means, y = np.arange(15.0).reshape(5, 3), ROWS.copy()
        y[1] = np.nan
        with pm.Model() as model:
            rows_of(nu, means, SCALE, observed=y + means)
        exact = np.where(np.isnan(y[:, 0]), np.nan, tail(nu, DISTANCES))
        assert_close(score(None, model)["y_tail_prob"], exact, atol=0)


def test_loo_matches_hotellings_test(rng):
    n, size, n_draws = 40, 3, 8000
    y = rng.multivariate_normal(np.zeros(size), SCALE, n)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Flat("mu", shape=size), pm.Flat("cov", shape=(size, size)), observed=y)
    cov = stats.invwishart(n - 1, (n - 1) * np.cov(y.T)).rvs(n_draws, random_state=rng)
    noise = np.linalg.cholesky(cov / n) @ rng.normal(size=(n_draws, size, 1))
    result = score(fitted(model, {"mu": y.mean(axis=0) + noise[..., 0], "cov": cov}), model)
    exact = []
    for row in range(n):
        others = np.delete(y, row, axis=0)
        gap, m = y[row] - others.mean(axis=0), n - 1
        squared = gap @ np.linalg.solve(np.cov(others.T), gap) * m / (m + 1)
        exact.append(stats.f.sf(squared * (m - size) / (size * (m - 1)), size, m - size))
    assert result["y_tail_prob"].attrs["assumed_method"] == "chi-square"
    # The Monte Carlo error of the smallest p is a few per cent with these draws.
    assert_close(result["y_tail_prob"], exact, rtol=0.08, atol=0)


def test_a_posterior_of_two_modes_is_no_ellipse():
    with pm.Model() as model:
        pm.MvNormal("y", pm.Flat("mu", shape=2), np.eye(2), observed=[[0.0, 0], [4, 0], [6, 1]])
    idata = fitted(model, {"mu": np.tile([[-4.0, 0], [4, 0]], (4, 1))})
    result = score(idata, model, density="predictive", random_seed=1)["y_tail_prob"]
    assert result.attrs["assumed_method"] == "simulation"
    assert_close(result, [0, 1, stats.chi2.sf(5, 2)], atol=0.01)


def test_nothing_is_compiled(monkeypatch):
    with pm.Model() as model:
        spread = pm.Exponential.dist(1.0)
        factor, *_ = pm.LKJCholeskyCov("packed", n=3, eta=2, sd_dist=spread)
        pm.MvNormal("y", np.zeros(3), chol=factor, observed=ROWS)
    packed = np.linalg.cholesky(SCALE)[np.tril_indices(3)]
    monkeypatch.delattr(fallback_compiled, "compile_graph")
    result = score(fitted(model, {"packed": np.tile(packed, (8, 1))}), model, density="predictive")
    assert_close(result["y_tail_prob"], tail(None, DISTANCES), rtol=1e-3, atol=0)
