"""The forms that new data come in: their labels, their gaps and their group codes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import assert_close, fitted, predictive, score, surprisal
from model.bambi.test_rebuild import NEW, built, one_draw
from scipy import stats

DAYS = pd.date_range("2024-01-01", periods=14, name="day")
WEEK = [0, 0, 6.0, 0, 0, 0, 0]


def daily(dims="day"):
    with pm.Model(coords={"day": DAYS[:7]}) as model:
        mean = pm.Data("x", np.zeros(7), dims=dims)
        pm.Normal("y", mean, observed=pm.Data("seen", np.zeros(7), dims=dims), dims="day")
    return model


@pytest.mark.parametrize("dims", ["day", None])
@pytest.mark.parametrize("values", [WEEK, np.zeros(7), [6.0]])
@pytest.mark.parametrize("form", ["frame", "series", "column", "polars", "coords"])
def test_new_rows_get_their_own_dates(form, values, dims):
    days = DAYS[7 : 7 + len(values)]
    frame, options = pd.DataFrame({"seen": values, "x": 0.0}, days.rename(None)), {}
    if form == "series":
        frame = {"seen": frame["seen"], "x": frame["x"].to_numpy()}
    elif form == "coords":
        frame, options = frame.reset_index(drop=True), {"coords": {"day": days}}
    elif form != "frame":
        frame = frame.reset_index(names="day")
    if form == "polars":
        frame = pytest.importorskip("polars").DataFrame({k: v.to_numpy() for k, v in frame.items()})
    scores = score(None, daily(dims), data=frame, **options)
    assert list(scores.indexes["day"]) == list(days)
    assert_close(scores["y_surprisal"], -stats.norm.logpdf(values))
    assert "y_in_fit" not in scores


def test_the_row_numbers_of_a_sorted_frame_are_no_labels():
    frame = pd.DataFrame({"seen": [1.0, 2, 3], "x": 0.0}, [9, 2, 5])
    assert list(surprisal(None, daily(), data=frame)["day"]) == [0, 1, 2]


def test_indexes_that_disagree_are_refused():
    seen = pd.Series([1.0, 2], DAYS[7:9])
    with pytest.raises(ValueError, match="index of 'x' differs"):
        score(None, daily(), data={"seen": seen, "x": seen[::-1]})
    with pytest.raises(ValueError, match="in another order"):
        score(None, daily(), data={"seen": seen, "x": seen}, coords={"day": seen.index[::-1]})


def test_a_polars_frame_for_bambi():
    polars = pytest.importorskip("polars")
    model = built("y ~ x + kind + (1 | site)")
    frame = polars.DataFrame({name: list(column) for name, column in NEW.items()})
    frame = frame.with_columns(polars.col("kind").cast(polars.Categorical))
    idata = one_draw(model)
    assert_close(surprisal(idata, model, data=frame), surprisal(idata, model, data=NEW))
    with pytest.raises(TypeError, match="pandas or Polars, not a LazyFrame"):
        surprisal(idata, model, data=frame.lazy())


@pytest.mark.parametrize(
    "counts",
    [
        [np.nan, 2, 12],
        [None, 2, 12],
        pd.Series([pd.NA, 2, 12], dtype="Int64"),
        np.ma.masked_equal([-1, 2, 12], -1),
    ],
)
def test_a_gap_among_new_counts(counts):
    with pm.Model() as model:
        seen = pm.Data("seen", [5, 3, 4, 1])
        pm.Poisson("y", 3.0, observed=seen, shape=seen.shape)
    scores = score(None, model, data={"seen": counts}, interval=0.9, residuals=True)
    assert_close(scores["y_surprisal"], -stats.poisson.logpmf([np.nan, 2, 12], 3))
    assert_close(scores["y_expected"], [np.nan, 3, 3])
    assert list(scores["y_anomaly"]) == [False, False, True]
    with pytest.raises(ValueError, match="fractions"):
        score(None, model, data={"seen": [np.nan, 2.5]})


def test_a_gap_in_both_the_successes_and_the_trials():
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", [9, 8, 7]), 0.3, observed=pm.Data("seen", [5, 3, 4]))
    found = surprisal(None, model, data={"seen": [np.nan, 2], "n": [np.nan, 6]})
    assert_close(found, [np.nan, -stats.binom.logpmf(2, 6, 0.3)])
    with pytest.raises(ValueError, match="'n' holds int"):
        surprisal(None, model, data={"seen": [1, 2], "n": [np.nan, 6]})


def test_a_missing_multinomial_row():
    with pm.Model() as model:
        counts = pm.Data("counts", [[1, 1], [3, 0], [2, 2]])
        pm.Multinomial("y", counts.sum(axis=-1), [0.4, 0.6], observed=counts)
    found = surprisal(None, model, data={"counts": [[np.nan, np.nan], [1, 4]]})
    assert_close(found, [np.nan, -stats.binom.logpmf(1, 5, 0.4)])


EFFECTS = np.array([-5.0, 0, 5])


def sites(labels, first=0, **shape):
    codes = np.repeat([0, 1, 2], 2)
    with pm.Model(coords={"site": labels}) as model:
        effect = 5 * pm.Normal("u", **shape or {"dims": "site"})
        mean = effect[pm.Data("code", codes + first, dims="row") - first]
        pm.Normal("y", mean, observed=pm.Data("seen", EFFECTS[codes], dims="row"), dims="row")
    return model


@pytest.mark.parametrize("labels", [["north", "east", "west"], range(3), [30, 10, 20]])
@pytest.mark.parametrize(("stored", "first"), [("labelled", 0), ("bare", 1)])
def test_code_minus_one_is_an_unseen_group(labels, stored, first):
    model, idata = sites(labels, first), {"u": EFFECTS / 5}
    if stored == "labelled":
        idata = fitted(model, {"u": np.tile(EFFECTS / 5, (2, 1))})
    new = {"code": np.array([-1, 2]) + first, "seen": [-5.0, 4.0]}
    scores = score(idata, model, data=new, density="predictive", covariates="code")
    assert_close(scores["y_surprisal"], -stats.norm.logpdf([-5, 4], [0, 5], [26**0.5, 1]), 1e-4)
    assert list(scores["code"]) == list(new["code"])


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_an_unseen_group_with_named_dims():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"site": list("abc"), "row": range(3)}) as model:
        mean = dims.Normal("u", 0, 5, dims="site").isel(
            site=dims.Data("code", [0, 1, 2], dims="row")
        )
        dims.Normal("y", mean, observed=dims.Data("seen", EFFECTS, dims="row"))
    found = surprisal(
        {"u": xr.DataArray(EFFECTS, dims="site")},
        model,
        data={"code": [-1, 2], "seen": [-5.0, 4.0]},
    )
    assert_close(found, -stats.norm.logpdf([-5, 4], [0, 5], [26**0.5, 1]), 1e-4)


@pytest.mark.parametrize(("code", "shape"), [(-2, {}), (-1, {"shape": 3})])
def test_other_negative_codes_are_refused(code, shape):
    with pytest.raises(ValueError, match=f"'code' gives the negative group code {code}"):
        surprisal({"u": EFFECTS}, sites(list("abc"), **shape), data={"code": [code], "seen": [0.0]})


def test_draws_without_labels_are_those_of_the_fitted_groups():
    new = {"data": {"code": [0], "seen": [4.0]}, "coords": {"site": list("cba")}}
    assert_close(surprisal({"u": EFFECTS / 5}, sites(list("abc")), **new), [-stats.norm.logpdf(1)])


@pytest.mark.parametrize("n_fitted", [3, 6])
def test_the_probabilities_of_multinomial_rows_belong_to_no_row(rng, n_fitted):
    dims = "site", "food"
    with pm.Model(coords={"site": list("abcdef")[:n_fitted], "food": list("xyz")}) as model:
        counts = pm.Data("counts", rng.multinomial(9, [0.5, 0.3, 0.2], n_fitted), dims=dims)
        pm.Multinomial(
            "y", 9, pm.Dirichlet("p", np.ones(3), dims="food"), observed=counts, dims=dims
        )
    p, rows = rng.dirichlet([27, 17, 11], 20), np.array([[4, 3, 2], [0, 0, 9]])
    new = {"data": {"counts": rows}, "coords": {"site": ["g", "h"]}}
    found = surprisal(fitted(model, {"p": p}), model, **new)
    assert_close(found, predictive(stats.multinomial.logpmf(rows, 9, p[:, None])))
