"""New data: what carries over from the fit, what is integrated out, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from fits import around, assert_close, fitted, group, predictive, regression, score, surprisal
from scipy import stats

import pymc_surprisal as ps

NEW = {"data": [0.1, 9.0, -0.4], "x": [1.0, 0, -1], "group": [1, 1, 2]}
ROWS = {"obs": ["p", "q", "r"]}


def expected(idata, sites=("east", "east", "west")):
    draws = group(idata, "posterior").stack(sample=["chain", "draw"]).transpose("sample", ...)
    mean = draws["effect"].sel(site=list(sites)).values + draws["slope"].values[:, None] * NEW["x"]
    return predictive(stats.norm.logpdf(NEW["data"], mean, draws["sigma"].values[:, None]))


def test_data_gives_what_set_data_and_a_reference_do_and_changes_nothing(rng):
    model, idata, _ = regression(rng, n=300)
    scores = score(idata, model, data=NEW, coords=ROWS)
    assert_close(scores["y_surprisal"], expected(idata))
    assert len(model["x"].get_value()) == len(model.coords["obs"]) == 300
    baseline = score(idata, model)
    pm.set_data(NEW, model, coords=ROWS)
    xr.testing.assert_allclose(scores, score(idata, model, reference=baseline))
    # Now the model holds other data than the fitted ones, as CausalPy's does.
    with pytest.raises(ValueError, match=r"data=idata\.constant_data"):
        score(idata, model)
    xr.testing.assert_allclose(score(idata, model, data=idata["constant_data"]), baseline)
    xr.testing.assert_allclose(score(idata, model, data=NEW, coords=ROWS), scores)


def test_data_that_equal_the_fitted_ones_are_scored_as_fitted(rng):
    model, idata, _ = regression(rng)
    same = {"x": model["x"].get_value(), "data": model["data"].get_value()}
    xr.testing.assert_identical(score(idata, model, data=same), score(idata, model))


def test_a_dataset_brings_its_labels_and_rows_without_any_are_numbered(rng):
    model, idata, _ = regression(rng)
    dataset = xr.Dataset({name: ("obs", values) for name, values in NEW.items()}, ROWS)
    assert list(surprisal(idata, model, data=dataset)["obs"]) == ROWS["obs"]
    found = surprisal(idata, model, data=NEW, density="loo")
    assert list(found["obs"]) == [0, 1, 2]
    assert_close(found, expected(idata))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": NEW | {"z": [1]}}, "'z', which is no pm.Data"),
        ({"data": NEW | {"x": [1.0]}}, "the same length"),
        ({"data": NEW | {"group": [0.5, 1, 1]}}, "'group' holds int"),
        ({"data": NEW | {"x": [[1.0]]}}, "Reshape"),
        ({"data": NEW | {"x": list("abc")}}, "must be numbers"),
        ({"data": NEW, "coords": {"row": [1]}}, "no dim of the model"),
        ({"coords": ROWS}, "Pass data too"),
        ({"data": NEW, "by": np.arange(3)}, "says nothing about the fitted"),
    ],
)
def test_bad_data_are_refused(rng, options, message):
    model, idata, _ = regression(rng)
    with pytest.raises(ValueError, match=message):
        score(idata, model, **options)


def test_new_predictors_beside_the_old_responses_warn(rng):
    model, idata, _ = regression(rng)
    with pytest.warns(ps.SurprisalWarning, match="still the fitted ones"):
        surprisal(idata, model, data={"x": np.zeros(40)})


@pytest.mark.parametrize("joint", [None, "group"])
def test_an_unseen_group_is_scored_under_the_population(rng, joint):
    model, idata, _ = regression(rng, draws=20)
    coords = ROWS | {"site": ["west", "south", "east"]}
    found = surprisal(idata, model, data=NEW, coords=coords, joint=joint)
    draws = group(idata, "posterior").stack(sample=["chain", "draw"])
    slope, tau, sigma = (draws[name].values for name in ("slope", "tau", "sigma"))
    residuals = np.array(NEW["data"][:2]) - slope[:, None] * NEW["x"][:2]
    if joint:
        distributions = map(
            stats.multivariate_normal,
            [[0, 0]] * 20,
            np.eye(2) * sigma[:, None, None] ** 2 + tau[:, None, None] ** 2,
        )
        new = [
            predictive(
                np.array(
                    [
                        distribution.logpdf(r)
                        for distribution, r in zip(distributions, residuals, strict=True)
                    ]
                )
            )
        ]
    else:
        new = predictive(stats.norm.logpdf(residuals, 0, np.hypot(tau, sigma)[:, None]))
    assert_close(found, [*new, expected(idata, ["east"] * 3)[2]], atol=1e-4)


@pytest.mark.parametrize("n_new", [1, 5, 8])
@pytest.mark.parametrize("form", ["dims", "shape", "centred", "index"])
def test_new_rows_never_reuse_the_old_rows_effects(rng, form, n_new):
    with pm.Model(coords={"row": range(5)}) as model:
        x, y = pm.Data("x", np.arange(5.0), dims="row"), pm.Data("data", np.ones(5), dims="row")
        row = pm.Data("number", np.arange(5), dims="row")
        mean = {
            "dims": lambda: x + pm.Normal("u", 0, 2, dims="row"),
            "shape": lambda: x + pm.Normal("u", 0, 2, shape=x.shape),
            "centred": lambda: pm.Normal("u", x, 2),
            "index": lambda: x + pm.Normal("u", 0, 2, shape=5)[row],
        }[form]()
        pm.Normal("y", mean, observed=y, dims="row")
    x, y = rng.normal(size=(2, n_new))
    new = {"x": x, "data": y, "number": np.arange(n_new) % 5}
    found = surprisal(fitted(model, {"u": around(rng, np.full(5, 7.0), draws=4)}), model, data=new)
    assert_close(found, -stats.norm.logpdf(y, x, np.sqrt(5)), atol=1e-4)


@pytest.mark.parametrize(("labels", "mean", "variance"), [("abc", 7, 1), ("123", 0, 5)])
def test_a_named_group_keeps_its_effect_though_it_had_one_row(labels, mean, variance):
    with pm.Model(coords={"site": list(labels)}) as model:
        effect = pm.Normal("u", 0, 2, dims="site")[pm.Data("code", [0, 1, 2], dims="row")]
        pm.Normal("y", effect, observed=pm.Data("data", np.ones(3), dims="row"), dims="row")
    found = surprisal({"u": np.full(3, 7.0)}, model, data={"code": [1], "data": [6.0]})
    assert_close(found, -stats.norm.logpdf([6], mean, variance**0.5), atol=1e-4)


def walk(labels, cumulative=False):
    with pm.Model(coords={"day": labels}) as model:
        if cumulative:
            level = pm.Normal("level", dims="day").cumsum()
        else:
            level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), dims="day")
        pm.Normal("y", level, observed=pm.Data("data", np.zeros(4), dims="day"), dims="day")
    return model, fitted(model, {"level": np.tile(np.arange(4.0), (2, 1))})


def test_a_latent_series_keeps_its_draws_only_for_the_same_labels():
    days = pd.date_range("2020", periods=8)
    model, idata = walk(days[:4])
    found = surprisal(idata, model, data={"data": [1.0, 1]}, coords={"day": days[[3, 1]]})
    assert_close(found, -stats.norm.logpdf([1, 1], [3, 1]))
    with pytest.raises(ValueError, match="'level' has no draws for the new labels"):
        surprisal(idata, model, data={"data": np.ones(4)}, coords={"day": days[4:]})
    with (
        pytest.warns(ps.SurprisalWarning, match="'level' .* reused by position"),
        pytest.warns(ps.NewDataWarning, match="fitted dates"),
    ):
        surprisal(idata, model, data={"data": np.ones(4)})


@pytest.mark.parametrize("rows", [slice(4, 8), slice(2, 4)])
def test_the_innovations_of_a_walk_do_not_carry_over(rows):
    days = pd.date_range("2020", periods=8)
    model, idata = walk(days[:4], cumulative=True)
    with pytest.raises(ValueError, match="labels of 'level' have changed"):
        surprisal(idata, model, data={"data": np.ones(len(days[rows]))}, coords={"day": days[rows]})


@pytest.mark.parametrize("route", ["data", "reference"])
@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_latent_gp_on_new_inputs_is_refused_by_name(rng, reparameterize, route):
    with pm.Model() as model:
        x = pm.Data("x", np.arange(12.0)[:, None])
        process = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, 2.0))
        f = process.prior("f", x, reparameterize=reparameterize)
        pm.Normal("y", f, observed=pm.Data("data", np.zeros(12)))
    idata = fitted(model, {model.free_RVs[0].name: rng.normal(size=(2, 12))})
    options = {"data": {"x": rng.normal(size=(12, 1)), "data": np.ones(12)}}
    if route == "reference":
        reference = score(idata, model, density="predictive", tail="empirical")
        pm.set_data(options["data"], model)
        options = {"reference": reference}
    with pytest.raises(ValueError, match=r"draws of 'f'.* fitted 'x'.*gp\.conditional"):
        score(idata, model, density="predictive", **options)


def test_a_prior_that_was_only_scaled_by_the_data_still_serves(rng):
    with pm.Model() as model:
        x = pm.Data("x", rng.normal(size=(9, 2)))
        pm.Normal(
            "y", x @ pm.Normal("b", 0, 1 / pt.std(x, axis=0)), observed=pm.Data("data", np.ones(9))
        )
    x = rng.normal(size=(2, 2))
    found = surprisal(fitted(model, {"b": np.ones((2, 2))}), model, data={"x": x, "data": [0.0, 0]})
    assert_close(found, -stats.norm.logpdf(x.sum(axis=1)))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=2, name="another name", tz="UTC"),
        pd.Series([7, 9], name="another name"),
        pd.MultiIndex.from_arrays([["a", "b"], [1, 2]], names=["site", "visit"]),
    ],
)
def test_new_labels_in_any_container(labels):
    with pm.Model(coords={"row": range(3)}) as model:
        pm.Normal("y", observed=pm.Data("data", np.zeros(3), dims="row"), dims="row")
    scores = score(None, model, data={"data": [1.0, 2]}, coords={"row": labels})
    assert list(scores.indexes["row"]) == list(labels)
    assert_close(scores["y_tail_prob"], 2 * stats.norm.sf([1, 2]), rtol=1e-3)
