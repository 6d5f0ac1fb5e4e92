import arviz as az
import numpy as np
import pandas as pd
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
    idata_from,
    predictive,
    regression,
    score,
    surprisal,
)
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.utils.parallel import chunks


def with_posterior(idata, change):
    return container(
        posterior=change(group(idata, "posterior")), observed_data=group(idata, "observed_data")
    )


@pytest.mark.parametrize(
    ("selection", "kept"),
    [
        ({"chain": [1]}, np.s_[200:]),
        ({"chain": 0}, np.s_[:200]),
        ({"draw": slice(None, None, 4)}, np.s_[::4]),
        ({"draw": 3}, np.s_[3::200]),
        ({"chain": [0], "draw": [5]}, np.s_[5:6]),
        ({"chain": 1, "draw": 0}, np.s_[200:201]),
    ],
)
def test_sliced_posteriors(rng, selection, kept):
    model, idata, log_density = regression(rng)
    sliced = with_posterior(idata, lambda posterior: posterior.isel(selection))
    assert_close(surprisal(sliced, model), predictive(log_density[kept]))


@pytest.mark.parametrize(
    "form", ["extract", "group", "lazy", "reversed", "relabelled", "unlabelled"]
)
def test_forms_of_one_posterior(rng, tmp_path, form):
    model, idata, log_density = regression(rng)
    if form == "lazy":
        idata.to_netcdf(tmp_path / "idata.nc")
    idata = {
        "extract": lambda: az.extract(idata),
        "group": lambda: idata["posterior"],
        "lazy": lambda: az.from_netcdf(tmp_path / "idata.nc"),
        "reversed": lambda: with_posterior(idata, lambda p: p.transpose("site", "draw", "chain")),
        "relabelled": lambda: with_posterior(idata, lambda p: p.sortby("site")),
        "unlabelled": lambda: with_posterior(idata, lambda p: p.drop_vars(["site", "chain"])),
    }[form]()
    assert_close(surprisal(idata, model, density="loo"), arviz_loo(log_density)[0])
    assert surprisal(idata, model, density="posterior_mean").dims == ("obs",)


@pytest.mark.parametrize("dims", [("row", "column"), None])
def test_a_square_parameter_is_matched_by_name_and_number(rng, dims):
    y = rng.normal(size=(3, 3))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", shape=(3, 3), dims=dims), observed=y)
    mu = around(rng, np.arange(9.0).reshape(3, 3))
    first, second = dims or ("mu_dim_0", "mu_dim_1")
    idata = with_posterior(
        fitted(model, {"mu": mu}),
        lambda p: p.transpose(second, first, ...).isel({first: [2, 0, 1]}),
    )
    assert_close(surprisal(idata, model), predictive(stats.norm.logpdf(y, mu)))


def test_the_layouts_of_other_samplers(rng):
    """nutpie keeps transformed values and has object labels; SMC stores integers as floats."""
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        scale = pm.HalfNormal("scale", dims="site")
        pm.Normal("y", pm.Poisson("count", 3), scale, observed=[1.0, 2.0], dims="site")
    scale, count = around(rng, [1, 2]).reshape(2, -1, 2), rng.poisson(3, (2, 200))
    posterior = xr.Dataset(
        {
            "scale_log__": (("chain", "draw", "scale_log___dim_0"), np.log(scale)),
            "scale": (("chain", "draw", "site"), scale),
            "count": (("chain", "draw"), count.astype(float)),
        },
        {"site": np.array(["a", "b"], dtype=object)},
    )
    log_density = stats.norm.logpdf([1, 2], count[..., None], scale).reshape(-1, 2)
    assert_close(surprisal(container(posterior=posterior), model), predictive(log_density))


def test_scores_have_the_dims_coords_and_order_of_observed_data(rng):
    y = rng.normal(size=(3, 4))
    coords = {"site": ["z", "a", "m"], "day": pd.date_range("2024-02-27", periods=4)[::-1]}
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Normal("mu"), observed=y, dims=("site", "day"))
    idata = fitted(model, {"mu": around(rng, 0.0)})
    stored = group(idata, "observed_data")
    rearranged = stored.sortby("site").transpose().assign_coords(region=("site", ["n", "s", "n"]))
    expected = surprisal(idata, model)
    for observed in (stored, rearranged):
        posterior = group(idata, "posterior")
        scores = score(
            container(posterior=posterior, observed_data=observed), model, density="predictive"
        )
        xr.testing.assert_identical(scores["y"], observed["y"])
        assert scores["y_tail_prob"].dims == observed["y"].dims
        assert_close(
            scores["y_surprisal"], expected.reindex_like(observed).transpose(*observed["y"].dims)
        )
    without = score(group(idata, "posterior"), model)
    assert without.indexes["day"].equals(coords["day"])
    assert list(without["site"]) == coords["site"]


def test_the_enclosing_model_and_var_names():
    with pm.Model():
        for name in "abc":
            pm.Poisson(name, 2.0, observed=[1, 2])
        assert list(ps.surprisal(None, var_names="~b", progressbar=False)) == ["a", "c"]
        assert list(ps.surprisal(None, var_names=["c", "b"], progressbar=False)) == ["c", "b"]


class TestWithoutAModel:
    @pytest.fixture
    def stored(self, rng):
        y, mu = rng.normal(size=(30, 8)), around(rng, np.zeros((30, 1)))
        log_density = stats.norm.logpdf(y, mu)
        groups = {
            "log_likelihood": {"y": log_density.reshape(4, 100, 30, 8)},
            "observed_data": {"y": y},
        }
        return idata_from(groups, {"y": ["unit", "time"]}, {"time": list("abcdefgh")}), log_density

    @pytest.mark.parametrize("on_disk", [False, True])
    def test_the_log_likelihood_group_serves(self, stored, tmp_path, monkeypatch, on_disk):
        idata, log_density = stored
        if on_disk:
            idata.to_netcdf(tmp_path / "idata.nc")
            idata = az.from_netcdf(tmp_path / "idata.nc")
            monkeypatch.setattr(chunks, "BLOCK_VALUES", 480 * 30)
            monkeypatch.setattr(chunks, "STATE_VALUES", 10_000)
        scores = score(idata)
        assert_close(scores["y_surprisal"], arviz_loo(log_density)[0])
        xr.testing.assert_equal(scores["y"], group(idata, "observed_data")["y"])
        assert_close(surprisal(idata, None, joint="time"), predictive(log_density.sum(axis=2)))
        assert group(idata, "log_likelihood")["y"].variable._in_memory != on_disk

    def test_the_observed_data_are_optional(self, stored):
        idata, log_density = stored
        scores = score(container(log_likelihood=group(idata, "log_likelihood")), density="mean_log")
        assert "y" not in scores
        assert_close(scores["y_surprisal"], -log_density.mean(axis=0))

    @pytest.mark.parametrize(
        "option", [{"density": "posterior_mean"}, {"standardize": True}, {"tail": "assumed"}]
    )
    def test_what_needs_a_model_says_so(self, stored, option):
        with pytest.raises(ValueError, match="model"):
            score(stored[0], **option)
