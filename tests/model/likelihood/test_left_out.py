"""Scores under a posterior that was fitted without some observations."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fits import (
    around,
    arviz_loo,
    assert_close,
    container,
    fitted,
    group,
    predictive,
    regression,
    score,
    surprisal,
)
from scipy import stats


def leaving_out(idata, mask, **more):
    groups = {name: group(idata, name) for name in ("posterior", "observed_data")}
    like = groups["observed_data"]["y"]
    like = like.isel(dict.fromkeys(like.dims[np.ndim(mask) :], 0), drop=True)
    return container(**groups | {"left_out": like.copy(data=mask).to_dataset()} | more)


@pytest.mark.parametrize("route", ["model", "shuffled", "stored"])
def test_a_left_out_point_gets_its_predictive_density_and_no_k(rng, route):
    model, idata, log_density = regression(rng)
    mask = np.arange(40) % 7 == 0
    idata = leaving_out(idata, mask)
    if route == "shuffled":
        shuffled = group(idata, "left_out").isel(obs=rng.permutation(40))
        idata = leaving_out(idata, mask, left_out=shuffled)
    if route == "stored":
        stored = xr.Dataset({"y": (("chain", "draw", "obs"), log_density[None])})
        stored = stored.assign_coords(obs=list(model.coords["obs"]))
        idata, model = leaving_out(idata, mask, log_likelihood=stored), None
    scores = score(idata, model, tail="empirical" if model is None else "assumed")
    loo, pareto_k = arviz_loo(log_density)
    assert_close(scores["y_surprisal"], np.where(mask, predictive(log_density), loo))
    assert_close(scores["y_pareto_k"], np.where(mask, np.nan, pareto_k), atol=1e-6)
    assert (scores["y_left_out"] == mask).all()
    assert scores["y_tail_prob"].notnull().all()


def test_a_mask_with_other_labels_is_refused(rng):
    model, idata, _ = regression(rng)
    other = xr.Dataset({"y": ("obs", np.ones(40, bool))}, {"obs": np.arange(40)})
    with pytest.raises(ValueError, match="left_out does not hold"):
        surprisal(leaving_out(idata, np.ones(40, bool), left_out=other), model)


@pytest.mark.parametrize("nu", [None, 4.0])
def test_a_vectors_points_are_given_the_kept_ones(rng, nu):
    x, y = np.arange(7.0), rng.normal(size=7)
    cov, mask = np.exp(-abs(x[:, None] - x) / 3), np.isin(x, [2, 3])
    with pm.Model() as model:
        mu = pm.Normal("mu") * np.ones(7)
        if nu is None:
            pm.MvNormal("y", mu, cov, observed=y)
        else:
            pm.MvStudentT("y", nu=nu, mu=mu, scale=cov, observed=y)

    def joint(used):
        centre, part = np.full(used.sum(), 0.3), cov[np.ix_(used, used)]
        distribution = stats.multivariate_t(centre, part, nu or np.inf)
        return distribution.logpdf(y[used])

    expected = [joint(~mask & (x != i)) - joint(~mask | (x == i)) for i in x]
    idata = leaving_out(fitted(model, {"mu": np.full(2, 0.3)}), mask)
    assert_close(surprisal(idata, model), expected)


def test_the_step_after_a_left_out_one_is_given_its_imputed_value(rng):
    y = np.array([0.1, 0.4, 9.0, 0.2, -0.3])
    with pm.Model() as model:
        pm.AR("y", pm.Normal("rho", shape=1), init_dist=pm.Normal.dist(), observed=y)
    draws = {"rho": around(rng, [0.6]), "y_imputed": around(rng, [0.3], 0.8)}
    past = np.where(y == 9, draws["y_imputed"], y)
    means = np.column_stack([np.zeros(len(past)), draws["rho"] * past[:, :-1]])
    idata = leaving_out(fitted(model, draws), y == 9)
    assert_close(surprisal(idata, model), predictive(stats.norm.logpdf(y, means)))


def test_joint_scores_need_whole_groups_left_out(rng):
    y, mu = rng.normal(size=(4, 3)), around(rng, 0.0)
    with pm.Model(coords={"unit": range(4), "time": range(3)}) as model:
        pm.Normal("y", pm.Normal("mu"), observed=y, dims=("unit", "time"))
    idata, whole = fitted(model, {"mu": mu}), np.arange(4) == 1
    log_density = stats.norm.logpdf(y, mu[:, None, None]).sum(axis=2)
    assert_close(
        surprisal(leaving_out(idata, whole), model, density="loo", joint="time"),
        np.where(whole, predictive(log_density), arviz_loo(log_density)[0]),
    )
    with pytest.raises(ValueError, match="only in part"):
        surprisal(leaving_out(idata, y == y.max()), model, joint="time")
